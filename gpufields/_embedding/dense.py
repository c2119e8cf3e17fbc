"""Dense factorisation, for small grids."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from .._arrays import mesh
from .._backends.host import Host
from .._components.factors import Factors
from .._components.smooth import Dense, Smooth
from .._models.base import Lags
from . import costs
from .problem import Candidate, Plan, Problem, Rejected
from .report import Report

# The factorisation takes seconds at the first of these sizes, and minutes at the second.
MOST_POINTS = {"auto": 4096, "cholesky": 10_000}


def square_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric square root of the non-negative part, and the eigenvalues.

    Unlike a Cholesky factor it exists for singular matrices, and it is the same with every LAPACK.
    """
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, values


def pairwise(function: Callable[[Lags], np.ndarray], axes: Sequence[np.ndarray]) -> np.ndarray:
    """`function` of the lag between every two points of a tensor grid, evaluated once a distinct lag."""
    lags, index = zip(*(np.unique(x[:, None] - x, return_inverse=True) for x in axes))
    ndim, points = len(axes), math.prod(map(len, axes))
    shapes = [[len(x) if j % ndim == k else 1 for j in range(2 * ndim)] for k, x in enumerate(axes)]
    return function(mesh(lags))[tuple(i.reshape(s) for i, s in zip(index, shapes))].reshape(points, points)


def anchored(generalised: np.ndarray) -> np.ndarray:
    """The covariance of the field less its first value, from minus its variogram plus any constant."""
    return generalised - generalised[:1] - generalised[:, :1] + generalised[0, 0]


def candidates(problem: Problem) -> Iterator[Candidate]:
    points, most = math.prod(problem.shape), MOST_POINTS[problem.options.method]
    if points > most:
        raise Rejected(f"takes at most {most} points, not {points}")
    yield Candidate(costs.dense(points), f"{points} points", partial(_build, problem, points))


def _build(problem: Problem, points: int) -> Plan:
    problem.reserve(Host(), 48 * points**2, f"a dense factor of {points} points")
    axes = [np.arange(float(n)) for n in problem.shape]
    matrix = (
        pairwise(problem.covariance, axes)
        if problem.stationary
        else anchored(-pairwise(problem.variogram, axes))
    )
    root, values = square_root(matrix)
    error = abs(root @ root - matrix).max() * (1 if problem.stationary else 2)
    negative = -values[values < 0]
    report = Report(
        method="cholesky",
        stationary=problem.stationary,
        covariance_error=problem.judge(float(error), problem.scale),
        min_eigenvalue=float(values[0]),
        negative_count=negative.size,
        negative_sum=float(negative.sum()),
        negative_sum_squares=float(negative @ negative),
    )
    identity = (None,) * len(axes)
    smooth = Smooth((Dense(root, identity, problem.shape),), identity)
    return Plan(Factors(problem.shape, (), (smooth,), anchored=not problem.stationary), report)


def least_error(problem: Problem) -> float:
    """A lower bound on the error of any method, from the covariance matrices of a few small subgrids."""
    side = max(2, int(200 ** (1 / len(problem.shape)) + 1e-9))
    bound = 0.0
    for power in (0, 0.25, 0.5, 0.75, 1):
        axes = [np.arange(0.0, n, max(1, int((n / side) ** power)))[:side] for n in problem.shape]
        if math.prod(map(len, axes)) <= 1024:
            matrix = pairwise(problem.covariance, axes)
            bound = max(bound, -np.linalg.eigvalsh(matrix)[0] / len(matrix))
    return bound
