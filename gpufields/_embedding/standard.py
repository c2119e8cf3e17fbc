"""Standard circulant embedding (Wood and Chan 1994): grow the torus until no eigenvalue is negative."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._arrays import Shape, mesh
from .._components.factors import Factors
from . import costs, sizes
from .problem import Candidate, Plan, Problem, Rejected
from .report import Report
from .spectrum import Kernel

_GROWTH = 1.25


def candidates(problem: Problem) -> Iterator[Candidate]:
    row = kernel(problem)
    for torus in tori(problem):
        yield Candidate(costs.torus(torus), problem.label(torus), partial(build, problem, row, torus))
    if not problem.pinned:
        raise Rejected("a larger torus would exceed max_torus")


def build(problem: Problem, row: Kernel, torus: Shape) -> Plan:
    component, fields = problem.embed(row, torus, wrap_error(problem, torus), problem.variance)
    return Plan(Factors(problem.shape, (component,)), Report(method="standard", **fields))


def kernel(problem: Problem) -> Kernel:
    if not problem.stationary:
        raise Rejected("needs a stationary model")
    support = [math.inf] * len(problem.shape)
    for axis, n in enumerate(problem.shape):
        if problem.options.padding == "zeros":
            support[axis] = n - 1
        elif not problem.surveys:  # there is no need to evaluate what is far below round-off
            cells = np.geomspace(1, 4 * n, 64)
            support[axis] = cells[problem.tail(axis, cells) <= 1e-30 * problem.variance].min(initial=math.inf)
    return Kernel(problem.covariance, problem.even, support)


def faithful_size(n: int, even: bool) -> int:
    """The least size at which no two lags of the grid with different covariances share a torus point."""
    return max(2 * (n - 1), 1) if even else 2 * n - 1


def wrap_error(problem: Problem, torus: Shape) -> float:
    """On a short axis, lag `j` takes the value of lag `j - m`; both are at least `m - n + 1` long."""
    short = [
        (k, m - n + 1)
        for k, (m, n) in enumerate(zip(torus, problem.shape))
        if m < faithful_size(n, problem.even)
    ]
    return max((2 * problem.tail(k, np.array([float(gap)])).item() for k, gap in short), default=0.0)


def tori(problem: Problem) -> Iterator[Shape]:
    """The pinned torus, or ever larger ones within the limit."""
    if problem.pinned:
        yield problem.pinned
        return
    limits = problem.squeezed(problem.options.max_torus or (2**42,) * problem.grid.ndim)
    torus = tuple(_smallest(problem, axis, top) for axis, top in enumerate(limits))
    while problem.allows(torus):
        yield torus
        seams = [
            _seam(problem, torus, k) if sizes.at_most(top) > torus[k] else -1 for k, top in enumerate(limits)
        ]
        if max(seams) < 0:
            return
        torus = tuple(
            min(sizes.at_least(_GROWTH * m), sizes.at_most(top)) if seam >= max(seams) / 4 else m
            for m, seam, top in zip(torus, seams, limits)
        )


def _smallest(problem: Problem, axis: int, limit: int) -> int:
    n = problem.shape[axis]
    faithful = faithful_size(n, problem.even)
    shorter = np.array(sizes.between(n, faithful - 1), float)
    dead = shorter[problem.tail(axis, shorter - n + 1) <= problem.options.tol * problem.variance / 4]
    size = int(dead[0]) if dead.size else sizes.at_least(faithful)
    return limit if faithful <= limit < size else size


def _seam(problem: Problem, torus: Shape, axis: int) -> float:
    """How far the wrapped row departs from the covariance just past the middle of `axis`.

    The kink there is what makes eigenvalues negative, so the axis with the largest is the one to grow.
    """
    count = 1 + 2 * int(2 ** (10 / max(len(torus) - 1, 1)) / 2)
    face = [np.unique(np.round(np.linspace(-m / 2, m / 2, count))) for m in torus]
    size = torus[axis]
    face[axis] = size // 2 + 1.0 - np.array([0, size])
    return float(abs(np.diff(problem.covariance(mesh(face)), axis=axis)).max() * size)
