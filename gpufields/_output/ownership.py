"""Whether an existing file holds anything that gpufields did not write, and so must not be replaced."""

import json
import re
from pathlib import Path
from typing import Any

from .._geometry.labels import DEGREES, POINT
from .._machine.extras import optional
from .crs import GRID_MAPPING

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_ZARR_METADATA = {*_ZARR_MARKERS, ".zattrs", ".zmetadata"}
_ZARR_CHUNK = re.compile(r"c|(c/)?\d+([./]\d+)*")


def is_zarr_store(path: Path) -> bool:
    return any((path / name).exists() for name in _ZARR_MARKERS)


def foreign_contents(path: Path) -> list[str]:
    """The names of whatever gpufields did not write into a NetCDF file or Zarr store."""
    try:
        return _foreign_in_zarr(path) if path.is_dir() else _foreign_in_netcdf(path)
    except (OSError, ValueError, KeyError, TypeError):
        return ["contents that it cannot read"]


def _own_names(arrays: dict[str, tuple[Any, Any]]) -> set[str]:
    """From each array's attributes and dimensions: ours and its coordinates, if there is just one."""
    ours = [
        name for name, (about, _) in arrays.items() if str(about.get("source", "")).startswith("gpufields ")
    ]
    if len(ours) > 1:  # xarray copies the attributes to what is derived from a field
        ours = [name for name in ours if name == "field"]
    if not ours:
        return set()
    attributes, dimensions = arrays[ours[0]]
    of_points = (
        set(str(attributes.get("coordinates")).split()) & {*"xyz", *DEGREES} if POINT in dimensions else ()
    )
    return {*ours, *dimensions, *of_points, *[GRID_MAPPING] * ("grid_mapping" in attributes)}


def _foreign_in_netcdf(path: Path) -> list[str]:
    """The variables, groups and global attributes beside one array of ours and its coordinates."""
    with optional("h5netcdf", "io").File(path, "r", phony_dims="sort") as file:
        ours = _own_names({name: (array.attrs, array.dimensions) for name, array in file.variables.items()})
        return [name for name in file.variables if name not in ours] + [*file.groups, *file.attrs]


def _foreign_in_zarr(path: Path) -> list[str]:
    """As `_foreign_in_netcdf`. The files are read, since consolidated metadata may leave arrays out."""
    ours = _own_names({entry.name: _zarr_labels(entry) for entry in path.iterdir()})
    foreign = [entry.name for entry in path.iterdir() if entry.name not in ours | _ZARR_METADATA]
    if not ours:
        return foreign or ["an array or group of its own"]
    for array in ours:
        names = (f.relative_to(path / array).as_posix() for f in (path / array).rglob("*") if f.is_file())
        strays = (name for name in names if name not in _ZARR_METADATA and not _ZARR_CHUNK.fullmatch(name))
        foreign += [f"{array}/{name}" for name in strays]
    return foreign + list(_zarr_labels(path)[0])


def _zarr_labels(node: Path) -> tuple[dict[str, Any], list[str]]:
    """The attributes and dimension names of an array or group, in Zarr format 2 or 3."""
    if (node / "zarr.json").is_file():
        metadata = json.loads((node / "zarr.json").read_bytes())
        return metadata.get("attributes", {}), metadata.get("dimension_names") or []
    attributes = json.loads((node / ".zattrs").read_bytes()) if (node / ".zattrs").is_file() else {}
    return attributes, attributes.get("_ARRAY_DIMENSIONS", [])
