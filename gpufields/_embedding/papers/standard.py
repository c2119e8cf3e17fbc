"""Standard circulant embedding (Wood and Chan 1994).

The grid is embedded in a periodic grid, the *torus*, on which each lag has the covariance of its nearest
periodic image. The torus grows until its negative eigenvalues are negligible. The wrapped covariance has a
*kink* at half a period, which is what makes eigenvalues negative, so the axes with the largest kinks grow.
"""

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

#: The factor by which an axis of the torus grows per step. It gives few steps and little overshoot.
_GROWTH_FACTOR = 1.25
#: An axis grows if its kink is at least this fraction of the largest.
_MIN_KINK_RATIO = 1 / 4
#: The base-2 logarithm of the approximate number of lags at which one axis's kink is sampled.
_LOG2_KINK_SAMPLES = 10
#: Correlations below this are not evaluated: even 1e14 of them add up only to round-off.
_NEGLIGIBLE_CORRELATION = 1e-30
#: An axis may be shorter than `minimal_size` if the correlations that wrap around are below this fraction of
#: `tol`. `wrap_error` is then at most twice that fraction.
_WRAP_SHARE = 1 / 4


def candidates(problem: Problem) -> Iterator[Candidate]:
    """One candidate per torus, from the smallest up."""
    row = first_row(problem)
    for failures, torus in enumerate(tori(problem)):
        evaluations = problem.images * math.prod(torus)
        if evaluations > MAX_IMAGE_EVALUATIONS:
            raise Rejected("the model has too many periodic images to sum")
        cost = costs.torus(torus, costs.across_layers(problem)) + costs.images(evaluations)
        cost *= costs.FAILURE_FACTOR**failures if problem.has_free_search else 1
        yield Candidate(cost, problem.label(torus), partial(build, problem, row, torus))
    if not (problem.pinned or all(problem.periodic)):
        raise Rejected("a larger torus would exceed max_torus")


def build(problem: Problem, row: LagFunction, torus: Shape) -> Plan:
    return embed(problem, row, torus, wrap_error(problem, torus), "standard")


def first_row(problem: Problem) -> LagFunction:
    """The covariance that fills the first row of the circulant matrix, and its support along each axis."""
    if not problem.stationary:
        raise Rejected("needs a stationary model")
    support = [math.inf] * len(problem.shape)
    for axis, n in enumerate(problem.shape):
        if problem.options.padding == "zeros" and not problem.periodic[axis]:
            support[axis] = n - 1
        elif not problem.surveys:  # only `Custom` terms have surveys, and their decay is unknown
            cells = np.geomspace(1, 4 * n, 64)
            is_negligible = problem.tail(axis, cells) <= _NEGLIGIBLE_CORRELATION * problem.variance
            support[axis] = cells[is_negligible].min(initial=math.inf)
    return LagFunction(problem.covariance, problem.even, support)


def minimal_size(n: int, even: bool) -> int:
    """The smallest period at which no two lags of `n` points with different covariances coincide.

    If the covariance is `even` in each coordinate, the lags `n - 1` and `1 - n` may coincide.
    """
    return max(2 * (n - 1), 1) if even else 2 * n - 1


def wrap_error(problem: Problem, torus: Shape) -> float:
    """A bound on the covariance error from axes of the torus that are shorter than `minimal_size`.

    With period `m` and `n` grid points, a long lag `j` gets the value of lag `j - m`. Both are at least
    `m - n + 1` cells long, so the error is at most twice the largest covariance from there on.
    """
    error = 0.0
    for axis, (m, n) in enumerate(zip(torus, problem.shape)):
        if m < minimal_size(n, problem.even) and problem.padded[axis]:
            error = max(error, 2 * problem.tail(axis, np.array([m - n + 1.0])).item())
    return error


def tori(problem: Problem) -> Iterator[Shape]:
    """The torus that the user gave, or else ever larger ones up to the search's limit."""
    if problem.pinned:
        yield problem.pinned
        return
    limits = problem.squeezed(problem.options.max_torus or (sizes.MAX_SIZE,) * problem.grid.ndim)
    largest = problem.unpadded(tuple(map(sizes.at_most, limits)))
    torus = problem.unpadded(tuple(_first_size(problem, axis, limit) for axis, limit in enumerate(limits)))
    while problem.allows(torus):
        yield torus
        kinks = {axis: _kink(problem, torus, axis) for axis, m in enumerate(torus) if m < largest[axis]}
        if not kinks:
            return
        growing = [axis for axis, kink in kinks.items() if kink >= _MIN_KINK_RATIO * max(kinks.values())]
        torus = tuple(
            min(sizes.at_least(_GROWTH_FACTOR * m), largest[axis]) if axis in growing else m
            for axis, m in enumerate(torus)
        )


def _first_size(problem: Problem, axis: int, limit: int) -> int:
    """The first period to try: the minimal fast size, or less if the covariance decays fast enough."""
    n = problem.shape[axis]
    minimal = minimal_size(n, problem.even)
    shorter = np.array(sizes.between(n, minimal - 1), float)
    allowed = problem.options.tol * problem.variance * _WRAP_SHARE
    enough = shorter[problem.tail(axis, shorter - n + 1) <= allowed]
    size = int(enough[0]) if enough.size else sizes.at_least(minimal)
    return limit if minimal <= limit < size else size


def _kink(problem: Problem, torus: Shape, axis: int) -> float:
    """Measure the kink along `axis` by how much the covariance and its wrapped copy differ past midway.

    The difference is multiplied by the period, so that axes with different spacings are comparable.
    """
    samples = 1 + 2 * int(
        2 ** (_LOG2_KINK_SAMPLES / max(len(torus) - 1, 1)) / 2
    )  # odd, so that lag 0 is among them
    face = [np.unique(np.round(np.linspace(-m / 2, m / 2, samples))) for m in torus]
    size = torus[axis]
    past_middle = size // 2 + 1.0
    face[axis] = np.array([past_middle, past_middle - size])
    jumps = np.diff(problem.covariance(mesh(face)), axis=axis)
    return float(abs(jumps).max() * size)
