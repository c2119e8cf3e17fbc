"""A smooth term at points: the grids' own planner draws it on a lattice, from which it is interpolated."""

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

#: The shares of the budget for the interpolation, and for the lattice's own plan.
OF_STENCIL, _OF_PLAN = 0.6, 0.4
#: The cost of set-up and a hundred fields: fixed, per point of the lattice, and per weight.
_FIXED_SECONDS, _SECONDS_PER_POINT, _SECONDS_PER_TAP = 0.1, 9e-7, 2e-8
#: A shorter side of a lattice costs as much as this, since its torus is mostly padding.
_MIN_PADDED_SIDE = 72
#: Points are interpolated in the order of boxes of this many cells per side, which stay in the cache.
_BOX = 32
#: The nodes, in cells from the one before the point.
_NODES = np.arange(TAPS) - (TAPS // 2 - 1)
#: The weights are polynomials in a point's position within its cell, and are fitted at these positions.
_FRACTIONS = chebyshev.chebpts1(18)
#: Frequencies in radians a cell: those that are fitted, and those at which the error is measured.
_FITTED, _MEASURED = np.linspace(0, np.pi, 200), np.linspace(0, 2 * np.pi, 800)
#: The least weight of a frequency in the fit, which keeps the stencil's weights small.
_MIN_IMPORTANCE = 1e-12
#: The fit treats a wider Gaussian as if it had this width.
_MAX_WIDTH_IN_CELLS = 12
#: A Gaussian's spectrum is integrated at these multiples of its own width.
_SCORES = np.arange(0.05, 8.5, 0.1)


@dataclass(frozen=True, eq=False)
class Stencil:
    """The weights that interpolate along one axis: a least-squares fit to the waves that carry variance."""

    #: The weights' Chebyshev coefficients, with a column for each node.
    coefficients: np.ndarray

    @classmethod
    def fitted(cls, widths: np.ndarray, weights: np.ndarray) -> Self:
        """The stencil for a sum of Gaussians, whose widths are in cells."""
        widths = np.minimum(widths, _MAX_WIDTH_IN_CELLS)
        spectrum = (weights * widths) @ np.exp(-0.5 * np.outer(widths, _FITTED) ** 2)
        importance = np.tile(spectrum / max(spectrum[0], 1e-300) + _MIN_IMPORTANCE, 2)[:, None]
        waves, wanted = (importance * _waves(_FITTED, x) for x in (_NODES, (_FRACTIONS + 1) / 2))
        at_fractions = np.linalg.lstsq(waves, wanted, rcond=1e-16)[0].T
        return cls(np.linalg.solve(chebyshev.chebvander(_FRACTIONS, len(_FRACTIONS) - 1), at_fractions))

    def weights(self, fractions: np.ndarray) -> np.ndarray:
        """The weights, with a row for each position within a cell."""
        return np.asarray(chebyshev.chebvander(2 * fractions - 1, len(_FRACTIONS) - 1) @ self.coefficients)

    def magnification(self, ndim: int) -> float:
        """By how much an error of the lattice's covariances can grow."""
        return float(abs(self.weights(np.linspace(0, 1, 33))).sum(axis=1).max()) ** (2 * ndim)

    def error(self, widths: np.ndarray, weights: np.ndarray, ndim: int) -> float:
        """A bound on the error of any covariance of that sum of Gaussians, from the error of each wave."""
        fractions = np.linspace(0, 1, 17)
        misses = _waves(_MEASURED, _NODES) @ self.weights(fractions).T - _waves(_MEASURED, fractions)
        by_frequency = np.hypot(*np.split(misses, 2)).max(axis=1)
        miss = np.interp(_SCORES / widths[:, None], _MEASURED, by_frequency, right=3)
        density = np.exp(-0.5 * _SCORES**2)
        along_an_axis = miss * (2 + miss) @ density / density.sum()
        return float(weights @ np.expm1(ndim * np.log1p(along_an_axis)))


def size(extent: np.ndarray, spacing: float | np.ndarray) -> float:
    return float(np.prod(np.floor(extent / spacing) + TAPS))


def design(count: int, extent: np.ndarray, spacing: float, build: Callable[[], Piece]) -> CostedPiece:
    """The piece holds the weights of each point's stencil, and a draw holds a field on the lattice."""
    points, ndim = size(extent, spacing), len(extent)
    padded = float(np.prod(np.maximum(np.floor(extent / spacing) + TAPS, _MIN_PADDED_SIDE)))
    cost = _FIXED_SECONDS + _SECONDS_PER_POINT * padded + _SECONDS_PER_TAP * count * TAPS**ndim
    return CostedPiece(cost, build, 8 * (count * ndim * TAPS + points))


def coarsest(is_fine: Callable[[float], bool], fine: float, coarse: float) -> float:
    """A spacing between those, within a few percent of the largest that is fine. The first one is."""
    while coarse > 1.03 * fine:
        middle = math.sqrt(fine * coarse)
        fine, coarse = (middle, coarse) if is_fine(middle) else (fine, middle)
    return fine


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
    """The term takes lags in those coordinates. The piece's error leaves out that of the stencil.

    With a `radius`, they are longitudes and latitudes times that, and the term takes chords.
    """
    cells = (coordinates - coordinates.min(axis=0)) / spacing
    grid = Grid([int(n) + TAPS for n in cells.max(axis=0)], spacing)
    domain: Domain = grid
    if radius:
        longitudes, latitudes = (np.degrees(x / radius) for x in grid.axes)
        south = np.degrees((coordinates[:, 1].min() + _NODES[0] * spacing[1]) / radius)
        domain = Globe(longitudes, south + latitudes, radius)
    on_lattice = Problem(Terms((term,)), domain, Options(), HOST, max_memory=problem.max_memory)
    magnification = stencil.magnification(grid.ndim)
    tol = min(_OF_PLAN * budget / magnification / on_lattice.variance, 0.1)
    if tol < 4 * ROUND_OFF:
        raise Rejected("interpolation would magnify round-off beyond tol")
    try:
        plan = search(replace(on_lattice, options=Options("standard" if radius else "auto", tol)))
    except EmbeddingError:
        raise Rejected(f"no method is exact on its lattice of shape {grid.shape}") from None

    order = np.lexsort((cells // _BOX).T[::-1])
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
    """The cosines, and then the sines."""
    phases = np.outer(frequencies, x)
    return np.vstack([np.cos(phases), np.sin(phases)])
