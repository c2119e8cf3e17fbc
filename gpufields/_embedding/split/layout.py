"""Choosing the coarse levels of one term: their cuts, lattices and nodes. Only sizes are computed here."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from .. import costs, sizes
from ..nodes import Nodes
from .scales import ORDERS, Scales

_TOP_ORDER, _TOP_NODES = 18, 520
_LEAST_PANEL = 32
_ORDER_CAPS = (8, 13, 20, 32, 64)
_LONGEST_MATRIX = 700


@dataclass(frozen=True)
class Lattice:
    """One axis of a band: `points` samples of a `period` in cells, so frequencies up to `points // 2`."""

    period: float
    points: int
    by_fft: bool

    @property
    def modes(self) -> int:
        return self.points // 2 * 2 + 1

    @property
    def on_grid(self) -> bool:
        """Whether it holds every frequency that the grid can tell apart."""
        return self.points == self.period


@dataclass(frozen=True)
class Band:
    low: int
    high: int
    axes: tuple[Lattice, ...]

    @property
    def modes(self) -> int:
        return math.prod(axis.modes for axis in self.axes)


@dataclass(frozen=True)
class Top:
    cut: int
    #: Chebyshev nodes on each axis; 0 for the grid points themselves.
    orders: tuple[int, ...]


@dataclass(frozen=True)
class Group:
    """Levels that are summed at the same nodes."""

    bands: tuple[Band, ...]
    top: Top | None
    nodes: tuple[Nodes, ...]
    cost: float


@dataclass(frozen=True)
class Ladder:
    """The levels from the fine level's cut up."""

    scales: Scales
    bands: tuple[Band, ...]
    top: Top | None
    #: The cut from which the variance is dropped, if there is no top.
    end: int

    @property
    def modes(self) -> int:
        return sum(band.modes for band in self.bands)


def ladder(scales: Scales, cut: int, stride: int) -> Ladder | None:
    """Bands of `stride` cuts each, until the rest is negligible or smooth enough for a top level."""
    bands: list[Band] = []
    while not (scales.dies and cut >= scales.last):
        if top := _top(scales, cut):
            return Ladder(scales, tuple(bands), top, cut)
        if cut >= scales.last:
            return None
        high = min(cut + stride, scales.last)
        high = next((early for early in range(cut + 4, high, 4) if _top(scales, early)), high)
        axes = (_lattice(scales, cut, high, axis) for axis in range(len(scales.shape)))
        bands.append(Band(cut, high, tuple(axes)))
        cut = high
    return Ladder(scales, tuple(bands), None, cut)


def _lattice(scales: Scales, low: int, high: int, axis: int) -> Lattice:
    n = scales.shape[axis]
    period = n - 1 + max(scales.reaches[high] * scales.extents[axis], 1.0)
    frequency = scales.bandwidths[low] * scales.slopes[axis] / (2 * math.pi)
    by_fft = min(n, 2 * frequency * period) > _LONGEST_MATRIX and period < 8 * n
    if by_fft:
        period = sizes.at_least(period)
    points = 2 * math.ceil(frequency * period) + 1
    if points >= period:
        return Lattice(math.ceil(period), math.ceil(period), by_fft)
    return Lattice(float(period), points, by_fft)


def _order(scales: Scales, cut: int, axis: int, width: float) -> float:
    """The fewest nodes that carry the low-pass of `cut` across `width` cells."""
    index = bisect.bisect_left(scales.widest_panels(cut), scales.slopes[axis] * width / 2)
    return int(ORDERS[index]) if index < len(ORDERS) else math.inf


def _top(scales: Scales, cut: int) -> Top | None:
    # A quick necessary test, since the orders are the costly part of the search.
    if any(
        n > _TOP_ORDER and scales.bandwidths[cut] * f * n > 4 * _TOP_ORDER
        for n, f in zip(scales.shape, scales.slopes)
    ):
        return None
    overhang = 1 + 1 / _LEAST_PANEL
    counts = [min(n, _order(scales, cut, axis, n * overhang)) for axis, n in enumerate(scales.shape)]
    if max(counts) > _TOP_ORDER or math.prod(counts) > _TOP_NODES:
        return None
    return Top(cut, tuple(0 if q == n else int(q) for q, n in zip(counts, scales.shape)))


def groups(levels: Ladder) -> list[Group]:
    """The cheapest way to share nodes: those that need the FFT apart, then the rest in one or two runs."""
    scales = levels.scales
    runs = [tuple(run) for _, run in itertools.groupby(levels.bands, lambda b: [a.by_fft for a in b.axes])]
    tail = runs.pop() if runs and not any(axis.by_fft for axis in runs[-1][0].axes) else ()
    fixed = [_group(scales, run, None) for run in runs]
    if not tail and not levels.top:
        return fixed
    options = [[_group(scales, tail, levels.top)]]
    options += [
        [_group(scales, tail[:k], None), _group(scales, tail[k:], levels.top)]
        for k in range(1, min(len(tail), 3))
    ]
    return fixed + min(options, key=lambda option: sum(group.cost for group in option))


def _group(scales: Scales, bands: tuple[Band, ...], top: Top | None) -> Group:
    options = [_nodes(scales, bands, top, axis) for axis in range(len(scales.shape))]
    choices = dict.fromkeys(
        tuple(next((x for x in axis if x.order <= cap), axis[-1]) for axis in options) for cap in _ORDER_CAPS
    )
    return min(
        (Group(bands, top, nodes, _cost(bands, top, nodes)) for nodes in choices), key=lambda g: g.cost
    )


def _nodes(scales: Scales, bands: tuple[Band, ...], top: Top | None, axis: int) -> list[Nodes]:
    """The panels that would save something, widest first; or else the grid's own points."""
    n = scales.shape[axis]
    # With as many nodes as the top level has, its polynomial passes through unchanged.
    least = top.orders[axis] if top else int(ORDERS[0])
    if not least or any(band.axes[axis].on_grid or band.axes[axis].by_fft for band in bands):
        return [Nodes(n)]
    options = []
    for k in range(max(1, n // _LEAST_PANEL).bit_length()):
        width = math.ceil(n / 2**k)
        order = max(least, _order(scales, bands[0].low, axis, width - 1) if bands else 0)
        if width * order <= 2**18 and order < 0.8 * width:
            options.append(Nodes(n, 2**k, int(order)))
            if order == least:
                break
    return options or [Nodes(n)]


def _cost(bands: tuple[Band, ...], top: Top | None, nodes: tuple[Nodes, ...]) -> float:
    total = _maps_cost([(x.count, x.size, x.order * costs.MULTIPLY_ADD) for x in nodes if x.order], nodes)
    total += costs.PASS * math.prod(x.size for x in nodes)
    for band in bands:
        steps = [
            (
                a.modes,
                x.count,
                costs.FFT_POINT * a.period / x.size if a.by_fft else a.modes * costs.MULTIPLY_ADD,
            )
            for a, x in zip(band.axes, nodes)
        ]
        entries = sum(a.modes * x.count for a, x in zip(band.axes, nodes) if not a.by_fft)
        total += band_cost(band) + _maps_cost(steps, ()) + entries * (costs.PASS + 40 / costs.FIELDS)
    if top:
        counts = [q or x.size for q, x in zip(top.orders, nodes)]
        total += costs.dense(math.prod(counts))
        total += _maps_cost([(q, x.count, q * costs.MULTIPLY_ADD) for q, x in zip(counts, nodes)], ())
    return total


def band_cost(band: Band) -> float:
    """The part of a band's cost that does not depend on its nodes."""
    return band.modes * (costs.NORMAL + 2 * costs.PASS) + (5e6 + 100.0 * band.modes) / costs.FIELDS


def _maps_cost(steps: list[tuple[int, int, float]], nodes: Sequence[Nodes]) -> float:
    """Of maps given as (inputs, outputs, cost an output). `nodes` without an order only add to the size."""
    size = float(math.prod(step[0] for step in steps) * math.prod(x.size for x in nodes if not x.order))
    total = 0.0
    for inputs, outputs, each in sorted(steps, key=lambda step: step[1] / step[0]):
        size *= outputs / inputs
        total += size * (each + costs.PASS)
    return total
