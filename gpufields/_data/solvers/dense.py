"""Solvers that use a dense Cholesky factorisation of the data's covariance matrix `K`, computed in float64.

`Cholesky` serves likelihoods. `PivotedCholesky` serves kriging on the host, and gives an `InverseRoot` for a
device. With a drift, those two invert `K` on the contrasts that `KrigingSystem` defines.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..._operators.matrix import Matrix
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._support.arrays import Array, LibraryArray, flat
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from .base import SINGULAR, Solver, checked_pivots
from .system import PIVOT_ROUND_OFF, KrigingSystem


class Cholesky(Solver):
    """The factorisation `K = L Lᵀ`. It is the quickest for a few solves, and is differentiable in `K`."""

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
        return cls(matrix.shape[:1], checked_pivots(ops, linalg.diagonal(lower) ** 2, floor), lower)

    def solve(self, steps: Steps, rows: Array) -> LibraryArray:
        return steps.ops.cholesky_solve(self.lower, rows.T).T

    def inverse(self) -> np.ndarray:
        """The matrix `K⁻¹`. The factor must be a NumPy array."""
        triangle, _ = lapack.dpotri(self.lower, lower=True)
        inverse: np.ndarray = triangle + triangle.T
        inverse[np.diag_indices(len(inverse))] /= 2
        return inverse


class InverseRoot(Solver):
    """The factorisation `K⁻¹ = W Wᵀ`. A solve is two products, which are fast on any device."""

    #: The operator `W`, with a row per datum. Its columns are orthogonal to the drift functions.
    root: Operator

    def solve(self, steps: Steps, rows: Array) -> Array:
        return flat(steps.covary(self.root, steps.ops.xp.reshape(rows, (-1, *self.root.shape))))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return steps.work_bytes(self.root, source)


@dataclass(frozen=True, eq=False)
class PivotedCholesky:
    """The pivoted Cholesky factor `L` of `KrigingSystem.contrasts`, on the host.

    Pivoting keeps nearly singular systems accurate, and identifies the data that make a system singular.
    """

    system: KrigingSystem
    #: The site (data location) of each row of `L`. The sites in `system.base` have no row.
    order: np.ndarray
    #: The factor `L`. Entries above the diagonal are arbitrary.
    lower: np.ndarray

    @classmethod
    def of(cls, system: KrigingSystem) -> Self:
        """Factorise the system. Raises `LinAlgError`, naming the data at fault, if it is singular."""
        sites, matrix = system.contrasts()
        if not len(sites):
            return cls(system, sites, matrix)
        # Rescale all variables to the largest variance, so that one pivot threshold suits them all.
        largest, scales = system.scales.max(), system.site_scales[sites]
        units = np.sqrt(np.divide(largest, scales, out=np.ones(len(sites)), where=scales > 0))
        matrix *= units
        matrix *= units[:, None]
        floor = system.floor(len(system.sites))
        has_pivot = matrix.diagonal().max() > floor * largest  # LAPACK does not test the first pivot
        lower, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=floor * largest, lower=True, overwrite_a=True)
        order = sites[pivots - 1]
        if not has_pivot or rank < len(matrix):
            raise system.singular(order[rank if has_pivot else 0 :], floor)
        lower /= units[pivots - 1, None]
        return cls(system, order, lower)

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        """The matrix `Wᵀ = L⁻¹`, with a column per site. Computing it costs as much as the factorisation."""
        inverse = lapack.dtrtri(self.lower, lower=True)[0] if self.lower.size else self.lower
        for column in range(1, len(inverse)):  # LAPACK does not clear the upper triangle
            inverse[:column, column] = 0
        return self._on_sites(inverse)

    def solver(self) -> InverseRoot:
        """The equivalent solver for a device."""
        pivots = np.full(len(self.system.sites), np.inf)
        pivots[self.order] = self.lower.diagonal() ** 2
        return InverseRoot(pivots.shape, pivots, Matrix.of(self.whitening))

    def variance_reduction(self, covariances: np.ndarray) -> np.ndarray:
        """`cᵀ K⁻¹ c` for each row `c`, computed as `|L⁻¹ c|²`, which is more accurate than via `solve`."""
        whitened = self._whitened(covariances)
        return np.asarray(np.einsum("ij,ij->j", whitened, whitened))

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """`K⁻¹ x` for each row `x`."""
        return self._on_sites(self._triangular_solve(self._whitened(rows), "T").T)

    def _on_sites(self, contrasts: np.ndarray) -> np.ndarray:
        """Convert rows of weights on the contrasts to rows of weights on all sites."""
        system, weights = self.system, np.empty((len(contrasts), len(self.system.sites)))
        weights[:, self.order] = contrasts
        weights[:, system.base] = -(contrasts @ system.functions[self.order]) @ system.drift_fit.T
        return weights

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        """`L⁻¹ x` for each row `x`, after subtracting the drift through its base sites. Returns columns."""
        system, contrasts = self.system, rows.take(self.order, axis=1)
        if len(system.base):
            contrasts -= rows[:, system.base] @ system.drift_fit @ system.functions[self.order].T
        return self._triangular_solve(contrasts.T, "N")

    def _triangular_solve(self, columns: np.ndarray, trans: str) -> np.ndarray:
        """Solve with `L` if `trans` is "N", or with `Lᵀ` if it is "T". This overwrites `columns`."""
        options = {"lower": True, "overwrite_b": True, "check_finite": False}
        return (
            scipy.linalg.solve_triangular(self.lower, columns, trans, **options) if columns.size else columns
        )
