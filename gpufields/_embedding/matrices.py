"""Dense covariance matrices and their square roots, for small sets of points.

A root `R` of the matrix `C` has `Rᵀ R = C`, so that `noise @ R` is a field.
"""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from .._models.terms import Lags
from .._support.arrays import mesh
from .._support.arrays.host import HOST
from .._support.arrays.rows import slabs
from .plan import Rejected
from .problem import Problem

#: The amounts that are added to the diagonal in turn, as fractions of the largest allowed.
_JITTER_FRACTIONS = (1e-4, 1e-2, 1e-1, 1.0)
#: The most points of a dense factor, which takes minutes at this size.
MAX_DENSE_POINTS = 10_000
#: The most points for which the symmetric root is preferred. It needs no jitter, but a Cholesky factor is 100
#: times faster.
_MAX_SYMMETRIC_POINTS = 1200
#: The peak memory of the symmetric root, in float64 matrices, including LAPACK's work space.
_SYMMETRIC_PEAK_MATRICES = 6
#: The peak memory of a Cholesky factor, in float64 matrices.
_CHOLESKY_PEAK_MATRICES = 2

#: A function that returns a fresh copy of a matrix, which LAPACK may overwrite.
NewMatrix = Callable[[], np.ndarray]


def shifted_root(new_matrix: NewMatrix, largest_shift: float) -> tuple[np.ndarray, float]:
    """The upper Cholesky factor of `matrix + shift * I`, and the smallest trial shift for which it exists.

    Only the upper triangle is read. Unlike a pivoted factor, this one is the same with every LAPACK. Raises
    `Rejected` if `largest_shift` is not enough.
    """
    for share in _JITTER_FRACTIONS:
        matrix = new_matrix()
        matrix[np.diag_indices(len(matrix))] += share * largest_shift
        factor, failed_at = lapack.dpotrf(matrix.T, lower=True, clean=True, overwrite_a=True)
        if not failed_at:
            return factor.T, share * largest_shift
        del matrix, factor  # before the next copy is made
    raise Rejected("no torus that was tried embeds the grid and the data together")


def dense_root(
    problem: Problem,
    n_points: int,
    covariances: NewMatrix,
    budget: float = math.inf,
    cholesky: Callable[[NewMatrix, float], tuple[np.ndarray, float]] | None = shifted_root,
) -> tuple[np.ndarray, float, np.ndarray | None]:
    """A root of a covariance matrix, a bound on its error, and the eigenvalues if they were computed.

    A large matrix is tried with the function `cholesky` first. Otherwise the root is the symmetric
    `square_root`, and `Rejected` is raised if its error exceeds `budget`. For a model with only a variogram,
    `covariances` returns minus the variogram, and the field is 0 at the first point.
    """

    def new_matrix() -> np.ndarray:
        return covariances() if problem.stationary else anchored(covariances())

    if cholesky and prefers_cholesky(problem, n_points, budget):
        reserve_matrices(problem, _CHOLESKY_PEAK_MATRICES, n_points)
        with contextlib.suppress(Rejected):
            root, shift = cholesky(new_matrix, budget / 2)
            return root, shift + _cholesky_round_off(problem, n_points), None
    reserve_matrices(problem, _SYMMETRIC_PEAK_MATRICES, n_points)
    root, eigenvalues = square_root(matrix := new_matrix())
    if (error := problem.gain * float(abs(root @ root - matrix).max())) > budget:
        raise Rejected(f"its matrix is not positive semidefinite, by {error / (problem.scale or 1):.2g}")
    return root, error, eigenvalues


def prefers_cholesky(problem: Problem, n_points: int, budget: float) -> bool:
    """Whether the matrix is large, and a Cholesky factor's round-off is within half the error `budget`."""
    return n_points > _MAX_SYMMETRIC_POINTS and 2 * _cholesky_round_off(problem, n_points) < budget


def _cholesky_round_off(problem: Problem, n_points: int) -> float:
    """A bound on a Cholesky factor's backward error: half a machine epsilon per row, times the variance."""
    return problem.gain**2 * n_points * float(np.finfo(float).eps) / 2 * problem.scale


def reserve_matrices(problem: Problem, count: int, n_points: int) -> None:
    """Raise `MemoryError` unless the host has room for `count` float64 matrices of side `n_points`."""
    problem.reserve(HOST, count * 8 * n_points**2, f"a dense factor of {n_points} points")


def square_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric square root of `matrix` with its negative eigenvalues set to 0, and the eigenvalues.

    Unlike a Cholesky factor, it exists for singular matrices. It is the same with every LAPACK.
    """
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, values


def pairwise(function: Callable[[Lags], np.ndarray], axes: Sequence[np.ndarray]) -> np.ndarray:
    """The matrix of `function(x_i - x_j)` over the points, in C order, of the grid with coordinates `axes`.

    Each distinct lag is evaluated once.
    """
    ndim, points = len(axes), math.prod(map(len, axes))
    distinct_lags, which_lag = [], []
    for k, positions in enumerate(axes):
        lags, index = np.unique(positions[:, None] - positions, return_inverse=True)
        distinct_lags.append(lags)
        # The result has an axis for each coordinate of the first point, then for each of the second.
        which_lag.append(index.reshape([len(positions) if j % ndim == k else 1 for j in range(2 * ndim)]))
    return function(mesh(distinct_lags))[tuple(which_lag)].reshape(points, points)


def between(function: Callable[[Lags], np.ndarray], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The matrix of `function(rows[i] - columns[j])`, for two arrays of shape `(points, ndim)`."""
    matrix = np.empty((len(rows), len(columns)))
    for part in slabs(len(rows), len(columns)):
        matrix[part] = function([a[:, None] - b for a, b in zip(rows[part].T, columns.T)])
    return matrix


def anchored(generalised: np.ndarray) -> np.ndarray:
    """The covariance matrix of `Z(x_i) - Z(x_0)`, from minus the variogram matrix of Z plus any constant."""
    return generalised - generalised[:1] - generalised[:, :1] + generalised[0, 0]
