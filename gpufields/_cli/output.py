"""Streaming fields to a file, which is replaced only once the new one is complete."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Shape, middle_plane, optional, to_numpy
from .._memory import format_bytes
from .._sampler import Sampler
from .._xarray import to_xarray
from . import png

_NEEDS = {".npy": (), ".png": (), ".nc": ("xarray", "h5netcdf", "h5py"), ".zarr": ("xarray", "zarr")}
_BAR = 30


@dataclass(frozen=True)
class Run:
    sampler: Sampler
    seed: int
    count: int | None
    start: int

    @property
    def shape(self) -> Shape:
        return (*(() if self.count is None else (self.count,)), *self.sampler.grid.shape)

    def pieces(self) -> Iterator[tuple[Any, np.ndarray]]:
        """Each batch on the host, with its index in the whole array. A terminal sees the progress."""
        if self.count is None:
            yield ..., to_numpy(self.sampler.sample(self.seed, start=self.start))
            return
        done, on_terminal = 0, sys.stderr.isatty()
        try:
            for batch in self.sampler.batches(self.seed, self.count, start=self.start):
                yield slice(done, done + len(batch)), to_numpy(batch)
                done += len(batch)
                if on_terminal:
                    bar = "#" * (_BAR * done // self.count)
                    print(
                        f"\r[{bar:<{_BAR}}] {done}/{self.count} fields", end="", file=sys.stderr, flush=True
                    )
        finally:
            if on_terminal and done:
                print(file=sys.stderr)

    def template(self) -> Any:
        """The labelled array, with no memory behind its values."""
        values = np.broadcast_to(np.zeros((), self.sampler.dtype), self.shape)
        return to_xarray(values, self.sampler, seed=self.seed, start=self.start)


def checked_path(text: str) -> Path:
    """Fail before any work if the output cannot be written."""
    suffix, path = Path(text).suffix.lower(), Path(text).expanduser().resolve()
    if suffix not in _NEEDS:
        raise ValueError(f"--output must end in {', '.join(_NEEDS)}; got {text!r}")
    if not path.parent.is_dir():
        raise ValueError(f"--output is in {path.parent}, which is not a directory: create it first")
    is_store = suffix == ".zarr" and any(
        (path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")
    )
    if path.exists() and not (path.is_file() or is_store or (suffix == ".zarr" and not any(path.iterdir()))):
        raise ValueError(
            f"--output {text} exists, and is neither a file nor a Zarr store: choose another name"
        )
    if path.suffix.lower() != suffix:
        raise ValueError(f"--output {text} is a link to {path}, which is of another format")
    for module in _NEEDS[suffix]:
        optional(module, "io")
    return path


def write(path: Path, run: Run) -> None:
    suffix = path.suffix.lower()
    needed, free = (
        np.prod(run.shape, dtype=float) * run.sampler.dtype.itemsize,
        shutil.disk_usage(path.parent).free,
    )
    if suffix != ".png" and needed > free:
        raise OSError(
            f"the output needs {format_bytes(needed)}, but the disk has {format_bytes(free)}: lower --count"
        )
    with tempfile.TemporaryDirectory(prefix=".gpufields-", dir=path.parent) as scratch:
        new, old = Path(scratch, f"new{suffix}"), Path(scratch, "old")
        {".npy": _npy, ".png": _png, ".nc": _netcdf, ".zarr": _zarr}[suffix](new, run)
        try:
            if new.is_dir() and path.exists():  # a directory cannot replace another in one step
                path.rename(old)
            elif path.exists():
                shutil.copymode(path, new)
            os.replace(new, path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)


def _npy(path: Path, run: Run) -> None:
    with path.open("wb") as file:
        header = {"descr": run.sampler.dtype.str, "fortran_order": False, "shape": run.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _, batch in run.pieces():
            file.write(np.ascontiguousarray(batch).data)


def _png(path: Path, run: Run) -> None:
    if run.count is not None and not 1 <= run.count <= png.MOST_FIELDS:
        raise ValueError(f"a .png shows 1 to {png.MOST_FIELDS} fields: lower --count, or write .npy")
    shape = run.sampler.grid.shape
    planes = [middle_plane(field).copy() for _, batch in run.pieces() for field in batch.reshape(-1, *shape)]
    path.write_bytes(png.picture(np.stack(planes)))


def _netcdf(path: Path, run: Run) -> None:
    template = run.template()
    template.coords.to_dataset().to_netcdf(path, engine="h5netcdf")
    with optional("h5netcdf", "io").File(path, "a") as file:
        _fill(file.create_variable(template.name, template.dims, template.dtype), template.attrs, run)


def _zarr(path: Path, run: Run) -> None:
    zarr, template = optional("zarr", "io"), run.template()
    # Format 2 has consolidated metadata in its specification, and every reader opens it.
    template.coords.to_dataset().to_zarr(path, zarr_format=2, consolidated=False)
    grid = run.sampler.grid
    chunks = [min(n, int(2 ** (24 / grid.ndim))) for n in grid.shape]
    chunks = chunks if run.count is None else [max(1, min(run.count, 2**20 // grid.size)), *chunks]
    group = zarr.open_group(path, mode="a")
    array = group.create_array(
        template.name, shape=run.shape, chunks=chunks, dtype=template.dtype, fill_value=None
    )
    _fill(array, template.attrs | {"_ARRAY_DIMENSIONS": list(template.dims)}, run)
    zarr.consolidate_metadata(path)


def _fill(variable: Any, attributes: dict[str, Any], run: Run) -> None:
    variable.attrs.update(attributes)
    for index, batch in run.pieces():
        variable[index] = batch
