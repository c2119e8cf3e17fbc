"""The hole effect has no frequency above 1, so it is all top level. No torus can embed it."""

import math
from typing import NamedTuple

import numpy as np

from ..._embedding.nodes import Nodes, magnification
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._models.terms import RadialTerm
from ..._operators.smooth import Smooth
from ..._support.arrays.host import HOST
from .levels import BuiltLevel, amplification, dense_level, wave_error

#: The factorisation takes seconds at this size.
_MOST_NODES = 4096
#: Float64 matrices alive at once, LAPACK's work space included.
_MATRICES = 8


class Hole(NamedTuple):
    term: RadialTerm
    nodes: list[Nodes]

    @property
    def points(self) -> int:
        return math.prod(axis.count for axis in self.nodes)


def design(problem: Problem, term: RadialTerm, allowed: float) -> Hole:
    """The fewest nodes from which interpolation errs by no more than `allowed`."""
    ndim = len(problem.shape)
    each = allowed / (2 * ndim * term.weight)  # for each axis of each point of a pair

    def fewest(n: int, frequency: np.ndarray) -> Nodes:
        for order in range(2, min(n, _MOST_NODES + 1)):
            nodes = Nodes(n, 1, order)
            if wave_error(frequency, nodes) * magnification(order, ndim) <= each:
                return nodes
        return Nodes(n)

    hole = Hole(term, list(map(fewest, problem.shape, _top_frequencies(problem, term))))
    if hole.points > _MOST_NODES:
        raise Rejected(f"{term.model} oscillates too often on this grid for {_MOST_NODES} nodes")
    return hole


def build(problem: Problem, hole: Hole) -> BuiltLevel[Smooth]:
    term, nodes = hole
    problem.reserve(HOST, _MATRICES * 8 * hole.points**2, f"a dense factor of {term.model}")
    level, error = dense_level(
        lambda u: term.weight * term.profile.correlation(u),
        problem.matrix(term),
        nodes,
        nodes,
        stationary=True,
    )
    frequencies = _top_frequencies(problem, term)
    remainder = sum(float(wave_error(w, axis)) for w, axis in zip(frequencies, nodes) if axis.order)
    smooth = Smooth(problem.shape, (level,), tuple(axis.to_grid() for axis in nodes))
    return BuiltLevel(smooth, error + term.weight * amplification(nodes) * remainder)


def _top_frequencies(problem: Problem, term: RadialTerm) -> np.ndarray:
    """The highest frequency in radians a cell, along each axis."""
    return np.linalg.norm(problem.matrix(term), axis=0)
