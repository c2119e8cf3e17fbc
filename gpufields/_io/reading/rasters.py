"""The grid of a raster or of a labelled array, and which way round that holds it."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._domains.grid import Grid
from ..._domains.labels import Axis, named_dims
from ..._support.arrays import library
from ..._support.machine.extras import optional

#: Coordinates count as evenly spaced within this many cells, in addition to their round-off.
_MAX_UNEVENNESS_IN_CELLS = 1e-3
LABELLED_SUFFIXES = (".nc", ".nc4", ".zarr")


class Georeference(NamedTuple):
    grid: Grid
    #: The system in any form that pyproj reads; or the attributes of a CF grid mapping; or `None`.
    crs: Any
    #: The source's labels for each of the grid's axes. Their coordinates may fall.
    axes: list[Axis]
    #: The names of those axes in the source's own order.
    order: list[str]
    #: The source's grid mapping variable by its name, if it has one.
    mapping: dict[str, Any]

    @property
    def dims(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def flips(self) -> dict[str, slice]:
        """The indexers that turn the source's directions into the grid's, and back."""
        return {dim: slice(None, None, -1) for dim, x, _ in self.axes if x[-1] < x[0]}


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
    with opened(Path(source).expanduser(), name) as file:
        return frame_of(file, dims, name)


def path_of(source: Any) -> str | os.PathLike[str] | None:
    """The file that a source for `frame_of` was opened from, if that is known."""
    if isinstance(source, str | os.PathLike):
        return source
    return source.encoding.get("source") if library(source) == "xarray" else getattr(source, "name", None)


@contextlib.contextmanager
def opened(path: Path, name: str) -> Iterator[Any]:
    """An xarray dataset or a rasterio one. `name` is the argument's."""
    if not path.exists():
        raise FileNotFoundError(f"{name} {path} does not exist")
    with warnings.catch_warnings(action="ignore"):  # about missing coordinates, which are checked
        try:
            if path.suffix.lower() in LABELLED_SUFFIXES:
                engine = "zarr" if path.is_dir() else None
                file = optional("xarray", "io").open_dataset(path, engine=engine, decode_times=False)
            else:
                file = optional("rasterio", "gis").open(path)
        except (OSError, ValueError):
            remedy = "; if it is a table, give --columns" if name == "--data" else ""
            raise ValueError(f"{path} cannot be read as a raster{remedy}") from None
        with file:
            yield file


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
    crs = raster.crs.to_wkt() if raster.crs else None
    return Georeference(grid, crs, [Axis("x", x, {}), Axis("y", y, {})], ["y", "x"], {})


def _of_labelled(source: Any, dims: Sequence[str] | None, name: str) -> Georeference:
    dims = _spatial_dims(source, name) if dims is None else list(dims)
    if not dims or len(set(dims)) < len(dims):
        raise ValueError(f"dims must name each of the grid's axes once, x first; got {dims}")
    if absent := [dim for dim in dims if dim not in source.coords or dim not in source.dims]:
        raise ValueError(
            f"{name} has no coordinates along {absent[0]!r}; its dimensions are {tuple(source.dims)}"
        )
    axes, spacing = [Axis(dim, source[dim].values, dict(source[dim].attrs)) for dim in dims], []
    for dim, x, _ in axes:
        others = [each for each in dims if each != dim]
        option = f"--dims {' '.join(others)}" if name.startswith("-") else f"dims={others}"
        spacing.append(
            _spacing(x, f"{dim!r} of {name}", f", or leave it out with {option}" if others else "")
        )
    grid = Grid([len(x) for _, x, _ in axes], spacing, [float(x.min()) for _, x, _ in axes])
    arrays = list(source.data_vars.values()) if hasattr(source, "data_vars") else [source]
    array = next((each for each in arrays if set(dims) <= set(each.dims)), source)
    mapping, crs = {}, None
    if key := _grid_mapping(source, array):
        mapping[key], about = source[key].variable.compute(), source[key].attrs
        crs = about.get("crs_wkt") or about.get("spatial_ref") or dict(about)
    return Georeference(grid, crs, axes, [dim for dim in array.dims if dim in dims], mapping)


def _grid_mapping(source: Any, array: Any) -> str | None:
    """The variable that holds the array's CRS: the one that it names, or else any."""
    keys = [
        key
        for key in (*source.coords, *getattr(source, "data_vars", ()))
        if source[key].attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    ]
    named = str((array.encoding | array.attrs).get("grid_mapping"))
    return named if named in keys else next(reversed(keys), None)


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
    unevenness = abs(x - np.linspace(x[0], x[-1], len(x))).max()
    if not (step and unevenness <= _MAX_UNEVENNESS_IN_CELLS * abs(step) + round_off):
        raise ValueError(
            f"the coordinates along {label} are not evenly spaced: interpolate it onto a regular grid{remedy}"
        )
    return float(abs(step))
