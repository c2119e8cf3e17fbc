"""The writer of VTK image data (.vti), with one array of point data per field and variable.

The file is an XML header followed by raw bytes. VTK's own writer would need all the fields in memory at once.
"""

import itertools
import struct
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..._domains.grid import Grid
from .content import Content, foreign_by_source_attribute

#: The start of VTK's type name, as in Float32, for each NumPy dtype kind.
_VTK_TYPE_PREFIXES = {"f": "Float", "i": "Int", "u": "UInt"}
#: The 64-bit length in bytes that precedes each array's data.
_BYTE_COUNT = struct.Struct("=Q")


def check(content: Content) -> None:
    """Raise unless the content has at least one field, on a grid of at most three axes."""
    if content.on_grid(".vti")[0].ndim > 3 or 0 in content.leading_shape:
        raise ValueError("a .vti holds one field or more, of up to 3 axes: write .nc or .zarr")


def write(path: Path, content: Content) -> None:
    grid, content = content.on_grid(".vti")
    content, first = content.x_last(north_up=False), len(content.leading_shape)
    layer_bytes = grid.size * content.dtype.itemsize
    with path.open("wb") as file:
        file.write(_header(grid, content, layer_bytes) + b'<AppendedData encoding="raw">_')
        for index, values in content.pieces():
            starts_arrays = not any(side.start for side in index[first:])
            for layer in values.reshape(-1, *values.shape[first:]):
                file.write(_BYTE_COUNT.pack(layer_bytes) if starts_arrays else b"")
                file.write(np.ascontiguousarray(layer).data)
        file.write(b"</AppendedData></VTKFile>\n")


def foreign_contents(path: Path) -> list[str]:
    """Reasons not to replace an existing file: an empty list if gpufields wrote it.

    Parsing stops at the `source` attribute, a string that VTK stores as the decimal values of its bytes.
    """
    with path.open("rb") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag != "Array" or element.get("Name") == "source":
                break
    return foreign_by_source_attribute(
        element.tag == "Array" and bytes(map(int, str(element.text).split())).decode()
    )


def _header(grid: Grid, content: Content, layer_bytes: int) -> bytes:
    """The XML before the raw data: the grid, the attributes, and the name and offset of each array."""
    names, add = content.layer_names(), ElementTree.SubElement

    def padded_to_3d(values: tuple[object, ...], filler: object) -> str:
        return " ".join(map(str, (*values, filler, filler)[:3]))

    extent = padded_to_3d(tuple(f"0 {n - 1}" for n in grid.shape), "0 0")
    image = ElementTree.Element(
        "ImageData",
        WholeExtent=extent,
        Origin=padded_to_3d(grid.origin, 0),
        Spacing=padded_to_3d(grid.spacing, 1),
    )
    field_data = add(image, "FieldData")
    for name, value in (content.attributes | ({"crs": content.crs.to_wkt()} if content.crs else {})).items():
        text = add(field_data, "Array", type="String", Name=name, NumberOfTuples="1", format="ascii")
        text.text = " ".join(map(str, [*str(value).encode(), 0]))
    points = add(add(image, "Piece", Extent=extent), "PointData", Scalars=names[0])
    kind = f"{_VTK_TYPE_PREFIXES[content.dtype.kind]}{8 * content.dtype.itemsize}"
    for name, offset in zip(names, itertools.count(0, _BYTE_COUNT.size + layer_bytes)):
        add(points, "DataArray", type=kind, Name=name, format="appended", offset=str(offset))
    order = f"{sys.byteorder.title()}Endian"
    opening = f'<?xml version="1.0"?>\n<VTKFile type="ImageData" version="1.0" byte_order="{order}" '
    return f'{opening}header_type="UInt64">'.encode() + ElementTree.tostring(image)
