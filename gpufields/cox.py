"""Irregular windows and log-Gaussian Cox processes (Davies and Bryant 2013).

Each grid point stands for the cell around it, so build the grid with `Grid.over(..., centres=True)`.
A *window* is a boolean array of the grid's shape or, in two dimensions, a polygon: its vertices with
shape `(k, 2)`, or a list of such rings for islands and holes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from ._backends import operand_for, owner_of
from ._backends.cpu.backend import steps_for_set_up
from ._domains import polygons
from ._domains.grid import Grid, batch_shape, checked_grid, into_box
from ._domains.labels import aligned, aligned_with, laid_out_as
from ._operators.noise.seeds import key_of, open_stream
from ._operators.noise.stream import Stream
from ._operators.noise.threefry import threefry
from ._support.arguments import checks
from ._support.arguments.types import ArrayLike, Integer, Real, Seed
from ._support.arrays import (
    Array,
    LibraryArray,
    Precision,
    as_real_array,
    clip,
    is_traced,
    library,
    namespace,
    precision_of,
    to_numpy,
)
from ._support.arrays.host import HOST
from ._support.arrays.labelled import pointwise, relabelled, unlabelled
from ._support.arrays.ops import ArrayOps
from ._support.arrays.rows import slabs
from ._support.machine.memory import HOST_MEMORY

__all__ = ["counts", "intensity", "mask", "masked", "points"]

_Window = ArrayLike | Sequence[ArrayLike]
#: The largest mean count of a cell. Its events then fit an int32.
_MAX_EVENTS = 1e9
#: From this mean count on, an asymptotic series gives the quantile better than the incomplete gamma function.
_MIN_MEAN_OF_SERIES = {"float32": 100.0, "float64": 1e6}
#: On the host, the probabilities are summed from 0 up for mean counts below this.
_MAX_MEAN_OF_SUMS = 8.0
#: The host takes this many cells at a time, so that their temporaries stay in the cache.
_CELLS_AT_ONCE = 2**15
#: Five arrays of 8 bytes are alive while events are placed.
_BYTES_A_COORDINATE = 40


def mask(grid: Grid, window: _Window) -> np.ndarray:
    """Which grid points lie in a window. Of a polygon's boundary, the lower edges count.

    Parameters
    ----------
    grid : Grid
        Two-dimensional, for a polygon.
    window : boolean array, polygon or list of rings
        The region.

    Returns
    -------
    numpy.ndarray of bool
        With the grid's shape.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.cox.mask(gf.Grid((2, 3), origin=0.5), [(0, 0), (2.5, 0), (0, 2.5)]).astype(int)
    array([[1, 1, 0],
           [1, 0, 0]])
    """
    checked_grid(grid)
    if _is_mask(window):
        inside = to_numpy(aligned(window, grid, "window"))
        if inside.shape != grid.shape:
            raise ValueError(f"window must have the grid's shape {grid.shape}, got {inside.shape}")
        return inside
    return polygons.raster(_rings(grid, window), *grid.axes)


def masked(fields: ArrayLike, grid: Grid, window: _Window, fill: float = math.nan) -> LibraryArray:
    """The fields, with another value outside a window.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch.
    grid, window
        As for `mask`.
    fill : float
        The value outside.

    Returns
    -------
    array
        Like `fields`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.cox.masked([1.0, 2.0, 3.0], gf.Grid(3), [True, False, True])
    array([ 1., nan,  3.])
    """
    on_grid = aligned(fields, checked_grid(grid), "fields")
    batch_shape(as_real_array(unlabelled(on_grid), "fields"), grid)

    def transform(z: Array, inside: np.ndarray) -> LibraryArray:
        return namespace(z).where(owner_of(z).ops.asarray(inside), z, float(fill))

    return laid_out_as(pointwise("masked", transform, on_grid, mask(grid, window)), fields, grid)


def intensity(fields: ArrayLike, rate: ArrayLike, variance: Real) -> LibraryArray:
    """The log-Gaussian intensity `rate * exp(fields - variance / 2)`, whose mean is `rate`.

    Parameters
    ----------
    fields : array
        Gaussian, with mean 0.
    rate : float or array
        Events per unit volume. It broadcasts to `fields`.
    variance : float
        That of the fields: `sampler.report.variance`.

    Returns
    -------
    array
        Like `fields`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.cox.intensity([0.5, 1.5], rate=10, variance=1).round(2)
    array([10.  , 27.18])
    """
    shift = checks.real_or_traced(variance, "variance", at_least=0) / 2
    rates = as_real_array(unlabelled(aligned_with(rate, fields, "rate")), "rate")
    checks.broadcasts(rates.shape, as_real_array(unlabelled(fields), "fields").shape, "rate")

    def transform(z: Array, rates: Array) -> LibraryArray:
        xp, rates = namespace(z), operand_for(z, rates, "rate")
        is_negative = xp.any(rates < 0)
        if not is_traced(is_negative) and is_negative:
            raise ValueError("rate must not be negative")
        return rates * xp.exp(z - shift)

    return pointwise("intensity", transform, fields, rates)


def counts(
    intensity: ArrayLike, grid: Grid, seed: Seed = None, *, window: _Window | None = None, start: Integer = 0
) -> LibraryArray:
    """Poisson counts of events in each cell.

    Parameters
    ----------
    intensity : array of shape `(..., *grid.shape)`
        Events per unit volume. A Dask array is computed.
    grid : Grid
        It gives the volume of a cell.
    seed
        As for `Sampler.sample`. The counts are independent of the fields even if it is the same.
    window : optional
        Cells whose centre is outside it get 0.
    start : int
        The index of the first field, so that batches give what one call would.

    Returns
    -------
    array of int32
        With the shape and device of `intensity`. Under `jit`, an invalid intensity gives -1.

    Examples
    --------
    >>> import gpufields as gf
    >>> events = gf.cox.counts([0.0, 2.0, 500.0], gf.Grid(3), seed=0)
    >>> int(events[0]), bool(400 < events[2] < 600)
    (0, True)
    """
    on_grid = aligned(intensity, checked_grid(grid), "intensity")
    events = _counts(_in_memory(on_grid), grid, seed, window, start)
    return laid_out_as(relabelled(events, on_grid, "counts"), intensity, grid)


def points(
    intensity: ArrayLike, grid: Grid, seed: Seed = None, *, window: _Window | None = None, start: int = 0
) -> LibraryArray:
    """The events of `counts`, each placed uniformly in its cell, and wrapped into a periodic box.

    Parameters
    ----------
    intensity, grid, seed, start
        As for `counts`.
    window : optional
        A polygon cuts through cells exactly.

    Returns
    -------
    array of shape (n, d), or a list of them
        A list for a batch of intensities. They are tensors for a tensor, and otherwise NumPy's.

    Examples
    --------
    >>> import gpufields as gf
    >>> grid = gf.Grid.over([(0, 1), (0, 1)], 50, centres=True)
    >>> field = gf.sample(gf.Exponential(length=0.2), grid, seed=0)
    >>> gf.cox.points(gf.cox.intensity(field, rate=100, variance=1), grid, seed=0).shape[1]
    2
    """
    values = _in_memory(aligned(intensity, checked_grid(grid), "intensity"))
    rings = None if window is None or _is_mask(window) else _rings(grid, window)
    key = key_of(owner_of(values).ops, seed)
    events = to_numpy(_counts(values, grid, key, None if rings else window, start))
    needed = _BYTES_A_COORDINATE * grid.ndim * int(events.sum(dtype=np.int64))
    HOST_MEMORY.require(needed, "this point pattern", "lower the intensity")
    patterns = []
    for index, in_each_cell in enumerate(events.reshape(-1, grid.size), start):
        flat_cells = np.repeat(np.arange(grid.size), in_each_cell)
        cells = np.transpose(np.unravel_index(flat_cells, grid.shape))
        within = np.random.default_rng([*key.tolist(), index]).random(cells.shape) - 0.5
        pattern = into_box(grid, grid.origin + (cells + within) * grid.spacing)
        patterns.append(pattern[polygons.contains(rings, *pattern.T)] if rings else pattern)
    if library(values) == "torch":
        patterns = list(map(owner_of(values).ops.asarray, patterns))
    return patterns if events.ndim > grid.ndim else patterns[0]


def _is_mask(window: object) -> bool:
    try:
        return bool(to_numpy(window).dtype == bool)
    except ValueError:  # rings of different lengths
        return False


def _rings(grid: Grid, window: object) -> list[np.ndarray]:
    if grid.ndim != 2:
        raise ValueError(f"window can be a polygon in 2 dimensions, not {grid.ndim}: give a boolean mask")
    return polygons.rings_of(window)


def _in_memory(intensity: object) -> Array:
    values = unlabelled(intensity)
    return as_real_array(values.compute() if library(values) == "dask" else values, "intensity")


def _counts(intensity: Array, grid: Grid, seed: Any, window: Any, start: Any) -> Array:
    fields, backend = math.prod(batch_shape(intensity, grid)), owner_of(intensity)
    ops, xp, dtype = backend.ops, namespace(intensity), backend.ops.widest_dtype()
    with ops.scope():
        if window is not None:
            intensity = masked(intensity, grid, window, 0.0)
        mean = xp.astype(intensity, ops.dtype(dtype)) * math.prod(grid.spacing)
        is_valid = (mean >= 0) & (mean <= _MAX_EVENTS)
        if not is_traced(is_valid) and not xp.all(is_valid):
            raise ValueError(
                f"intensity must be finite and not negative, with at most {_MAX_EVENTS:g} events "
                "expected in a cell: check its units, or refine the grid"
            )
        if not fields:
            return xp.zeros_like(mean, dtype=xp.int32)
        stream = _own_stream(ops, seed, start, fields, dtype)
        if xp is np:
            z = steps_for_set_up().normals(stream, grid.size)
            return _poisson_quantile_on_host(mean.ravel(), xp.ravel(z)).reshape(mean.shape)
        z = backend.normals(stream, grid.size)
        events = _poisson_quantile(ops, xp.where(is_valid, mean, 0.0), xp.reshape(z, mean.shape))
        return xp.where(is_valid, events, -1)


def _own_stream(ops: ArrayOps, seed: object, start: object, count: int, dtype: Precision) -> Stream:
    """The stream whose seed is the key of the last field of `seed`, which no one draws."""
    key, last = key_of(ops, seed), np.full(1, 2**32 - 1, np.uint32)
    last_fields_key = namespace(key).concat(threefry(key[:1], key[1:], last, last))
    return open_stream(ops, last_fields_key, start, count, dtype)


def _poisson_quantile(ops: ArrayOps, mean: Array, z: Array) -> Array:
    """The least `k` with P(N <= k) >= Φ(z), as int32.

    For a large mean that is the floor of a Cornish–Fisher series. For a small one it is found by
    bisection: the stream's normals stay within ±6.8, where the series' first terms are within 8 of it.
    """
    xp, p, whole = ops.xp, ops.special("ndtr", z), ops.xp.floor(mean)
    switch = _MIN_MEAN_OF_SERIES[precision_of(mean)]
    excess = (mean - whole) + _leading_terms(mean, z)  # over `whole`, so that float32 resolves one event
    small, large = clip(mean, None, switch), clip(mean, switch, None)
    below = clip(xp.floor(clip(whole + excess, None, 2 * switch) - 9.5), -1.0, None)
    for step in (8, 4, 2, 1):
        at_most = ops.special("gammaincc", below + (step + 1), small)  # P(N <= below + step)
        below = xp.where(at_most < p, below + step, below)
    by_series = xp.astype(whole, xp.int32) + xp.astype(xp.floor(excess + _later_terms(large, z)), xp.int32)
    return xp.where(mean > switch, by_series, xp.astype(below + 1, xp.int32))


def _leading_terms(mean: Array, z: Array) -> LibraryArray:
    """The terms of the Cornish–Fisher series that follow the mean, and do not vanish as it grows."""
    return namespace(mean).sqrt(mean) * z + (z * z + 2) / 6


def _later_terms(mean: Array, z: Array) -> LibraryArray:
    """The next two terms of that series."""
    square = z * z
    return (square * (3 * square + 7) - 16) / (810 * mean) - z * (square + 2) / (72 * namespace(z).sqrt(mean))


def _poisson_quantile_on_host(means: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """`_poisson_quantile` of flat float64 arrays, with only as much work as each cell needs."""
    events = np.zeros(len(means), np.int32)
    for part in slabs(len(means), 1, _CELLS_AT_ONCE):
        mean, z, counts = means[part], normals[part], events[part]
        small, large = np.flatnonzero(mean < _MAX_MEAN_OF_SUMS), np.flatnonzero(mean >= _MAX_MEAN_OF_SUMS)
        counts[small] = _poisson_quantile_by_sums(mean[small], ndtr(z[small]))
        mean, z = mean[large], z[large]
        series = mean + _leading_terms(mean, z) + _later_terms(mean, z)
        counts[large] = series
        # The series decides the count, unless its error could carry it past a whole number.
        max_error = (z * z + 1) ** 2 / (40 * mean)
        is_close = (abs(series - np.rint(series)) < max_error) | (series < 1)
        counts[large[is_close]] = _poisson_quantile(HOST, mean[is_close], z[is_close])
    return events


def _poisson_quantile_by_sums(mean: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Subtract P(N = 0), P(N = 1), ... from `p`. Each cell drops out when nothing is left."""
    events, cells, term, k = np.zeros(len(mean), np.int32), np.arange(len(mean)), np.exp(-mean), 0
    while len(left := np.flatnonzero((p := p - term) > 0)):
        cells, p, mean, k = cells[left], p[left], mean[left], k + 1
        events[cells], term = k, term[left] * mean / k
    return events
