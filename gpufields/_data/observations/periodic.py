"""A look-up table of the covariance on a periodic grid.

The periodic covariance is a sum over the model's periodic images, which is too slow to evaluate for every
pair of data. One product of a sampler's covariance matrix with a unit impulse gives it at all lags of the
grid.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.options import Options
from ..._embedding.problem import Problem
from ..._models.base import Sum, checked_model
from ..._models.terms import Lags, Term, Terms
from ..._operators.operator import Steps
from ..._planner.assembly import field_map_and_report
from ..._support.arrays import to_numpy
from ..._support.arrays.host import HOST

#: A lag within this many cells of an integer is looked up in the table.
_INTEGER_LAG_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class TabulatedTerm(Term):
    """A covariance that is read from `table` if all lags are the grid's, and else computed from `terms`."""

    terms: Terms
    grid: Grid
    #: The covariance in FFT order, with a period that holds every lag of the grid.
    table: np.ndarray

    @property
    def even(self) -> bool:
        return self.terms.even

    def covariance(self, lags: Lags) -> np.ndarray:
        grid, index = self.grid, []
        for lag, n, h, wraps, size in zip(lags, grid.shape, grid.spacing, grid.periodic, self.table.shape):
            cells = np.rint(lag / h)
            if (abs(lag / h - cells) > _INTEGER_LAG_TOLERANCE).any() or not (wraps or (abs(cells) < n).all()):
                return self.terms.covariance(lags)
            index.append(cells.astype(int) % size)
        return self.table[tuple(index)]


def tabulated(problem: Problem) -> list[list[Terms]]:
    """The tabulated cross-covariance of each pair of variables, as a nested list indexed by `[i][j]`.

    The tables come from a float64 sampler on a grid whose non-periodic axes are extended to `2 n - 1` points,
    so that it holds lags of both signs.
    """
    grid = problem.grid
    wide = Grid(
        [n if wraps else 2 * n - 1 for n, wraps in zip(grid.shape, grid.periodic)],
        grid.spacing,
        0,
        grid.periodic,
    )
    on_host = replace(
        problem, domain=wide, options=Options(tol=problem.options.tol), ops=HOST, dtype="float64"
    )
    model = Sum(terms=tuple(checked_model(term.model) for term in problem.terms))
    law, _ = field_map_and_report(on_host, model)
    centre = np.subtract(wide.shape, grid.shape)
    count = math.prod(law.variables)
    impulses = np.zeros((count, count, *wide.shape))
    impulses[(range(count), range(count), *centre)] = 1
    rows = to_numpy(law.operator.covary(Steps(HOST), impulses.reshape(count, *law.shape))).reshape(
        impulses.shape
    )
    tables = np.roll(rows, -centre, axis=tuple(range(2, rows.ndim))).swapaxes(0, 1)
    return [[Terms((TabulatedTerm(model, problem.on_grid, grid, table),)) for table in row] for row in tables]
