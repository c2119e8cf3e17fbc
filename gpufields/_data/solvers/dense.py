"""Solvers that hold a dense Cholesky factor, computed in float64."""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..._operators.operator import Operator, Steps
from ..._support.arrays import Array, LibraryArray
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from .base import SINGULAR, Solver, checked_pivots
from .system import PIVOT_ROUND_OFF, KrigingSystem


class Cholesky(Solver):
    """`K = L Lᵀ`. This form is the quickest for a few solves, and is differentiable in `K`."""

    lower: LibraryArray

    @classmethod
    def of(cls, ops: ArrayOps, matrix: LibraryArray) -> Self:
        """Factorise `matrix`, which is overwritten on the host. Raises `LinAlgError` if it is singular."""
        linalg = ops.xp.linalg
        floor = PIVOT_ROUND_OFF * matrix.shape[0] * linalg.diagonal(matrix)
        try:
            if ops is HOST:
                lower = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            else:
                lower = linalg.cholesky(matrix)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            if "positive" not in str(error):
                raise
            raise np.linalg.LinAlgError(SINGULAR) from None
        return cls(checked_pivots(ops, linalg.diagonal(lower) ** 2, floor), lower)

    def solve(self, steps: Steps, rows: Array, product: Operator | None = None) -> LibraryArray:
        return steps.ops.cholesky_solve(self.lower, rows.T).T

    def inverse(self) -> np.ndarray:
        """`K⁻¹`, for a factor on the host."""
        triangle, _ = lapack.dpotri(self.lower, lower=True)
        inverse: np.ndarray = triangle + triangle.T
        inverse[np.diag_indices(len(inverse))] /= 2
        return inverse


class InverseCholesky(Solver):
    """`K⁻¹ = W Wᵀ`. A solve is two matrix products, which suits many solves on any device.

    The factorisation pivots, so it stays accurate for nearly singular systems and finds the data at fault.
    """

    #: The matrix `W`. Its columns are contrasts: they give 0 for each drift function.
    whiten: LibraryArray

    @classmethod
    def of(cls, system: KrigingSystem) -> Self:
        others, matrix = system.contrasts()
        whiten, pivots = np.zeros((len(system.sites), len(others))), np.full(len(system.sites), np.inf)
        if len(others):
            inverse_root, order = _inverse_root(system, matrix, others)
            whiten[order], pivots[order] = inverse_root, inverse_root.diagonal() ** -2
            whiten[system.base] = -system.level @ (system.functions[order].T @ inverse_root)
        return cls(pivots, whiten)

    def solve(self, steps: Steps, rows: Array, product: Operator | None = None) -> LibraryArray:
        return steps.ops.matmul(steps.ops.matmul(rows, self.whiten), self.whiten.T)

    def weights_and_variance_reduction(self, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`K⁻¹ c` and `cᵀ K⁻¹ c` for each row `c`, on the host. A sum of squares keeps more digits."""
        whitened = covariances @ self.whiten
        return whitened @ self.whiten.T, (whitened**2).sum(axis=1)

    def perturbed(self) -> Self:
        return replace(self, whiten=self.whiten * (1 + 1e-6))


def _inverse_root(
    system: KrigingSystem, matrix: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the pivoted Cholesky factor, in the matrix's own memory, and the site of each row."""
    # Variables take the largest one's units, so that one floor serves them all.
    largest, scales = system.scales.max(), system.site_scales[sites]
    units = np.sqrt(np.divide(largest, scales, out=np.ones(len(sites)), where=scales > 0))
    matrix *= units
    matrix *= units[:, None]
    floor = system.floor(len(system.sites))
    has_pivot = matrix.diagonal().max() > floor * largest  # LAPACK does not test the first pivot
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=floor * largest, lower=True, overwrite_a=True)
    order = sites[pivots - 1]
    if not has_pivot or rank < len(matrix):
        raise system.singular(order[rank if has_pivot else 0 :], floor)
    inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    for column in range(1, len(inverse)):  # LAPACK leaves the other triangle as it was
        inverse[:column, column] = 0
    inverse *= units[pivots - 1]
    return inverse.T, order
