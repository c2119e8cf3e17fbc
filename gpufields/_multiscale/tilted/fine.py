"""The fine level: on a torus, or in layers. Only the lags within its thin support are evaluated."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft

from ..._embedding import layers
from ..._embedding.circulant import check_torus, clipped
from ..._embedding.compact import Compact
from ..._embedding.plan import Plan
from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._embedding.torus_spectrum import Spectrum
from ..._operators.components import Components
from ..._operators.layers import Layers
from ..._operators.torus import half, multiplicity
from ..._support.arrays import Shape
from ..._support.arrays.host import HOST

#: Float64 arrays of the torus's size that are alive at once.
_ARRAYS = 3
#: Lags that are evaluated at once.
_LAGS = 2**16
#: Some lags, as an array for each coordinate, and their `u`.
_LagBatch = tuple[list[np.ndarray], np.ndarray]


def layered_axis(torus: Shape, shape: Shape) -> int | None:
    """The axis across the layers, if any. It has a dense factor and no period, so its side is the grid's."""
    return next((axis for axis, (m, n) in enumerate(zip(torus, shape)) if m == n), None)


def embed(problem: Problem, parts: list[Compact], torus: Shape, error: float) -> Plan:
    """The plan of the fine level alone, whose report also holds the other levels' `error`."""
    problem.within_tol(error, problem.scale, "up to")
    problem.reserve(HOST, _ARRAYS * 8 * math.prod(torus), f"set-up on {problem.label(torus)}")
    across = layered_axis(torus, problem.shape)
    if across is not None:
        return _in_layers(problem, parts, torus, across, error)
    check_torus(problem, torus)
    row = _half_row(parts, torus, across=None)
    values = 2 * scipy.fft.rfftn(row, overwrite_x=True, workers=HOST.workers).real
    del row
    return clipped(problem, error, "tilted", Spectrum(HOST, values, torus, folded=False))


def _half_row(parts: list[Compact], torus: Shape, across: int | None) -> np.ndarray:
    """The periodic sum over the lags that are not negative along one axis.

    In layers that is the axis across them, which does not wrap. On a torus, this plus its mirror image
    through 0 is the whole row.
    """
    outer = 0 if across is None else across
    order = (*(axis for axis in range(len(torus)) if axis != outer), outer)
    row = np.zeros(math.prod(torus))
    for part in parts:
        for lags, u in _lags_within(part, order, most=math.inf if across is None else torus[across] - 1):
            values = part.profile(u)
            if across is None:
                values = np.where(lags[-1] == 0, values / 2, values)
            index = np.ravel_multi_index(
                [lags[order.index(k)] for k in range(len(torus))], torus, mode="wrap"
            )
            np.add.at(row, index, values)
    return row.reshape(torus)


def _lags_within(part: Compact, order: Shape, most: float) -> Iterator[_LagBatch]:
    """The lags in its support, whose last coordinate is from 0 to `most`.

    This is Fincke and Pohst's enumeration. With a triangular matrix, `u` is a sum of squares in which the
    one for each axis has only that coordinate and the later ones. So once those are chosen, what is left of
    the squared radius confines it to an interval.
    """
    triangle = np.linalg.qr(part.matrix[:, order]).R
    slope = abs(triangle[-1, -1])
    last = np.arange(math.floor(min(most, part.radius / slope if slope else math.inf)) + 1)
    batches: Iterator[_LagBatch] = iter([([last], (slope * last) ** 2)])
    for axis in reversed(range(len(order) - 1)):
        batches = _with_one_more_axis(batches, triangle[axis, axis:], part.radius)
    return batches


def _with_one_more_axis(batches: Iterator[_LagBatch], row: np.ndarray, radius: float) -> Iterator[_LagBatch]:
    """Put before each lag all the coordinates that keep it within the radius. `u` gains `(row @ lag)²`."""
    for lags, u in batches:
        slope, offset = row[0], row[1:] @ np.array(lags)
        centre, room = -offset / slope, np.sqrt(np.maximum(radius**2 - u, 0)) / abs(slope)
        first = np.ceil(centre - room).astype(int)
        counts = np.floor(centre + room).astype(int) - first + 1
        for chosen in np.split(np.arange(len(u)), np.flatnonzero(np.diff(counts.cumsum() // _LAGS)) + 1):
            parents = np.repeat(chosen, counts[chosen])
            starts = counts[chosen].cumsum() - counts[chosen]
            new = np.arange(len(parents)) + np.repeat(first[chosen] - starts, counts[chosen])
            yield [new, *(x[parents] for x in lags)], u[parents] + (slope * new + offset[parents]) ** 2


def _in_layers(problem: Problem, parts: list[Compact], torus: Shape, across: int, error: float) -> Plan:
    count, ops = torus[across], problem.ops
    within = tuple(np.delete(torus, across).tolist())
    ops.transforms.check_size(within)
    layers.check_memory(problem, math.prod(half(within)), count)
    row = np.moveaxis(_half_row(parts, torus, across), across, -1)
    variance = float(row.flat[0])
    spectra = scipy.fft.rfftn(row, axes=range(len(within)), workers=HOST.workers)
    del row
    divisors = 2 * math.prod(within) * multiplicity(HOST, within[-1], "float64")
    white = layers.white_variance(problem, variance)
    error += problem.gain * layers.add_white_noise(spectra, (count,), variance, white)
    bound = problem.within_tol(error, problem.scale)
    factor = layers.factors(problem, spectra, (count,), divisors, is_stacked=True)
    details = (f"fine level: {count} layers across axis {problem.axes[across]}, with dense factors",)
    report = Report(method="tilted", torus=problem.expanded(torus), covariance_error=bound, details=details)
    return Plan(Components(problem.shape, (Layers(problem.shape, factor, across, within),)), report)
