"""The cost model by which the planner ranks algorithms: estimated nanoseconds per field on a nominal core.

A cost is the time to draw one field plus that field's share of the set-up. The figures are rough times of the
CPU kernels in float64; one core of a Zen 5 is three times as fast. They are never measured at run time,
because the chosen algorithm (the *plan*) must not depend on the machine.

A user *pins* a plan by naming its method and its torus, the periodic grid of the embedding, and then gets the
same fields in every release. The *base costs*, which come first, choose the other sizes of a pinned plan, so
they must never change. A search with nothing pinned (`Problem.has_free_search`) also applies the
*corrections* at the end of this file. These were fitted to measured times, and
`python -m benchmarks.methods.practice --compare` checks them.

The *split* method draws a short-range *fine level* on a torus, and adds smooth *coarse levels*. A *band* is a
coarse level drawn as a Fourier series. The *layers* of a thin grid are its slices across the short axes.
"""

import math

from .._support.arrays import Shape
from .problem import Problem

#: Generating one standard normal.
NORMAL_NS = 2.5
#: An FFT, per point.
FFT_POINT_NS = 4.0
#: One multiply-add in a matrix product.
MULTIPLY_ADD_NS = 0.04
#: Reading or writing one value of a large array.
PASS_NS = 0.5
#: The time of a step in plain array operations, divided by its time in a fused kernel.
UNFUSED_FACTOR = 2.5
#: The number of fields that are assumed to share the cost of set-up.
FIELDS_PER_PLAN = 100

#: The fixed set-up of a torus.
_TORUS_SET_UP_NS = 3e5
#: The set-up of a torus per point, which is mainly one evaluation of the covariance.
_TORUS_POINT_SET_UP_NS = 20
#: The fixed set-up of a dense factor.
_DENSE_SET_UP_NS = 1e6
#: The set-up of a dense factor, per matrix entry.
_DENSE_ENTRY_SET_UP_NS = 100.0
#: The eigendecomposition of an n x n matrix, divided by n³.
_EIGEN_SET_UP_NS = 0.2
#: The fixed set-up of a band.
_BAND_SET_UP_NS = 5e6
#: The set-up of a band, per frequency.
_FREQUENCY_SET_UP_NS = 100.0
#: The set-up of one entry of a factor across layers, in the tilted method.
_LAYER_ENTRY_SET_UP_NS = 20.0
#: The extra passes over memory in a thin grid, per normal.
_LAYERED_NORMAL_NS = 5.0
#: Applying one real entry of a factor across layers, in a thin grid.
_REAL_ENTRY_NS = 0.8
#: Applying one complex entry of such a factor.
_COMPLEX_ENTRY_NS = 2.5
#: One field's share of computing one entry of a matrix of sines.
SINE_SET_UP_NS = 40 / FIELDS_PER_PLAN
#: One field's share of the split's search for its own sizes.
SPLIT_SEARCH_NS = 3e7 / FIELDS_PER_PLAN


def torus(shape: Shape, extra_per_point: float = 0.0) -> float:
    """The cost of circulant embedding on a torus of that shape."""
    points = float(math.prod(shape))
    set_up = _TORUS_SET_UP_NS + _TORUS_POINT_SET_UP_NS * points
    return points * (NORMAL_NS + FFT_POINT_NS + extra_per_point) + set_up / FIELDS_PER_PLAN


def across_layers(problem: Problem) -> float:
    """The extra cost per normal of the dense factors across the layers of a thin grid, or else 0."""
    if not problem.layered_axes:
        return 0.0
    return _LAYERED_NORMAL_NS + problem.layers * (_REAL_ENTRY_NS if problem.even else _COMPLEX_ENTRY_NS)


def images(evaluations: float) -> float:
    """The cost of summing a covariance over its periodic images, in that many evaluations."""
    return evaluations * _TORUS_POINT_SET_UP_NS / FIELDS_PER_PLAN


def dense(points: int) -> float:
    """The cost of drawing that many points from a dense square root of their covariance matrix."""
    set_up = _DENSE_SET_UP_NS + _DENSE_ENTRY_SET_UP_NS * points**2 + _EIGEN_SET_UP_NS * points**3
    return points * (NORMAL_NS + points * MULTIPLY_ADD_NS) + set_up / FIELDS_PER_PLAN


def layers(points: int, count: int) -> float:
    """The cost of the tilted method's fine level, with `points` in all and a factor across `count` layers."""
    entries = count / 2
    return (
        UNFUSED_FACTOR
        * points
        * (NORMAL_NS + 3 * FFT_POINT_NS + entries * (PASS_NS + _LAYER_ENTRY_SET_UP_NS / FIELDS_PER_PLAN))
    )


def band(frequencies: int) -> float:
    """The cost of a band's random Fourier coefficients, without evaluating the series on the grid."""
    set_up = _BAND_SET_UP_NS + _FREQUENCY_SET_UP_NS * frequencies
    return frequencies * (NORMAL_NS + 2 * PASS_NS) + set_up / FIELDS_PER_PLAN


def pinned_waves(shape: Shape, waves: int) -> float:
    """The cost of summing plane waves directly. It ranks their method when a result must never change."""
    points = math.prod(shape)
    per_wave = 2 * points * MULTIPLY_ADD_NS + 16 * PASS_NS * points / max(shape)
    return UNFUSED_FACTOR * waves * (per_wave + 2 * sum(shape) * SINE_SET_UP_NS)


# Corrections

#: The measured time of coarse levels, divided by their base cost.
COARSE_FACTOR = 1.4
#: The measured time of setting up a dense factor, divided by its base cost.
_DENSE_FACTOR = 2.4
#: The extra cost of a band, per frequency.
_FREQUENCY_NS = 6.0
#: The cost per frequency of one rearrangement of a band's coefficients. A covariance that is not even in each
#: coordinate needs `ndim - 1` of them.
_SHUFFLE_NS = 9.0
#: The extra cost per point of coarse levels on a 1-D grid, whose kernel must add them in a separate pass.
_LINE_POINT_NS = 6.0
#: A torus's cost is multiplied by this for each smaller torus that failed, since it may well fail too.
FAILURE_FACTOR = 1.05
#: One field's share of choosing and setting up the smallest split that has a fine level.
MIN_SPLIT_SET_UP_NS = 8e7 / FIELDS_PER_PLAN
#: Smaller grids are assumed to be drawn more often than `FIELDS_PER_PLAN`, in inverse proportion to their
#: size.
_SMALL_FIELD_POINTS = 5000
#: The largest multiple of `FIELDS_PER_PLAN` that is assumed for a small grid.
_MAX_FIELDS_FACTOR = 5


def set_up_share(points: int) -> float:
    """The factor, at most 1, that lowers fixed set-up costs on a small grid, where more fields share them."""
    return min(1.0, max(points / _SMALL_FIELD_POINTS, 1 / _MAX_FIELDS_FACTOR))


def corrected_dense(points: int, grid_points: int) -> float:
    """The corrected cost of a dense factor of `points` locations, for a grid of `grid_points`."""
    per_field = points * (NORMAL_NS + points * MULTIPLY_ADD_NS)
    return per_field + _DENSE_FACTOR * set_up_share(grid_points) * (dense(points) - per_field)


def coarse_correction(shape: Shape, frequencies: int, even: bool) -> float:
    """The cost of one term's coarse levels on a grid of `shape`, beyond their scaled base cost."""
    shuffles, line = 0 if even else len(shape) - 1, _LINE_POINT_NS * shape[0] if len(shape) == 1 else 0.0
    return frequencies * (_FREQUENCY_NS + shuffles * _SHUFFLE_NS) + line
