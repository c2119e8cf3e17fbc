"""Choosing the coarse levels of one term: their cuts, their series, and the nodes at which they are summed.

Only sizes are computed here.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._embedding import costs, sizes
from ..._embedding.images import Periodicity
from ..._embedding.nodes import Nodes
from .scales import NODE_COUNTS, Scales

#: The most nodes of a top level, on an axis and in all: its factorisation then takes milliseconds.
_TOP_ORDER, _TOP_NODES = 18, 520
#: The narrowest panel. The last one may overhang the axis by up to the reciprocal.
_MIN_PANEL = 32
#: With more points and frequencies than this, an FFT is faster than a matrix of sines...
_LONGEST_MATRIX = 700
#: ...unless its period is this many times the axis.
_LONGEST_FFT_PERIOD = 8
#: Within a band, an earlier start of the top level is tried at intervals of this many cuts.
_TOP_STEP = 4
#: For each of these limits on their nodes, the widest panels are costed.
_ORDER_CAPS = (8, 13, 20, 32, 64)
#: A panel's matrix must stay in cache, and its nodes be no more than this share of its points.
_MAX_PANEL_ENTRIES, _MAX_NODES_PER_POINT = 2**18, 0.8
#: Up to this many of the finest bands are tried in a group of their own.
_MAX_BANDS_APART = 2


@dataclass(frozen=True)
class BandAxis:
    """One axis of a band: `points` samples of a `period` in cells, so frequencies up to `points // 2`."""

    period: float
    points: int
    by_fft: bool

    @property
    def frequencies(self) -> int:
        return self.points // 2 * 2 + 1

    @property
    def on_grid(self) -> bool:
        """Whether it holds every frequency that the grid can tell apart."""
        return self.points == self.period


@dataclass(frozen=True)
class Band:
    """A coarse level: what lies between two cuts."""

    low: int
    high: int
    axes: tuple[BandAxis, ...]

    @property
    def frequencies(self) -> int:
        return math.prod(axis.frequencies for axis in self.axes)


@dataclass(frozen=True)
class Top:
    """The top level: all that is coarser than a cut."""

    cut: int
    #: Chebyshev nodes on each axis; 0 for the grid points themselves. Along a periodic axis it is constant.
    orders: tuple[int, ...]

    def counts(self, shape: Sequence[int]) -> list[int]:
        """The number of nodes on each axis."""
        return [order or n for order, n in zip(self.orders, shape)]


@dataclass(frozen=True)
class Group:
    """Levels that are summed at the same nodes."""

    bands: tuple[Band, ...]
    top: Top | None
    nodes: tuple[Nodes, ...]
    cost: float


@dataclass(frozen=True)
class CoarseLevels:
    """The levels of one term above its fine level."""

    scales: Scales
    #: The cut where the fine level ends, and that where the bands do. Without a top, the rest is dropped.
    #: The end is `None` if another method draws all that is coarser than the start.
    start: int
    end: int | None
    bands: tuple[Band, ...]
    top: Top | None

    @functools.cached_property
    def groups(self) -> list[Group]:
        """Bands that need the FFT on the same axes go together; the rest form one group or two."""
        group = functools.partial(_group, self.scales)
        by_axes = itertools.groupby(self.bands, lambda band: [axis.by_fft for axis in band.axes])
        runs = [tuple(run) for _, run in by_axes]
        rest = runs.pop() if runs and not any(axis.by_fft for axis in runs[-1][0].axes) else ()
        by_fft = [group(run, None) for run in runs]
        if not rest and not self.top:
            return by_fft
        options = [[group(rest, self.top)]]
        for apart in range(1, min(len(rest), _MAX_BANDS_APART + 1)):
            options.append([group(rest[:apart], None), group(rest[apart:], self.top)])
        return by_fft + min(options, key=lambda option: sum(each.cost for each in option))


def ladder(scales: Scales, start: int, stride: int) -> CoarseLevels | None:
    """Bands of `stride` cuts each, until the rest is negligible or smooth enough for a top level."""
    bands: list[Band] = []
    cut = start
    while not (scales.ends_without_top and cut >= scales.last):
        if top := top_at(scales, cut):
            return CoarseLevels(scales, start, cut, tuple(bands), top)
        if cut >= scales.last:
            return None
        high = min(cut + stride, scales.last)
        high = next(
            (early for early in range(cut + _TOP_STEP, high, _TOP_STEP) if top_at(scales, early)), high
        )
        axes = (_series(scales, cut, high, axis) for axis in range(len(scales.shape)))
        bands.append(Band(cut, high, tuple(axes)))
        cut = high
    return CoarseLevels(scales, start, cut, tuple(bands), None)


def _fewest_nodes(scales: Scales, cut: int, axis: int, width: float) -> float:
    """The number of nodes that interpolate the low-pass of `cut` across `width` cells, or infinity."""
    index = bisect.bisect_left(scales.widest_panels(cut), scales.slopes[axis] * width / 2)
    return int(NODE_COUNTS[index]) if index < len(NODE_COUNTS) else math.inf


def _series(scales: Scales, low: int, high: int, axis: int) -> BandAxis:
    n = scales.shape[axis]
    if axis < scales.layered_ndim:
        return BandAxis(n, n, by_fft=False)
    wraps = scales.periodic[axis]
    period = n if wraps else n - 1 + max(scales.reaches[high] * scales.extents[axis], 1.0)
    cycles_a_cell = scales.bandwidths[low] * scales.slopes[axis] / (2 * math.pi)
    by_fft = min(n, 2 * cycles_a_cell * period) > _LONGEST_MATRIX and period < _LONGEST_FFT_PERIOD * n
    if by_fft and not wraps:
        period = sizes.at_least(period)
    points = 2 * math.ceil(cycles_a_cell * period) + 1
    if points >= period:
        return BandAxis(math.ceil(period), math.ceil(period), by_fft)
    return BandAxis(float(period), points, by_fft)


def top_frequency(periodicity: Periodicity) -> float:
    """The highest scaled frequency that a top level may have: a little below that of any periodic wave."""
    return 0.9 * 2 * math.pi / periodicity.diameter


def top_at(scales: Scales, cut: int) -> Top | None:
    """All that is coarser than the cut, if few enough nodes carry it."""
    if scales.periodicity and scales.bandwidths[cut] > top_frequency(scales.periodicity):
        return None
    # A quick test first, since finding the orders is slow: a node carries at most 4 radians.
    for n, slope, wraps in zip(scales.shape, scales.slopes, scales.periodic):
        if n > _TOP_ORDER and not wraps and scales.bandwidths[cut] * slope * n > 4 * _TOP_ORDER:
            return None
    overhang = 1 + 1 / _MIN_PANEL
    counts = [
        1 if scales.periodic[axis] else min(n, _fewest_nodes(scales, cut, axis, n * overhang))
        for axis, n in enumerate(scales.shape)
    ]
    if max(counts) > _TOP_ORDER or math.prod(counts) > _TOP_NODES:
        return None
    return Top(cut, tuple(0 if count == n else int(count) for count, n in zip(counts, scales.shape)))


def _group(scales: Scales, bands: tuple[Band, ...], top: Top | None) -> Group:
    options = [_node_options(scales, bands, top, axis) for axis in range(len(scales.shape))]

    def widest_within(cap: int) -> tuple[Nodes, ...]:
        return tuple(next((nodes for nodes in axis if nodes.order <= cap), axis[-1]) for axis in options)

    layers = math.prod(scales.shape[: scales.layered_ndim])
    distinct = dict.fromkeys(map(widest_within, _ORDER_CAPS))
    groups = (Group(bands, top, nodes, _cost(bands, top, nodes, layers)) for nodes in distinct)
    return min(groups, key=lambda group: group.cost)


def _node_options(scales: Scales, bands: tuple[Band, ...], top: Top | None, axis: int) -> list[Nodes]:
    """The panels that would save something, widest first; or else the grid's own points."""
    n = scales.shape[axis]
    # With as many nodes as the top level has, its polynomial passes through unchanged.
    least = top.orders[axis] if top else int(NODE_COUNTS[0])
    if not least or any(band.axes[axis].on_grid or band.axes[axis].by_fft for band in bands):
        return [Nodes(n)]
    options = []
    for halvings in range(max(1, n // _MIN_PANEL).bit_length()):
        width = math.ceil(n / 2**halvings)
        order = max(least, _fewest_nodes(scales, bands[0].low, axis, width - 1)) if bands else least
        if width * order <= _MAX_PANEL_ENTRIES and order < _MAX_NODES_PER_POINT * width:
            options.append(Nodes(n, 2**halvings, int(order)))
            if order == least:
                break
    return options or [Nodes(n)]


class _Step(NamedTuple):
    """A map along one axis."""

    inputs: int
    outputs: int
    cost_per_output: float


def _cost(bands: tuple[Band, ...], top: Top | None, nodes: tuple[Nodes, ...], layers: int) -> float:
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
        cost += costs.UNFUSED_FACTOR * costs.across_layers(band.frequencies, layers)
    if top:
        counts = top.counts([axis.size for axis in nodes])
        cost += costs.dense(math.prod(counts))
        cost += _steps_cost(list(map(by_matrix, counts, nodes)))
    return cost


def _steps_cost(steps: list[_Step], untouched: int = 1) -> float:
    """In the order of `apply_maps`, on an array whose other axes have `untouched` points."""
    size = float(math.prod(step.inputs for step in steps) * untouched)
    cost = 0.0
    for step in sorted(steps, key=lambda step: step.outputs / step.inputs):
        size *= step.outputs / step.inputs
        cost += size * (step.cost_per_output + costs.PASS_NS)
    return cost
