"""The data of a posterior, as the user's calls add to them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain
from ..._models.base import Model, Variables
from ..._support.arguments import checks
from ..._support.arrays import Array, LibraryArray, is_traced, to_numpy
from ..._support.arrays.ops import ArrayOps
from .coverage import check_within_range, mean_offsets
from .drift import check_same_drift, read_drift, read_drift_on_grid, read_further_drift
from .layout import DataLayout
from .points import PointData
from .rasters import RasterData


@dataclass(frozen=True, eq=False)
class Data:
    """Its methods take the user's arguments, and check them."""

    #: These are the prior's.
    ops: ArrayOps
    grid: Domain
    model: Model
    variables: Variables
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
        prior_mean: LibraryArray,
        mean: object,
        extrapolate: object,
    ) -> Self:
        cells, moved, layout = self.layout.locator.read(points), 0.0, self.layout
        if not checks.flag(extrapolate, "extrapolate"):
            check_within_range(layout.locator, self.model, cells)
        if checks.flag(snap, "snap"):
            cells, moved = layout.locator.snapped(cells)
        if layout.batches:
            at_points = read_further_drift(drift, self.grid, layout.drift_on_grid, len(cells))
        else:
            on_grid, at_points = read_drift(drift, self.grid, len(cells))
            layout = replace(layout, drift_on_grid=on_grid)
        offsets = mean_offsets(layout.locator, self.variables, prior_mean, cells, mean)
        batch, checked = PointData.read(self.ops, self.variables, cells, values, errors, offsets, at_points)
        layout, arrays = layout.with_batch(batch), (*self.values, checked)
        if len(layout.batches) < len(arrays):
            arrays = (*arrays[:-2], self._joined(*arrays[-2:]))
        return replace(self, layout=layout, values=arrays, snap_distance=max(self.snap_distance, moved))

    def with_raster(self, raster: object, block: object, errors: object, drift: object) -> Self:
        batch, checked = RasterData.read(self.ops, self.grid, self.variables, raster, errors, block)
        layout, on_grid = self.layout, read_drift_on_grid(drift, self.grid)
        if not layout.batches:
            layout = replace(layout, drift_on_grid=on_grid)
        elif drift is not None:
            check_same_drift(on_grid, layout.drift_on_grid)
        return replace(self, layout=layout.with_batch(batch), values=(*self.values, checked))

    def with_values(self, values: Any) -> Self:
        batches = self.layout.batches
        if len(batches) == 1:
            values = [values]
        elif not isinstance(values, list | tuple) or len(values) != len(batches):
            shapes = ", ".join(str(batch.is_measured.shape) for batch in batches)
            raise ValueError(f"values must be a list of {len(batches)} arrays, with shapes {shapes}")
        checked = (
            batch.read_values(self.ops, self.variables, own)
            if isinstance(batch, PointData)
            else batch.read_values(self.ops, self.grid, self.variables, own)
            for batch, own in zip(batches, values)
        )
        return replace(self, values=tuple(checked))

    def _joined(self, *both: Array) -> Array:
        if any(map(is_traced, both)):
            joined: Array = self.ops.xp.concat([self.ops.asarray(x, self.ops.widest_dtype()) for x in both])
            return joined
        return np.concatenate([to_numpy(x) for x in both])
