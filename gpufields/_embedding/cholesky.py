"""`method="cholesky"`: draw a small grid from a dense square root of its covariance matrix.

Despite the name, the root is the symmetric one from an eigendecomposition, which also exists for a singular
matrix.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._operators.matrix import Matrix
from .._operators.smooth import Level, Smooth
from . import costs
from .images import MAX_IMAGE_EVALUATIONS
from .matrices import MAX_DENSE_POINTS, dense_root, pairwise
from .plan import Candidate, Plan, Rejected
from .problem import Problem

#: The factorisation of this many points takes seconds. A larger one is tried only after every other method.
_MAX_QUICK_POINTS = 4096


def candidates(problem: Problem) -> Iterator[Candidate]:
    points = math.prod(problem.shape)
    if points > MAX_DENSE_POINTS:
        raise Rejected(f"takes at most {MAX_DENSE_POINTS} points, not {points}")
    evaluations = problem.images * 2 ** len(problem.shape) * points
    if evaluations > MAX_IMAGE_EVALUATIONS:
        raise Rejected("the model has too many periodic images to sum")
    cost = costs.corrected_dense(points, points) if problem.has_free_search else costs.dense(points)
    cost += costs.images(evaluations)
    yield Candidate(
        cost if points <= _MAX_QUICK_POINTS else math.inf,
        f"{points} points",
        partial(_build, problem, points),
    )


def _build(problem: Problem, points: int) -> Plan:
    axes = [np.arange(float(n)) for n in problem.shape]
    covariance = problem.covariance if problem.stationary else lambda lags: -problem.variogram(lags)
    root, error, eigenvalues = dense_root(problem, points, partial(pairwise, covariance, axes), cholesky=None)
    assert eigenvalues is not None
    negative = -eigenvalues[eigenvalues < 0]
    identity = (None,) * len(problem.shape)
    return problem.plan(
        "cholesky",
        [Smooth(problem.shape, (Level(Matrix(problem.shape, root), identity),), identity)],
        torus=None,
        bound=problem.within_tol(error),
        min_eigenvalue=float(eigenvalues[0]),
        negative_count=negative.size,
        negative_sum=float(negative.sum()),
        negative_sum_squares=float(negative @ negative),
    )
