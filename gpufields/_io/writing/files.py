"""Writes output files in the format that their suffix names, replacing either all of them or none.

Each file is first written as a draft, in a temporary folder beside its destination. The drafts are renamed
into place only when all are complete, so an error or Ctrl-C leaves the existing files unchanged. An existing
file with "foreign" contents, which gpufields is not known to have written, is replaced only on request.
"""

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

from ..._support.arguments.types import PathLike
from ..._support.machine.extras import optional
from ..._support.machine.memory import format_bytes
from ..._support.machine.signals import ignore_interruptions, postponed
from . import csv, geotiff, png, stores, vtk
from .content import Content

#: The suffixes of GDAL's companion files, for statistics or a CRS, overviews and masks. They are replaced
#: together with the main file, since GDAL would apply stale ones to the new file.
_SIDECAR_SUFFIXES = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
#: The permissions of the temporary folder. It is private except on Windows, where files would inherit that
#: restriction and keep it after being moved.
_FOLDER_MODE = 0o777 if os.name == "nt" else 0o700


class _Format(NamedTuple):
    """The functions and dependencies of one file format."""

    write: Callable[[Path, Content], Any]
    #: Raises unless the format can hold the content.
    check: Callable[[Content], None] = lambda _: None
    #: Lists what an existing file holds that gpufields is not known to have written.
    foreign_contents: Callable[[Path], list[str]] = lambda path: [
        f"a {path.suffix} file cannot record what wrote it"
    ]
    #: The optional packages that the format needs.
    packages: Sequence[str] = ()
    #: The pip extra that installs `packages`.
    extra: str = "io"


def _write_npy(path: Path, content: Content) -> None:
    """Write a NumPy file piece by piece, since `np.save` would need the whole array in memory."""
    with path.open("wb") as file:
        header = {"descr": content.dtype.str, "fortran_order": False, "shape": content.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _, values in content.pieces():
            file.write(np.ascontiguousarray(values).data)


_FORMATS = {
    ".npy": _Format(_write_npy),
    ".csv": _Format(csv.write, csv.check),
    ".png": _Format(png.write, png.check, png.foreign_contents),
    ".vti": _Format(vtk.write, vtk.check, vtk.foreign_contents),
    ".nc": _Format(
        stores.write_netcdf, foreign_contents=stores.foreign_contents, packages=("xarray", "h5netcdf", "h5py")
    ),
    ".zarr": _Format(
        stores.write_zarr, foreign_contents=stores.foreign_contents, packages=("xarray", "zarr")
    ),
    ".tif": _Format(geotiff.write, geotiff.check, geotiff.foreign_contents, ("rasterio",), "gis"),
}
_FORMATS[".tiff"] = _FORMATS[".tif"]


class Destination:
    """An output path, checked on construction so that an unusable path fails before any field is drawn.

    `text` is the path as given, and `name` is its flag or argument, for error messages. `overwrite` allows
    replacing a file with foreign contents. `in_use` maps flags or arguments to the paths of the inputs and of
    other outputs, which are never replaced.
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
        self.check_distinct_from(in_use)
        for package in self.format.packages:
            optional(package, self.format.extra)
        self.check_replaceable()
        if os.name == "nt" and path.exists():
            self.move(path, path)  # a test: on Windows this fails if another program has the file open

    def check_distinct_from(self, others: Mapping[str, PathLike | None]) -> None:
        """Raise if the path equals, contains or lies inside one of `others`, allowing for links and case."""

        def is_within(inner: Path, outer: Path) -> bool:
            return inner == outer or (
                outer.exists() and any(x.exists() and x.samefile(outer) for x in (inner, *inner.parents))
            )

        for name, other in {k: Path(x).expanduser().resolve() for k, x in others.items() if x}.items():
            if is_within(self.path, other) or is_within(other, self.path):
                raise ValueError(f"{self.name} is the same file as {name}: choose another name")

    def check_replaceable(self) -> None:
        """Raise unless the path is unused or empty, was written by gpufields, or may be overwritten."""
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
                foreign_contents = self.format.foreign_contents(path)
        except Exception:  # each library raises its own exception types
            foreign_contents = ["contents that it cannot read"]
        if foreign_contents:
            raise ValueError(
                f"{self.name} {path} may hold what gpufields did not write "
                f"({', '.join(sorted(foreign_contents)[:5])}): choose another name, or pass overwrite=True"
            )

    def check_can_hold(self, content: Content) -> None:
        """Raise unless the format supports the content and the disk has room. No values are read."""
        self.format.check(content)
        size = {".csv": csv.MAX_BYTES_PER_NUMBER, ".png": 0}.get(self.suffix, content.dtype.itemsize)
        needed, free = math.prod(content.shape) * size, shutil.disk_usage(self.path.parent).free
        if needed > free:
            remedy = "lower --count" if content.sample_axis else "write it elsewhere"
            raise OSError(
                f"the output needs {format_bytes(needed)}, but the disk has {format_bytes(free)}: {remedy}"
            )

    def move(self, source: Path, target: Path) -> None:
        """Rename `source` to `target`, and report a failure as one of replacing this destination."""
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
        destination.check_can_hold(content)
    with atomic_replacement(list(files)) as drafts:
        return [_write_one(draft, each.format, files[each]) for each, draft in zip(files, drafts)]


def _write_one(path: Path, format: _Format, content: Content) -> Any:
    """Write one draft, and return what the format's writer returns."""
    if not format.packages:
        return format.write(path, content)
    # Ctrl-C inside HDF5, GDAL or Zarr would leave them in a broken state. So it is postponed, except while
    # `content.read` computes a piece, which is the slow part.
    with postponed() as postponement:
        return format.write(path, replace(content, read=postponement.suspended()(content.read)))


@contextlib.contextmanager
def atomic_replacement(destinations: Sequence[Destination]) -> Iterator[list[Path]]:
    """Yield a draft path for each destination, and rename the drafts into place if the block succeeds.

    If the block or a renaming fails, earlier renamings are undone and the drafts are deleted.
    """
    drafts = [x.path.parent / f".gpufields-{secrets.token_hex(6)}" / f"new{x.suffix}" for x in destinations]
    moved: list[tuple[Path, Path]] = []
    try:
        for draft in drafts:
            draft.parent.mkdir(_FOLDER_MODE)
        yield drafts
        for destination in destinations:
            destination.check_replaceable()  # check again: a file may have appeared during a long run
        ignore_interruptions()
        for k, (destination, draft) in enumerate(zip(destinations, drafts)):
            # If the file system ignores case, a clash of two new names shows only once the first exists.
            destination.check_distinct_from({other.name: other.path for other in destinations[:k]})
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
    """Yield the (source, target) renamings that set the old files aside and put the draft in their place."""
    old = draft.with_name("old")
    for ending in _SIDECAR_SUFFIXES if draft.suffix in (".tif", ".tiff", ".nc") else ():
        yield Path(f"{path}{ending}"), Path(f"{old}{ending}")
        yield Path(f"{draft}{ending}"), Path(f"{path}{ending}")
    if path.is_file() and draft.is_file():
        shutil.copymode(path, draft)
    # The last renaming is never undone, so it can overwrite a file directly. A folder must be moved first.
    if not (is_last and draft.is_file()):
        yield path, old
    yield draft, path
