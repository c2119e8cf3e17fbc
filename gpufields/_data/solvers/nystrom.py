"""A low-rank preconditioner for linear observations, which have no locations and so no nearest neighbours.

Kriging all the data from a random subset gives the Nyström approximation of their covariance matrix `K`. The
remainder is approximated by a diagonal matrix `D`, so that `D^(-1/2) K D^(-1/2) ≈ I + U Λ Uᵀ`, where `U` has
orthonormal columns and `Λ` is diagonal.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.linalg

from ..._support.arrays import Array, LibraryArray
from ..._support.arrays.ops import ArrayOps
from ..._support.machine import threads
from .preconditioner import Gram

#: The maximum rank. The rank is also at most a quarter of the number of data.
_MAX_RANK = 2000
#: The maximum number of entries of `U`.
_MAX_ENTRIES = 2**26
#: The error variance that is added to each datum for stability, relative to its variance.
_MIN_ERROR = 1e-10
#: Columns of `U` with a smaller eigenvalue in `Λ` are dropped, as they cost more time than they save.
_MIN_EIGENVALUE = 0.1


class Nystrom(Gram):
    """The approximation `K⁻¹ ≈ Sᵀ S`, with `S = (I + U diag(g - 1) Uᵀ) D^(-1/2)`."""

    #: The diagonal of `D^(-1/2)`.
    weights: Array
    #: The matrix `Uᵀ`.
    directions: Array
    #: `g = (1 + Λ)^(-1/2)`.
    gains: Array

    @classmethod
    def of(
        cls, rows_of: Callable[[np.ndarray], np.ndarray], error_variance: np.ndarray, scales: np.ndarray
    ) -> Self:
        """`rows_of(indices)` gives rows of `K` without errors, and `scales` its approximate diagonal."""
        count = len(scales)
        rank = max(1, min(_MAX_RANK, count // 4, _MAX_ENTRIES // count))
        chosen = np.random.default_rng(0).choice(count, rank, replace=False)
        rows, errors = rows_of(chosen), error_variance + _MIN_ERROR * scales
        core = scipy.linalg.cholesky(rows[:, chosen] + np.diag(errors[chosen]), lower=True)
        # A squared pivot is the variance of a datum given the earlier ones. So the last tenth estimate
        # the fraction of any datum's variance that the subset leaves unexplained.
        unexplained = (core.diagonal() ** 2 - errors[chosen]) / scales[chosen]
        weights = (errors + max(np.median(unexplained[-(rank // 10 + 1) :]), 0) * scales) ** -0.5
        rows = scipy.linalg.solve_triangular(core, rows, lower=True, overwrite_b=True)
        rows *= weights
        gram = rows @ rows.T
        with threads.limited(1):  # eigh has many small steps, which stall on a busy machine
            values, vectors = np.linalg.eigh(gram)
        is_kept = values > _MIN_EIGENVALUE
        return cls(
            weights, (vectors[:, is_kept] * values[is_kept] ** -0.5).T @ rows, (1 + values[is_kept]) ** -0.5
        )

    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        """Return `|S x|²` and `Sᵀ S x` for each row `x`."""
        x, count = x * self.weights, x.shape[0]
        along = ops.matmul(x, self.directions.T)
        changes = ops.xp.concat([along * (self.gains - 1), along * (self.gains**2 - 1)])
        changes = ops.matmul(changes, self.directions)
        whitened = x + changes[:count, :]
        return ops.xp.sum(whitened**2, axis=1, keepdims=True), (x + changes[count:, :]) * self.weights
