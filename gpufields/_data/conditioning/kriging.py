"""The kriging equations, solved by a dense factor in float64 on the host."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from ..._operators.operator import Steps
from ..._support.arrays import Array
from ..._support.arrays.rows import slabs
from .equations import Equations, Tightest
from .kriged import Solver
from .measured import Measured

#: LAPACK indexes a matrix's entries in 32 bits.
MOST_SITES = 46_000
#: Float64 matrices of sites by sites that are alive at once, here or while the joint is built.
_MATRICES = 5


def bytes_for(sites: int) -> int:
    return _MATRICES * 8 * sites**2


def seconds_for(sites: int) -> float:
    """On two cores."""
    return 2e-11 * sites**3 + 5e-8 * sites**2


class Whitening(Solver):
    #: It means what it does in `System`.
    whiten: Array

    def solve(self, steps: Steps, measured: Measured, residual: Array, is_refinement: bool) -> Array:
        return steps.ops.matmul(steps.ops.matmul(residual, self.whiten), self.whiten.T)

    def perturbed(self) -> Self:
        return replace(self, whiten=self.whiten * (1 + 1e-6))


@dataclass(frozen=True, eq=False)
class System:
    """The weights for a residual `r` are `whiten @ whiten.T @ r`."""

    equations: Equations
    #: Its columns are contrasts: they give 0 for each drift function.
    whiten: np.ndarray
    tightest: Tightest

    @classmethod
    def solve(cls, equations: Equations) -> Self:
        sites, functions, base, level = equations.sites, equations.functions, equations.base, equations.level
        between, others = equations.covariance.between, np.delete(np.arange(len(sites)), base)
        with_level = equations.with_level

        # Contrast j is site j, less the drift that the base sites give it.
        matrix = between(sites.places[others], sites.places[others])
        matrix[np.diag_indices(len(others))] += sites.error_variance[others]
        half = with_level[others] - functions[others] @ (level.T @ with_level[base]) / 2
        for rows in slabs(len(others), len(others)):
            matrix[rows] -= functions[others[rows]] @ half.T + half[rows] @ functions[others].T

        inverse_root, order = _inverse_root(equations, matrix, others)
        whiten = np.zeros((len(sites), len(others)))
        whiten[order] = inverse_root
        whiten[base] = -level @ (functions[order].T @ inverse_root)
        tightest = Tightest(int(order[-1]), inverse_root[-1, -1] ** -2) if len(order) else Tightest()
        return cls(equations, whiten, tightest)

    def explain(self, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An `Explain`."""
        whitened = covariances @ self.whiten
        return whitened @ self.whiten.T, (whitened**2).sum(axis=1)


def _inverse_root(
    equations: Equations, matrix: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the pivoted Cholesky factor, in the matrix's own memory, and the site of each row."""
    if not len(matrix):
        return matrix, sites
    # Variables take the largest one's units, so that one floor serves them all.
    largest, scales = equations.scales.max(), equations.site_scales[sites]
    units = np.sqrt(np.divide(largest, scales, out=np.ones(len(sites)), where=scales > 0))
    matrix *= units
    matrix *= units[:, None]
    floor = equations.floor(len(equations.sites))
    has_pivot = matrix.diagonal().max() > floor * largest  # LAPACK takes the first one unseen
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=floor * largest, lower=True, overwrite_a=True)
    order = sites[pivots - 1]
    if not has_pivot or rank < len(matrix):
        raise equations.singular(order[rank if has_pivot else 0 :], floor)
    inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    for column in range(1, len(inverse)):  # LAPACK leaves the other triangle as it was
        inverse[:column, column] = 0
    inverse *= units[pivots - 1]
    return inverse.T, order
