"""The arguments `where` and `values`, checked."""

from typing import Any, NamedTuple

import numpy as np

from .._arguments import checks
from .._conditioning.rasters import in_grid_layout
from .._conditioning.values import refuse
from .._geometry.globe import Globe
from .._geometry.grid import Grid
from .._geometry.irregular import positions_of
from .._geometry.points import Points


class Scattered(NamedTuple):
    #: Their shapes are `(k, d)` and `(k,)`.
    points: np.ndarray
    values: np.ndarray

    @property
    def is_known(self) -> np.ndarray:
        return np.ones(len(self.values), bool)

    @property
    def extent(self) -> np.ndarray:
        """The sides of the box around the data."""
        return np.ptp(self.points, axis=0)


class Gridded(NamedTuple):
    grid: Grid
    #: They have the grid's shape, and NaN for gaps.
    values: np.ndarray

    @property
    def is_known(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def extent(self) -> np.ndarray:
        is_known, axes = self.is_known, range(self.grid.ndim)
        used = (np.flatnonzero(is_known.any(axis=tuple(j for j in axes if j != k))) for k in axes)
        return np.multiply([np.ptp(cells) for cells in used], self.grid.spacing)


def observations(where: Any, values: object, least: int = 2) -> Scattered | Gridded:
    """On the host, in float64. There are at least so many data."""
    if isinstance(where, Globe):
        raise TypeError("where cannot be a Globe: give the places that have data as gf.Points.on_sphere")
    where = positions_of(where) if isinstance(where, Points) else where
    found = _gridded(where, values) if isinstance(where, Grid) else _scattered(where, values)
    if (count := found.is_known.sum()) < least:
        raise ValueError(f"values must hold at least {least} data, got {count}")
    return found


def _gridded(grid: Grid, values: object) -> Gridded:
    with np.errstate(invalid="ignore"):  # files hold signalling NaNs
        cells = checks.host_array(in_grid_layout(values, grid, (), "values"), "values")
    if cells.shape != grid.shape:
        raise ValueError(f"values must have the grid's shape {grid.shape}, got {cells.shape}: pass one field")
    if np.isinf(cells).any():
        raise ValueError("values are infinite in some cells: correct them, or put NaN there")
    return Gridded(grid, np.where(np.isnan(cells), np.nan, cells))


def _scattered(where: object, given: object) -> Scattered:
    points, values = checks.host_array(where, "where"), checks.host_array(given, "values")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(
            f"where must be a Grid, Points, or an array with shape (k, d); got shape {points.shape}"
        )
    if values.shape not in ((len(points),), (len(points), 1)):
        raise ValueError(f"values must have shape ({len(points)},), one for each point; got {values.shape}")
    refuse(~np.isfinite(points).all(axis=1), "where is NaN or infinite in {}: drop or correct them")
    refuse(~np.isfinite(values.ravel()), "values are NaN or infinite in {}: drop or correct them")
    return Scattered(points, values.ravel())
