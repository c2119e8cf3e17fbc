"""The arguments `where` and `values`, checked."""

from typing import Any, NamedTuple

import numpy as np

from ..._domains.columns import in_axis_order
from ..._domains.globe import Globe
from ..._domains.grid import Grid
from ..._domains.points import Points
from ..._embedding.problem import anisotropic_on_sphere
from ..._models.base import Model, has_several_lengths
from ..._support.arguments import checks
from ..._support.arguments.rows import refuse
from ..._support.arrays.rows import distinct_rows
from ..observations.values import in_grid_layout


class Scattered(NamedTuple):
    #: A row for each value that is not NaN.
    points: np.ndarray
    #: They have the user's shape. NaN marks the gaps of a globe, and the repeats that were dropped.
    values: np.ndarray

    @property
    def is_known(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def extent(self) -> np.ndarray:
        """The sides of the box around the data."""
        return np.ptp(self.points, axis=0)

    def without_repeats(self, error_variance: np.ndarray) -> "Scattered":
        """Keep one of the exact data that agree at a point, such as a pole. The others tell nothing more."""
        is_noisy = np.broadcast_to(error_variance, self.values.shape)[self.is_known] > 0
        own_rank = is_noisy * np.arange(1, len(is_noisy) + 1)  # so that no noisy datum repeats another
        kept = np.sort(distinct_rows([*self.points.T, self.values[self.is_known], own_rank])[0])
        index, values = np.flatnonzero(self.is_known)[kept], np.full(self.values.shape, np.nan)
        values.flat[index] = self.values.flat[index]
        return Scattered(self.points[kept], values)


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


def observations(
    where: Any, values: object, least: int = 2, model: Model | None = None
) -> Scattered | Gridded:
    """At least `least` data, on the host and in float64. A `model` for them must suit their coordinates."""
    if model and has_several_lengths(model):
        if getattr(where, "sphere_radius", None):
            raise anisotropic_on_sphere()
        in_axis_order(where, "where")
    found: Scattered | Gridded
    if isinstance(where, Grid):
        found = Gridded(where, _cells(where, values))
    elif isinstance(where, Globe):
        cells = _cells(where, values)
        found = Scattered(where.positions[~np.isnan(cells).ravel()], cells)
    else:
        found = _scattered(where.positions if isinstance(where, Points) else where, values)
    if (count := found.is_known.sum()) < least:
        raise ValueError(f"values must hold at least {least} data, got {count}")
    return found


def _cells(grid: Grid | Globe, values: object) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # files hold signalling NaNs
        cells = checks.host_array(in_grid_layout(values, grid, (), "values"), "values")
    if cells.shape != grid.shape:
        raise ValueError(f"values must have the grid's shape {grid.shape}, got {cells.shape}: pass one field")
    if np.isinf(cells).any():
        raise ValueError("values are infinite in some cells: correct them, or put NaN there")
    return np.where(np.isnan(cells), np.nan, cells)


def _scattered(where: object, given: object) -> Scattered:
    points, values = checks.host_array(where, "where"), checks.host_array(given, "values")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(
            f"where must be a Grid, Points, a Globe or an array with shape (k, d); got shape {points.shape}"
        )
    if values.shape not in ((len(points),), (len(points), 1)):
        raise ValueError(f"values must have shape ({len(points)},), one for each point; got {values.shape}")
    refuse(~np.isfinite(points).all(axis=1), "where is NaN or infinite in {}: drop or correct them")
    refuse(~np.isfinite(values.ravel()), "values are NaN or infinite in {}: drop or correct them")
    return Scattered(points, values.ravel())
