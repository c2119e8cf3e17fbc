"""Whether an existing file holds anything that gpufields did not write, and so must not be replaced."""

import json
import re
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ..._domains.columns import DEGREES, POINT
from ..._support.machine.extras import optional
from .crs import GRID_MAPPING

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_ZARR_METADATA = {*_ZARR_MARKERS, ".zattrs", ".zmetadata"}
_ZARR_CHUNK = re.compile(r"c|(c/)?\d+([./]\d+)*")


def is_zarr_store(path: Path) -> bool:
    return any((path / name).exists() for name in _ZARR_MARKERS)


def foreign_contents(path: Path) -> list[str]:
    """A description of each thing in the file or Zarr store that gpufields is not known to have written."""
    suffix = path.suffix.lower()
    if suffix in (".npy", ".csv"):
        return [f"a {suffix} file cannot record what wrote it"]
    try:
        if suffix in (".nc", ".zarr"):
            return _foreign_in_zarr(path) if path.is_dir() else _foreign_in_netcdf(path)
        source = {".png": _source_of_png, ".vti": _source_of_vtk}.get(suffix, _source_of_geotiff)(path)
    except (OSError, ValueError, KeyError, TypeError, SyntaxError):  # Pillow and ElementTree raise the last
        return ["contents that it cannot read"]
    return [] if _is_ours(source) else ["its metadata do not name gpufields as its source"]


def _is_ours(source: object) -> bool:
    """Whether this value of the attribute `source` names gpufields."""
    return str(source).startswith("gpufields ")


def _source_of_geotiff(path: Path) -> object:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a missing georeference
        with optional("rasterio", "gis").open(path) as file:
            return file.tags().get("source")


def _source_of_png(path: Path) -> object:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as picture:
        return picture.info.get("Source")


def _source_of_vtk(path: Path) -> object:
    """Read only as far as the field data, where a string is stored as the decimal values of its bytes."""
    with path.open("rb") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag != "Array":
                break
            if element.get("Name") == "source":
                return bytes(map(int, str(element.text).split())).decode()
    return None


def _own_names(arrays: dict[str, tuple[Any, Any]]) -> set[str]:
    """From each array's attributes and dimensions: ours and its coordinates, if there is just one."""
    ours = [name for name, (about, _) in arrays.items() if _is_ours(about.get("source"))]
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
