"""The hole effect as plane waves: `sin(r) / r` is the mean of `cos(w . h)` over the unit sphere of `w`.

The rule is Gauss's along the direction in which the grid is longest, and the trapezoid rule around it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import jv, roots_legendre, spherical_jn

from ..._embedding import costs
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._models.terms import RadialTerm
from ..._operators.rays import Rays
from ..._support.arrays.host import HOST
from ..split.levels import BuiltLevel

#: Waves times grid points, and waves times points along the axes: a field then takes several seconds.
_MOST_PRODUCTS, _MOST_SINES = 2e11, 1e8
#: Passes over the waves on a cross-section.
_PASSES = 16
#: Beyond their turning point, Bessel functions of these orders hold all that matters of their sum.
_ORDERS = np.arange(200)


class SphereRule(NamedTuple):
    #: The map from a lag in cells to scaled coordinates, of which the first is polar.
    matrix: np.ndarray
    weight: float
    #: The rule has these numbers of nodes on the whole sphere. Both are even.
    latitudes: int
    longitudes: int
    error: float

    @property
    def is_planar(self) -> bool:
        """Then waves that mirror each other in the grid's plane are the same."""
        return len(self.matrix) < 3

    @property
    def waves(self) -> int:
        """Opposite waves are the same too."""
        return self.latitudes * self.longitudes // (4 if self.is_planar else 2)

    def cost(self, shape: tuple[int, ...]) -> float:
        points = math.prod(shape)
        a_wave = 2 * points * costs.MULTIPLY_ADD + _PASSES * costs.PASS * points / max(shape)
        return costs.UNFUSED * self.waves * (a_wave + 2 * sum(shape) * costs.SINE_SET_UP)


def design(problem: Problem, term: RadialTerm, allowed: float) -> SphereRule:
    matrix, shape = problem.matrix(term), problem.shape
    matrix = np.linalg.svd(matrix * shape, full_matrices=False)[0].T[:3] @ matrix
    matrix *= np.where(matrix[:, :1] < 0, -1, 1)  # whichever signs LAPACK chose
    corners = matrix @ problem.corners
    length, width = (float(np.linalg.norm(x, axis=0).max()) for x in (corners, corners[1:]))
    too_many = Rejected(f"{term.model} oscillates too often on this grid")
    if length * sum(shape) > 4 * _MOST_SINES:
        raise too_many
    each = allowed / term.weight
    # Gauss's rule misses the spherical harmonics from twice its order on; the other, those of its own order.
    degree, polar = _first_order(length, lambda n: 2 * (2 * n + 1) * spherical_jn(n, length), each)
    longitudes, around = _first_order(width, lambda n: 2 * jv(n, width), each)
    rule = SphereRule(
        matrix, term.weight, 2 * math.ceil(degree / 4), longitudes, term.weight * (polar + around)
    )
    if rule.waves * math.prod(shape) > _MOST_PRODUCTS or rule.waves * sum(shape) > _MOST_SINES:
        raise too_many
    return rule


def _first_order(
    start: float, terms: Callable[[np.ndarray], np.ndarray], allowed: float
) -> tuple[int, float]:
    """The least even order beyond `start` from which the terms sum to at most `allowed`; and that sum."""
    order = 2 * math.floor(start / 2) + 2
    while (tail := float(abs(terms(order + _ORDERS)).sum())) > allowed:
        order += 2
    return order, tail


def build(problem: Problem, rule: SphereRule) -> BuiltLevel[Rays]:
    shape = problem.shape
    problem.reserve(HOST, 3 * 8 * rule.waves * sum(shape), f"{rule.waves} plane waves")
    heights, weights = (x[rule.latitudes // 2 :, None] for x in roots_legendre(rule.latitudes))
    count = rule.longitudes // 2 if rule.is_planar else rule.longitudes
    angles, radii = 2 * np.pi * (np.arange(count) + 0.5) / rule.longitudes, np.sqrt(1 - heights**2)
    directions = np.broadcast_arrays(heights, radii * np.cos(angles), radii * np.sin(angles))
    frequencies = np.reshape(directions, (3, -1))[: len(rule.matrix)].T @ rule.matrix
    amplitudes = np.sqrt(rule.weight * np.repeat(weights / weights.sum() / count, count))[:, None]

    order = tuple(sorted(range(len(shape)), key=lambda axis: -shape[axis]))
    phases = [np.outer(frequencies[:, axis], np.arange(shape[axis])) for axis in order]
    cos, sin = ((amplitudes * wave(phases[0]), *map(wave, phases[1:])) for wave in (np.cos, np.sin))
    round_off = 4 * np.finfo(float).eps * sum(abs(phase).max() for phase in phases)
    return BuiltLevel(Rays(problem.shape, cos, sin, order), rule.error + rule.weight * round_off)
