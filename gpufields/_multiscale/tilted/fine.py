"""The tilted method's fine level: the short-range part of a thin, rotated covariance.

It is drawn by circulant embedding on a periodic grid, the *torus*. Alternatively it is drawn *in layers*: one
axis is not periodic, and each frequency of the others has a Cholesky factor along it (see
`_embedding/layers.py`). The support fills little of its bounding box, so only the lags within it are
evaluated. `u` is the squared scaled distance of a lag.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft

from ..._embedding import layers
from ..._embedding.circulant import check_torus, clipped
from ..._embedding.compact import Compact
from ..._embedding.plan import Plan
from ..._embedding.problem import Problem
from ..._embedding.torus_spectrum import Spectrum
from ..._operators.layers import Layers, Strip
from ..._operators.torus import half, multiplicity
from ..._support.arrays import Shape
from ..._support.arrays.host import HOST
from .padding import layered_axis

#: The peak memory of set-up, in float64 arrays of the torus's size.
_PEAK_ARRAYS = 3
#: The approximate number of lags that are evaluated at once.
_LAGS_PER_BATCH = 2**16


def embed(problem: Problem, parts: list[Compact], torus: Shape, error: float) -> Plan:
    """The plan of the fine level, which is the sum of `parts`.

    Its error bound includes the other levels' `error`.
    """
    problem.within_tol(error, "up to")
    problem.reserve(HOST, _PEAK_ARRAYS * 8 * math.prod(torus), f"set-up on {problem.label(torus)}")
    across = layered_axis(torus, problem.shape)
    if across is not None:
        return _in_layers(problem, parts, torus, across, error)
    check_torus(problem, torus)
    row = _half_row(parts, torus, across=None)
    values = 2 * scipy.fft.rfftn(row, overwrite_x=True, workers=HOST.workers).real
    del row
    return clipped(problem, Spectrum(HOST, values, torus, folded=False), error, "tilted")


def _half_row(parts: list[Compact], torus: Shape, across: int | None) -> np.ndarray:
    """Half of the circulant matrix's first row: the periodic sum of `parts` over lags >= 0 along one axis.

    In layers that axis is `across`, which does not wrap. On a torus it is axis 0, and the whole row is the
    result plus its reflection through lag 0.
    """
    outer = 0 if across is None else across
    order, row = [*(axis for axis in range(len(torus)) if axis != outer), outer], np.zeros(math.prod(torus))
    for part in parts:
        triangle = np.linalg.qr(part.matrix[:, order]).R
        slope, longest = abs(triangle[-1, -1]), math.inf if across is None else torus[across] - 1
        last = np.arange(math.floor(min(longest, part.radius / slope if slope else math.inf)) + 1)
        for lags, u in _lags_within(triangle, part.radius, [last], (slope * last) ** 2):
            values = part.profile(u)
            if across is None:
                values = np.where(lags[-1] == 0, values / 2, values)
            by_axis = [lags[order.index(k)] for k in range(len(torus))]
            np.add.at(row, np.ravel_multi_index(by_axis, torus, mode="wrap"), values)
    return row.reshape(torus)


def _lags_within(
    triangle: np.ndarray, radius: float, lags: list[np.ndarray], u: np.ndarray
) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
    """Batches of all integer lags with `|triangle @ lag| <= radius` that end in `lags`, and their `u`.

    This is Fincke and Pohst's enumeration. With a triangular matrix, `u` is a sum of one square per axis,
    which depends only on that coordinate and the later ones. Once the later ones are chosen, the remainder of
    the squared radius confines the coordinate to an interval. The argument `u` is their share of the sum.
    """
    if (axis := len(triangle) - len(lags) - 1) < 0:
        yield lags, u
        return
    slope, offset = triangle[axis, axis], triangle[axis, axis + 1 :] @ np.array(lags)
    centre, room = -offset / slope, np.sqrt(np.maximum(radius**2 - u, 0)) / abs(slope)
    first = np.ceil(centre - room).astype(int)
    counts = np.floor(centre + room).astype(int) - first + 1
    batch_starts = np.flatnonzero(np.diff(counts.cumsum() // _LAGS_PER_BATCH)) + 1
    for chosen in np.split(np.arange(len(u)), batch_starts):
        parents, starts = np.repeat(chosen, counts[chosen]), counts[chosen].cumsum() - counts[chosen]
        new = np.arange(len(parents)) + np.repeat(first[chosen] - starts, counts[chosen])
        longer = [new, *(x[parents] for x in lags)]
        yield from _lags_within(triangle, radius, longer, u[parents] + (slope * new + offset[parents]) ** 2)


def _in_layers(problem: Problem, parts: list[Compact], torus: Shape, across: int, error: float) -> Plan:
    """The plan of the fine level, with a Cholesky factor along the axis `across` and FFTs along the rest."""
    count, ops = torus[across], problem.ops
    within = tuple(np.delete(torus, across).tolist())
    ops.transforms.check_size(within)
    layers.check_memory(problem, math.prod(half(within)), count)
    row = np.moveaxis(_half_row(parts, torus, across), across, -1)
    variance = float(row.flat[0])
    spectra = scipy.fft.rfftn(row, axes=range(len(within)), workers=HOST.workers)
    del row
    divisors = 2 * math.prod(within) * multiplicity(HOST, within[-1], "float64")
    factor, own_error = layers.factors(problem, spectra, (count,), divisors, variance, is_stacked=True)
    bound = problem.within_tol(error + problem.gain * own_error)
    details = (f"fine level: {count} layers across axis {problem.axes[across]}, with dense factors",)
    operator = Layers(problem.shape, ((Strip(factor),),), across, within, is_toeplitz=True)
    return problem.plan("tilted", [operator], torus, bound, details=details)
