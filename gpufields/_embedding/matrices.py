"""Dense covariance matrices and their roots."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from .._arrays import mesh
from .._models.terms import Lags
from .plan import Rejected

#: The shifts of the diagonal that are tried, as shares of the largest allowed.
_SHIFTS = (1e-4, 1e-2, 1e-1, 1.0)


def square_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric square root of the non-negative part, and the eigenvalues.

    Unlike a Cholesky factor it exists for singular matrices, and it is the same with every LAPACK.
    """
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, values


def pairwise(function: Callable[[Lags], np.ndarray], axes: Sequence[np.ndarray]) -> np.ndarray:
    """`function` of the lag between every two points of a tensor grid, evaluated once a distinct lag."""
    ndim, points = len(axes), math.prod(map(len, axes))
    distinct_lags, which_lag = [], []
    for k, positions in enumerate(axes):
        lags, index = np.unique(positions[:, None] - positions, return_inverse=True)
        distinct_lags.append(lags)
        # The result has an axis for each coordinate of the first point, then for each of the second.
        which_lag.append(index.reshape([len(positions) if j % ndim == k else 1 for j in range(2 * ndim)]))
    return function(mesh(distinct_lags))[tuple(which_lag)].reshape(points, points)


def anchored(generalised: np.ndarray) -> np.ndarray:
    """The covariance of the field less its first value, from minus its variogram plus any constant."""
    return generalised - generalised[:1] - generalised[:, :1] + generalised[0, 0]


def shifted_root(new_matrix: Callable[[], np.ndarray], largest_shift: float) -> tuple[np.ndarray, float]:
    """An upper triangular factor, in the matrix's memory, and the variance that was added for it to exist.

    Only the upper triangle is read. Unlike a pivoted factor, this one is the same with every LAPACK.
    """
    for share in _SHIFTS:
        matrix = new_matrix()
        matrix[np.diag_indices(len(matrix))] += share * largest_shift
        factor, failed_at = lapack.dpotrf(matrix.T, lower=True, clean=True, overwrite_a=True)
        if not failed_at:
            return factor.T, share * largest_shift
        del matrix, factor  # before the next copy is made
    raise Rejected("no torus that was tried embeds the grid and the data together")


def residual_root(
    residual: np.ndarray, is_random: np.ndarray, largest_shift: float
) -> tuple[np.ndarray, float]:
    """As `shifted_root`, with a row for each random point and a column for every point."""
    random = np.flatnonzero(is_random)
    factor, shift = shifted_root(lambda: residual[np.ix_(random, random)], largest_shift)
    if is_random.all():
        return factor, shift
    root = np.zeros((len(random), len(residual)))
    root[:, random] = factor
    return root, shift
