"""Where output goes: what may be replaced, and how, so that no run loses what was there."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._geometry.labels import DEGREES, POINT
from .._machine.extras import optional
from .crs import GRID_MAPPING

#: The optional packages that each format needs, and the extra that brings them.
_NEEDS = {
    ".npy": ((), ""),
    ".csv": ((), ""),
    ".png": ((), ""),
    ".vti": ((), ""),
    ".nc": (("xarray", "h5netcdf", "h5py"), "io"),
    ".zarr": (("xarray", "zarr"), "io"),
    ".tif": (("rasterio",), "gis"),
    ".tiff": (("rasterio",), "gis"),
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_ZARR_METADATA = {*_ZARR_MARKERS, ".zattrs", ".zmetadata"}
_ZARR_CHUNK = re.compile(r"c|(c/)?\d+([./]\d+)*")


@dataclass(frozen=True)
class Destination:
    """An output path that has been checked."""

    path: Path
    #: Whether a NetCDF file or Zarr store may be replaced whatever it holds.
    overwrite: bool
    #: What the user calls it: a flag, or an argument.
    name: str

    @classmethod
    def checked(cls, text: str | os.PathLike[str], overwrite: bool, name: str) -> "Destination":
        """Fail before any work if the output cannot be written."""
        suffix, path = Path(text).suffix.lower(), Path(text).expanduser().resolve()
        if suffix not in _NEEDS:
            raise ValueError(f"{name} must end in {', '.join(_NEEDS)}; got {str(text)!r}")
        if not path.parent.is_dir():
            raise ValueError(f"{name} is in {path.parent}, which is not a directory: create it first")
        if path.suffix.lower() != suffix:
            raise ValueError(f"{name} {text} is a link to {path}, which is of another format")
        modules, extra = _NEEDS[suffix]
        for module in modules:
            optional(module, extra)
        destination = cls(path, overwrite, name)
        destination.check_replaceable()
        if os.name == "nt" and path.exists():
            try:
                path.rename(path)  # Windows refuses this while another program holds the file
            except OSError as error:
                raise destination.in_use(error) from None
        return destination

    @property
    def format(self) -> str:
        return self.path.suffix.lower()

    def in_use(self, error: OSError) -> OSError:
        return OSError(
            f"{self.name} {self.path} cannot be replaced ({error.strerror or error}), so no file was "
            "changed: close it in the programs that hold it open, such as QGIS, or choose another name"
        )

    def check_replaceable(self) -> None:
        path = self.path
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            return
        if self.format == ".zarr" and path.is_dir() and not any(path.iterdir()):
            return
        is_store = self.format == ".zarr" and any((path / name).exists() for name in _ZARR_MARKERS)
        if not (path.is_file() or is_store):
            raise ValueError(
                f"{self.name} {path} exists, and is neither a file nor a Zarr store: choose another name"
            )
        if self.overwrite or self.format not in (".nc", ".zarr"):  # the others hold one array by design
            return
        try:
            foreign = _foreign_in_zarr(path) if is_store else _foreign_in_netcdf(path)
        except (OSError, ValueError, KeyError, TypeError):
            foreign = ["contents that it cannot read"]
        if foreign:
            permission = "--overwrite" if self.name.startswith("-") else "overwrite=True"
            raise ValueError(
                f"{self.name} {path} holds what gpufields did not write ({', '.join(sorted(foreign)[:5])}): "
                f"choose another name, or pass {permission} to delete it all"
            )


def overlap(first: Path, second: Path) -> bool:
    """Whether they are one file, or one lies in the other, also by a link or in another letter case."""

    def is_within(inner: Path, outer: Path) -> bool:
        return inner == outer or (
            outer.exists() and any(x.exists() and x.samefile(outer) for x in (inner, *inner.parents))
        )

    return is_within(first, second) or is_within(second, first)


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
