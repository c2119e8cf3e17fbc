"""The planner's cost model, in nanoseconds per field on a nominal core.

The figures are rough times of a CPU kernel's steps in float64; one core of a Zen 5 is three times as fast.
They are never measured at run time, since a plan must not depend on the machine.

The *base costs*, which come first, also choose the sizes within a pinned plan, so they must never change. A
search that no pin freezes (`Problem.has_free_search`) applies the *corrections* at the end of this file.
Those were fitted to measured times, which `python -m benchmarks.methods.practice --compare` checks.
"""

import math

from .._support.arrays import Shape

NORMAL_NS = 2.5
FFT_POINT_NS = 4.0
MULTIPLY_ADD_NS = 0.04
#: Reading or writing one value of a large array.
PASS_NS = 0.5
#: A step takes this many times longer in plain array operations than in a kernel.
UNFUSED_FACTOR = 2.5
#: Set-up is spread over this many fields.
FIELDS_PER_PLAN = 100

# Set-up has a fixed part, and a part for each value that it evaluates.
_TORUS_SET_UP, _TORUS_POINT_SET_UP = 3e5, 20
_DENSE_SET_UP, _DENSE_ENTRY_SET_UP = 1e6, 100.0
#: An eigendecomposition, for each of size³.
_EIGEN_SET_UP = 0.2
_BAND_SET_UP, _FREQUENCY_SET_UP = 5e6, 100.0
_LAYER_ENTRY_SET_UP = 20.0
#: In a thin grid, each normal takes further passes over memory, and a matrix entry for each layer.
_LAYERED_PASSES, _LAYERED_ENTRY = 5.0, 0.5
#: These are a field's share of setting up one entry of a matrix of sines, and of the split's own search.
SINE_SET_UP_NS = 40 / FIELDS_PER_PLAN
SPLIT_SEARCH_NS = 3e7 / FIELDS_PER_PLAN


def torus(shape: Shape, layers: int = 1) -> float:
    points = float(math.prod(shape))
    set_up = _TORUS_SET_UP + _TORUS_POINT_SET_UP * points
    return points * (NORMAL_NS + FFT_POINT_NS) + set_up / FIELDS_PER_PLAN + across_layers(points, layers)


def across_layers(points: float, layers: int) -> float:
    """What a dense factor across the layers of a thin grid adds to the cost of that many normals."""
    return points * (_LAYERED_PASSES + layers * _LAYERED_ENTRY) if layers > 1 else 0.0


def images(evaluations: float) -> float:
    """The cost of summing a covariance over its periodic images."""
    return evaluations * _TORUS_POINT_SET_UP / FIELDS_PER_PLAN


def dense(points: int) -> float:
    set_up = _DENSE_SET_UP + _DENSE_ENTRY_SET_UP * points**2 + _EIGEN_SET_UP * points**3
    return points * (NORMAL_NS + points * MULTIPLY_ADD_NS) + set_up / FIELDS_PER_PLAN


def layers(points: int, count: int) -> float:
    """The cost of `points` in `count` layers, with a dense factor across those."""
    entries = count / 2
    return (
        UNFUSED_FACTOR
        * points
        * (NORMAL_NS + 3 * FFT_POINT_NS + entries * (PASS_NS + _LAYER_ENTRY_SET_UP / FIELDS_PER_PLAN))
    )


def band(frequencies: int) -> float:
    """The cost of the noise and amplitudes of a coarse level, without its maps to the grid."""
    set_up = _BAND_SET_UP + _FREQUENCY_SET_UP * frequencies
    return frequencies * (NORMAL_NS + 2 * PASS_NS) + set_up / FIELDS_PER_PLAN


def pinned_waves(shape: Shape, waves: int) -> float:
    """The cost of a direct sum of plane waves. It ranks their method in the search for a pinned part."""
    points = math.prod(shape)
    per_wave = 2 * points * MULTIPLY_ADD_NS + 16 * PASS_NS * points / max(shape)
    return UNFUSED_FACTOR * waves * (per_wave + 2 * sum(shape) * SINE_SET_UP_NS)


# Corrections

#: The measured times of coarse levels, and of the set-up of a dense factor, over their base costs.
_COARSE_FACTOR, _DENSE_FACTOR = 1.4, 2.4
#: The further cost of each frequency of a band; and of each shuffle that an uneven spectrum needs for it.
_FREQUENCY, _SHUFFLE = 6.0, 9.0
#: The further cost of coarse levels for each point of a line, whose kernel cannot add them as it stores.
LINE_POINT_NS = 6.0
#: The further cost of a normal in a thin grid, for each layer: with real factors, and with complex ones.
_REAL_LAYER, _COMPLEX_LAYER = 0.3, 2.0
#: The factor on a torus's cost for each smaller one that failed, since its set-up may well be wasted too.
FAILURE_FACTOR = 1.05
#: A field's share of setting up the fine level of a split, whatever its size.
FINE_SET_UP_NS = 1.2e7 / FIELDS_PER_PLAN
#: A field's share of designing and setting up the smallest split that has a fine level.
MIN_SPLIT_SET_UP_NS = 8e7 / FIELDS_PER_PLAN
#: Fields of fewer points than this are drawn in larger numbers than `FIELDS_PER_PLAN`: up to this many times.
_SMALL_FIELD, _MAX_FIELDS_FACTOR = 5000, 5


def set_up_share(points: int) -> float:
    """The factor on a field's share of a fixed set-up, on a grid of that many points."""
    return min(1.0, max(points / _SMALL_FIELD, 1 / _MAX_FIELDS_FACTOR))


def corrected_dense(points: int, grid_points: int) -> float:
    """The cost of a dense factor of `points`, which serves a grid of `grid_points`."""
    per_field = points * (NORMAL_NS + points * MULTIPLY_ADD_NS)
    return per_field + _DENSE_FACTOR * set_up_share(grid_points) * (dense(points) - per_field)


def layered_factor(count: int, even: bool) -> float:
    """The measured time of a plan in `count` layers over its cost. An uneven model has complex factors."""
    per_normal = NORMAL_NS + FFT_POINT_NS + across_layers(1, count)
    return 1 + count * (_REAL_LAYER if even else _COMPLEX_LAYER) / per_normal


def corrected_coarse(base_cost: float, frequencies: int, shuffles: int) -> float:
    """The cost of coarse levels with that many frequencies, whose coefficients are shuffled that often."""
    return _COARSE_FACTOR * base_cost + frequencies * (_FREQUENCY + shuffles * _SHUFFLE)
