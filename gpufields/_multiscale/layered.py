"""The layered method: circulant embedding of a thin grid, with no padding on its short axes.

The embedding is the standard one, or the *split*, which draws the long-range part of the model separately.
A *layer* is the part of the grid at one position on the short axes. Every Fourier series runs along the long
axes only, and each frequency has a Cholesky factor across the layers: see `_embedding/layers.py`. The plan is
made with the short axes first, so that the FFTs run along contiguous lines. Its fields are then transposed to
the grid's order.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from .._embedding import costs
from .._embedding.papers import standard
from .._embedding.plan import Candidate, Plan, Rejected
from .._embedding.problem import Problem, Search
from .._operators.algebra import Permuted
from .._operators.components import Components
from . import split
from .split import roles

#: The most layers. Each frequency stores a matrix with one row and column per layer.
_MAX_LAYERS = 160
#: An axis is short if the longest axis is at least this many times as long.
_MIN_ASPECT_RATIO = 4


def short_axes(problem: Problem) -> list[tuple[int, ...]]:
    """The possible choices of short axes: the shortest axis, the two shortest, and so on."""
    shape, torus = problem.grid.shape, problem.options.torus
    axes = [k for k, wraps in zip(problem.axes, problem.periodic) if not wraps]
    axes = [k for k in axes if 1 < shape[k] <= max(shape) / _MIN_ASPECT_RATIO]
    if not problem.scale:  # a field without variance has no Cholesky factor
        return []
    if torus:  # in the user's torus, the short axes are those that have the grid's own size
        choices = [[k for k in axes if torus[k] == shape[k]]]
    else:
        choices = [sorted(axes, key=shape.__getitem__)[:count] for count in range(1, len(axes) + 1)]
    return [tuple(sorted(each)) for each in choices if 1 < math.prod(shape[k] for k in each) <= _MAX_LAYERS]


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    """The candidates for every choice of short axes, in order of cost.

    A grid with no short axis gets the ordinary candidates of the split or the standard method.
    """
    if not (choices := short_axes(problem)):
        yield from _along_long_axes(problem, search)
        return
    reasons = []

    def with_layers(layered: Problem) -> Iterator[Candidate]:
        yield Candidate(costs.torus(layered.shape, costs.across_layers(layered)))  # a lower bound on the cost
        try:
            for each in _along_long_axes(layered, search):
                yield each._replace(build=each.build and partial(_build, problem, layered, each.build))
        except Rejected as reason:
            reasons.append(reason.with_traceback(None))

    offers = (with_layers(replace(problem, layered_axes=axes)) for axes in choices)
    yield from heapq.merge(*offers, key=lambda candidate: candidate.cost)
    if reasons:
        raise reasons[-1]


def _along_long_axes(problem: Problem, search: Search) -> Iterator[Candidate]:
    return split.candidates(problem, search) if roles.can_split(problem) else standard.candidates(problem)


def _build(problem: Problem, layered: Problem, build: Callable[[], Plan]) -> Plan:
    """Build the plan of the `layered` problem, and transpose its fields to the axis order of `problem`."""
    plan = build()
    components, order = plan.components, tuple(map(problem.axes.index, layered.axes))
    components = Components(problem.shape, (Permuted(problem.shape, components, order),))
    detail = f"{layered.layers} layers across axes {layered.layered_axes}, with dense factors"
    return Plan(components, replace(plan.report, method="layered", details=(detail, *plan.report.details)))
