"""Which levels are summed at the same nodes, on their way to the grid. Only sizes are computed here."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from ..._embedding import costs
from ..._embedding.nodes import Nodes
from .bands import LEAST_PANEL, Band, CoarseLevels, Top, fewest_nodes
from .scales import ORDERS, Scales

#: For each of these limits on their nodes, the widest panels are costed.
_ORDER_CAPS = (8, 13, 20, 32, 64)
#: A panel's matrix must stay in cache, and its nodes be no more than this share of its points.
_MOST_PANEL_ENTRIES, _MOST_NODES_A_POINT = 2**18, 0.8
#: Up to this many of the finest bands are tried in a group of their own.
_MOST_BANDS_APART = 2


@dataclass(frozen=True)
class Group:
    """Levels that are summed at the same nodes."""

    bands: tuple[Band, ...]
    top: Top | None
    nodes: tuple[Nodes, ...]
    cost: float


def cheapest_groups(ladder: CoarseLevels) -> list[Group]:
    """Bands that need the FFT on the same axes go together; the rest form one group or two."""
    scales = ladder.scales
    runs = [tuple(run) for _, run in itertools.groupby(ladder.bands, _fft_axes)]
    rest = runs.pop() if runs and not any(_fft_axes(runs[-1][0])) else ()
    by_fft = [_group(scales, run, None) for run in runs]
    if not rest and not ladder.top:
        return by_fft
    options = [[_group(scales, rest, ladder.top)]]
    for apart in range(1, min(len(rest), _MOST_BANDS_APART + 1)):
        options.append([_group(scales, rest[:apart], None), _group(scales, rest[apart:], ladder.top)])
    return by_fft + min(options, key=lambda option: sum(group.cost for group in option))


def _fft_axes(band: Band) -> list[bool]:
    return [axis.by_fft for axis in band.axes]


def _group(scales: Scales, bands: tuple[Band, ...], top: Top | None) -> Group:
    options = [_node_options(scales, bands, top, axis) for axis in range(len(scales.shape))]

    def widest_within(cap: int) -> tuple[Nodes, ...]:
        return tuple(next((nodes for nodes in axis if nodes.order <= cap), axis[-1]) for axis in options)

    distinct = dict.fromkeys(map(widest_within, _ORDER_CAPS))
    groups = (Group(bands, top, nodes, _cost(bands, top, nodes)) for nodes in distinct)
    return min(groups, key=lambda group: group.cost)


def _node_options(scales: Scales, bands: tuple[Band, ...], top: Top | None, axis: int) -> list[Nodes]:
    """The panels that would save something, widest first; or else the grid's own points."""
    n = scales.shape[axis]
    # With as many nodes as the top level has, its polynomial passes through unchanged.
    least = top.orders[axis] if top else int(ORDERS[0])
    if not least or any(band.axes[axis].on_grid or band.axes[axis].by_fft for band in bands):
        return [Nodes(n)]
    options = []
    for halvings in range(max(1, n // LEAST_PANEL).bit_length()):
        width = math.ceil(n / 2**halvings)
        order = max(least, fewest_nodes(scales, bands[0].low, axis, width - 1)) if bands else least
        if width * order <= _MOST_PANEL_ENTRIES and order < _MOST_NODES_A_POINT * width:
            options.append(Nodes(n, 2**halvings, int(order)))
            if order == least:
                break
    return options or [Nodes(n)]


class _Step(NamedTuple):
    """A map along one axis."""

    inputs: int
    outputs: int
    cost_an_output: float


def _matrix_step(inputs: int, outputs: int) -> _Step:
    return _Step(inputs, outputs, inputs * costs.MULTIPLY_ADD)


def _cost(bands: tuple[Band, ...], top: Top | None, nodes: tuple[Nodes, ...]) -> float:
    to_grid = [_Step(axis.count, axis.size, axis.order * costs.MULTIPLY_ADD) for axis in nodes if axis.order]
    untouched = math.prod(axis.size for axis in nodes if not axis.order)
    cost = _steps_cost(to_grid, untouched) + costs.PASS * math.prod(axis.size for axis in nodes)
    for band in bands:
        cost += _band_cost(band, nodes)
    if top:
        counts = [order or axis.size for order, axis in zip(top.orders, nodes)]
        cost += costs.dense(math.prod(counts))
        cost += _steps_cost([_matrix_step(count, axis.count) for count, axis in zip(counts, nodes)])
    return cost


def _band_cost(band: Band, nodes: tuple[Nodes, ...]) -> float:
    steps, sines = [], 0
    for series, axis in zip(band.axes, nodes):
        if series.by_fft:
            steps.append(_Step(series.frequencies, axis.count, costs.FFT_POINT * series.period / axis.size))
        else:
            steps.append(_matrix_step(series.frequencies, axis.count))
            sines += series.frequencies * axis.count
    return costs.band(band.frequencies) + _steps_cost(steps) + sines * (costs.PASS + costs.SINE_SET_UP)


def _steps_cost(steps: list[_Step], untouched: int = 1) -> float:
    """In the order of `apply_maps`, on an array whose other axes have `untouched` points."""
    size = float(math.prod(step.inputs for step in steps) * untouched)
    cost = 0.0
    for step in sorted(steps, key=lambda step: step.outputs / step.inputs):
        size *= step.outputs / step.inputs
        cost += size * (step.cost_an_output + costs.PASS)
    return cost
