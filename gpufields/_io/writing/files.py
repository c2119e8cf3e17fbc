"""Writing files by suffix. Each is drafted beside its destination; then all take their places, or none."""

import contextlib
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._support.machine.extras import optional
from ..._support.machine.memory import format_bytes
from ..._support.machine.signals import ignore_interruptions, postponed
from . import csv, geotiff, png, stores, vtk
from .content import Content

PathLike = str | os.PathLike[str]
#: What GDAL keeps beside a file: statistics or a CRS, overviews, and masks. Old ones would spoil a new file.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
#: On Windows, files from a private folder would stay private wherever they are moved.
_FOLDER_MODE = 0o777 if os.name == "nt" else 0o700


class _Format(NamedTuple):
    write: Callable[[Path, Content], Any]
    #: Raises unless the format can hold the content.
    check: Callable[[Content], None] = lambda _: None
    #: Describes each thing in an existing file that gpufields is not known to have written.
    foreign: Callable[[Path], list[str]] = lambda path: [f"a {path.suffix} file cannot record what wrote it"]
    #: The optional packages that it needs, and the extra that brings them.
    packages: Sequence[str] = ()
    extra: str = "io"


def _write_npy(path: Path, content: Content) -> None:
    with path.open("wb") as file:
        header = {"descr": content.dtype.str, "fortran_order": False, "shape": content.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _, values in content.pieces():
            file.write(np.ascontiguousarray(values).data)


_FORMATS = {
    ".npy": _Format(_write_npy),
    ".csv": _Format(csv.write, csv.check),
    ".png": _Format(png.write, png.check, png.foreign),
    ".vti": _Format(vtk.write, vtk.check, vtk.foreign),
    ".nc": _Format(stores.write_netcdf, foreign=stores.foreign, packages=("xarray", "h5netcdf", "h5py")),
    ".zarr": _Format(stores.write_zarr, foreign=stores.foreign, packages=("xarray", "zarr")),
    ".tif": _Format(geotiff.write, geotiff.check, geotiff.foreign, ("rasterio",), "gis"),
}
_FORMATS[".tiff"] = _FORMATS[".tif"]


class Destination:
    """An output path. It is checked at once, so that a job that cannot write it fails before any work.

    `name` is the path's flag or argument. `overwrite` allows replacing a file that gpufields did not write.
    `in_use` has the job's inputs and other outputs, by flag or argument. None of those is ever replaced.
    """

    def __init__(self, text: PathLike, overwrite: bool, name: str, in_use: Mapping[str, Any]) -> None:
        self.suffix, self.overwrite, self.name = Path(text).suffix.lower(), overwrite, name
        self.path = path = Path(text).expanduser().resolve()
        if self.suffix not in _FORMATS:
            raise ValueError(f"{name} must end in {', '.join(_FORMATS)}; got {str(text)!r}")
        if not path.parent.is_dir():
            raise ValueError(f"{name} is in {path.parent}, which is not a directory: create it first")
        if path.suffix.lower() != self.suffix:
            raise ValueError(f"{name} {text} is a link to {path}, which is of another format")
        self.format = _FORMATS[self.suffix]
        self.check_apart(in_use)
        for package in self.format.packages:
            optional(package, self.format.extra)
        self.check_replaceable()
        if os.name == "nt" and path.exists():
            self.move(path, path)  # Windows refuses this while another program holds the file

    def check_apart(self, others: Mapping[str, PathLike | None]) -> None:
        """Raise if the path is, holds or lies in one of the others, also by a link or in another case."""

        def is_within(inner: Path, outer: Path) -> bool:
            return inner == outer or (
                outer.exists() and any(x.exists() and x.samefile(outer) for x in (inner, *inner.parents))
            )

        for name, other in {k: Path(x).expanduser().resolve() for k, x in others.items() if x}.items():
            if is_within(self.path, other) or is_within(other, self.path):
                raise ValueError(f"{self.name} is the same file as {name}: choose another name")

    def check_replaceable(self) -> None:
        path, is_store = self.path, self.suffix == ".zarr" and self.path.is_dir()
        if not path.exists() or (is_store and not any(path.iterdir())):
            return
        if not (path.is_file() or (is_store and any((path / x).exists() for x in stores.ZARR_MARKERS))):
            raise ValueError(
                f"{self.name} {path} exists, and is neither a file nor a Zarr store: choose another name"
            )
        if self.overwrite or (path.is_file() and not path.stat().st_size):
            return
        try:
            with postponed():  # an interruption would leave HDF5 or GDAL in a broken state
                foreign = self.format.foreign(path)
        except Exception:  # each library has its own kinds
            foreign = ["contents that it cannot read"]
        if foreign:
            permission = "--overwrite" if self.name.startswith("-") else "overwrite=True"
            raise ValueError(
                f"{self.name} {path} may hold what gpufields did not write "
                f"({', '.join(sorted(foreign)[:5])}): choose another name, or pass {permission}"
            )

    def check_holds(self, content: Content) -> None:
        """Raise unless the format and the disk can hold the content. None of it is read."""
        self.format.check(content)
        size = {".csv": csv.MAX_BYTES_PER_NUMBER, ".png": 0}.get(self.suffix, content.dtype.itemsize)
        needed, free = math.prod(content.shape) * size, shutil.disk_usage(self.path.parent).free
        if needed > free:
            remedy = "lower --count" if content.samples else "write it elsewhere"
            raise OSError(
                f"the output needs {format_bytes(needed)}, but the disk has {format_bytes(free)}: {remedy}"
            )

    def move(self, source: Path, target: Path) -> None:
        """One of the renamings that replace the file."""
        try:
            os.replace(source, target)
        except OSError as error:
            raise OSError(
                f"{self.name} {self.path} cannot be replaced ({error.strerror or error}), so no file was "
                "changed: close it in the programs that hold it open, such as QGIS, or choose another name"
            ) from None


def write(files: Mapping[Destination, Content]) -> list[Any]:
    """Write all the files, or none. Returns the colour range of each PNG, and `None` for the others."""
    for destination, content in files.items():
        destination.check_holds(content)
    with drafts_of(list(files)) as drafts:
        return [_write_one(draft, each.format, files[each]) for each, draft in zip(files, drafts)]


def _write_one(path: Path, format: _Format, content: Content) -> Any:
    if not format.packages:
        return format.write(path, content)
    # An interruption would leave those packages in a broken state. So Ctrl-C takes effect only while a piece
    # is drawn, which is the slow part.
    with postponed() as postponement:
        return format.write(path, replace(content, read=postponement.suspended()(content.read)))


@contextlib.contextmanager
def drafts_of(destinations: Sequence[Destination]) -> Iterator[list[Path]]:
    """A path to write to for each. The drafts take their places if the block succeeds, and else vanish."""
    drafts = [x.path.parent / f".gpufields-{secrets.token_hex(6)}" / f"new{x.suffix}" for x in destinations]
    moved: list[tuple[Path, Path]] = []
    try:
        for draft in drafts:
            draft.parent.mkdir(_FOLDER_MODE)
        yield drafts
        for destination in destinations:
            destination.check_replaceable()  # again, since a run can be long
        ignore_interruptions()
        for k, (destination, draft) in enumerate(zip(destinations, drafts)):
            # A disk that ignores letter case shows only now that two new names are one.
            destination.check_apart({other.name: other.path for other in destinations[:k]})
            for source, target in _moves(draft, destination.path, is_last=k == len(drafts) - 1):
                if source.exists():
                    destination.move(source, target)
                    moved.append((source, target))
        moved.clear()
    finally:
        ignore_interruptions()
        for source, target in reversed(moved):
            os.replace(target, source)  # if this fails too, the folders stay, with the old files in them
        for draft in drafts:
            shutil.rmtree(draft.parent, ignore_errors=True)


def _moves(draft: Path, path: Path, is_last: bool) -> Iterator[tuple[Path, Path]]:
    """The renamings that set an old file and its sidecars aside, and put the draft in its place."""
    old = draft.with_name("old")
    for ending in _SIDECARS if draft.suffix in (".tif", ".tiff", ".nc") else ():
        yield Path(f"{path}{ending}"), Path(f"{old}{ending}")
        yield Path(f"{draft}{ending}"), Path(f"{path}{ending}")
    if path.is_file() and draft.is_file():
        shutil.copymode(path, draft)
    # The last move is never undone, so a file can be replaced in one step. A folder cannot.
    if not (is_last and draft.is_file()):
        yield path, old
    yield draft, path
