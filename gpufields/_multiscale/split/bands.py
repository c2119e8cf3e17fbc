"""The choice of sizes for one term's coarse levels in the split. Nothing is built here.

The split divides a covariance by scale, at *cuts*, which are indices into `Scales.cuts`; a higher cut is a
longer scale. A *band* is the part between two cuts, drawn as a Fourier series. The *top level* is everything
above the last cut, and is nearly a polynomial. Both are smooth, so they are evaluated only at Chebyshev
nodes, on equal intervals of each axis (*panels*), and then interpolated to the grid.

A *term* is one summand of the model, and *scaled* distances are in its lengths. Per axis, `Scales.slopes` is
the scaled length of a cell, and `Scales.extents` converts a scaled distance to cells.
"""

import bisect
import itertools
import math
from functools import partial
from typing import NamedTuple

from ..._embedding import costs, sizes
from ..._embedding.nodes import Nodes
from ..pieces import CostedPiece
from . import levels
from .levels import Band, BandAxis, Top, top_frequency
from .scales import NODE_COUNTS, Scales

#: The most nodes of a top level along one axis.
_MAX_TOP_ORDER = 18
#: The most nodes of a top level in all. Its factorisation then takes milliseconds.
_MAX_TOP_NODES = 520
#: The fewest points in a panel. The panels overhang the axis by at most 1 / _MIN_PANEL_POINTS of its length.
_MIN_PANEL_POINTS = 32
#: An FFT is faster than a matrix of sines if both the points and the frequencies exceed this number.
_MAX_MATRIX_SIDE = 700
#: An FFT is used only if its period is below this multiple of the axis's length.
_MAX_FFT_PERIOD_RATIO = 8
#: A band ends early if a top level can start within it. That is tested at intervals of this many cuts.
_TOP_TRIAL_STEP = 4
#: The caps on the nodes per panel that are tried. For each cap, the widest panels within it are taken.
_ORDER_CAPS = (8, 13, 20, 32, 64)
#: The most entries in a panel's interpolation matrix, which must stay in cache.
_MAX_PANEL_ENTRIES = 2**18
#: Interpolation is used only with fewer nodes per grid point than this.
_MAX_NODES_PER_POINT = 0.8
#: The finest bands need the densest nodes. Up to this many of them may form a group of their own.
_MAX_BANDS_APART = 2


class Ladder(NamedTuple):
    """All bands and the top level of one term: everything above its short-range fine level."""

    scales: Scales
    bands: tuple[Band, ...]
    #: The top level, or `None` if everything above the bands is dropped as negligible.
    top: Top | None

    @property
    def least_cost(self) -> float:
        """A lower bound on the base cost: that of the bands' coefficients alone."""
        return sum(costs.band(band.frequencies) for band in self.bands)

    @property
    def correction(self) -> float:
        """The measured cost of the bands that their base cost leaves out."""
        shape, frequencies = self.scales.shape, sum(band.frequencies for band in self.bands)
        return costs.coarse_correction(shape, frequencies, self.scales.term.even)

    def pieces(self) -> list[CostedPiece]:
        """The levels in groups, each of which is added at the same nodes and interpolated together.

        Bands that need an FFT along the same axes share a group. The other levels form one group or two,
        whichever is cheaper.
        """
        group = partial(_cheapest_group, self.scales)
        by_axes = itertools.groupby(self.bands, lambda band: [axis.by_fft for axis in band.axes])
        runs = [tuple(run) for _, run in by_axes]
        rest = runs.pop() if runs and not any(axis.by_fft for axis in runs[-1][0].axes) else ()
        options = [[group(rest, self.top)] if rest or self.top else []]
        for apart in range(1, min(len(rest), _MAX_BANDS_APART + 1)):
            options.append([group(rest[:apart], None), group(rest[apart:], self.top)])
        cheapest = min(options, key=lambda option: sum(each.cost for each in option))
        dropped = [] if self.top else [levels.dropped_top(self.scales)]
        return [group(run, None) for run in runs] + cheapest + dropped


def ladder(scales: Scales, cut: int, stride: int) -> Ladder | None:
    """The coarse levels from `cut` up, or `None` if no top level is smooth enough.

    Bands of `stride` cuts each are added until the rest is negligible or can be a top level.
    """
    bands: list[Band] = []
    while not (scales.ends_without_top and cut >= scales.last):
        if top := top_at(scales, cut):
            return Ladder(scales, tuple(bands), top)
        if cut >= scales.last:
            return None
        high = min(cut + stride, scales.last)
        earlier = range(cut + _TOP_TRIAL_STEP, high, _TOP_TRIAL_STEP)
        high = next((early for early in earlier if top_at(scales, early)), high)
        axes = (_band_axis(scales, cut, high, axis) for axis in range(len(scales.shape)))
        bands.append(Band(cut, high, tuple(axes)))
        cut = high
    return Ladder(scales, tuple(bands), None)


def _min_nodes(scales: Scales, cut: int, axis: int, width: float) -> float:
    """The number of nodes needed for everything above `cut` on a panel of `width` cells, or infinity."""
    index = bisect.bisect_left(scales.widest_panels(cut), scales.slopes[axis] * width / 2)
    return int(NODE_COUNTS[index]) if index < len(NODE_COUNTS) else math.inf


def _band_axis(scales: Scales, low: int, high: int, axis: int) -> BandAxis:
    """One axis of the band between two cuts.

    The period keeps the band's periodic images off the grid, and the samples resolve its highest frequency.
    """
    n = scales.shape[axis]
    if axis < len(scales.problem.layered_axes):
        return BandAxis(n, n, by_fft=False)
    wraps = scales.periodic[axis]
    period = n if wraps else n - 1 + max(scales.reaches[high] * scales.extents[axis], 1.0)
    cycles_per_cell = scales.bandwidths[low] * scales.slopes[axis] / (2 * math.pi)
    by_fft = min(n, 2 * cycles_per_cell * period) > _MAX_MATRIX_SIDE and period < _MAX_FFT_PERIOD_RATIO * n
    if by_fft and not wraps:
        period = sizes.at_least(period)
    points = 2 * math.ceil(cycles_per_cell * period) + 1
    if points >= period:
        return BandAxis(math.ceil(period), math.ceil(period), by_fft)
    return BandAxis(float(period), points, by_fft)


def top_at(scales: Scales, cut: int) -> Top | None:
    """The top level that starts at `cut`, or `None` if it would need too many nodes."""
    if scales.periodicity and scales.bandwidths[cut] > top_frequency(scales.periodicity):
        return None
    # Finding the orders is slow, so first apply a necessary condition: at most 4 radians of phase per node.
    for n, slope, wraps in zip(scales.shape, scales.slopes, scales.periodic):
        if n > _MAX_TOP_ORDER and not wraps and scales.bandwidths[cut] * slope * n > 4 * _MAX_TOP_ORDER:
            return None
    overhang = 1 + 1 / _MIN_PANEL_POINTS
    counts = [
        1 if scales.periodic[axis] else min(n, _min_nodes(scales, cut, axis, n * overhang))
        for axis, n in enumerate(scales.shape)
    ]
    if max(counts) > _MAX_TOP_ORDER or math.prod(counts) > _MAX_TOP_NODES:
        return None
    return Top(cut, tuple(0 if count == n else int(count) for count, n in zip(counts, scales.shape)))


def _cheapest_group(scales: Scales, bands: tuple[Band, ...], top: Top | None) -> CostedPiece:
    """The sum of those levels, with the cheapest choice of nodes."""
    options = [_node_options(scales, bands, top, axis) for axis in range(len(scales.shape))]

    def widest_within(cap: int) -> tuple[Nodes, ...]:
        return tuple(next((nodes for nodes in axis if nodes.order <= cap), axis[-1]) for axis in options)

    cost_of = {x: _cost(scales, bands, top, x) for x in dict.fromkeys(map(widest_within, _ORDER_CAPS))}
    nodes = min(cost_of, key=cost_of.__getitem__)
    return CostedPiece(cost_of[nodes], partial(levels.smooth, scales, bands, top, nodes))


def _node_options(scales: Scales, bands: tuple[Band, ...], top: Top | None, axis: int) -> list[Nodes]:
    """The choices of panels along `axis` that save work, widest first, or else the grid points themselves."""
    n = scales.shape[axis]
    # With at least as many nodes as the top level has, interpolation reproduces its polynomial exactly.
    min_order = top.orders[axis] if top else int(NODE_COUNTS[0])
    if not min_order or any(band.axes[axis].on_grid or band.axes[axis].by_fft for band in bands):
        return [Nodes(n)]
    options = []
    for halvings in range(max(1, n // _MIN_PANEL_POINTS).bit_length()):
        width = math.ceil(n / 2**halvings)
        order = max(min_order, _min_nodes(scales, bands[0].low, axis, width - 1)) if bands else min_order
        if width * order <= _MAX_PANEL_ENTRIES and order < _MAX_NODES_PER_POINT * width:
            options.append(Nodes(n, 2**halvings, int(order)))
            if order == min_order:
                break
    return options or [Nodes(n)]


class _Step(NamedTuple):
    """The sizes and cost of a linear map along one axis."""

    inputs: int
    outputs: int
    cost_per_output: float


def _cost(scales: Scales, bands: tuple[Band, ...], top: Top | None, nodes: tuple[Nodes, ...]) -> float:
    """A group's nanoseconds per field: drawing its levels, evaluating them at `nodes`, and interpolating."""

    def by_matrix(inputs: int, axis: Nodes) -> _Step:
        return _Step(inputs, axis.count, inputs * costs.MULTIPLY_ADD_NS)

    to_grid = [
        _Step(axis.count, axis.size, axis.order * costs.MULTIPLY_ADD_NS) for axis in nodes if axis.order
    ]
    untouched = math.prod(axis.size for axis in nodes if not axis.order)
    cost = _steps_cost(to_grid, untouched) + costs.PASS_NS * math.prod(axis.size for axis in nodes)
    for band in bands:
        steps, sines = [], 0
        for series, axis in zip(band.axes, nodes):
            if series.by_fft:
                per_output = costs.FFT_POINT_NS * series.period / axis.size
                steps.append(_Step(series.frequencies, axis.count, per_output))
            else:
                steps.append(by_matrix(series.frequencies, axis))
                sines += series.frequencies * axis.count
        cost += (
            costs.band(band.frequencies) + _steps_cost(steps) + sines * (costs.PASS_NS + costs.SINE_SET_UP_NS)
        )
        cost += costs.UNFUSED_FACTOR * costs.across_layers(scales.problem) * band.frequencies
    if top:
        counts = [order or axis.size for order, axis in zip(top.orders, nodes)]
        cost += costs.dense(math.prod(counts))
        cost += _steps_cost(list(map(by_matrix, counts, nodes)))
    return cost


def _steps_cost(steps: list[_Step], untouched: int = 1) -> float:
    """The cost of applying `steps` to an array whose other axes have `untouched` points in all.

    The step that enlarges the array least goes first, as in `apply_maps`.
    """
    size = float(math.prod(step.inputs for step in steps) * untouched)
    cost = 0.0
    for step in sorted(steps, key=lambda step: step.outputs / step.inputs):
        size *= step.outputs / step.inputs
        cost += size * (step.cost_per_output + costs.PASS_NS)
    return cost
