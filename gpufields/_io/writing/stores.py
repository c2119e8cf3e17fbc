"""Labelled arrays in NetCDF and Zarr."""

import io
import math
from pathlib import Path
from typing import Any

from ..._domains.grid import Grid
from ..._support.arrays import Shape
from ..._support.arrays.labelled import Labelled
from ..._support.machine.extras import optional
from .content import PIECE, Content
from .crs import with_conventions, with_system

#: Small fields share a chunk of this many values.
_LEAST_CHUNK = 2**20


def _laid_out(content: Content) -> tuple[Content, Any, Shape]:
    """The content as stored, its template and its chunks. GDAL takes the last two axes for y and x."""
    ndim = content.grid.ndim
    dims = list(content.template().dims[-ndim:])
    if isinstance(content.grid, Grid):
        content = content.x_last(north_up=True) if content.is_map else content
        template = with_conventions(content.template(), dims, content.crs, content.sources)
    else:  # a globe's latitudes stay in their order
        content = content.x_last(north_up=False)
        template = with_system(content.template(), content.crs)
    template = template.rename({old: new for old, new in zip(dims, content.dim_names) if old != new})
    _check_name(template)
    if others := [name for name in template.coords if name not in template.dims]:
        template.attrs["coordinates"] = " ".join(others)
    chunks = [max(n, 1) for n in content.leading] + [
        min(n, round(PIECE ** (1 / ndim))) for n in content.shape[-ndim:]
    ]
    if content.has_count:
        chunks[0] = max(1, min(chunks[0], _LEAST_CHUNK // math.prod(content.shape[1:])))
    return content, template, tuple(chunks)


def _check_name(template: Labelled) -> None:
    """A slash would make a group, and Zarr makes a folder of the name."""
    name = template.name
    if name in (*template.coords, *template.dims):
        raise ValueError(f"name {name!r} is that of a coordinate: give another name, such as 'field'")
    if "/" in name or "\\" in name or name.startswith(".") or not name.isprintable():
        raise ValueError(
            f"name {name!r} cannot be stored in NetCDF or Zarr: give one with no slash, and no dot at its "
            "start, such as 'zinc'"
        )


def _coordinates(template: Labelled) -> Labelled:
    """A dataset of them alone. CF allows them no missing values."""
    dataset = template.coords.to_dataset().reset_coords()
    for variable in dataset.variables.values():
        variable.encoding["_FillValue"] = None
    return dataset


def write_netcdf(path: Path, content: Content) -> None:
    content, template, chunks = _laid_out(content)
    with _Recorder(path) as recorder:
        recorder.write(_coordinates(template).to_netcdf(engine="h5netcdf"))
        recorder.raise_failure()
        with optional("h5netcdf", "io").File(recorder, "r+") as file:
            variable = file.create_variable(template.name, template.dims, template.dtype)
            variable.attrs.update(template.attrs)
            for index, values in content.pieces(chunks):
                variable[index] = values
                recorder.raise_failure()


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


def write_zarr(path: Path, content: Content) -> None:
    # Zarr's threads go on writing after an error or an interruption. So it writes to memory, and this
    # thread alone touches the disk.
    zarr, (content, template, chunks) = optional("zarr", "io"), _laid_out(content)
    staged: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(staged)
    attributes = template.attrs | {"_ARRAY_DIMENSIONS": list(template.dims)}
    if content.crs is not None:  # where GDAL looks
        attributes["_CRS"] = {"wkt": content.crs.to_wkt()}
    # Format 2 has consolidated metadata in its specification, and every reader opens it.
    _coordinates(template).to_zarr(store, zarr_format=2, consolidated=False)
    array = zarr.open_group(store, mode="a").create_array(
        template.name,
        shape=content.shape,
        chunks=chunks,
        dtype=content.dtype,
        fill_value=None,
        attributes=attributes,
        config={"write_empty_chunks": True},
    )
    zarr.consolidate_metadata(store)
    _move_to_disk(staged, path)
    for index, values in content.pieces(chunks):
        array[index] = values
        _move_to_disk(staged, path)


def _move_to_disk(staged: dict[str, Any], folder: Path) -> None:
    while staged:
        name, buffer = staged.popitem()
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(buffer.as_numpy_array())
