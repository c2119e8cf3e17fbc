"""Empirical statistics of fields on a grid: one value for each field of a batch, on the fields' device."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._arrays import Array, as_real_array, device_scope, namespace
from ._backends import beside
from ._grid import Grid, batch_shape

__all__ = ["PowerLaw", "covariance", "stein_estimates", "variogram"]


def variogram(fields: Array, grid: Grid, lags: Any) -> Array:
    """Half the mean squared difference over all pairs of points at each lag.

    Parameters
    ----------
    fields : array of shape (..., *grid.shape)
    grid : Grid
    lags : integers of shape (k, d), or (d,) for one lag
        In cells; they may be negative. The model's values are `model.variogram(lags * spacing)`.

    Returns
    -------
    array of shape (..., k), or (...)

    Examples
    --------
    >>> variogram([0.0, 1.0, 3.0], Grid(3), [[1], [2]])
    array([1.25, 4.5 ])
    """
    return _pair_means(as_real_array(fields, "fields")[1], grid, lags, lambda a, b: (a - b) ** 2 / 2)


def covariance(fields: Array, grid: Grid, lags: Any, mean: Any = 0.0) -> Array:
    """The mean product over all pairs of points at each lag, about a known `mean`; see `variogram`.

    This is unbiased. Subtracting each field's own average instead would bias it down, by much when the
    range is not small beside the grid.
    """
    _, fields = as_real_array(fields, "fields")
    with device_scope(fields):
        return _pair_means(fields - beside(fields, mean, "mean"), grid, lags, lambda a, b: a * b)


class PowerLaw(NamedTuple):
    """The variogram `c * |h|^alpha`, which is `FractionalBrownian(hurst=alpha / 2, scale=c)`."""

    alpha: Array
    c: Array


def stein_estimates(fields: Array, grid: Grid) -> PowerLaw:
    """Stein's (2002) estimators (5.2) and (5.3), from the variogram (5.1) at one and two cells."""
    xp, fields = as_real_array(fields, "fields")
    batch_shape(fields, grid)
    if min(grid.shape) < 3 or not np.allclose(grid.spacing, grid.spacing[0], rtol=1e-9, atol=0):
        raise ValueError("grid must have the same spacing, and at least 3 points, on every axis")
    with device_scope(fields):
        near, far = (xp.mean(variogram(fields, grid, k * np.eye(grid.ndim)), axis=-1) for k in (1, 2))
        alpha = xp.log(far / near) / math.log(2)
        return PowerLaw(alpha, near / grid.spacing[0] ** alpha)


def _pair_means(fields: Array, grid: Grid, lags: Any, function: Callable[[Array, Array], Array]) -> Array:
    xp, cells = namespace(fields), _checks.host_array(lags, "lags")
    batch_shape(fields, grid)
    if grid.ndim == 1 and cells.shape[-1:] != (1,):
        cells = cells[..., None]
    if cells.ndim not in (1, 2) or cells.shape[-1] != grid.ndim or not cells.size:
        raise ValueError(f"lags must have shape (k, {grid.ndim}), got {cells.shape}")
    if not ((cells == np.rint(cells)) & (abs(cells) < grid.shape)).all():
        raise ValueError(f"lags must be whole numbers of cells, shorter than the grid's shape {grid.shape}")

    def ends(lag: np.ndarray) -> Array:
        return fields[(..., *(slice(max(k, 0), n + min(k, 0)) for k, n in zip(lag.tolist(), grid.shape)))]

    with device_scope(fields):
        axes = tuple(range(-grid.ndim, 0))
        means = [
            xp.mean(function(ends(lag), ends(-lag)), axis=axes) for lag in np.atleast_2d(cells).astype(int)
        ]
        return xp.stack(means, axis=-1) if cells.ndim == 2 else means[0]
