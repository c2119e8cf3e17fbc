"""Log-Gaussian Cox processes, and irregular observation windows (Davies and Bryant 2013).

A log-Gaussian Cox process is a Poisson point process whose intensity is the exponential of a Gaussian field.
`intensity` computes that intensity, and `counts` and `points` draw the events. Each grid point stands for the
cell around it, so build the grid with `Grid.over(..., centres=True)`.

A *window* is the region of interest: a boolean array of the grid's shape or, in two dimensions, a polygon. A
polygon is a ring of vertices with shape `(k, 2)`, or a list of rings for islands and holes.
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
#: The largest expected count in a cell. It keeps the counts within int32.
_MAX_EVENTS = 1e9
#: The mean, by dtype, above which an asymptotic series gives Poisson quantiles more accurately than the
#: incomplete gamma function does.
_MIN_MEAN_FOR_SERIES = {"float32": 100.0, "float64": 1e6}
#: The mean below which the NumPy path finds Poisson quantiles by summing P(N = 0), P(N = 1), ...
_MAX_MEAN_FOR_SUMS = 8.0
#: The number of cells that the NumPy path handles at a time, so that its temporary arrays stay in the cache.
_CELLS_PER_BLOCK = 2**15
#: The peak memory of `points` per coordinate of an event: five arrays of 8-byte numbers.
_BYTES_PER_COORDINATE = 40


def mask(grid: Grid, window: _Window) -> np.ndarray:
    """Return a mask of the grid points that lie in a window.

    A point on a polygon's boundary counts as inside on the lower edges, and as outside on the upper ones.

    Parameters
    ----------
    grid : Grid
        The grid, which must be two-dimensional if the window is a polygon.
    window : boolean array, polygon or list of rings
        The region.

    Returns
    -------
    numpy.ndarray of bool
        An array of the grid's shape that is true inside the window.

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
    return polygons.raster(_polygon_rings(grid, window), *grid.axes)


def masked(fields: ArrayLike, grid: Grid, window: _Window, fill: float = math.nan) -> LibraryArray:
    """Replace the values of fields outside a window.

    Parameters
    ----------
    fields : array of shape `(..., *grid.shape)`
        One field, or a batch.
    grid : Grid
        The fields' grid.
    window : boolean array, polygon or list of rings
        The region whose values are kept.
    fill : float
        The value to put outside the window.

    Returns
    -------
    array
        An array with the shape, library and device of `fields`.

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
    """Compute the log-Gaussian intensity `rate * exp(fields - variance / 2)`, whose mean is `rate`.

    Parameters
    ----------
    fields : array
        Gaussian fields with mean 0.
    rate : float or array
        The mean number of events per unit volume. It broadcasts to `fields`.
    variance : float
        The variance of the fields: `sampler.report.variance`.

    Returns
    -------
    array
        An array with the shape, library and device of `fields`.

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
    """Draw the number of events in each cell, which is Poisson with mean `intensity` times the cell's volume.

    Parameters
    ----------
    intensity : array of shape `(..., *grid.shape)`
        The expected number of events per unit volume. A Dask array is computed.
    grid : Grid
        The grid, whose spacing gives the volume of a cell.
    seed
        The random seed, as in `Sampler.sample`. Reusing the fields' seed is safe: the counts use independent
        random numbers.
    window : optional
        A mask or polygon. Cells whose centres are outside it get the count 0.
    start : int
        The index of the first field, so that several calls can reproduce one call on a larger batch.

    Returns
    -------
    array of int32
        The counts, with the shape and device of `intensity`. Under `jit`, an invalid intensity gives -1.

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
    """Draw a point pattern: the events of `counts`, each placed uniformly at random in its cell.

    Along periodic axes, the coordinates are wrapped into the grid's box.

    Parameters
    ----------
    intensity, grid, seed, start
        The intensity per unit volume, its grid, the seed and the index of the first field, as in `counts`.
    window : optional
        A mask or polygon. A polygon is tested against each event, so it can cut through cells.

    Returns
    -------
    array of shape (n, d), or a list of them
        The coordinates of the `n` events, or one such array per field of a batch. They are PyTorch tensors
        if `intensity` is one, and otherwise NumPy arrays.

    Examples
    --------
    >>> import gpufields as gf
    >>> grid = gf.Grid.over([(0, 1), (0, 1)], 50, centres=True)
    >>> field = gf.sample(gf.Exponential(length=0.2), grid, seed=0)
    >>> gf.cox.points(gf.cox.intensity(field, rate=100, variance=1), grid, seed=0).shape[1]
    2
    """
    values = _in_memory(aligned(intensity, checked_grid(grid), "intensity"))
    rings = None if window is None or _is_mask(window) else _polygon_rings(grid, window)
    key = key_of(owner_of(values).ops, seed)
    events = to_numpy(_counts(values, grid, key, None if rings else window, start))
    needed = _BYTES_PER_COORDINATE * grid.ndim * int(events.sum(dtype=np.int64))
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


def _polygon_rings(grid: Grid, window: object) -> list[np.ndarray]:
    if grid.ndim != 2:
        raise ValueError(f"window can be a polygon in 2 dimensions, not {grid.ndim}: give a boolean mask")
    return polygons.rings_of(window)


def _in_memory(intensity: object) -> Array:
    """The intensity as a plain array, without xarray labels, and computed if it is a Dask array."""
    values = unlabelled(intensity)
    return as_real_array(values.compute() if library(values) == "dask" else values, "intensity")


def _counts(intensity: Array, grid: Grid, seed: Any, window: Any, start: Any) -> Array:
    """Poisson counts by inversion: each cell draws a standard normal z, and takes the quantile at Φ(z)."""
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
        stream = _independent_stream(ops, seed, start, fields, dtype)
        if xp is np:
            z = steps_for_set_up().normals(stream, grid.size)
            return _poisson_quantile_on_host(mean.ravel(), xp.ravel(z)).reshape(mean.shape)
        z = backend.normals(stream, grid.size)
        events = _poisson_quantile(ops, xp.where(is_valid, mean, 0.0), xp.reshape(z, mean.shape))
        return xp.where(is_valid, events, -1)


def _independent_stream(ops: ArrayOps, seed: object, start: object, count: int, dtype: Precision) -> Stream:
    """A stream of standard normals that is independent of the fields drawn with the same seed.

    Each field has a Threefry key derived from the seed and its index. This stream is seeded with the key of
    the last possible index, which is never drawn in practice.
    """
    key, last = key_of(ops, seed), np.full(1, 2**32 - 1, np.uint32)
    last_fields_key = namespace(key).concat(threefry(key[:1], key[1:], last, last))
    return open_stream(ops, last_fields_key, start, count, dtype)


def _poisson_quantile(ops: ArrayOps, mean: Array, z: Array) -> Array:
    """The smallest `k` with P(N <= k) >= Φ(z), for N Poisson with the given mean, as int32.

    For a large mean, `k` is the floor of the Cornish–Fisher series
    `mean + _leading_terms + _correction_terms`. For a small mean, `k` is found by bisection among 16 integers
    around `mean + _leading_terms`. That suffices because the generator's normals stay within ±6.8, where this
    estimate is within 8 of `k`.
    """
    xp, p, floor_mean = ops.xp, ops.special("ndtr", z), ops.xp.floor(mean)
    switch = _MIN_MEAN_FOR_SERIES[precision_of(mean)]
    # The estimate is kept relative to floor(mean), so that float32 still resolves a single event.
    excess = (mean - floor_mean) + _leading_terms(mean, z)
    small, large = clip(mean, None, switch), clip(mean, switch, None)
    # The bisection maintains P(N <= below) < p, and ends with k = below + 1.
    below = clip(xp.floor(clip(floor_mean + excess, None, 2 * switch) - 9.5), -1.0, None)
    for step in (8, 4, 2, 1):
        at_most = ops.special("gammaincc", below + (step + 1), small)  # P(N <= below + step)
        below = xp.where(at_most < p, below + step, below)
    by_series = xp.astype(floor_mean, xp.int32) + xp.astype(
        xp.floor(excess + _correction_terms(large, z)), xp.int32
    )
    return xp.where(mean > switch, by_series, xp.astype(below + 1, xp.int32))


def _leading_terms(mean: Array, z: Array) -> LibraryArray:
    """The terms √mean z + (z² + 2) / 6 of the Cornish–Fisher series of the Poisson quantile."""
    return namespace(mean).sqrt(mean) * z + (z * z + 2) / 6


def _correction_terms(mean: Array, z: Array) -> LibraryArray:
    """The terms of order 1 / √mean and 1 / mean in the Cornish–Fisher series of the Poisson quantile."""
    square = z * z
    return (square * (3 * square + 7) - 16) / (810 * mean) - z * (square + 2) / (72 * namespace(z).sqrt(mean))


def _poisson_quantile_on_host(means: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """A faster `_poisson_quantile` for flat float64 NumPy arrays, with the cheapest algorithm per cell."""
    events = np.zeros(len(means), np.int32)
    for part in slabs(len(means), 1, _CELLS_PER_BLOCK):
        mean, z, counts = means[part], normals[part], events[part]
        small, large = np.flatnonzero(mean < _MAX_MEAN_FOR_SUMS), np.flatnonzero(mean >= _MAX_MEAN_FOR_SUMS)
        counts[small] = _poisson_quantile_by_sums(mean[small], ndtr(z[small]))
        mean, z = mean[large], z[large]
        series = mean + _leading_terms(mean, z) + _correction_terms(mean, z)
        counts[large] = series
        # Use the floor of the series, unless it is within its error bound of an integer; then bisect.
        max_error = (z * z + 1) ** 2 / (40 * mean)
        is_close = (abs(series - np.rint(series)) < max_error) | (series < 1)
        counts[large[is_close]] = _poisson_quantile(HOST, mean[is_close], z[is_close])
    return events


def _poisson_quantile_by_sums(mean: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The Poisson quantile at probability `p`, by sequential search.

    P(N = 0), P(N = 1), ... are subtracted from `p`, and a cell's count is the `k` at which nothing is left.
    """
    events, cells, term, k = np.zeros(len(mean), np.int32), np.arange(len(mean)), np.exp(-mean), 0
    while len(left := np.flatnonzero((p := p - term) > 0)):
        cells, p, mean, k = cells[left], p[left], mean[left], k + 1
        events[cells], term = k, term[left] * mean / k
    return events
