"""The data of a posterior, as the user's calls add to them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain, Locator
from ..._models.base import Model, Variables, terms_of
from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, is_traced, to_numpy
from ..._support.arrays.ops import ArrayOps
from .batches import Batch, PointData, RasterData
from .drift import check_same_drift, read_drift, read_drift_on_grid, read_further_drift
from .layout import DataLayout
from .mean import mean_offsets

#: A correlation below this counts as none. It is the usual definition of a variogram's practical range.
_MIN_CORRELATION = 0.05


@dataclass(frozen=True, eq=False)
class Data:
    """A layout and its values. The methods check the user's arguments, and return the extended data."""

    #: These five are the prior's.
    ops: ArrayOps
    grid: Domain
    model: Model
    variables: Variables
    prior_mean: LibraryArray
    layout: DataLayout
    #: There is an array for each batch of the layout: in float64 on the host, unless it is traced.
    values: tuple[Array, ...] = ()
    #: The farthest that a point was moved, in coordinates.
    snap_distance: float = 0.0

    def with_unknown_mean(self, unknown_mean: object) -> Self:
        if unknown_mean is None:
            return self
        if not checks.flag(unknown_mean, "unknown_mean") and self.layout.unknown_mean:
            raise ValueError("the mean is unknown already: leave unknown_mean unset")
        return replace(self, layout=replace(self.layout, unknown_mean=bool(unknown_mean)))

    def with_points(
        self,
        points: object,
        values: object,
        errors: object,
        snap: object,
        drift: object,
        mean: object,
        extrapolate: object,
    ) -> Self:
        cells, moved, layout = self.layout.locator.read(points), 0.0, self.layout
        if not checks.flag(extrapolate, "extrapolate"):
            _check_within_range(layout.locator, self.model, cells)
        if checks.flag(snap, "snap"):
            cells, moved = layout.locator.snapped(cells)
        if layout.batches:
            at_points = read_further_drift(drift, self.grid, layout.drift_on_grid, len(cells))
        else:
            on_grid, at_points = read_drift(drift, self.grid, len(cells))
            layout = replace(layout, drift_on_grid=on_grid)
        offsets = mean_offsets(layout.locator, self.variables, self.prior_mean, cells, mean)
        batch, array = PointData.read(self.ops, self.variables, cells, values, errors, offsets, at_points)
        return replace(self, layout=layout, snap_distance=max(self.snap_distance, moved)).with_batch(
            batch, array
        )

    def with_raster(self, raster: object, block: object, errors: object, drift: object) -> Self:
        batch, array = RasterData.read(self.ops, self.grid, self.variables, raster, errors, block)
        layout = self.layout
        if not layout.batches:
            layout = replace(layout, drift_on_grid=read_drift_on_grid(drift, self.grid))
        elif drift is not None:
            check_same_drift(drift, self.grid, layout.drift_on_grid)
        return replace(self, layout=layout).with_batch(batch, array)

    def with_values(self, values: Any) -> Self:
        batches = self.layout.batches
        if len(batches) == 1:
            values = [values]
        elif not isinstance(values, list | tuple) or len(values) != len(batches):
            shapes = ", ".join(str(batch.is_measured.shape) for batch in batches)
            raise ValueError(f"values must be a list of {len(batches)} arrays, with shapes {shapes}")
        arrays = tuple(
            batch.shaped(self.ops, self.grid, self.variables, x) for batch, x in zip(batches, values)
        )
        for batch, array in zip(batches, arrays):
            batch.check(self.ops, array)
        return replace(self, values=arrays)

    def with_batch(self, batch: Batch, array: Array) -> Self:
        """These data and one more batch. Consecutive batches of points are joined."""
        ops, batches, values = self.ops, self.layout.batches, self.values
        batch.check(ops, array)
        if batches and isinstance(last := batches[-1], PointData) and isinstance(batch, PointData):
            if is_traced(values[-1]) or is_traced(array):
                array = ops.xp.concat([ops.asarray(x, ops.widest_dtype()) for x in (values[-1], array)])
            else:
                array = np.concatenate([to_numpy(values[-1]), to_numpy(array)])
            batches, values, batch = batches[:-1], values[:-1], last.followed_by(batch)
        layout = replace(self.layout, batches=(*batches, batch), has_own_noise=True)
        return replace(self, layout=layout, values=(*values, array))


def _check_within_range(locator: Locator, model: Model, cells: np.ndarray) -> None:
    """Raise if all the points lie outside the box around the domain, and beyond the model's range from it."""
    spacing, corners = locator.cell_size, locator.corners
    gaps = np.where(locator.periods, 0, cells - np.clip(cells, *corners))
    if not len(cells) or (abs(gaps) <= locator.resolution / 2).all(axis=1).any():
        return
    lags = gaps * spacing
    distances = np.linalg.norm(lags, axis=1)
    if terms_of(model, len(spacing)).stationary:
        is_near = abs(model.covariance(lags)) > _MIN_CORRELATION * abs(model.covariance(0 * lags[0]))
    else:  # a power law has no range, so the domain's diameter stands in for it
        is_near = distances <= np.linalg.norm(np.ptp(corners, axis=0) * spacing)
    if not is_near.any():
        raise ValueError(
            f"points all lie outside {locator.domain}, at least {distances.min():.3g} away and beyond the "
            "model's range, so the map would be flat: check the order and the units of their columns, or "
            "pass extrapolate=True"
        )
