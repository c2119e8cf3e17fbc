"""Streaming fields to a file."""

import io
import math
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Shape, middle_plane, to_numpy
from .._machine.extras import optional
from .._machine.memory import format_bytes
from .._output import png
from .._output.xarray import to_xarray
from .._samplers.base import default_batch_size
from .._samplers.sampler import Sampler
from .destination import Destination
from .signals import postponed

#: Values in a chunk of a Zarr array: small fields share one, and large ones are cut up.
_LEAST_CHUNK, _MOST_CHUNK = 2**20, 2**24
_BAR_WIDTH = 30


@dataclass(frozen=True)
class Run:
    """The fields that the command was asked for."""

    sampler: Sampler
    seed: int
    count: int | None
    start: int

    @property
    def shape(self) -> Shape:
        return (*(() if self.count is None else (self.count,)), *self.sampler.grid.shape)

    def pieces(self, multiple: int = 1) -> Iterator[tuple[Any, np.ndarray]]:
        """Batches of a `multiple` of fields, each with its index in the whole. A terminal sees progress."""
        if self.count is None:
            yield ..., to_numpy(self.sampler.sample(self.seed, start=self.start))
            return
        done, on_terminal = 0, sys.stderr.isatty()
        size = multiple * max(1, default_batch_size(self.sampler) // multiple)
        try:
            for batch in self.sampler.batches(self.seed, self.count, size, start=self.start):
                yield slice(done, done + len(batch)), to_numpy(batch)
                done += len(batch)
                if on_terminal:
                    bar = ("#" * (_BAR_WIDTH * done // self.count)).ljust(_BAR_WIDTH)
                    print(f"\r[{bar}] {done}/{self.count} fields", end="", file=sys.stderr, flush=True)
        finally:
            if on_terminal and done:
                print(file=sys.stderr)

    def template(self) -> Any:
        """The labelled array, with no memory behind its values."""
        values = np.broadcast_to(np.zeros((), self.sampler.dtype), self.shape)
        return to_xarray(values, self.sampler, seed=self.seed, start=self.start)


def write(destination: Destination, run: Run) -> None:
    needed = math.prod(run.shape) * run.sampler.dtype.itemsize
    free = shutil.disk_usage(destination.path.parent).free
    if destination.format != ".png" and needed > free:
        raise OSError(
            f"the output needs {format_bytes(needed)}, but the disk has {format_bytes(free)}: lower --count"
        )
    writer = {".npy": _npy, ".png": _png, ".nc": _netcdf, ".zarr": _zarr}[destination.format]
    with destination.draft() as path:
        writer(path, run)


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
    with _Recorder(path) as recorder:
        with postponed():
            recorder.write(template.coords.to_dataset().to_netcdf(engine="h5netcdf"))
            recorder.raise_failure()
            file = optional("h5netcdf", "io").File(recorder, "r+")
        try:
            with postponed():
                variable = file.create_variable(template.name, template.dims, template.dtype)
                variable.attrs.update(template.attrs)
            for index, batch in run.pieces():
                with postponed():
                    variable[index] = batch
                recorder.raise_failure()
        finally:
            with postponed():
                file.close()


class _Recorder(io.FileIO):
    """A file that keeps its first failed write to itself: HDF5 would bury the cause, and crash at exit."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure from None

    def __exit__(self, *_: object) -> None:
        self.close()
        self.raise_failure()


def _zarr(path: Path, run: Run) -> None:
    # Zarr's threads go on writing after an error or an interruption. So it writes to memory, and this
    # thread alone touches the disk.
    zarr, template = optional("zarr", "io"), run.template()
    staged: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(staged)
    grid = run.sampler.grid
    fields_a_chunk = max(1, min(run.count or 1, _LEAST_CHUNK // grid.size))
    chunks = [min(n, int(_MOST_CHUNK ** (1 / grid.ndim))) for n in grid.shape]
    with postponed():
        # Format 2 has consolidated metadata in its specification, and every reader opens it.
        template.coords.to_dataset().to_zarr(store, zarr_format=2, consolidated=False)
        array = zarr.open_group(store, mode="a").create_array(
            template.name,
            shape=run.shape,
            chunks=chunks if run.count is None else [fields_a_chunk, *chunks],
            dtype=template.dtype,
            fill_value=None,
            attributes=template.attrs | {"_ARRAY_DIMENSIONS": list(template.dims)},
        )
        zarr.consolidate_metadata(store)
    _move_to_disk(staged, path)
    for index, batch in run.pieces(multiple=fields_a_chunk):
        with postponed():
            array[index] = batch
        _move_to_disk(staged, path)


def _move_to_disk(staged: dict[str, Any], folder: Path) -> None:
    while staged:
        name, buffer = staged.popitem()
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(buffer.as_numpy_array())
