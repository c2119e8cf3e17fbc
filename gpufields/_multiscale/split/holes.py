"""Two algorithms for the hole effect, the correlation `sin(r) / r`, which has no exact circulant embedding.

Its spectrum has no scaled frequency above 1, so the field is smooth. The split method draws it at Chebyshev
nodes and interpolates (`at_nodes`). The tilted method sums plane waves (`as_plane_waves`). Both return an
estimated cost with a function that builds the operator.
"""

import bisect
import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import j1, jn_zeros, jv, roots_legendre

from ..._embedding import costs
from ..._embedding.nodes import Nodes, amplification, magnification, wave_error
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._models.terms import RadialTerm
from ..._support.arrays.host import HOST
from .. import nufft
from ..pieces import CostedPiece, Piece
from .levels import dense_level, summed_at_nodes

#: The most nodes of a dense factor, which takes seconds at this size.
_MAX_NODES = 4096
#: The peak memory of the factorisation, in float64 matrices, including LAPACK's work space.
_PEAK_MATRICES = 8
#: The most plane waves. A field then takes several seconds.
_MAX_WAVES = 5e6
#: The peak memory of set-up, per wave and axis.
_BYTES_PER_WAVE = 1000
#: The most nodes of a Gauss-Legendre rule that SciPy computes. Larger rules use an asymptotic formula.
_MAX_EXACT_NODES = 4000
#: The number of terms that stand for an infinite tail of Bessel functions, beyond their turning point.
_TAIL_ORDERS = 200


def at_nodes(problem: Problem, term: RadialTerm, allowed: float) -> CostedPiece:
    """A dense factor at the fewest Chebyshev nodes that keep the interpolation error within `allowed`."""
    ndim, matrix = len(problem.shape), problem.matrix(term)
    each = allowed / (2 * ndim * term.weight)  # the allowance per axis and per point of a pair
    top_frequencies = np.linalg.norm(matrix, axis=0)  # in radians per cell

    def min_nodes(n: int, frequency: np.ndarray) -> Nodes:
        def is_enough(order: int) -> bool:
            return bool(wave_error(frequency, Nodes(n, 1, order)) * magnification(order, ndim) <= each)

        orders = range(2, min(n, _MAX_NODES + 1))
        first = 0 if is_enough(2) else bisect.bisect_left(orders, True, key=is_enough)
        return Nodes(n, 1, orders[first]) if first < len(orders) else Nodes(n)

    nodes = list(map(min_nodes, problem.shape, top_frequencies))
    if (points := math.prod(axis.count for axis in nodes)) > _MAX_NODES:
        raise Rejected(f"{term.model} oscillates too often on this grid for {_MAX_NODES} nodes")

    def build() -> Piece:
        problem.reserve(HOST, _PEAK_MATRICES * 8 * points**2, f"a dense factor of {term.model}")
        level, error = dense_level(
            lambda u: term.weight * term.profile.correlation(u), matrix, nodes, nodes, stationary=True
        )
        remainder = sum(float(wave_error(w, axis)) for w, axis in zip(top_frequencies, nodes) if axis.order)
        return summed_at_nodes(nodes, [(level, error + term.weight * amplification(nodes) * remainder)])

    if not problem.has_free_search:
        return CostedPiece(costs.dense(points), build)
    # The interpolation along each axis is one matrix, which is set up once and read for every field.
    per_point = (
        2 * costs.PASS_NS + min(axis.count for axis in nodes) * costs.UNFUSED_FACTOR * costs.MULTIPLY_ADD_NS
    )
    entries = sum(axis.size * axis.order for axis in nodes)
    to_grid = math.prod(problem.shape) * per_point + entries * (costs.PASS_NS + costs.SINE_SET_UP_NS)
    return CostedPiece(costs.corrected_dense(points, math.prod(problem.shape)) + to_grid, build)


def as_plane_waves(problem: Problem, term: RadialTerm, allowed: float) -> CostedPiece:
    """A sum of random plane waves, whose covariance error is of the order of `allowed`.

    `sin(|h|) / |h|` is the mean of `cos(w · h)` over the unit sphere of `w`. The waves are the nodes of a
    quadrature of that mean: Gauss-Legendre in latitude, with the pole along the grid's longest scaled
    direction, and the trapezoid rule in longitude.
    """
    matrix, shape = problem.matrix(term), problem.shape
    matrix = np.linalg.svd(matrix * shape, full_matrices=False)[0].T[:3] @ matrix
    matrix *= np.where(matrix[:, :1] < 0, -1, 1)  # fix the signs, which depend on the LAPACK
    corners = matrix @ problem.corners
    length, width = (float(np.linalg.norm(x, axis=0).max()) for x in (corners, corners[1:]))
    too_many = Rejected(f"{term.model} oscillates too often on this grid")
    if length > 4 * _MAX_WAVES:
        raise too_many
    each = allowed / term.weight
    # A Gauss rule of n nodes errs on harmonics of degree 2 n and up, and a trapezoid rule on those of order n
    # and up.
    degree, latitude_error = _truncation_order(
        length, lambda n: 2 * (2 * n + 1) * _spherical_bessel(n, length), each
    )
    longitudes, longitude_error = _truncation_order(width, lambda n: 2 * jv(n, width), each)
    latitudes = 2 * math.ceil(degree / 4)
    # Opposite waves are the same. On a planar grid, so are the waves that mirror each other in its plane.
    per_latitude = longitudes // 2 if len(matrix) < 3 else longitudes
    waves, axes = latitudes // 2 * per_latitude, nufft.series_axes(shape, np.linalg.norm(matrix, axis=0))
    if waves > _MAX_WAVES or math.prod(axis.frequencies for axis in axes) > problem.max_search_points:
        raise too_many

    def build() -> Piece:
        problem.reserve(HOST, _BYTES_PER_WAVE * waves * len(shape), f"{waves} plane waves")
        heights, weights = (x[:, None] for x in _positive_gauss_nodes(latitudes))
        angles, radii = 2 * np.pi * (np.arange(per_latitude) + 0.5) / longitudes, np.sqrt(1 - heights**2)
        directions = np.broadcast_arrays(heights, radii * np.cos(angles), radii * np.sin(angles))
        frequencies = np.reshape(directions, (3, -1))[: len(matrix)].T @ matrix
        variances = term.weight * np.repeat(weights / weights.sum() / per_latitude, per_latitude)
        operator = nufft.plane_waves(axes, frequencies, np.sqrt(variances))
        largest_phase = abs(frequencies).max(axis=0) @ np.subtract(shape, 1)
        round_off = 4 * np.finfo(float).eps * (largest_phase + len(shape))
        error = term.weight * float(latitude_error + longitude_error + round_off)
        return Piece(operator, error, (f"hole effect: {waves} plane waves",))

    return CostedPiece(
        nufft.cost(axes, waves) if problem.has_free_search else costs.pinned_waves(shape, waves), build
    )


def _truncation_order(
    start: float, terms: Callable[[np.ndarray], np.ndarray], allowed: float
) -> tuple[int, float]:
    """The first even order above `start` whose tail `sum(|terms(n)|)` is within `allowed`, and that tail."""
    order = 2 * math.floor(start / 2) + 2
    while True:
        tails = sliding_window_view(abs(terms(order + np.arange(2 * _TAIL_ORDERS - 1))), _TAIL_ORDERS)[
            ::2
        ].sum(axis=1)
        if (enough := np.flatnonzero(tails <= allowed)).size:
            return order + 2 * int(enough[0]), float(tails[enough[0]])
        order += _TAIL_ORDERS


def _spherical_bessel(n: np.ndarray, x: float) -> np.ndarray:
    """`j_n(x)` for `n > 0`. SciPy's `spherical_jn` takes a time proportional to `n`."""
    return math.sqrt(math.pi / (2 * x)) * jv(n + 0.5, x) if x else np.zeros(n.shape)


def _positive_gauss_nodes(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The positive nodes of the Gauss-Legendre rule of even order `n`, and their weights up to a factor.

    For large `n`, the nodes are `cos(θ)` with `θ = a + (cot a - 1 / a) / (8 v²) + O(v⁻⁴)`, where
    `v = n + 1/2` and `j = v a` is a zero of J0. The weights are proportional to `sin(θ) θ'(a) / (j J1(j)²)`.
    """
    if n <= _MAX_EXACT_NODES:
        nodes, weights = roots_legendre(n)
        return nodes[n // 2 :], weights[n // 2 :]
    zeros, v = jn_zeros(0, n // 2)[::-1], n + 0.5
    a = zeros / v
    theta, slope = a + (1 / np.tan(a) - 1 / a) / (8 * v**2), 1 + (a**-2 - np.sin(a) ** -2) / (8 * v**2)
    return np.cos(theta), np.sin(theta) * slope / (zeros * j1(zeros) ** 2)
