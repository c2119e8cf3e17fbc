"""Irregular windows and log-Gaussian Cox processes (Davies and Bryant 2013).

Each grid point stands for the cell around it, so build the grid with `Grid.over(..., centres=True)`.
A *window* is a boolean array of the grid's shape or, in two dimensions, a polygon: its vertices with
shape `(k, 2)`, or a list of such rings for islands and holes.
"""

import math
from typing import Any

import numpy as np

from . import _checks, _polygons
from ._arrays import Array, as_real_array, clip, is_traced, library, namespace, to_numpy
from ._backends import beside, owner_of
from ._backends.base import Backend
from ._backends.host import Host
from ._grid import Grid, batch_shape, checked_grid
from ._labelled import pointwise, relabelled, unlabelled
from ._noise import Stream, threefry
from ._seeds import key_of, open_stream

__all__ = ["counts", "intensity", "mask", "masked", "points"]

# The largest mean count of a cell for which the precision resolves single events.
_MOST_EVENTS = {"float32": 1e4, "float64": 1e9}


def mask(grid: Grid, window: Any) -> np.ndarray:
    """Which grid points lie in the window. Of a polygon's boundary, the lower edges count."""
    if _is_mask(window):
        inside = to_numpy(window)
        if inside.shape != checked_grid(grid).shape:
            raise ValueError(f"window must have the grid's shape {grid.shape}, got {inside.shape}")
        return inside
    if checked_grid(grid).ndim != 2:
        raise ValueError(f"window can be a polygon in 2 dimensions, not {grid.ndim}: give a boolean mask")
    return _polygons.raster(_polygons.rings_of(window), *grid.axes)


def masked(fields: Array, grid: Grid, window: Any, fill: float = math.nan) -> Array:
    """The fields, with `fill` outside the window."""
    batch_shape(as_real_array(unlabelled(fields), "fields")[1], grid)

    def transform(z: Array, inside: np.ndarray) -> Array:
        return namespace(z).where(owner_of(z).asarray(inside), z, float(fill))

    return pointwise("masked", transform, fields, mask(grid, window))


def intensity(fields: Array, rate: Any, variance: float) -> Array:
    """`rate * exp(fields - variance / 2)`, whose mean is `rate` for zero-mean fields of that variance.

    `rate` is in events per unit volume: a number, or an array of the grid's shape.
    """
    shift = _checks.real_or_traced(variance, "variance", at_least=0) / 2
    _, rate = as_real_array(unlabelled(rate), "rate")
    _checks.broadcasts(rate.shape, as_real_array(unlabelled(fields), "fields")[1].shape, "rate")

    def transform(z: Array, rate: Array) -> Array:
        xp, rate = namespace(z), beside(z, rate, "rate")
        if not is_traced(negative := xp.any(rate < 0)) and negative:
            raise ValueError("rate must not be negative")
        return rate * xp.exp(z - shift)

    return pointwise("intensity", transform, fields, rate)


def counts(intensity: Array, grid: Grid, seed: Any = None, *, window: Any = None, start: Any = 0) -> Array:
    """Poisson counts of each cell, on the device of `intensity`, and 0 outside the window.

    The counts are independent of the fields even if `seed` is the same. `start` is the index of the first
    field, so that batches give what one call would. Under `jit`, an invalid intensity gives -1. A Dask
    array is computed.
    """
    return relabelled(_counts(_in_memory(intensity), grid, seed, window, start), intensity, "counts")


def _in_memory(intensity: Any) -> Array:
    values = unlabelled(intensity)
    return as_real_array(values.compute() if library(values) == "dask" else values, "intensity")[1]


def _counts(intensity: Array, grid: Grid, seed: Any, window: Any, start: Any) -> Array:
    xp = namespace(intensity)
    fields, backend = math.prod(batch_shape(intensity, grid)), owner_of(intensity)
    dtype = backend.widest_dtype()
    with backend.scope():
        if window is not None:
            intensity = masked(intensity, grid, window, 0.0)
        mean = xp.astype(intensity, backend.dtype(dtype)) * math.prod(grid.spacing)
        valid = (mean >= 0) & (mean <= _MOST_EVENTS[dtype])
        if not is_traced(valid) and not xp.all(valid):
            raise ValueError(
                f"intensity must be finite and not negative, with at most {_MOST_EVENTS[dtype]:g} events "
                f"expected in a cell (in {dtype}): check its units, or refine the grid"
            )
        if not fields:
            return xp.zeros_like(mean, dtype=xp.int32)
        z = _stream(backend, seed, start, fields).normals(backend, 0, grid.size, dtype)
        events = _poisson_quantile(backend, xp.where(valid, mean, 0.0), xp.reshape(z, mean.shape))
        return xp.astype(xp.where(valid, events, -1.0), xp.int32)


def points(intensity: Array, grid: Grid, seed: Any = None, *, window: Any = None, start: int = 0) -> Any:
    """The events of `counts`, each placed uniformly in its cell, as a NumPy array of shape `(n, d)`.

    A batch of intensities gives a list of such arrays. A polygon cuts through cells exactly.
    """
    intensity = _in_memory(intensity)
    rings = None if window is None or _is_mask(window) else _polygons.rings_of(window)
    if rings is not None:
        mask(grid, window)  # checks the dimension
    key = key_of(owner_of(intensity), seed)
    events = to_numpy(counts(intensity, grid, key, window=None if rings else window, start=start))
    Host().require(
        40 * grid.ndim * int(events.sum(dtype=np.int64)), "this point pattern", "lower the intensity"
    )
    patterns = []
    for index, cells in enumerate(events.reshape(-1, grid.size), start):
        where = np.transpose(np.unravel_index(np.repeat(np.arange(grid.size), cells), grid.shape))
        within = np.random.default_rng([*key.tolist(), index]).random(where.shape) - 0.5
        pattern = grid.origin + (where + within) * grid.spacing
        patterns.append(pattern[_polygons.contains(rings, *pattern.T)] if rings else pattern)
    return patterns if events.ndim > grid.ndim else patterns[0]


def _is_mask(window: Any) -> bool:
    try:
        return bool(to_numpy(window).dtype == bool)
    except ValueError:  # rings of different lengths
        return False


def _stream(backend: Backend, seed: Any, start: Any, count: int) -> Stream:
    """The stream whose seed is the key of the last field of `seed`, which no one draws."""
    key, last = key_of(backend, seed), np.full(1, 2**32 - 1, np.uint32)
    return open_stream(backend, namespace(key).concat(threefry(key[:1], key[1:], last, last)), start, count)


def _poisson_quantile(backend: Backend, mean: Array, z: Array) -> Array:
    """The least `k` with P(N <= k) >= Φ(z), by bisection about the Cornish–Fisher estimate.

    The stream's normals stay within ±6.8, where that estimate is within 8 of the answer.
    """
    xp, p = backend.xp, backend.special("ndtr", z)
    below = clip(xp.floor(mean + xp.sqrt(mean) * z + (z * z - 1) / 6) - 9, -1.0, None)
    for step in (8, 4, 2, 1):
        below = xp.where(backend.special("gammaincc", below + (step + 1), mean) < p, below + step, below)
    return below + 1
