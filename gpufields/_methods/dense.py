"""Dense factorisation, for small grids: the method that users call "cholesky"."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._arrays.host import HOST
from .._embedding import costs
from .._embedding.images import MOST_EVALUATIONS
from .._embedding.matrices import anchored, pairwise, square_root
from .._embedding.plan import Candidate, Plan, Rejected
from .._embedding.problem import Problem
from .._embedding.report import Report
from .._operators.components import Components
from .._operators.smooth import Dense, Smooth

#: The factorisation takes seconds at the first size. Up to the second it takes minutes, and is a last resort.
_QUICK_POINTS, MOST_POINTS = 4096, 10_000
#: Float64 matrices alive at once, LAPACK's work space included.
_MATRICES = 6


def candidates(problem: Problem) -> Iterator[Candidate]:
    points = math.prod(problem.shape)
    if points > MOST_POINTS:
        raise Rejected(f"takes at most {MOST_POINTS} points, not {points}")
    evaluations = problem.images * 2 ** len(problem.shape) * points
    if evaluations > MOST_EVALUATIONS:
        raise Rejected("the model has too many periodic images to sum")
    cost = costs.dense(points) + costs.images(evaluations)
    yield Candidate(
        cost if points <= _QUICK_POINTS else math.inf,
        f"{points} points",
        partial(_build, problem, points),
    )


def _build(problem: Problem, points: int) -> Plan:
    problem.reserve(HOST, _MATRICES * 8 * points**2, f"a dense factor of {points} points")
    axes = [np.arange(float(n)) for n in problem.shape]
    if problem.stationary:
        matrix, gain = pairwise(problem.covariance, axes), 1
    else:  # a variogram is off by up to twice what the covariances are
        matrix, gain = anchored(-pairwise(problem.variogram, axes)), 2
    root, eigenvalues = square_root(matrix)
    error = gain * float(abs(root @ root - matrix).max())
    negative = -eigenvalues[eigenvalues < 0]
    report = Report(
        method="cholesky",
        stationary=problem.stationary,
        covariance_error=problem.within_tol(error, problem.scale),
        min_eigenvalue=float(eigenvalues[0]),
        negative_count=negative.size,
        negative_sum=float(negative.sum()),
        negative_sum_squares=float(negative @ negative),
    )
    identity = (None,) * len(axes)
    smooth = Smooth(problem.shape, (Dense(root, identity, problem.shape),), identity)
    return Plan(Components(problem.shape, (smooth,)), report)
