"""Standard circulant embedding (Wood and Chan 1994): grow the torus until no eigenvalue is negative."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._support.arrays import Shape, mesh
from .. import costs, sizes
from ..circulant import embed
from ..images import MAX_IMAGE_EVALUATIONS
from ..plan import Candidate, Plan, Rejected
from ..problem import Problem
from ..torus_spectrum import LagFunction

#: What a side grows by at a step: few steps, and little overshoot.
_GROWTH = 1.25
#: An axis grows if its kink is at least this share of the largest.
_KINK_SHARE = 1 / 4
#: A kink is looked for at about 2 to this power points of a face.
_FACE_BITS = 10
#: Covariances this far below the variance are not evaluated: even 1e14 of them add up to round-off.
_NEGLIGIBLE = 1e-30
#: The part of `tol` that a covariance may have where a short axis wraps it; the error is twice that.
_WRAP_SHARE = 1 / 4


def candidates(problem: Problem) -> Iterator[Candidate]:
    row = first_row(problem)
    for failures, torus in enumerate(tori(problem)):
        evaluations = problem.images * math.prod(torus)
        if evaluations > MAX_IMAGE_EVALUATIONS:
            raise Rejected("the model has too many periodic images to sum")
        cost = costs.torus(torus, problem.layers) + costs.images(evaluations)
        cost *= costs.FAILURE_FACTOR**failures if problem.has_free_search else 1
        yield Candidate(cost, problem.label(torus), partial(build, problem, row, torus))
    if not (problem.pinned or all(problem.periodic)):
        raise Rejected("a larger torus would exceed max_torus")


def build(problem: Problem, row: LagFunction, torus: Shape) -> Plan:
    return embed(problem, row, torus, wrap_error(problem, torus), "standard")


def first_row(problem: Problem) -> LagFunction:
    if not problem.stationary:
        raise Rejected("needs a stationary model")
    support = [math.inf] * len(problem.shape)
    for axis, n in enumerate(problem.shape):
        if problem.options.padding == "zeros" and not problem.periodic[axis]:
            support[axis] = n - 1
        elif not problem.surveys:  # a survey knows nothing beyond the grid
            cells = np.geomspace(1, 4 * n, 64)
            is_negligible = problem.tail(axis, cells) <= _NEGLIGIBLE * problem.variance
            support[axis] = cells[is_negligible].min(initial=math.inf)
    return LagFunction(problem.covariance, problem.even, support)


def minimal_size(n: int, even: bool) -> int:
    """The least size at which no two lags of the grid with different covariances share a torus point."""
    return max(2 * (n - 1), 1) if even else 2 * n - 1


def wrap_error(problem: Problem, torus: Shape) -> float:
    """Below the minimal size, lag `j` takes the value of lag `j - m`; both are at least `m - n + 1` long."""
    error = 0.0
    for axis, (m, n) in enumerate(zip(torus, problem.shape)):
        if m < minimal_size(n, problem.even) and problem.padded[axis]:
            error = max(error, 2 * problem.tail(axis, np.array([m - n + 1.0])).item())
    return error


def tori(problem: Problem) -> Iterator[Shape]:
    """The pinned torus, or ever larger ones within the limit."""
    if problem.pinned:
        yield problem.pinned
        return
    limits = problem.squeezed(problem.options.max_torus or (sizes.LARGEST,) * problem.grid.ndim)
    largest = problem.unpadded(tuple(map(sizes.at_most, limits)))
    torus = problem.unpadded(tuple(_first_size(problem, axis, limit) for axis, limit in enumerate(limits)))
    while problem.allows(torus):
        yield torus
        kinks = {axis: _kink(problem, torus, axis) for axis, m in enumerate(torus) if m < largest[axis]}
        if not kinks:
            return
        growing = [axis for axis, kink in kinks.items() if kink >= _KINK_SHARE * max(kinks.values())]
        torus = tuple(
            min(sizes.at_least(_GROWTH * m), largest[axis]) if axis in growing else m
            for axis, m in enumerate(torus)
        )


def _first_size(problem: Problem, axis: int, limit: int) -> int:
    """The minimal fast size, or a smaller one if the covariance has died out by then."""
    n = problem.shape[axis]
    minimal = minimal_size(n, problem.even)
    shorter = np.array(sizes.between(n, minimal - 1), float)
    allowed = problem.options.tol * problem.variance * _WRAP_SHARE
    enough = shorter[problem.tail(axis, shorter - n + 1) <= allowed]
    size = int(enough[0]) if enough.size else sizes.at_least(minimal)
    return limit if minimal <= limit < size else size


def _kink(problem: Problem, torus: Shape, axis: int) -> float:
    """How far the wrapped row departs from the covariance just past the middle of `axis`.

    The kink there is what makes eigenvalues negative, so the axis with the largest is the one to grow.
    """
    samples = 1 + 2 * int(2 ** (_FACE_BITS / max(len(torus) - 1, 1)) / 2)  # odd, so that lag 0 is among them
    face = [np.unique(np.round(np.linspace(-m / 2, m / 2, samples))) for m in torus]
    size = torus[axis]
    past_middle = size // 2 + 1.0
    face[axis] = np.array([past_middle, past_middle - size])
    jumps = np.diff(problem.covariance(mesh(face)), axis=axis)
    return float(abs(jumps).max() * size)
