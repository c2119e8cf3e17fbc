"""Finds the grid and coordinate reference system (CRS) of a raster, NetCDF file, Zarr store or xarray object.

A `Grid` has x first and increasing coordinates, whereas files often have x last and y decreasing. A
`Georeference` records both, so that values can be converted either way. Throughout, `name` is the Python
argument or command-line flag (starting with "-") that gave the source, for error messages.
"""

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._domains.grid import Grid, even_step
from ..._domains.labels import Axis, named_dims
from ..._support.arguments.types import PathLike
from ..._support.arrays import library
from ..._support.machine.extras import optional

#: The suffixes of the files that xarray opens. All other files are opened by rasterio.
XARRAY_SUFFIXES = (".nc", ".nc4", ".zarr")


class Georeference(NamedTuple):
    """The grid of a source (a file or an xarray object), and how the source labels and orders its axes."""

    grid: Grid
    #: The CRS in any form that pyproj reads, or the attributes of a CF grid mapping, or `None`.
    crs: Any
    #: The source's name, coordinates and attributes for each grid axis, x first. Coordinates may decrease.
    axes: list[Axis]
    #: The names of the grid axes, in the order in which the source stores them.
    order: list[str]
    #: `{name: variable}` for the source's CF grid mapping, the variable that holds the CRS; or empty.
    mapping: dict[str, Any]

    @property
    def dims(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def flips(self) -> dict[str, slice]:
        """Indexers for `isel` that reverse each axis whose coordinates decrease in the source."""
        return {dim: slice(None, None, -1) for dim, x, _ in self.axes if x[-1] < x[0]}

    def on_grid(self, labelled: Any) -> Any:
        """Transpose and flip one of the source's arrays into the layout of `grid`."""
        return labelled.isel(self.flips).transpose(..., *self.dims)


def georeference_of(source: object, dims: Sequence[str] | None, name: str) -> Georeference:
    """The georeference of a path, a rasterio dataset or an xarray object. `dims` names the grid's axes."""
    if library(source) == "xarray":
        return _xarray_georeference(source, dims, name)
    if hasattr(source, "transform") and hasattr(source, "width"):
        return _rasterio_georeference(source, name)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"{name} must be a path, a rasterio dataset or an xarray object, got {type(source).__name__}"
        )
    with opened(Path(source).expanduser(), name) as file:
        return georeference_of(file, dims, name)


def path_of(source: Any) -> PathLike | None:
    """The path of the file behind a source of `georeference_of`, or `None` if it is unknown."""
    if isinstance(source, str | os.PathLike):
        return source
    return source.encoding.get("source") if library(source) == "xarray" else getattr(source, "name", None)


@contextlib.contextmanager
def opened(path: Path, name: str) -> Iterator[Any]:
    """Open a NetCDF file or Zarr store with xarray, or any other file with rasterio."""
    if not path.exists():
        raise FileNotFoundError(f"{name} {path} does not exist")
    with warnings.catch_warnings(action="ignore"):  # missing coordinates are reported later, as errors
        try:
            if path.suffix.lower() in XARRAY_SUFFIXES:
                engine = "zarr" if path.is_dir() else None
                file = optional("xarray", "io").open_dataset(path, engine=engine, decode_times=False)
            else:
                file = optional("rasterio", "gis").open(path)
        except (OSError, ValueError):
            remedy = "; if it is a table, give --columns" if name == "--data" else ""
            raise ValueError(f"{path} cannot be read as a raster{remedy}") from None
        with file:
            yield file


def _rasterio_georeference(raster: Any, name: str) -> Georeference:
    """The georeference of a rasterio dataset. The grid points are the centres of its pixels."""
    dx, skew_x, left, skew_y, dy, top = raster.transform[:6]
    if skew_x or skew_y:
        raise ValueError(f"{name} is a rotated raster: warp it to north up first")
    if (dx, left, dy, top) == (1, 0, 1, 0):
        raise ValueError(
            f"{name} is not georeferenced: save its values as .npy, and give the grid by its shape, spacing "
            "and origin"
        )
    x, y = left + dx * (np.arange(raster.width) + 0.5), top + dy * (np.arange(raster.height) + 0.5)
    grid = Grid((raster.width, raster.height), (abs(dx), abs(dy)), (x.min(), y.min()))
    crs = raster.crs.to_wkt() if raster.crs else None
    return Georeference(grid, crs, [Axis("x", x, {}), Axis("y", y, {})], ["y", "x"], {})


def _xarray_georeference(source: Any, dims: Sequence[str] | None, name: str) -> Georeference:
    dims = _spatial_dims(source, name) if dims is None else list(dims)
    if not dims or len(set(dims)) < len(dims):
        raise ValueError(f"dims must name each of the grid's axes once, x first; got {dims}")
    if absent := [dim for dim in dims if dim not in source.coords or dim not in source.dims]:
        raise ValueError(
            f"{name} has no coordinates along {absent[0]!r}; its dimensions are {tuple(source.dims)}"
        )
    axes = [Axis(dim, source[dim].values, dict(source[dim].attrs)) for dim in dims]
    spacing = [_spacing(axis, name, dims) for axis in axes]
    grid = Grid([len(x) for _, x, _ in axes], spacing, [float(x.min()) for _, x, _ in axes])
    arrays = list(source.data_vars.values()) if hasattr(source, "data_vars") else [source]
    array = next((each for each in arrays if set(dims) <= set(each.dims)), source)
    mapping, crs = {}, None
    if key := _grid_mapping(source, array):
        mapping[key], attributes = source[key].variable.compute(), source[key].attrs
        crs = attributes.get("crs_wkt") or attributes.get("spatial_ref") or dict(attributes)
    return Georeference(grid, crs, axes, [dim for dim in array.dims if dim in dims], mapping)


def _grid_mapping(source: Any, array: Any) -> str | None:
    """The name of the variable that holds the CRS: the one that `array` refers to, or else the last found."""
    keys = [
        key
        for key in (*source.coords, *getattr(source, "data_vars", ()))
        if source[key].attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    ]
    named = str((array.encoding | array.attrs).get("grid_mapping"))
    return named if named in keys else next(reversed(keys), None)


def _spatial_dims(source: Any, name: str) -> list[Any]:
    """The source's x, y and z dimensions, as far as it has them, recognised by name or `axis` attribute."""
    found = named_dims(source)
    if not found[0] or max(map(len, found)) > 1:
        raise ValueError(
            f"which of the dimensions {tuple(source.dims)} of {name} are the grid's? Give dims=, x first"
        )
    # The command line drops a z axis of length 1, as in a map of the sea surface. Python keeps that axis.
    vertical = [dim for dim in found[2] if source.sizes[dim] > 1 or not name.startswith("-")]
    return found[0] + found[1] + vertical


def _spacing(axis: Axis, name: str, dims: list[str]) -> float:
    """The absolute step of evenly spaced coordinates. `axis` is one of the grid's `dims`."""
    coordinates, label = axis.coordinates, f"the coordinates along {axis.name!r} of {name}"
    others = [dim for dim in dims if dim != axis.name]
    remedy = f", or leave it out with dims={others}" if others else ""
    if coordinates.dtype.kind not in "iuf":
        raise ValueError(f"{label} must be numbers, got {coordinates.dtype}: convert them{remedy}")
    if (step := even_step(coordinates)) is None:
        raise ValueError(f"{label} are not evenly spaced: interpolate it onto a regular grid{remedy}")
    return abs(step)
