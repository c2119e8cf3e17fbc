"""Two ways to draw the hole effect, which no torus can embed.

Its spectrum has no frequency above 1, so the split draws it as a top level. The tilted method sums plane
waves instead.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import jv, roots_legendre, spherical_jn

from ..._embedding import costs
from ..._embedding.nodes import Nodes, amplification, magnification, wave_error
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._models.terms import RadialTerm
from ..._operators.rays import Rays
from ..._support.arrays import Shape
from ..._support.arrays.host import HOST
from ..pieces import Design, Piece
from .levels import dense_level, summed_at_nodes

#: The factorisation takes seconds at this size.
_MAX_NODES = 4096
#: Float64 matrices alive at once, LAPACK's work space included.
_MATRICES = 8
#: Waves times grid points, and waves times points along the axes: a field then takes several seconds.
_MAX_PRODUCTS, _MAX_SINES = 2e11, 1e8
#: Passes over the waves on a cross-section.
_PASSES = 16
#: Beyond their turning point, Bessel functions of these orders hold all that matters of their sum.
_ORDERS = np.arange(200)


def at_nodes(problem: Problem, term: RadialTerm, allowed: float) -> Design:
    """A dense factor at the fewest nodes from which interpolation errs by no more than `allowed`."""
    ndim, matrix = len(problem.shape), problem.matrix(term)
    each = allowed / (2 * ndim * term.weight)  # for each axis of each point of a pair
    top_frequencies = np.linalg.norm(matrix, axis=0)  # in radians per cell

    def fewest(n: int, frequency: np.ndarray) -> Nodes:
        for order in range(2, min(n, _MAX_NODES + 1)):
            if wave_error(frequency, Nodes(n, 1, order)) * magnification(order, ndim) <= each:
                return Nodes(n, 1, order)
        return Nodes(n)

    nodes = list(map(fewest, problem.shape, top_frequencies))
    if (points := math.prod(axis.count for axis in nodes)) > _MAX_NODES:
        raise Rejected(f"{term.model} oscillates too often on this grid for {_MAX_NODES} nodes")

    def build() -> Piece:
        problem.reserve(HOST, _MATRICES * 8 * points**2, f"a dense factor of {term.model}")
        level, error = dense_level(
            lambda u: term.weight * term.profile.correlation(u), matrix, nodes, nodes, stationary=True
        )
        remainder = sum(float(wave_error(w, axis)) for w, axis in zip(top_frequencies, nodes) if axis.order)
        return summed_at_nodes(nodes, [(level, error + term.weight * amplification(nodes) * remainder)])

    return Design(costs.dense(points), build)


def as_plane_waves(problem: Problem, term: RadialTerm, allowed: float) -> Design:
    """A quadrature of `sin(r) / r`, which is the mean of `cos(w . h)` over the unit sphere of `w`.

    The rule is Gauss's along the direction in which the grid is longest, and the trapezoid rule around it.
    """
    matrix, shape = problem.matrix(term), problem.shape
    matrix = np.linalg.svd(matrix * shape, full_matrices=False)[0].T[:3] @ matrix
    matrix *= np.where(matrix[:, :1] < 0, -1, 1)  # whichever signs LAPACK chose
    corners = matrix @ problem.corners
    length, width = (float(np.linalg.norm(x, axis=0).max()) for x in (corners, corners[1:]))
    too_many = Rejected(f"{term.model} oscillates too often on this grid")
    if length * sum(shape) > 4 * _MAX_SINES:
        raise too_many
    each = allowed / term.weight
    # Gauss's rule misses the spherical harmonics from twice its order on; the other, those of its own order.
    degree, polar = _first_order(length, lambda n: 2 * (2 * n + 1) * spherical_jn(n, length), each)
    longitudes, around = _first_order(width, lambda n: 2 * jv(n, width), each)
    latitudes = 2 * math.ceil(degree / 4)
    # Opposite waves are the same. On a planar grid, so are the waves that mirror each other in its plane.
    per_latitude = longitudes // 2 if len(matrix) < 3 else longitudes
    waves, points = latitudes // 2 * per_latitude, math.prod(shape)
    if waves * points > _MAX_PRODUCTS or waves * sum(shape) > _MAX_SINES:
        raise too_many

    def build() -> Piece:
        problem.reserve(HOST, 3 * 8 * waves * sum(shape), f"{waves} plane waves")
        heights, weights = (x[latitudes // 2 :, None] for x in roots_legendre(latitudes))
        angles, radii = 2 * np.pi * (np.arange(per_latitude) + 0.5) / longitudes, np.sqrt(1 - heights**2)
        directions = np.broadcast_arrays(heights, radii * np.cos(angles), radii * np.sin(angles))
        frequencies = np.reshape(directions, (3, -1))[: len(matrix)].T @ matrix
        variances = term.weight * np.repeat(weights / weights.sum() / per_latitude, per_latitude)
        rays, round_off = _rays(shape, frequencies, np.sqrt(variances)[:, None])
        return Piece(rays, term.weight * (polar + around + round_off), (f"hole effect: {waves} plane waves",))

    per_wave = 2 * points * costs.MULTIPLY_ADD + _PASSES * costs.PASS * points / max(shape)
    return Design(costs.UNFUSED * waves * (per_wave + 2 * sum(shape) * costs.SINE_SET_UP), build)


def _first_order(
    start: float, terms: Callable[[np.ndarray], np.ndarray], allowed: float
) -> tuple[int, float]:
    """The least even order beyond `start` from which the terms sum to at most `allowed`; and that sum."""
    order = 2 * math.floor(start / 2) + 2
    while (tail := float(abs(terms(order + _ORDERS)).sum())) > allowed:
        order += 2
    return order, tail


def _rays(shape: Shape, frequencies: np.ndarray, amplitudes: np.ndarray) -> tuple[Rays, float]:
    """The sum of the plane waves, and the round-off of their phases."""
    order = tuple(sorted(range(len(shape)), key=lambda axis: -shape[axis]))
    phases = [np.outer(frequencies[:, axis], np.arange(shape[axis])) for axis in order]
    cos, sin = ((amplitudes * wave(phases[0]), *map(wave, phases[1:])) for wave in (np.cos, np.sin))
    return Rays(shape, cos, sin, order), 4 * np.finfo(float).eps * sum(abs(phase).max() for phase in phases)
