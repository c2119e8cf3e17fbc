"""A dense factor, which serves any model at up to some thousands of points."""

import contextlib
from functools import partial

import numpy as np

from ..._arrays.host import HOST
from ..._arrays.rows import slabs
from ..._embedding.matrices import anchored, shifted_root, square_root
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..dense import MOST_POINTS
from .pieces import Design, Piece, of_factor

#: Up to so many points the symmetric root is taken, which adds no variance. Cholesky's is far quicker.
_MOST_SYMMETRIC_POINTS = 1200
#: Float64 matrices alive at once for each, LAPACK's work space included.
_SYMMETRIC_MATRICES, _CHOLESKY_MATRICES = 6, 2


def design(problem: Problem, positions: np.ndarray, budget: float) -> Design:
    count = len(positions)
    if count > MOST_POINTS:
        raise Rejected(f"a dense factor takes at most {MOST_POINTS} distinct points, not {count}")
    return Design(1e-11 * count**3 + 5e-8 * count**2, partial(_build, problem, positions, budget))


def _build(problem: Problem, positions: np.ndarray, budget: float) -> Piece:
    return of_factor(*_root(problem, positions, budget), f"a dense factor of {len(positions)} points")


def _root(problem: Problem, positions: np.ndarray, budget: float) -> tuple[np.ndarray, float]:
    count, what = len(positions), f"a dense factor of {len(positions)} points"
    new_matrix = partial(_matrix, problem, positions)
    round_off = problem.gain**2 * count * np.finfo(float).eps / 2 * problem.scale  # half a unit for each row
    if count > _MOST_SYMMETRIC_POINTS and 2 * round_off < budget:
        problem.reserve(HOST, _CHOLESKY_MATRICES * 8 * count**2, what)
        with contextlib.suppress(Rejected):
            root, shift = shifted_root(new_matrix, budget / 2)
            return root, shift + round_off
    problem.reserve(HOST, _SYMMETRIC_MATRICES * 8 * count**2, what)
    root, _ = square_root(matrix := new_matrix())
    error = problem.gain * float(abs(root @ root - matrix).max())
    if error > budget:
        raise Rejected(f"its matrix is not positive semidefinite, by {error / problem.scale:.2g}")
    return root, error


def _matrix(problem: Problem, positions: np.ndarray) -> np.ndarray:
    matrix = np.empty((len(positions),) * 2)
    for rows in slabs(len(positions), len(positions)):
        matrix[rows] = problem.terms.covariance([x[rows, None] - x for x in positions.T])
    return matrix if problem.stationary else anchored(matrix)
