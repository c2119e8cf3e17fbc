"""Whether the *kink* at the edge of a compact model's support matters for data off the grid.

No interpolation is accurate across a kink, such as that of `Spherical` at its range. The stored covariance of
each datum's interpolation error, its *patch*, must then extend to the range, which is costly. This module
estimates the `tol` above which the kink can be ignored, for the choice of algorithm and for messages.
"""

import itertools
import math
import warnings

import numpy as np

from ...._models.terms import RadialTerm, Term
from .error_patches import FIRST_MARGIN_CELLS, StencilErrors
from .request import Request
from .stencils import ORDERS

#: The factor by which `tol` must exceed `min_tol_to_ignore`, which samples only a few points of the kink.
_SAFETY_FACTOR = 3
#: The largest `tol` that a message suggests.
_MAX_SUGGESTED_TOL = 1e-2
#: A set-up that is estimated to take longer than this gives a warning first.
_WARNING_SECONDS = 120


def is_compact(term: Term) -> bool:
    return isinstance(term, RadialTerm) and term.profile.support < math.inf


def min_tol_to_ignore(request: Request) -> float:
    """The smallest `tol` at which patches can omit the kinks; or 0 if no kink lies within the grid's lags."""
    if request.kernel.is_opaque or not any(map(is_compact, request.kernel.terms)):
        return 0.0
    stencils, terms = request.stencils(ORDERS[0]), filter(is_compact, request.kernel.radial_terms)
    tips = [tip for term in terms for tip in _tips(request, term, stencils.is_active)]
    radius = 2 * stencils.is_active
    boxes = (list(map(range, tip - radius, tip + radius + 1)) for tip in tips)
    largest = max((StencilErrors(request.kernel, stencils, box).largest.max() for box in boxes), default=0.0)
    # Patches keep what exceeds half the threshold, and the threshold is proportional to `tol`.
    return (
        2 * largest * request.problem.options.tol / request.threshold(stencils.lebesgue) if largest else 0.0
    )


def matter(request: Request) -> bool:
    """Whether patches may have to cover the kinks, at the request's `tol`."""
    return _SAFETY_FACTOR * min_tol_to_ignore(request) > request.problem.options.tol


def remedy(request: Request) -> str:
    """A sentence for an error message that suggests a `tol`, or an empty string if none would help."""
    min_tol = min_tol_to_ignore(request)
    if min_tol <= request.problem.options.tol or _SAFETY_FACTOR * min_tol > _MAX_SUGGESTED_TOL:
        return ""
    tol = 10.0 ** math.ceil(math.log10(_SAFETY_FACTOR * min_tol))
    return f" With tol={tol:g}, the kink at the range would cost nothing."


def warn_if_long(request: Request, seconds: float) -> None:
    """Warn before a set-up whose estimated time, `seconds`, is long."""
    if seconds > _WARNING_SECONDS:
        warnings.warn(
            f"conditioning on {len(request.cells)} points off the grid will take about {seconds / 60:.0f} "
            f"minutes on two cores. Fewer data or snap=True would be quicker.{remedy(request)}",
            RuntimeWarning,
            stacklevel=2,
        )


def _tips(request: Request, term: RadialTerm, is_active: np.ndarray) -> np.ndarray:
    """Integer lags on the kink, along the grid's axes and the term's principal axes: `(count, ndim)`.

    There are none if the support contains every lag of the grid. `is_active` marks the axes to consider.
    """
    matrix = request.kernel.matrix(term)[:, is_active] / term.profile.support
    sides = np.array(request.problem.grid.shape)[is_active] + FIRST_MARGIN_CELLS
    corners = np.array(list(itertools.product(*zip(-sides, sides))))
    if not is_active.any() or np.linalg.norm(corners @ matrix.T, axis=1).max() < 1:
        return np.zeros((0, len(is_active)), int)
    directions = np.vstack([np.eye(len(sides)), np.linalg.svd(matrix)[2]])
    tips = np.zeros((len(directions), len(is_active)))
    tips[:, is_active] = directions / np.linalg.norm(directions @ matrix.T, axis=1, keepdims=True)
    return np.unique(np.rint(np.clip(tips, -(2**40), 2**40)).astype(int), axis=0)
