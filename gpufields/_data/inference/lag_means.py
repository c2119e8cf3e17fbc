"""Means over all pairs of grid points at a given lag, on the fields' device. NaNs are left out."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._backends import owner_of
from ..._domains.grid import Grid, batch_shape
from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, along, device_scope, is_traced, library, namespace

#: The number of values in each partial sum when CuPy averages over a grid.
_VALUES_PER_PARTIAL_SUM = 2**12
#: An elementwise function of the values z(x + h) and z(x) at the two ends of each pair of points.
_PairFunction: TypeAlias = Callable[[Array, Array], Array]


def pair_means(fields: Array, grid: Grid, lags: object, function: _PairFunction) -> Array:
    """The mean of `function(z(x + h), z(x))` over all pairs of non-missing grid values, for each lag h."""
    batch_shape(fields, grid)
    xp, cells = namespace(fields), _checked_lags(lags, grid)
    if library(fields) == "jax":  # slicing would make JAX recompile for each lag
        return owner_of(fields).ops.compiled(_means_by_rolling)((function, Grid(grid.shape)), fields, cells)

    def ends(x: Array, lag: np.ndarray) -> tuple[LibraryArray, LibraryArray]:
        """The views x(p + lag) and x(p), over all points p for which both lie in the grid."""
        far = (slice(max(k, 0), n + min(k, 0)) for k, n in zip(lag.tolist(), grid.shape))
        near = (slice(max(-k, 0), n + min(-k, 0)) for k, n in zip(lag.tolist(), grid.shape))
        return x[(..., *far)], x[(..., *near)]

    def mean_of_present(present: Array, filled: Array, lag: np.ndarray) -> LibraryArray:
        return _mean_where(xp.logical_and(*ends(present, lag)), function(*ends(filled, lag)), grid)

    with device_scope(fields):
        present = ~xp.isnan(fields)
        has_concrete_values = not is_traced(present) and library(present) != "dask"
        if has_concrete_values and xp.all(present):
            means = [grid_mean(function(*ends(fields, lag)), grid) for lag in np.atleast_2d(cells)]
        else:
            filled = xp.where(present, fields, 0.0)  # before any arithmetic, so that gradients stay finite
            means = [mean_of_present(present, filled, lag) for lag in np.atleast_2d(cells)]
        return xp.stack(means, axis=-1) if cells.ndim == 2 else means[0]


def _means_by_rolling(constants: tuple[_PairFunction, Grid], fields: Array, cells: Array) -> Array:
    """`pair_means` for JAX: shift with `roll` and mask the wrapped pairs, so no shape depends on the lag."""
    (function, grid), xp = constants, namespace(fields)
    present, axes = ~xp.isnan(fields), tuple(range(-grid.ndim, 0))
    filled = xp.where(present, fields, 0.0)

    def at_lag(lag: Array) -> LibraryArray:
        is_pair = present & xp.roll(present, -lag, axis=axes)
        for axis in axes:
            far = along(xp.arange(grid.shape[axis]) + lag[axis], fields.ndim + axis, fields.ndim)
            is_pair &= (far >= 0) & (far < grid.shape[axis])
        return _mean_where(is_pair, function(xp.roll(filled, -lag, axis=axes), filled), grid)

    return at_lag(cells) if cells.ndim == 1 else xp.moveaxis(owner_of(fields).ops.map(at_lag, cells), 0, -1)


def _mean_where(is_counted: Array, values: Array, grid: Grid) -> LibraryArray:
    """The mean over the grid's axes of the values where `is_counted` is true, or NaN if it never is."""
    xp = namespace(values)
    share = grid_mean(xp.astype(is_counted, values.dtype), grid)
    mean = grid_mean(xp.where(is_counted, values, 0.0), grid) / xp.where(share > 0, share, 1.0)
    return xp.where(share > 0, mean, math.nan)


def grid_mean(x: LibraryArray, grid: Grid) -> LibraryArray:
    """The mean over the last `grid.ndim` axes."""
    if library(x) != "cupy":
        return namespace(x).mean(x, axis=tuple(range(-grid.ndim, 0)))
    # CuPy assigns one thread block per output value, which would leave the GPU nearly idle. To avoid that,
    # many partial sums are computed first.
    leading, points = x.shape[: -grid.ndim], math.prod(x.shape[-grid.ndim :])
    flat, n_sums = x.reshape(*leading, points), points // _VALUES_PER_PARTIAL_SUM
    partial_sums = (
        flat[..., : n_sums * _VALUES_PER_PARTIAL_SUM]
        .reshape(*leading, n_sums, _VALUES_PER_PARTIAL_SUM)
        .sum(axis=-1)
    )
    return (partial_sums.sum(axis=-1) + flat[..., n_sums * _VALUES_PER_PARTIAL_SUM :].sum(axis=-1)) / points


def _checked_lags(lags: object, grid: Grid) -> np.ndarray:
    """The lags as integers of shape `(k, ndim)`, or `(ndim,)` for a single lag."""
    cells = checks.host_array(lags, "lags")
    if grid.ndim == 1 and cells.shape[-1:] != (1,):
        cells = cells[..., None]
    if cells.ndim not in (1, 2) or cells.shape[-1] != grid.ndim or not cells.size:
        raise ValueError(f"lags must have shape (k, {grid.ndim}), got {cells.shape}")
    if not ((cells == np.rint(cells)) & (abs(cells) < grid.shape)).all():
        raise ValueError(f"lags must be whole numbers of cells, shorter than the grid's shape {grid.shape}")
    return cells.astype(int)
