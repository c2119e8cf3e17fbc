"""Choosing the coarse levels of one term: their cuts and series. Only sizes are computed here."""

import bisect
import math
from dataclasses import dataclass

from ..._embedding import sizes
from ..._embedding.images import Periodicity
from .scales import ORDERS, Scales

#: The most nodes of a top level, on an axis and in all: its factorisation then takes milliseconds.
_TOP_ORDER, _TOP_NODES = 18, 520
#: The narrowest panel. The last one may overhang the axis by up to the reciprocal.
LEAST_PANEL = 32
#: With more points and frequencies than this, an FFT is faster than a matrix of sines...
_LONGEST_MATRIX = 700
#: ...unless its period is this many times the axis.
_LONGEST_FFT_PERIOD = 8
#: Within a band, an earlier start of the top level is tried at intervals of this many cuts.
_TOP_STEP = 4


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


@dataclass(frozen=True)
class CoarseLevels:
    """The levels of one term above its fine level."""

    scales: Scales
    #: The cut where the fine level ends, and that where the bands do. Without a top, the rest is dropped.
    start: int
    end: int
    bands: tuple[Band, ...]
    top: Top | None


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


def fewest_nodes(scales: Scales, cut: int, axis: int, width: float) -> float:
    """How many carry the low-pass of `cut` across `width` cells; infinity if none of `ORDERS` does."""
    index = bisect.bisect_left(scales.widest_panels(cut), scales.slopes[axis] * width / 2)
    return int(ORDERS[index]) if index < len(ORDERS) else math.inf


def _series(scales: Scales, low: int, high: int, axis: int) -> BandAxis:
    n = scales.shape[axis]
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
    overhang = 1 + 1 / LEAST_PANEL
    counts = [
        1 if scales.periodic[axis] else min(n, fewest_nodes(scales, cut, axis, n * overhang))
        for axis, n in enumerate(scales.shape)
    ]
    if max(counts) > _TOP_ORDER or math.prod(counts) > _TOP_NODES:
        return None
    return Top(cut, tuple(0 if count == n else int(count) for count, n in zip(counts, scales.shape)))
