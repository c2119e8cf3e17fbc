"""The grid of a raster or of a labelled array, and which way round that holds it."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import library
from .._geometry.grid import Grid
from .._machine.extras import optional

#: For each axis, what its dimension is usually called.
_NAMES = {
    "X": ("x", "lon", "long", "longitude", "easting", "rlon"),
    "Y": ("y", "lat", "latitude", "northing", "rlat"),
    "Z": ("z", "depth", "height", "elevation", "altitude", "level", "lev"),
}
#: In cells: how far from regular the coordinates may be, beside their own round-off.
_REGULAR = 1e-3


class Frame(NamedTuple):
    grid: Grid
    #: In any form that pyproj reads, or `None`.
    crs: Any
    #: For each of the grid's axes, the source's name for it and its coordinates along it, which may fall.
    dims: list[str]
    coordinates: list[np.ndarray]
    #: The source's own order of `dims`, and its labels.
    order: list[str]
    labels: dict[str, Any]

    @property
    def flips(self) -> dict[str, slice]:
        """They turn the source's direction into the grid's, and back."""
        return {dim: slice(None, None, -1) for dim, x in zip(self.dims, self.coordinates) if x[-1] < x[0]}


def frame_of(source: Any, dims: Sequence[str] | None, name: str) -> Frame:
    """`name` is the argument's."""
    if library(source) == "xarray":
        return _of_labelled(source, dims, name)
    if hasattr(source, "transform") and hasattr(source, "width"):
        return _of_raster(source, name)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"{name} must be a path, a rasterio dataset or an xarray object, got {type(source).__name__}"
        )
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{name} {path} does not exist")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on missing places or metadata, which are checked below
        if path.suffix.lower() in (".nc", ".nc4", ".zarr"):
            engine = "zarr" if path.is_dir() else None
            with optional("xarray", "io").open_dataset(path, engine=engine, decode_times=False) as dataset:
                return _of_labelled(dataset, dims, name)
        with optional("rasterio", "gis").open(path) as raster:
            return _of_raster(raster, name)


def _of_raster(raster: Any, name: str) -> Frame:
    dx, skew_x, left, skew_y, dy, top = raster.transform[:6]
    if skew_x or skew_y:
        raise ValueError(f"{name} is a rotated raster: warp it to north up first")
    if (dx, left, dy, top) == (1, 0, 1, 0):
        raise ValueError(f"{name} is not georeferenced: give the grid by its shape, spacing and origin")
    x, y = left + dx * (np.arange(raster.width) + 0.5), top + dy * (np.arange(raster.height) + 0.5)
    grid = Grid((raster.width, raster.height), (abs(dx), abs(dy)), (x.min(), y.min()))
    return Frame(
        grid, raster.crs.to_wkt() if raster.crs else None, ["x", "y"], [x, y], ["y", "x"], {"x": x, "y": y}
    )


def _of_labelled(source: Any, dims: Sequence[str] | None, name: str) -> Frame:
    dims = _spatial_dims(source, name) if dims is None else list(dims)
    if absent := [dim for dim in dims if dim not in source.coords or dim not in source.dims]:
        raise ValueError(
            f"{name} has no coordinates along {absent[0]!r}; its dimensions are {tuple(source.dims)}"
        )
    coordinates = [source[dim].values for dim in dims]
    spacing = [_spacing(x, f"{dim!r} of {name}") for dim, x in zip(dims, coordinates)]
    grid = Grid(list(map(len, coordinates)), spacing, [float(x.min()) for x in coordinates])
    arrays = list(source.data_vars.values()) if hasattr(source, "data_vars") else [source]
    own_order = next((array.dims for array in arrays if set(dims) <= set(array.dims)), source.dims)
    labels, crs = {dim: source[dim].variable.copy() for dim in dims}, None
    for key in (*source.coords, *getattr(source, "data_vars", ())):
        if wkt := source[key].attrs.get("crs_wkt") or source[key].attrs.get("spatial_ref"):
            labels[key], crs = source[key].variable.compute(), wkt
    return Frame(grid, crs, dims, coordinates, [dim for dim in own_order if dim in dims], labels)


def _spatial_dims(source: Any, name: str) -> list[str]:
    def is_along(dim: str, axis: str) -> bool:
        return str(dim).lower() in _NAMES[axis] or source[dim].attrs.get("axis") == axis

    found = [[dim for dim in source.dims if is_along(dim, axis)] for axis in _NAMES]
    if not found[0] or max(map(len, found)) > 1:
        raise ValueError(
            f"which of the dimensions {tuple(source.dims)} of {name} are the grid's? Give dims, x first"
        )
    return [dim for each in found for dim in each]


def _spacing(coordinates: np.ndarray, label: str) -> float:
    if coordinates.dtype.kind not in "iuf":
        raise ValueError(f"the coordinates along {label} must be numbers, got {coordinates.dtype}")
    if len(coordinates) == 1:
        return 1.0
    x = coordinates.astype(float)
    step = (x[-1] - x[0]) / (len(x) - 1)
    round_off = np.finfo(coordinates.dtype).eps * abs(x).max() if coordinates.dtype.kind == "f" else 0
    if not (step and abs(x - np.linspace(x[0], x[-1], len(x))).max() <= _REGULAR * abs(step) + round_off):
        raise ValueError(
            f"the coordinates along {label} are not evenly spaced: interpolate it onto a regular grid"
        )
    return float(abs(step))
