"""A low-rank preconditioner for data that have no locations, from products with their covariance matrix.

Kriging all the data from a random subset explains a low-rank part of `K`: its Nyström approximation. The rest
is taken as a diagonal matrix `D`, so that `D^(-1/2) K D^(-1/2)` is about `I + U Λ Uᵀ`.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.linalg

from ..._support.arrays import Array, LibraryArray
from ..._support.arrays.ops import ArrayOps
from ..._support.machine import threads
from .preconditioner import Gram

#: The rank is at most this, and at most a quarter of the number of data.
_MAX_RANK = 2000
#: The most entries of `U`.
_MAX_ENTRIES = 2**26
#: A datum counts as having at least this share of its scale as error variance.
_MIN_ERROR = 1e-10
#: A direction whose entry in `Λ` is below this does not repay its cost.
_MIN_EIGENVALUE = 0.1


class Nystrom(Gram):
    """The matrix `Sᵀ S`, for `S = (I + U diag(g - 1) Uᵀ) D^(-1/2)`."""

    #: The diagonal of `D^(-1/2)`, and the orthonormal columns of `U` as rows.
    weights: Array
    directions: Array
    #: `g = (1 + Λ)^(-1/2)`.
    gains: Array

    @classmethod
    def of(
        cls, rows_of: Callable[[np.ndarray], np.ndarray], error_variance: np.ndarray, scales: np.ndarray
    ) -> Self:
        """`rows_of` gives the chosen rows of `K` without its errors, and `scales` is about its diagonal."""
        count = len(scales)
        rank = max(1, min(_MAX_RANK, count // 4, _MAX_ENTRIES // count))
        chosen = np.random.default_rng(0).choice(count, rank, replace=False)
        rows, errors = rows_of(chosen), error_variance + _MIN_ERROR * scales
        core = scipy.linalg.cholesky(rows[:, chosen] + np.diag(errors[chosen]), lower=True)
        # The last pivots show how much of a datum's variance the chosen data leave unexplained.
        unexplained = (core.diagonal() ** 2 - errors[chosen]) / scales[chosen]
        weights = (errors + max(np.median(unexplained[-(rank // 10 + 1) :]), 0) * scales) ** -0.5
        rows = scipy.linalg.solve_triangular(core, rows, lower=True, overwrite_b=True)
        rows *= weights
        gram = rows @ rows.T
        with threads.limited(1):  # its many small steps would stall if the cores are shared
            values, vectors = np.linalg.eigh(gram)
        is_kept = values > _MIN_EIGENVALUE
        return cls(
            weights, (vectors[:, is_kept] * values[is_kept] ** -0.5).T @ rows, (1 + values[is_kept]) ** -0.5
        )

    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        x, count = x * self.weights, x.shape[0]
        along = ops.matmul(x, self.directions.T)
        changes = ops.xp.concat([along * (self.gains - 1), along * (self.gains**2 - 1)])
        changes = ops.matmul(changes, self.directions)
        errors = x + changes[:count, :]
        return ops.xp.sum(errors * errors, axis=1, keepdims=True), (x + changes[count:, :]) * self.weights
