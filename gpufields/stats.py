"""Empirical statistics of fields on a grid: one value for each field of a batch, on the fields' device.

Pairs with a missing value (NaN, or masked) are left out. A lag with no pair left gives NaN.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._arrays import Array, as_real_array, device_scope, is_traced, library, namespace
from ._backends import beside
from ._grid import Grid, batch_shape
from ._labelled import pointwise, unlabelled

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
    return _pair_means(_with_nan_for_missing(fields), grid, lags, lambda a, b: (a - b) ** 2 / 2)


def covariance(fields: Array, grid: Grid, lags: Any, mean: Any = 0.0) -> Array:
    """The mean product over all pairs of points at each lag, about a known `mean`; see `variogram`.

    This is unbiased. Subtracting each field's own average instead would bias it down, by much when the
    range is not small beside the grid.
    """
    fields, (_, mean) = _with_nan_for_missing(fields), as_real_array(unlabelled(mean), "mean")
    _checks.broadcasts(mean.shape, fields.shape, "mean")
    centred = pointwise("centred", lambda z, mean: z - beside(z, mean, "mean"), fields, mean)
    return _pair_means(centred, grid, lags, lambda a, b: a * b)


class PowerLaw(NamedTuple):
    """The variogram `c * |h|^alpha`, which is `FractionalBrownian(hurst=alpha / 2, scale=c)`."""

    alpha: Array
    c: Array


def stein_estimates(fields: Array, grid: Grid) -> PowerLaw:
    """Stein's (2002) estimators (5.2) and (5.3), from the variogram (5.1) at one and two cells."""
    fields = _with_nan_for_missing(fields)
    xp = namespace(fields)
    batch_shape(fields, grid)
    if min(grid.shape) < 3 or not np.allclose(grid.spacing, grid.spacing[0], rtol=1e-9, atol=0):
        raise ValueError("grid must have the same spacing, and at least 3 points, on every axis")
    with device_scope(fields):
        near, far = (xp.mean(variogram(fields, grid, k * np.eye(grid.ndim)), axis=-1) for k in (1, 2))
        alpha = xp.log(far / near) / math.log(2)
        return PowerLaw(alpha, near / grid.spacing[0] ** alpha)


def _with_nan_for_missing(fields: Any) -> Array:
    _, fields = as_real_array(unlabelled(fields), "fields")
    return fields.filled(math.nan) if np.ma.isMaskedArray(fields) else fields


def _pair_means(fields: Array, grid: Grid, lags: Any, function: Callable[[Array, Array], Array]) -> Array:
    xp, cells = namespace(fields), _checks.host_array(lags, "lags")
    batch_shape(fields, grid)
    if grid.ndim == 1 and cells.shape[-1:] != (1,):
        cells = cells[..., None]
    if cells.ndim not in (1, 2) or cells.shape[-1] != grid.ndim or not cells.size:
        raise ValueError(f"lags must have shape (k, {grid.ndim}), got {cells.shape}")
    if not ((cells == np.rint(cells)) & (abs(cells) < grid.shape)).all():
        raise ValueError(f"lags must be whole numbers of cells, shorter than the grid's shape {grid.shape}")

    whole = np.atleast_2d(cells).astype(int)
    axes = tuple(range(-grid.ndim, 0))

    def ends(x: Array, lag: np.ndarray) -> Array:
        """The far end of every pair at that lag."""
        return x[(..., *(slice(max(k, 0), n + min(k, 0)) for k, n in zip(lag.tolist(), grid.shape)))]

    def mean_of_present(present: Array, filled: Array, lag: np.ndarray) -> Array:
        both = ends(present, lag) & ends(present, -lag)
        values = xp.where(both, function(ends(filled, lag), ends(filled, -lag)), 0.0)
        share = xp.mean(xp.astype(both, fields.dtype), axis=axes)
        return xp.where(share > 0, xp.mean(values, axis=axes) / xp.where(share > 0, share, 1.0), math.nan)

    with device_scope(fields):
        present = ~xp.isnan(fields)
        can_look = not is_traced(present) and library(present) != "dask"
        if can_look and xp.all(present):
            means = [xp.mean(function(ends(fields, lag), ends(fields, -lag)), axis=axes) for lag in whole]
        else:
            filled = xp.where(present, fields, 0.0)  # before any arithmetic, so that gradients stay finite
            means = [mean_of_present(present, filled, lag) for lag in whole]
        return xp.stack(means, axis=-1) if cells.ndim == 2 else means[0]
