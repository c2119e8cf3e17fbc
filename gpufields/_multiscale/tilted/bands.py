"""The tilted method's coarse levels, as Fourier series in sheared coordinates.

A thin rotated covariance has a thin rotated spectrum, so most frequencies in a box around it are wasted. The
QR factorisation of the model's anisotropy matrix gives sheared coordinates in which the covariance is aligned
with the axes, and the spectrum fills its box.

A *cut* is a boundary between scales, given as an index into `Scales.cuts`. A *band* is the part of the
covariance between two cuts, and the *top level* is the part above the last. A band's *reach* is the scaled
distance beyond which it is negligible.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._embedding import costs
from ..._embedding.ellipsoids import ROUND_OFF
from ..._embedding.nodes import waves_at
from ..._operators.sheared import ShearedWaves, Shift
from ..._support.arrays import Shape, along
from ..pieces import CostedPiece, Piece
from ..split import levels
from ..split.bands import Ladder, top_at
from ..split.levels import Band, BandAxis
from ..split.scales import CUTS_PER_OCTAVE, Scales
from .padding import Padding

#: Bands start and end at multiples of this many cuts.
CUT_STEP = CUTS_PER_OCTAVE // 2
#: The widths of a band to try, in cuts. The reach then grows 1.4 to 8 times from one band to the next.
_STRIDES = [octaves * CUTS_PER_OCTAVE for octaves in (1, 2, 3, 4, 6)]
#: The cost of one phase shift, in passes over the array.
_SHIFT_PASSES = 6
#: The period along a coordinate in which the covariance is constant. Any that keeps the images apart will do.
_CONSTANT_PERIOD_IN_REACHES = 8.0


class ShearedFrame:
    """The coordinates `y = shear @ x[order]`, in which the scaled distance is `|slopes * y|`.

    `x` is a lag in cells, `order` is a permutation of the axes, and `shear` is upper triangular.
    """

    def __init__(self, matrix: np.ndarray, padding: Padding, order: Shape) -> None:
        self.padding, self.order, self.shape = padding, order, tuple(padding.shape[k] for k in order)
        triangle = np.linalg.qr(matrix[:, order]).R
        triangle[abs(triangle) <= ROUND_OFF * np.linalg.norm(triangle, axis=0)] = 0
        diagonal = triangle.diagonal()
        #: Whether this order gives such coordinates. With an infinite length, only some orders do.
        self.is_valid = not triangle[diagonal == 0].any()
        self.slopes = abs(diagonal)
        self.shear = triangle / np.where(diagonal, diagonal, 1)[:, None]

    def moved_by(self, axis: int) -> list[int]:
        """The earlier sheared coordinates that change with the grid index along `axis`."""
        return np.flatnonzero(self.shear[:axis, axis]).tolist()

    def series(self, axis: int, bandwidth: float, reach: float) -> BandAxis:
        """The period and samples along `axis`, for a band of that scaled `bandwidth` and `reach`."""
        if not self.slopes[axis]:
            return BandAxis(_CONSTANT_PERIOD_IN_REACHES * max(reach, 1), 1)
        period = self.shape[axis] - 1 + max(self.padding.cells(self.order, self.order[axis], reach), 1.0)
        points = 2 * math.ceil(bandwidth * self.slopes[axis] * period / (2 * math.pi)) + 1
        # This coordinate is an integer at grid points, so one sample per cell is exact.
        if points >= period and not self.shear[axis, axis + 1 :].any():
            return BandAxis(math.ceil(period), math.ceil(period))
        return BandAxis(period + (points == period) / 2, points)


class Coarse(NamedTuple):
    """All coarse levels of one term above some cut, with their cost and their number of frequencies."""

    cost: float
    frequencies: int
    pieces: list[CostedPiece]


class Ladders:
    """The cheapest coarse levels of one term from any cut up, by dynamic programming: call `above(cut)`."""

    def __init__(self, scales: Scales) -> None:
        self.scales, self.padding = scales, Padding(scales.matrix, scales.shape)
        self.frames = [ShearedFrame(scales.matrix, self.padding, order) for order in self.padding.orders]
        self.above = functools.cache(self._above)

    def _above(self, cut: int) -> Coarse | None:
        """The cheapest levels above `cut`, or `None` if no top level is smooth enough."""
        scales = self.scales
        is_negligible = scales.ends_without_top and cut >= scales.last
        top = None if is_negligible else top_at(scales, cut)
        if is_negligible or top:
            pieces = Ladder(scales, (), top).pieces()
            return Coarse(sum(each.cost for each in pieces), 0, pieces)
        options = [
            self._with_band(cut, high, coarser)
            for high in sorted({min(cut - cut % CUT_STEP + stride, scales.last) for stride in _STRIDES})
            if high > cut and (coarser := self.above(high))
        ]
        return min(options, key=lambda option: option.cost, default=None)

    def _with_band(self, low: int, high: int, coarser: Coarse) -> Coarse:
        """The band between two cuts, in the order of the axes that makes it cheapest, plus `coarser`."""
        bandwidth, reach = float(self.scales.bandwidths[low]), float(self.scales.reaches[high])

        def in_frame(frame: ShearedFrame) -> tuple[float, ShearedFrame, Band]:
            band = Band(low, high, tuple(frame.series(k, bandwidth, reach) for k in range(len(frame.order))))
            return _cost(frame, band), frame, band

        cost, frame, band = min((in_frame(x) for x in self.frames if x.is_valid), key=lambda each: each[0])
        piece = CostedPiece(cost, functools.partial(_build, self.scales, frame, band))
        return Coarse(cost + coarser.cost, band.frequencies + coarser.frequencies, [piece, *coarser.pieces])


def _cost(frame: ShearedFrame, band: Band) -> float:
    """The nanoseconds per field of summing the band's series, one axis at a time from the last."""
    size, cost = float(band.frequencies), costs.band(band.frequencies)
    for axis in reversed(range(len(frame.order))):
        frequencies, points, moved = band.axes[axis].frequencies, frame.shape[axis], frame.moved_by(axis)
        size *= points / frequencies
        cost += size * (
            frequencies * costs.MULTIPLY_ADD_NS + (1 + _SHIFT_PASSES * len(moved)) * costs.PASS_NS
        )
        sines = points * (frequencies + 2 * sum(band.axes[k].frequencies for k in moved))
        cost += sines * (costs.PASS_NS + costs.SINE_SET_UP_NS)
    return costs.UNFUSED_FACTOR * (cost + 2 * size * costs.PASS_NS)


def _build(scales: Scales, frame: ShearedFrame, band: Band) -> Piece:
    """Compute the band's operator and its error bound."""
    ndim, reach = len(frame.order), float(scales.reaches[band.high])
    slopes = np.where(frame.slopes, frame.slopes, 1.0)
    periods = np.array([axis.period for axis in band.axes])
    # The series is checked at lags that no periodic image reaches, up to the grid's sheared extent.
    spans = np.minimum(periods - reach / slopes, abs(frame.shear) @ np.subtract(frame.shape, 1))
    spans = np.floor(np.maximum(spans, 0))
    power, frequencies, error = levels.series(scales, band, np.diag(slopes), reach, spans.tolist())

    def shift(moved: int, axis: int) -> Shift:
        """The phases that shift the coordinate `moved` by its shear, at each grid index along `axis`."""
        distances = frame.shear[moved, axis] * np.arange(frame.shape[axis])
        phase = along(frequencies[moved], moved + 1, ndim + 1) * along(distances, axis + 1, ndim + 1)
        return Shift(np.cos(phase), np.sin(phase), moved + 1)

    shifts = tuple(tuple(shift(moved, axis) for moved in frame.moved_by(axis)) for axis in range(ndim))
    to_points = tuple(waves_at(np.arange(n), w) for n, w in zip(frame.shape, frequencies))
    waves = ShearedWaves(scales.shape, np.sqrt(power, out=power), to_points, shifts, frame.order)
    counts = " x ".join(str(power.shape[frame.order.index(k)]) for k in range(ndim))
    return Piece(waves, error, (f"sheared level: {counts} frequencies",))
