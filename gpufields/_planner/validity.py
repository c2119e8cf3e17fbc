"""Quick refusals of problems that no method could solve."""

import math

import numpy as np

from .._embedding.matrices import pairwise
from .._embedding.problem import Problem
from . import failure

#: A subgrid has about the first number of points, and is passed over beyond the second.
_SUBGRID_POINTS, _MOST_SUBGRID_POINTS = 200, 1024
#: Their steps, from one cell to as wide as the grid allows, in powers of that ratio.
_SUBGRID_SPREADS = (0, 0.25, 0.5, 0.75, 1)
#: A negative eigenvalue below this, relative to the trace, may be round-off.
_ROUND_OFF = 1e-13


def check_positive_definite(problem: Problem) -> None:
    """Check a model with a `Custom` term. The built-in ones are valid."""
    if problem.surveys and problem.stationary and problem.options.method != "approximate":
        error = _least_error(problem)
        if error > max(problem.options.tol, _ROUND_OFF) * problem.variance:
            raise failure.invalid_covariance(problem, error)


def _least_error(problem: Problem) -> float:
    """A lower bound on the error of any method, from the covariance matrices of a few small subgrids."""
    side = max(2, int(_SUBGRID_POINTS ** (1 / len(problem.shape)) + 1e-9))
    bound = 0.0
    for spread in _SUBGRID_SPREADS:
        steps = [max(1, int((n / side) ** spread)) for n in problem.shape]
        axes = [np.arange(0.0, n, step)[:side] for n, step in zip(problem.shape, steps)]
        if math.prod(map(len, axes)) <= _MOST_SUBGRID_POINTS:
            matrix = pairwise(problem.covariance, axes)
            bound = max(bound, -np.linalg.eigvalsh(matrix)[0] / len(matrix))
    return bound
