"""A smooth field at scattered points, interpolated from an exact draw on a regular lattice.

The ordinary planner draws the field on the lattice. Each point is then a weighted sum of the `TAPS` nearest
nodes per axis. The weights of this *stencil* are fitted to the field's spectrum. The *budget* is the absolute
error allowed in any covariance, and frequencies are in radians per cell.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from ..._domains.base import Domain
from ..._domains.globe import Globe
from ..._domains.grid import Grid
from ..._embedding.options import ROUND_OFF, Options
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem, Search
from ..._errors import EmbeddingError
from ..._models.terms import Term, Terms
from ..._operators.algebra import composed
from ..._operators.matrix import Interpolation
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.arrays.stencils import TAPS
from ..pieces import CostedPiece, Piece

#: The share of the budget for the interpolation error.
STENCIL_SHARE = 0.6
#: The share of the budget for the error of the lattice's own plan.
_PLAN_SHARE = 0.4
#: The fixed cost of a lattice. All costs are for set-up and a hundred fields.
_FIXED_SECONDS = 0.1
#: The cost per node of the lattice.
_SECONDS_PER_NODE = 9e-7
#: The cost per scattered point and node of its stencil.
_SECONDS_PER_TAP = 2e-8
#: A side with fewer nodes costs as much as one with this number, since its embedding is mostly padding.
_MIN_PADDED_SIDE = 72
#: The side of the boxes by which the points are sorted, so that interpolation reads from the cache.
_BOX_CELLS = 32
#: The offsets of a stencil's nodes, in cells from the last node before the point.
_NODE_OFFSETS = np.arange(TAPS) - (TAPS // 2 - 1)
#: The Chebyshev points, on [-1, 1] across a cell, at which the weights are fitted. Between them, the weights
#: are polynomials in the position.
_FRACTIONS = chebyshev.chebpts1(18)
#: The frequencies of the least-squares fit.
_FIT_FREQUENCIES = np.linspace(0, np.pi, 200)
#: The frequencies at which the interpolation error is measured.
_TEST_FREQUENCIES = np.linspace(0, 2 * np.pi, 800)
#: The smallest relative weight of a frequency in the fit. It regularises the stencil's weights.
_MIN_IMPORTANCE = 1e-12
#: The fit treats a wider Gaussian as if it had this width.
_MAX_WIDTH_IN_CELLS = 12
#: The midpoints, in standard deviations, at which a Gaussian's spectrum is integrated.
_Z_SCORES = np.arange(0.05, 8.5, 0.1)


@dataclass(frozen=True, eq=False)
class Stencil:
    """The interpolation weights along one axis, as polynomials in the position within a cell."""

    #: Shape `(degree + 1, TAPS)`: the Chebyshev coefficients of each node's weight.
    coefficients: np.ndarray

    @classmethod
    def fitted(cls, widths: np.ndarray, weights: np.ndarray) -> Self:
        """The stencil for a sum of Gaussians with these `widths`, in cells, and `weights`.

        At each position `x`, the coefficients `c_j` minimise `Σ_w |S(w) (Σ_j c_j exp(i w j) - exp(i w x))|²`,
        where `S` is the spectrum of the sum.
        """
        widths = np.minimum(widths, _MAX_WIDTH_IN_CELLS)
        spectrum = (weights * widths) @ np.exp(-0.5 * np.outer(widths, _FIT_FREQUENCIES) ** 2)
        importance = np.tile(spectrum / max(spectrum[0], 1e-300) + _MIN_IMPORTANCE, 2)[:, None]
        waves, wanted = (
            importance * _waves(_FIT_FREQUENCIES, x) for x in (_NODE_OFFSETS, (_FRACTIONS + 1) / 2)
        )
        at_fractions = np.linalg.lstsq(waves, wanted, rcond=1e-16)[0].T
        return cls(np.linalg.solve(chebyshev.chebvander(_FRACTIONS, len(_FRACTIONS) - 1), at_fractions))

    def weights(self, fractions: np.ndarray) -> np.ndarray:
        """The weights at positions `fractions`, from 0 to 1 within a cell, with a last axis of `TAPS`."""
        return np.asarray(chebyshev.chebvander(2 * fractions - 1, len(_FRACTIONS) - 1) @ self.coefficients)

    def magnification(self, ndim: int) -> float:
        """The factor by which interpolation can enlarge an error in the lattice's covariances.

        This is the Lebesgue constant to the power `2 ndim`, for both points of a pair and each axis.
        """
        return float(abs(self.weights(np.linspace(0, 1, 33))).sum(axis=1).max()) ** (2 * ndim)

    def error(self, widths: np.ndarray, weights: np.ndarray, ndim: int) -> float:
        """A bound on the interpolation error in any covariance of a sum of Gaussians.

        If a wave is interpolated with the error `e(w)`, then `(1 + e)² - 1` bounds the relative error of its
        covariance. That is averaged over each Gaussian's spectrum, and compounded over the axes.
        """
        fractions = np.linspace(0, 1, 17)
        residuals = _waves(_TEST_FREQUENCIES, _NODE_OFFSETS) @ self.weights(fractions).T - _waves(
            _TEST_FREQUENCIES, fractions
        )
        by_frequency = np.hypot(*np.split(residuals, 2)).max(axis=1)
        wave_errors = np.interp(_Z_SCORES / widths[:, None], _TEST_FREQUENCIES, by_frequency, right=3)
        density = np.exp(-0.5 * _Z_SCORES**2)
        per_axis = wave_errors * (2 + wave_errors) @ density / density.sum()
        return float(weights @ np.expm1(ndim * np.log1p(per_axis)))


def size(extent: np.ndarray, spacing: float | np.ndarray) -> float:
    """The number of nodes in a lattice that covers the `extent`, with the margin for the stencils."""
    return float(np.prod(np.floor(extent / spacing) + TAPS))


def design(count: int, extent: np.ndarray, spacing: float, build: Callable[[], Piece]) -> CostedPiece:
    """The estimated seconds and bytes for interpolating `count` points from a lattice, with its builder.

    The bytes are those of the stencils' weights, and of one field on the lattice.
    """
    points, ndim = size(extent, spacing), len(extent)
    padded = float(np.prod(np.maximum(np.floor(extent / spacing) + TAPS, _MIN_PADDED_SIDE)))
    cost = _FIXED_SECONDS + _SECONDS_PER_NODE * padded + _SECONDS_PER_TAP * count * TAPS**ndim
    return CostedPiece(cost, build, 8 * (count * ndim * TAPS + points))


def largest_acceptable(is_acceptable: Callable[[float], bool], low: float, high: float) -> float:
    """The largest value in `[low, high]` that `is_acceptable`, to within 3%, by geometric bisection.

    `low` must be acceptable.
    """
    while high > 1.03 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_acceptable(middle) else (low, middle)
    return low


def build(
    problem: Problem,
    search: Search,
    term: Term,
    coordinates: np.ndarray,
    spacing: np.ndarray,
    stencil: Stencil,
    budget: float,
    radius: float | None = None,
) -> Piece:
    """The operator that draws `term` on a lattice and interpolates it to `coordinates`, with its error.

    The error covers the lattice's plan, but not the stencil. `coordinates` has a row per point, and `term` is
    a function of lags in them. If a `radius` is given, they are longitudes and latitudes in radians times
    that radius, and `term` is a function of the chord.
    """
    cells = (coordinates - coordinates.min(axis=0)) / spacing
    grid = Grid([int(n) + TAPS for n in cells.max(axis=0)], spacing)
    domain: Domain = grid
    if radius:
        longitudes, latitudes = (np.degrees(x / radius) for x in grid.axes)
        south = np.degrees((coordinates[:, 1].min() + _NODE_OFFSETS[0] * spacing[1]) / radius)
        domain = Globe(longitudes, south + latitudes, radius)
    on_lattice = Problem(Terms((term,)), domain, Options(), HOST, max_memory=problem.max_memory)
    magnification = stencil.magnification(grid.ndim)
    tol = min(_PLAN_SHARE * budget / magnification / on_lattice.variance, 0.1)
    if tol < 4 * ROUND_OFF:
        raise Rejected("interpolation would magnify round-off beyond tol")
    try:
        plan = search(replace(on_lattice, options=Options("standard" if radius else "auto", tol)))
    except EmbeddingError:
        raise Rejected(f"no method is exact on its lattice of shape {grid.shape}") from None

    order = np.lexsort((cells // _BOX_CELLS).T[::-1])
    corners, fractions = np.divmod(cells[order], 1)
    weights = np.empty((grid.ndim, len(cells), TAPS))
    for part in slabs(len(cells), TAPS):
        weights[:, part] = stencil.weights(fractions[part].T)
    first = np.ravel_multi_index(tuple(corners.astype(int).T), grid.shape)
    operator = composed(Interpolation(order.shape, grid.size, first, weights, grid.shape), plan.components)
    detail = (
        f"a {'globe' if radius else 'lattice'} of {' x '.join(map(str, grid.shape))}, by {plan.report.method}"
    )
    return Piece(operator, magnification * plan.report.covariance_error, (detail,)).from_order(order)


def _waves(frequencies: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The rows `cos(w x)` for each frequency `w`, followed by the rows `sin(w x)`."""
    phases = np.outer(frequencies, x)
    return np.vstack([np.cos(phases), np.sin(phases)])
