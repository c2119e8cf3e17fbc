"""Writing files by their suffix: all of them, or none."""

import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.machine.memory import format_bytes
from ..._support.machine.signals import postponed
from . import csv, geotiff, png, stores, vtk
from .content import Content
from .destination import Destination
from .drafts import drafts_of
from .irregular import on_a_grid


def _write_npy(path: Path, content: Content) -> None:
    with path.open("wb") as file:
        header = {"descr": content.dtype.str, "fortran_order": False, "shape": content.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _, values in content.slabs():
            file.write(np.ascontiguousarray(values).data)


_WRITERS: dict[str, Callable[[Path, Content], Any]] = {
    ".npy": _write_npy,
    ".csv": csv.write,
    ".png": png.write,
    ".nc": stores.write_netcdf,
    ".zarr": stores.write_zarr,
    ".tif": geotiff.write,
    ".tiff": geotiff.write,
    ".vti": vtk.write,
}
_CHECKS = {
    ".csv": csv.check,
    ".png": png.check,
    ".tif": geotiff.check,
    ".tiff": geotiff.check,
    ".vti": vtk.check,
}
#: The formats that hold only regular grids.
_OF_GRIDS = (".png", ".tif", ".tiff", ".vti")
#: The formats whose libraries an interruption would leave in a broken state.
_UNINTERRUPTIBLE = (".nc", ".zarr", ".tif", ".tiff")


def _suited(destination: Destination, content: Content) -> Content:
    return on_a_grid(content, destination.format) if destination.format in _OF_GRIDS else content


def check(destination: Destination, content: Content) -> None:
    """Raise unless the format and the disk can hold it. Nothing is read."""
    if destination.format in _CHECKS:
        _CHECKS[destination.format](_suited(destination, content))
    needed = math.prod(content.shape) * (
        csv.BYTES_A_NUMBER if destination.format == ".csv" else content.dtype.itemsize
    )
    free = shutil.disk_usage(destination.path.parent).free
    if destination.format != ".png" and needed > free:
        remedy = "lower --count" if content.has_count else "write it elsewhere"
        raise OSError(
            f"the output needs {format_bytes(needed)}, but the disk has {format_bytes(free)}: {remedy}"
        )


def write(files: Sequence[tuple[Destination, Content]]) -> list[Any]:
    """No file takes its place until all are complete. It returns the colour range of each PNG, or `None`."""
    for destination, content in files:
        check(destination, content)
    with drafts_of([destination for destination, _ in files]) as drafts:
        results = [_write_one(draft, _suited(each, content)) for (each, content), draft in zip(files, drafts)]
        for destination, _ in files:
            destination.check_replaceable()  # again, since a run can be long
    return results


def _write_one(path: Path, content: Content) -> Any:
    writer = _WRITERS[path.suffix]
    if path.suffix not in _UNINTERRUPTIBLE:
        return writer(path, content)
    with postponed() as postponement:  # Ctrl-C takes effect while a piece is drawn, which is the slow part
        return writer(path, replace(content, read=postponement.suspended()(content.read)))
