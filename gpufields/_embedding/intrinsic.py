"""Intrinsic embedding (Stein 2002; Gneiting et al. 2006, section 3.3): the right variogram, not stationary.

A quadratic is added to φ so that it can end smoothly; a random plane takes the quadratic out again.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._arrays import Array, Shape
from .._components.axes import Panels
from .._components.factors import Factors
from .._components.smooth import Dense, Smooth
from . import costs
from .dense import square_root
from .nodes import Nodes
from .pieces import Edge, Piece, holds, kernel_of, sort_terms, torus_for
from .problem import Candidate, Plan, Problem, Rejected, extents
from .report import Report

# Gneiting et al. found no case that a radius above 2 rescues.
_RADII = (1.0, 1.001, 1.03, 1.06, 1.1, 1.15, 1.2, 1.27, 1.35, 1.45, 1.6, 1.8, 2.0)


def coefficients(edge: Edge, r: float) -> tuple[float, float, float]:
    """`a0 + φ(1)`, `a2` and `b` of (3.9) and (3.10); at `r = 1` they are (3.12)."""
    slope, curvature = edge.slope, edge.curvature
    a0 = (r - 1) / (r + 1) * curvature / 2 + slope / (r + 1)
    a2 = (curvature - slope) / (3 * r * (r + 1)) - slope / 3 - curvature / 6
    return a0, a2, (curvature - slope) / (3 * r * (r**2 - 1)) if r > 1 else 0.0


def sigma(edge: Edge, r: float) -> Piece:
    """(3.8), written with the variogram so that a long range loses no digits."""
    a0, a2, b = coefficients(edge, r)
    term, scale = edge.term, edge.diameter**2
    constant = a0 + term._weight * term._rise(np.array([scale])).item()

    def inside(u: Array) -> Array:
        return constant + a2 * u - term._weight * term._rise(u * scale)

    return edge.piece(r, inside, lambda t: b * (r - t) ** 3 / t)


def candidates(problem: Problem) -> Iterator[Candidate]:
    kept, edges = sort_terms(problem, within=1.0)
    tried = set()
    for r in (problem.options.radius,) if problem.options.radius else _RADII:
        pieces = kept + [sigma(edge, r) for edge in edges]
        torus = problem.pinned or torus_for(problem.shape, pieces)
        if not holds(torus, problem.shape, pieces):
            raise Rejected(f"r = {r:g} needs {problem.label(torus_for(problem.shape, pieces))}")
        if not (problem.pinned or problem.allows(torus)):
            raise Rejected(f"r = {r:g} needs {problem.label(torus)}, which exceeds max_torus")
        if r > 1 and not problem.options.radius:  # the longest tail that this torus holds is the likeliest
            room = np.subtract(torus, problem.shape) + 1
            r = min([2.0, *(float((room / extents(edge.matrix)).min()) for edge in edges)])
        if r not in tried:
            tried.add(r)
            label = f"{problem.label(torus)}, r = {r:.4g}"
            yield Candidate(costs.torus(torus), label, partial(_build, problem, kept, edges, torus, r))


def _build(problem: Problem, kept: list[Piece], edges: list[Edge], torus: Shape, r: float) -> Plan:
    slopes = np.zeros((len(torus),) * 2)
    for edge in edges:
        a2 = coefficients(edge, r)[1]
        if a2 < 0:
            raise Rejected("a2 is negative")
        slopes += 2 * a2 * edge.matrix.T @ edge.matrix
    kernel = kernel_of(kept + [sigma(edge, r) for edge in edges])
    component, fields = problem.embed(kernel, torus, 0.0, problem.largest_variogram, gain=2)
    factors = Factors(problem.shape, (component,), (plane(problem.shape, slopes),), not problem.stationary)
    report = Report(method="intrinsic", stationary=False, radius=r, details=(f"r = {r:.4g}",), **fields)
    return Plan(factors, report)


def plane(shape: Shape, slopes: np.ndarray) -> Smooth:
    """The random plane through the first grid point whose slopes per cell have that covariance."""
    size = np.array(shape, float)
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(shape)))).T
    nodes = [Nodes(n, math.ceil(n / 4096), 2) if n > 2 else Nodes(n) for n in shape]
    ramps = [axis.positions / axis.size for axis in nodes]
    maps = tuple(Panels.single(np.stack([1 - x, x], axis=1)) for x in ramps)
    level = Dense(square_root(slopes * np.outer(size, size))[0] @ corners, maps, (2,) * len(shape))
    return Smooth((level,), tuple(axis.to_grid() for axis in nodes))
