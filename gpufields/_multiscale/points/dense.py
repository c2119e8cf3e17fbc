"""A dense factor, which serves any model at up to some thousands of points."""

from functools import partial

import numpy as np

from ..._embedding.matrices import MAX_DENSE_POINTS, anchored, dense_root, reserve_matrices, shifted_root
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._support.arrays.rows import slabs
from ..pieces import Design, Piece, of_factor

#: Float64 matrices alive at once for Cholesky's factor.
_CHOLESKY_MATRICES = 2


def design(problem: Problem, positions: np.ndarray, budget: float) -> Design:
    count = len(positions)
    if count > MAX_DENSE_POINTS:
        raise Rejected(f"a dense factor takes at most {MAX_DENSE_POINTS} distinct points, not {count}")
    return Design(1e-11 * count**3 + 5e-8 * count**2, partial(_build, problem, positions, budget))


def _build(problem: Problem, positions: np.ndarray, budget: float) -> Piece:
    count, new_matrix = len(positions), partial(_matrix, problem, positions)

    def cholesky(largest_shift: float) -> tuple[np.ndarray, float]:
        reserve_matrices(problem, _CHOLESKY_MATRICES, count)
        return shifted_root(new_matrix, largest_shift)

    root, error = dense_root(problem, count, new_matrix, budget, cholesky)
    return of_factor(root, error, f"a dense factor of {count} points")


def _matrix(problem: Problem, positions: np.ndarray) -> np.ndarray:
    matrix = np.empty((len(positions),) * 2)
    for rows in slabs(len(positions), len(positions)):
        matrix[rows] = problem.terms.covariance([x[rows, None] - x for x in positions.T])
    return matrix if problem.stationary else anchored(matrix)
