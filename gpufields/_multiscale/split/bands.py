"""The choice of sizes for one term's coarse levels in the split. Nothing is built here.

The split divides a covariance by scale, at *cuts*, which are indices into `Scales.cuts`; a higher cut is a
longer scale. A *band* is the part between two cuts, drawn as a Fourier series. The *top level* is everything
above the last cut, and is nearly a polynomial. Both are smooth, so they are evaluated only at Chebyshev
nodes, on equal intervals of each axis (*panels*), and then interpolated to the grid.

A *term* is one summand of the model, and *scaled* distances are in its lengths. Per axis, `Scales.slopes` is
the scaled length of a cell, and `Scales.extents` converts a scaled distance to cells.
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


@dataclass(frozen=True)
class BandAxis:
    """One axis of a band's Fourier series, which has `points` samples in a `period` of cells.

    Its frequencies are `2 π k / period` for `|k| <= points // 2`. It is summed by FFT or else by a matrix.
    """

    period: float
    points: int
    by_fft: bool

    @property
    def frequencies(self) -> int:
        """The number of frequencies."""
        return self.points // 2 * 2 + 1

    @property
    def on_grid(self) -> bool:
        """Whether the samples are one cell apart, so that the series has all the grid's frequencies."""
        return self.points == self.period


@dataclass(frozen=True)
class Band:
    """The part of a covariance between the cuts `low` and `high`, and the sizes of its Fourier series."""

    low: int
    high: int
    axes: tuple[BandAxis, ...]

    @property
    def frequencies(self) -> int:
        return math.prod(axis.frequencies for axis in self.axes)


@dataclass(frozen=True)
class Top:
    """The top level: the part of a covariance that is coarser than `cut`."""

    cut: int
    #: The number of Chebyshev nodes per axis, or 0 to use the grid points. A periodic axis has one node,
    #: since the level is constant along it.
    orders: tuple[int, ...]

    def counts(self, shape: Sequence[int]) -> list[int]:
        """The number of nodes on each axis."""
        return [order or n for order, n in zip(self.orders, shape)]


@dataclass(frozen=True)
class Group:
    """Levels that are added at the same `nodes` and interpolated together, and their cost per field."""

    bands: tuple[Band, ...]
    top: Top | None
    nodes: tuple[Nodes, ...]
    cost: float


@dataclass(frozen=True)
class CoarseLevels:
    """All bands and the top level of one term: everything above its short-range fine level."""

    scales: Scales
    #: The cut at which the fine level ends.
    start: int
    #: The cut at which the bands end. Without a `top`, everything above it is dropped as negligible. It is
    #: `None` if another method draws everything above `start`.
    end: int | None
    bands: tuple[Band, ...]
    top: Top | None

    @functools.cached_property
    def groups(self) -> list[Group]:
        """The levels in groups. Bands that need an FFT along the same axes share a group.

        The other levels form one group or two, whichever is cheaper.
        """
        group = functools.partial(_cheapest_group, self.scales)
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
    """The coarse levels from the cut `start` up, or `None` if no top level is smooth enough.

    Bands of `stride` cuts each are added until the rest is negligible or can be a top level.
    """
    bands: list[Band] = []
    cut = start
    while not (scales.ends_without_top and cut >= scales.last):
        if top := top_at(scales, cut):
            return CoarseLevels(scales, start, cut, tuple(bands), top)
        if cut >= scales.last:
            return None
        high = min(cut + stride, scales.last)
        high = next(
            (early for early in range(cut + _TOP_TRIAL_STEP, high, _TOP_TRIAL_STEP) if top_at(scales, early)),
            high,
        )
        axes = (_band_axis(scales, cut, high, axis) for axis in range(len(scales.shape)))
        bands.append(Band(cut, high, tuple(axes)))
        cut = high
    return CoarseLevels(scales, start, cut, tuple(bands), None)


def _min_nodes(scales: Scales, cut: int, axis: int, width: float) -> float:
    """The number of nodes needed for everything above `cut` on a panel of `width` cells, or infinity."""
    index = bisect.bisect_left(scales.widest_panels(cut), scales.slopes[axis] * width / 2)
    return int(NODE_COUNTS[index]) if index < len(NODE_COUNTS) else math.inf


def _band_axis(scales: Scales, low: int, high: int, axis: int) -> BandAxis:
    """One axis of the band between two cuts.

    The period keeps the band's periodic images off the grid, and the samples resolve its highest frequency.
    """
    n = scales.shape[axis]
    if axis < scales.layered_ndim:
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


def top_frequency(periodicity: Periodicity) -> float:
    """The highest scaled frequency allowed in a top level on a periodic grid: just below the fundamental."""
    return 0.9 * 2 * math.pi / periodicity.diameter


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


def _cheapest_group(scales: Scales, bands: tuple[Band, ...], top: Top | None) -> Group:
    """The group of those levels, with the cheapest choice of nodes."""
    options = [_node_options(scales, bands, top, axis) for axis in range(len(scales.shape))]

    def widest_within(cap: int) -> tuple[Nodes, ...]:
        return tuple(next((nodes for nodes in axis if nodes.order <= cap), axis[-1]) for axis in options)

    layers = math.prod(scales.shape[: scales.layered_ndim])
    distinct = dict.fromkeys(map(widest_within, _ORDER_CAPS))
    groups = (Group(bands, top, nodes, _cost(bands, top, nodes, layers)) for nodes in distinct)
    return min(groups, key=lambda group: group.cost)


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


def _cost(bands: tuple[Band, ...], top: Top | None, nodes: tuple[Nodes, ...], layers: int) -> float:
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
        cost += costs.UNFUSED_FACTOR * costs.across_layers(band.frequencies, layers)
    if top:
        counts = top.counts([axis.size for axis in nodes])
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
