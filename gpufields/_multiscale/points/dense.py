"""A dense factor, which serves any model at up to some thousands of points."""

from functools import partial

import numpy as np

from ..._embedding.matrices import MAX_DENSE_POINTS, between, dense_root
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..pieces import Design, Piece, of_factor


def design(problem: Problem, positions: np.ndarray, budget: float) -> Design:
    count = len(positions)
    if count > MAX_DENSE_POINTS:
        raise Rejected(f"a dense factor takes at most {MAX_DENSE_POINTS} distinct points, not {count}")
    return Design(1e-11 * count**3 + 5e-8 * count**2, partial(_build, problem, positions, budget))


def _build(problem: Problem, positions: np.ndarray, budget: float) -> Piece:
    covariances = partial(between, problem.terms.covariance, positions, positions)
    root, error, _ = dense_root(problem, len(positions), covariances, budget)
    return of_factor(root, error, f"a dense factor of {len(positions)} points")
