"""The hole effect has no frequency above 1, so it is all top level. No torus can embed it."""

import math

import numpy as np

from ..._backends.host import Host
from ..._components.smooth import Smooth
from ..._models.classical import HoleEffect
from ..nodes import Nodes, lebesgue
from ..problem import Problem, Rejected
from .levels import amplification, dense_level, wave_error

_MOST_NODES = 4096


def nodes_for(problem: Problem, term: HoleEffect, allowed: float) -> list[Nodes]:
    ndim, nodes = len(problem.shape), []
    for n, slope in zip(problem.shape, np.linalg.norm(problem.matrix(term), axis=0)):
        choices = (Nodes(n, 1, order) for order in range(2, min(n, _MOST_NODES + 1)))
        level = allowed / (2 * ndim * term.variance)
        fits = (x for x in choices if wave_error(slope, x) * lebesgue(x.order) ** (2 * ndim - 1) <= level)
        nodes.append(next(fits, Nodes(n)))
    if math.prod(axis.count for axis in nodes) > _MOST_NODES:
        raise Rejected(f"{term} oscillates too often on this grid for {_MOST_NODES} nodes")
    return nodes


def build(problem: Problem, term: HoleEffect, nodes: list[Nodes]) -> tuple[Smooth, float]:
    matrix = problem.matrix(term)
    problem.reserve(Host(), 64 * math.prod(axis.count for axis in nodes) ** 2, f"a dense factor of {term}")
    level, error = dense_level(lambda u: term.variance * term._profile(u), matrix, nodes, nodes, True)
    slopes = np.linalg.norm(matrix, axis=0)
    remainder = sum(float(wave_error(slope, axis)) for slope, axis in zip(slopes, nodes) if axis.order)
    smooth = Smooth((level,), tuple(axis.to_grid() for axis in nodes))
    return smooth, error + term.variance * amplification(nodes) * remainder
