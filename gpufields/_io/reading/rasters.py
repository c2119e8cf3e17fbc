"""The grid of a raster or of a labelled array, and which way round that holds it."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._domains.grid import Grid
from ..._domains.labels import Axis, named_dims
from ..._support.arrays import library
from ..._support.machine.extras import optional

#: The coordinates may be this many cells from regular, beside their own round-off.
_REGULAR = 1e-3
LABELLED_SUFFIXES = (".nc", ".nc4", ".zarr")


class Georeference(NamedTuple):
    grid: Grid
    #: It is in any form that pyproj reads; or the attributes of a CF grid mapping; or `None`.
    crs: Any
    #: For each of the grid's axes, the source's name for it and its coordinates along it, which may fall.
    dims: list[str]
    coordinates: list[np.ndarray]
    #: The source's own order of `dims`, and its labels.
    order: list[str]
    labels: dict[str, Any]

    @property
    def axes(self) -> list[Axis]:
        """The axes as the source labels them, but rising."""
        return [
            Axis(dim, np.sort(x), dict(getattr(self.labels[dim], "attrs", {})))
            for dim, x in zip(self.dims, self.coordinates)
        ]

    @property
    def flips(self) -> dict[str, slice]:
        """They turn the source's direction into the grid's, and back."""
        return {dim: slice(None, None, -1) for dim, x in zip(self.dims, self.coordinates) if x[-1] < x[0]}


def frame_of(source: object, dims: Sequence[str] | None, name: str) -> Georeference:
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
        with opened(path) as file:
            return frame_of(file, dims, name)


def path_of(source: Any) -> str | os.PathLike[str] | None:
    """The file that a source for `frame_of` was opened from, if that is known."""
    if isinstance(source, str | os.PathLike):
        return source
    return source.encoding.get("source") if library(source) == "xarray" else getattr(source, "name", None)


def opened(path: Path) -> Any:
    """An xarray dataset or a rasterio one, which must be closed."""
    if path.suffix.lower() in LABELLED_SUFFIXES:
        engine = "zarr" if path.is_dir() else None
        return optional("xarray", "io").open_dataset(path, engine=engine, decode_times=False)
    return optional("rasterio", "gis").open(path)


def _of_raster(raster: Any, name: str) -> Georeference:
    dx, skew_x, left, skew_y, dy, top = raster.transform[:6]
    if skew_x or skew_y:
        raise ValueError(f"{name} is a rotated raster: warp it to north up first")
    if (dx, left, dy, top) == (1, 0, 1, 0):
        remedy = "give the grid by its shape, spacing and origin"
        raise ValueError(
            f"{name} is not georeferenced: {'save it as .npy' if name in ('--data', 'path') else remedy}"
        )
    x, y = left + dx * (np.arange(raster.width) + 0.5), top + dy * (np.arange(raster.height) + 0.5)
    grid = Grid((raster.width, raster.height), (abs(dx), abs(dy)), (x.min(), y.min()))
    return Georeference(
        grid, raster.crs.to_wkt() if raster.crs else None, ["x", "y"], [x, y], ["y", "x"], {"x": x, "y": y}
    )


def _of_labelled(source: Any, dims: Sequence[str] | None, name: str) -> Georeference:
    dims = _spatial_dims(source, name) if dims is None else list(dims)
    if not dims or len(set(dims)) < len(dims):
        raise ValueError(f"dims must name each of the grid's axes once, x first; got {dims}")
    if absent := [dim for dim in dims if dim not in source.coords or dim not in source.dims]:
        raise ValueError(
            f"{name} has no coordinates along {absent[0]!r}; its dimensions are {tuple(source.dims)}"
        )
    coordinates = [source[dim].values for dim in dims]
    spacing = []
    for dim, x in zip(dims, coordinates):
        others = [each for each in dims if each != dim]
        remedy = f", or leave it out with {_how_to_name(others, name)}" if others else ""
        spacing.append(_spacing(x, f"{dim!r} of {name}", remedy))
    grid = Grid(list(map(len, coordinates)), spacing, [float(x.min()) for x in coordinates])
    arrays = list(source.data_vars.values()) if hasattr(source, "data_vars") else [source]
    array = next((each for each in arrays if set(dims) <= set(each.dims)), source)
    labels, crs = {dim: source[dim].variable.copy() for dim in dims}, None
    if key := _grid_mapping(source, array):
        labels[key], about = source[key].variable.compute(), source[key].attrs
        crs = about.get("crs_wkt") or about.get("spatial_ref") or dict(about)
    return Georeference(grid, crs, dims, coordinates, [dim for dim in array.dims if dim in dims], labels)


def _grid_mapping(source: Any, array: Any) -> str | None:
    """The variable that holds the array's CRS: the one that it names, or else any."""
    keys = [
        key
        for key in (*source.coords, *getattr(source, "data_vars", ()))
        if source[key].attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    ]
    named = str((array.encoding | array.attrs).get("grid_mapping"))
    return named if named in keys else next(reversed(keys), None)


def _how_to_name(dims: Sequence[str], name: str) -> str:
    """`name` is that of the source's flag or argument."""
    return f"--dims {' '.join(dims)}" if name.startswith("-") else f"dims={list(dims)}"


def _spatial_dims(source: Any, name: str) -> list[Any]:
    found = named_dims(source)
    if not found[0] or max(map(len, found)) > 1:
        raise ValueError(
            f"which of the dimensions {tuple(source.dims)} of {name} are the grid's? Give "
            f"{'--dims' if name.startswith('-') else 'dims'}, x first"
        )
    # The command drops a single level, as in a map of the sea surface. Python keeps the array's shape.
    levels = [dim for dim in found[2] if source.sizes[dim] > 1 or not name.startswith("-")]
    return found[0] + found[1] + levels


def _spacing(coordinates: np.ndarray, label: str, remedy: str) -> float:
    if coordinates.dtype.kind not in "iuf":
        raise ValueError(
            f"the coordinates along {label} must be numbers, got {coordinates.dtype}: convert them{remedy}"
        )
    if len(coordinates) == 1:
        return 1.0
    x = coordinates.astype(float)
    step = (x[-1] - x[0]) / (len(x) - 1)
    round_off = np.finfo(coordinates.dtype).eps * abs(x).max() if coordinates.dtype.kind == "f" else 0
    if not (step and abs(x - np.linspace(x[0], x[-1], len(x))).max() <= _REGULAR * abs(step) + round_off):
        raise ValueError(
            f"the coordinates along {label} are not evenly spaced: interpolate it onto a regular grid{remedy}"
        )
    return float(abs(step))
