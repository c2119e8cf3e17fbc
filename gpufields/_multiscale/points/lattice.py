"""A smooth term at points: the grids' own planner draws it on a lattice, from which it is interpolated."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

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
from ..pieces import Design, Piece
from .stencil import Stencil

#: The shares of the budget for the interpolation, and for the lattice's own plan.
OF_STENCIL, _OF_PLAN = 0.6, 0.4
#: Seconds for set-up and a hundred fields: for a lattice at all, for each of its points, and for each weight.
_A_LATTICE, _A_POINT, _A_TAP = 0.1, 9e-7, 2e-8
#: Points are interpolated in the order of boxes of so many cells, which stay in the cache.
_BOX = 32


def size(extent: np.ndarray, spacing: float | np.ndarray) -> float:
    return float(np.prod(np.floor(extent / spacing) + TAPS))


def design(count: int, extent: np.ndarray, spacing: float, build: Callable[[], Piece]) -> Design:
    """It holds the weights of each point's stencil, and a draw holds a field on the lattice."""
    points, ndim = size(extent, spacing), len(extent)
    cost = _A_LATTICE + _A_POINT * points + _A_TAP * count * TAPS**ndim
    return Design(cost, build, 8 * (count * ndim * TAPS + points))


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
) -> Piece:
    """The term takes lags in those coordinates. The piece's error leaves out that of the stencil."""
    cells = (coordinates - coordinates.min(axis=0)) / spacing
    grid = Grid([int(n) + TAPS for n in cells.max(axis=0)], spacing)
    on_lattice = Problem(Terms((term,)), grid, Options(), HOST, max_memory=problem.max_memory)
    magnification = stencil.magnification(grid.ndim)
    tol = min(_OF_PLAN * budget / magnification / on_lattice.variance, 0.1)
    if tol < 4 * ROUND_OFF:
        raise Rejected("interpolation would magnify round-off beyond tol")
    try:
        plan = search(replace(on_lattice, options=Options(tol=tol)))
    except EmbeddingError:
        raise Rejected(f"no method is exact on its lattice of shape {grid.shape}") from None

    order = np.lexsort((cells // _BOX).T[::-1])
    corners, fractions = np.divmod(cells[order], 1)
    weights = np.empty((grid.ndim, len(cells), TAPS))
    for part in slabs(len(cells), TAPS):
        weights[:, part] = stencil.weights(fractions[part].T)
    first = np.ravel_multi_index(tuple(corners.astype(int).T), grid.shape)
    operator = composed(Interpolation(order.shape, grid.size, first, weights, grid.shape), plan.components)
    detail = f"a lattice of {' x '.join(map(str, grid.shape))}, by {plan.report.method}"
    return Piece(operator, magnification * plan.report.covariance_error, (detail,)).from_order(order)
