"""The NetCDF and Zarr writers.

xarray writes the coordinates. The values are then added piece by piece, so they need not fit in memory.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._domains.columns import DEGREES
from ..._domains.grid import Grid
from ..._domains.labels import Axis
from ..._support import forcing
from ..._support.machine.extras import optional
from .content import VALUES_PER_PIECE, Content, foreign_by_source_attribute
from .crs import GRID_MAPPING, cf_coordinates

#: A folder is a Zarr store if it holds one of these files.
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
#: The names of all of Zarr's metadata files.
_ZARR_METADATA = (*ZARR_MARKERS, ".zattrs", ".zmetadata")
#: Matches the path of a chunk within an array's folder, in Zarr format 2 or 3.
_ZARR_CHUNK = re.compile(r"c|(c/)?\d+([./]\d+)*")


def _storage_layout(content: Content) -> tuple[Content, Any, list[str], dict[str, Any], list[int]]:
    """Work out how both formats store the content.

    Returns the content with its axes in stored order, an `xarray.Dataset` of the coordinates alone, and the
    array's dimension names, attributes and chunk shape.
    """
    domain, name, attributes = content.domain, content.name, dict(content.attributes)
    if isinstance(domain, Grid):
        dims = list(content.coordinate_names or domain.dims)
        source_axes = content.source_axes or [Axis(dim, x, {}) for dim, x in zip(dims, domain.axes)]
        coordinates = cf_coordinates(dims, content.crs, source_axes)
        content = content.x_last(north_up=True) if content.is_map else content  # as GDAL expects
    else:  # a globe's latitudes stay in their order
        dims, coordinates, content = list(domain.dims), domain.coords(), content.x_last(north_up=False)
    flips = {dims[k]: slice(None, None, -1) for k in content.flipped}
    leading_shape: list[Any] = [content.sample_axis] if content.sample_axis else []
    leading_shape += [("variable", list(content.variables), {})] if content.variables else []
    coordinates |= {axis[0]: tuple(axis) for axis in leading_shape}
    dims = [axis[0] for axis in leading_shape] + dims[:: -1 if content.is_x_last else 1]
    if "sample" in dims:
        attributes.pop("start", None)  # the sample coordinate records it, and stays right after slicing
    if crs := content.crs:
        coordinates[GRID_MAPPING] = (), np.int32(0), crs.to_cf() | {"spatial_ref": crs.to_wkt()}
        attributes["grid_mapping"] = GRID_MAPPING
    if others := [each for each in coordinates if each not in dims]:
        attributes["coordinates"] = " ".join(others)
    if name in (*coordinates, *dims):
        raise ValueError(f"name {name!r} is that of a coordinate: give another name, such as 'field'")
    # A slash would make a group, and Zarr makes a folder of the name.
    if "/" in name or "\\" in name or name.startswith(".") or not name.isprintable():
        raise ValueError(
            f"name {name!r} cannot be stored in NetCDF or Zarr: give one with no slash, and no dot at its "
            "start, such as 'zinc'"
        )
    dataset = optional("xarray", "io").Dataset(coordinates).isel(flips)
    for variable in dataset.variables.values():
        variable.encoding["_FillValue"] = None  # the CF conventions forbid missing values in coordinates
    piece = forcing.piece_size(VALUES_PER_PIECE)
    side = round(piece ** (1 / domain.ndim))
    chunks = [max(n, 1) for n in content.leading_shape] + [
        min(n, side) for n in content.shape[-domain.ndim :]
    ]
    if content.sample_axis:  # group small fields into chunks of up to 1/16 of a piece
        chunks[0] = max(1, min(chunks[0], piece // 16 // math.prod(content.shape[1:])))
    return content, dataset, dims, attributes, chunks


def write_netcdf(path: Path, content: Content) -> None:
    content, coordinates, dims, attributes, chunks = _storage_layout(content)
    # HDF5 is given a Python file, since its own file access would obscure an error such as a full disk.
    with path.open("w+b") as raw_file:
        raw_file.write(coordinates.to_netcdf(engine="h5netcdf"))
        with optional("h5netcdf", "io").File(raw_file, "r+") as file:
            variable = file.create_variable(content.name, dims, content.dtype)
            variable.attrs.update(attributes)
            for index, values in content.pieces(chunks):
                variable[index] = values


def write_zarr(path: Path, content: Content) -> None:
    # Zarr's threads go on writing after an error or an interruption. So it writes to memory, and this
    # thread alone touches the disk.
    zarr, (content, coordinates, dims, attributes, chunks) = optional("zarr", "io"), _storage_layout(content)
    staged: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(staged)
    attributes["_ARRAY_DIMENSIONS"] = dims
    if content.crs is not None:  # GDAL reads the CRS from this attribute
        attributes["_CRS"] = {"wkt": content.crs.to_wkt()}
    # Format 2 has consolidated metadata in its specification, and every reader opens it.
    coordinates.to_zarr(store, zarr_format=2, consolidated=False)
    array = zarr.open_group(store, mode="a").create_array(
        content.name,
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
    """Write the entries of an in-memory Zarr store as files in `folder`, and empty the store."""
    while staged:
        name, buffer = staged.popitem()
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(buffer.as_numpy_array())


def foreign_contents(path: Path) -> list[str]:
    """The names of everything in an existing file or store that gpufields did not write.

    gpufields writes one array and its coordinates. Any other variable, group, global attribute or file is
    listed.
    """
    # Consolidated metadata may leave arrays out.
    options = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "h5netcdf"}
    with optional("xarray", "io").open_datatree(path, decode_cf=False, **options) as tree:
        ours = [
            name
            for name, x in tree.variables.items()
            if not foreign_by_source_attribute(x.attrs.get("source"))
        ]
        if len(ours) > 1:  # xarray copies the attributes to what is derived from a field
            ours = [name for name in ours if name == "field"]
        if not ours:
            return [*tree.variables, *tree.children] or ["no array of gpufields"]
        array = tree.variables[ours[0]]
        ours += [*array.dims, array.attrs.get("grid_mapping")]
        if not set(array.dims[-1:]) & set(tree.variables):  # the coordinates of scattered points
            ours += set(array.attrs.get("coordinates", "").split()) & {*"xyz", *DEGREES}
        found = [name for name in tree.variables if name not in ours] + [*tree.children, *tree.attrs]
    files = (file for file in path.rglob("*") if file.is_symlink() or not file.is_dir())
    for name in (file.relative_to(path).as_posix() for file in files):
        folder, _, rest = name.partition("/")
        is_ours = name in _ZARR_METADATA or (
            folder in ours and (rest in _ZARR_METADATA or _ZARR_CHUNK.fullmatch(rest))
        )
        found += [] if is_ours or folder in found else [name]
    return found
