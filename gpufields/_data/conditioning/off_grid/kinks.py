"""The kink at the end of a compact model's support, across which no stencil is accurate."""

import itertools
import math
import warnings

import numpy as np

from ...._models.terms import RadialTerm, Term
from .error_patches import FIRST_SPILL, box_around, largest_error
from .request import Request
from .stencils import ORDERS, Tiles

#: Only a few places on a kink are tried, so a `tol` that is relied on leaves this much room.
_MARGIN = 3
#: A looser `tol` is no remedy.
_LOOSEST = 1e-2
#: A set-up that is estimated to take longer than this gives a warning first.
_LONG_SECONDS = 120


def is_compact(term: Term) -> bool:
    return isinstance(term, RadialTerm) and term.profile.support < math.inf


def tol_to_ignore(request: Request) -> float:
    """The least `tol` at which patches would leave the kinks out; 0 if there are none within reach."""
    if request.kernel.is_opaque or not any(map(is_compact, request.kernel.terms)):
        return 0.0
    shape = request.problem.grid.shape
    tiles = Tiles.of(np.clip(request.cells, -FIRST_SPILL, np.add(shape, FIRST_SPILL)), shape, ORDERS[0])
    terms = filter(is_compact, request.kernel.radial_terms)
    tips = [tip for term in terms for tip in _tips(request, term, tiles.is_active)]
    boxes = (box_around(tip, 2 * tiles.is_active) for tip in tips)
    largest = max((largest_error(request.kernel, tiles, box) for box in boxes), default=0.0)
    return 2 * largest * request.problem.options.tol / request.threshold(tiles.lebesgue) if largest else 0.0


def are_surely_ignored(request: Request) -> bool:
    return _MARGIN * tol_to_ignore(request) <= request.problem.options.tol


def remedy(request: Request) -> str:
    """A sentence that names the `tol` at which kinks cost nothing, if there is a useful one."""
    least = tol_to_ignore(request)
    if least <= request.problem.options.tol or _MARGIN * least > _LOOSEST:
        return ""
    tol = 10.0 ** math.ceil(math.log10(_MARGIN * least))
    return f" With tol={tol:g}, the kink at the range would cost nothing."


def warn_if_long(request: Request, seconds: float) -> None:
    if seconds > _LONG_SECONDS:
        warnings.warn(
            f"conditioning on {len(request.cells)} points off the grid will take about {seconds / 60:.0f} "
            f"minutes on two cores. Fewer data or snap=True would be quicker.{remedy(request)}",
            RuntimeWarning,
            stacklevel=2,
        )


def _tips(request: Request, term: RadialTerm, is_active: np.ndarray) -> np.ndarray:
    """The ends of the support along the grid's axes and its own; none if it holds the whole lattice."""
    matrix = request.kernel.matrix(term)[:, is_active] / term.profile.support
    sides = np.array(request.problem.grid.shape)[is_active] + FIRST_SPILL
    corners = np.array(list(itertools.product(*zip(-sides, sides))))
    if not is_active.any() or np.linalg.norm(corners @ matrix.T, axis=1).max() < 1:
        return np.zeros((0, len(is_active)), int)
    directions = np.vstack([np.eye(len(sides)), np.linalg.svd(matrix)[2]])
    tips = np.zeros((len(directions), len(is_active)))
    tips[:, is_active] = directions / np.linalg.norm(directions @ matrix.T, axis=1, keepdims=True)
    return np.unique(np.rint(np.clip(tips, -(2**40), 2**40)).astype(int), axis=0)
