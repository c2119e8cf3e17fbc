"""Dense covariance matrices and their roots."""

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

#: The shifts of the diagonal that are tried, as shares of the largest allowed.
_SHIFTS = (1e-4, 1e-2, 1e-1, 1.0)
#: A dense factor of this many points takes minutes, and a larger one is refused.
MAX_DENSE_POINTS = 10_000
#: Up to this many points the symmetric root is taken, which adds no variance. Cholesky's is 100 times faster.
_MAX_SYMMETRIC_POINTS = 1200
#: Float64 matrices alive at once for the symmetric root, LAPACK's work space included.
_SYMMETRIC_MATRICES = 6
#: The same for Cholesky's factor.
_CHOLESKY_MATRICES = 2

#: A function that makes a matrix anew, so that LAPACK may overwrite it.
NewMatrix = Callable[[], np.ndarray]


def shifted_root(new_matrix: NewMatrix, largest_shift: float) -> tuple[np.ndarray, float]:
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


def dense_root(
    problem: Problem,
    n_points: int,
    covariances: NewMatrix,
    budget: float = math.inf,
    cholesky: Callable[[NewMatrix, float], tuple[np.ndarray, float]] | None = shifted_root,
) -> tuple[np.ndarray, float, np.ndarray | None]:
    """A factor with a row per normal; a bound on its covariances' error; and the eigenvalues, if computed.

    For a model with no covariance, `covariances` gives minus the variogram, and the first point is anchored.
    A large matrix tries `cholesky` first. Otherwise the factor is the symmetric `square_root`.
    """

    def new_matrix() -> np.ndarray:
        return covariances() if problem.stationary else anchored(covariances())

    if cholesky and prefers_cholesky(problem, n_points, budget):
        reserve_matrices(problem, _CHOLESKY_MATRICES, n_points)
        with contextlib.suppress(Rejected):
            root, shift = cholesky(new_matrix, budget / 2)
            return root, shift + _cholesky_round_off(problem, n_points), None
    reserve_matrices(problem, _SYMMETRIC_MATRICES, n_points)
    root, eigenvalues = square_root(matrix := new_matrix())
    if (error := problem.gain * float(abs(root @ root - matrix).max())) > budget:
        raise Rejected(f"its matrix is not positive semidefinite, by {error / (problem.scale or 1):.2g}")
    return root, error, eigenvalues


def prefers_cholesky(problem: Problem, n_points: int, budget: float) -> bool:
    return n_points > _MAX_SYMMETRIC_POINTS and 2 * _cholesky_round_off(problem, n_points) < budget


def _cholesky_round_off(problem: Problem, n_points: int) -> float:
    """The bound on the backward error of a Cholesky factor, which is half a unit for each row."""
    return problem.gain**2 * n_points * float(np.finfo(float).eps) / 2 * problem.scale


def reserve_matrices(problem: Problem, count: int, n_points: int) -> None:
    problem.reserve(HOST, count * 8 * n_points**2, f"a dense factor of {n_points} points")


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


def between(function: Callable[[Lags], np.ndarray], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`function` of the lag between every two points of two lists, each of shape `(points, ndim)`."""
    matrix = np.empty((len(rows), len(columns)))
    for part in slabs(len(rows), len(columns)):
        matrix[part] = function([a[:, None] - b for a, b in zip(rows[part].T, columns.T)])
    return matrix


def anchored(generalised: np.ndarray) -> np.ndarray:
    """The covariance of the field less its first value, from minus its variogram plus any constant."""
    return generalised - generalised[:1] - generalised[:, :1] + generalised[0, 0]
