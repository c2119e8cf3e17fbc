"""Dense covariance matrices on tensor grids, and their square roots."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import mesh
from .._models.terms import Lags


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
