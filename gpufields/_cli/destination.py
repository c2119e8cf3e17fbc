"""Where output goes: what may be replaced, and how, so that no run loses what was there."""

import contextlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._machine.extras import optional
from .signals import ignore_interruptions

#: The optional packages that each format needs.
_NEEDS = {".npy": (), ".png": (), ".nc": ("xarray", "h5netcdf", "h5py"), ".zarr": ("xarray", "zarr")}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_ZARR_METADATA = {*_ZARR_MARKERS, ".zattrs", ".zmetadata"}
_ZARR_CHUNK = re.compile(r"c|(c/)?\d+([./]\d+)*")


@dataclass(frozen=True)
class Destination:
    """An output path that has been checked."""

    path: Path
    #: Whether a NetCDF file or Zarr store may be replaced whatever it holds.
    overwrite: bool

    @classmethod
    def checked(cls, text: str, overwrite: bool) -> "Destination":
        """Fail before any work if the output cannot be written."""
        suffix, path = Path(text).suffix.lower(), Path(text).expanduser().resolve()
        if suffix not in _NEEDS:
            raise ValueError(f"--output must end in {', '.join(_NEEDS)}; got {text!r}")
        if not path.parent.is_dir():
            raise ValueError(f"--output is in {path.parent}, which is not a directory: create it first")
        if path.suffix.lower() != suffix:
            raise ValueError(f"--output {text} is a link to {path}, which is of another format")
        for module in _NEEDS[suffix]:
            optional(module, "io")
        destination = cls(path, overwrite)
        destination._check_replaceable()
        return destination

    @property
    def format(self) -> str:
        return self.path.suffix.lower()

    @contextlib.contextmanager
    def draft(self) -> Iterator[Path]:
        """A path to write to. It takes the destination's place if the block succeeds, and else vanishes."""
        scratch = Path(tempfile.mkdtemp(prefix=".gpufields-", dir=self.path.parent))
        new, old = scratch / f"new{self.format}", scratch / "old"
        try:
            yield new
            self._check_replaceable()  # again, since a run can be long
            ignore_interruptions()
            if self.path.exists() and new.is_dir():  # a directory cannot replace another in one step
                self.path.rename(old)
            elif self.path.exists():
                shutil.copymode(self.path, new)
            os.replace(new, self.path)
        finally:
            ignore_interruptions()
            if old.exists() and not self.path.exists():
                old.rename(self.path)
            shutil.rmtree(scratch, ignore_errors=True)

    def _check_replaceable(self) -> None:
        path = self.path
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            return
        if self.format == ".zarr" and path.is_dir() and not any(path.iterdir()):
            return
        is_store = self.format == ".zarr" and any((path / name).exists() for name in _ZARR_MARKERS)
        if not (path.is_file() or is_store):
            raise ValueError(
                f"--output {path} exists, and is neither a file nor a Zarr store: choose another name"
            )
        if self.overwrite or self.format not in (".nc", ".zarr"):  # the others hold one array by design
            return
        try:
            foreign = _foreign_in_zarr(path) if is_store else _foreign_in_netcdf(path)
        except (OSError, ValueError, KeyError, TypeError):
            foreign = ["contents that it cannot read"]
        if foreign:
            raise ValueError(
                f"--output {path} holds what gpufields did not write ({', '.join(sorted(foreign)[:5])}): "
                "choose another name, or pass --overwrite to delete it all"
            )


def _is_ours(attributes: Any) -> bool:
    return str(attributes.get("source", "")).startswith("gpufields ")


def _foreign_in_netcdf(path: Path) -> list[str]:
    """The variables, groups and global attributes beside one array of ours and its coordinates."""
    with optional("h5netcdf", "io").File(path, "r", phony_dims="sort") as file:
        field = file.variables.get("field")
        ours = {"field", *field.dimensions} if field is not None and _is_ours(field.attrs) else set()
        return [name for name in file.variables if name not in ours] + [*file.groups, *file.attrs]


def _foreign_in_zarr(path: Path) -> list[str]:
    """As `_foreign_in_netcdf`. The files are read, since consolidated metadata may leave arrays out."""
    attributes, dimensions = _zarr_labels(path / "field")
    ours = {"field", *dimensions} if _is_ours(attributes) else set()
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
