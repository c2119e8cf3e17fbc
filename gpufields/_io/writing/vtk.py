"""VTK image data, with an array of point data for each field. VTK's own writer needs them all in memory."""

import itertools
import struct
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..._domains.grid import Grid
from .content import Content, foreign_unless_ours

_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
#: Each array's bytes follow their count.
_COUNT = struct.Struct("=Q")


def check(content: Content) -> None:
    if content.on_grid(".vti")[0].ndim > 3 or 0 in content.leading:
        raise ValueError("a .vti holds one field or more, of up to 3 axes: write .nc or .zarr")


def write(path: Path, content: Content) -> None:
    grid, content = content.on_grid(".vti")
    content, first = content.x_last(north_up=False), len(content.leading)
    size = grid.size * content.dtype.itemsize
    with path.open("wb") as file:
        file.write(_header(grid, content, size) + b'<AppendedData encoding="raw">_')
        for index, values in content.pieces():
            starts_arrays = not any(side.start for side in index[first:])
            for layer in values.reshape(-1, *values.shape[first:]):
                file.write(_COUNT.pack(size) if starts_arrays else b"")
                file.write(np.ascontiguousarray(layer).data)
        file.write(b"</AppendedData></VTKFile>\n")


def foreign(path: Path) -> list[str]:
    """Read only as far as the field data, where a string is stored as the decimal values of its bytes."""
    with path.open("rb") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag != "Array" or element.get("Name") == "source":
                break
    return foreign_unless_ours(element.tag == "Array" and bytes(map(int, str(element.text).split())).decode())


def _header(grid: Grid, content: Content, size: int) -> bytes:
    names, add = content.layers(), ElementTree.SubElement

    def three(values: tuple[object, ...], filler: object) -> str:
        return " ".join(map(str, (*values, filler, filler)[:3]))

    extent = three(tuple(f"0 {n - 1}" for n in grid.shape), "0 0")
    image = ElementTree.Element(
        "ImageData", WholeExtent=extent, Origin=three(grid.origin, 0), Spacing=three(grid.spacing, 1)
    )
    about = add(image, "FieldData")
    for name, value in (content.attributes | ({"crs": content.crs.to_wkt()} if content.crs else {})).items():
        text = add(about, "Array", type="String", Name=name, NumberOfTuples="1", format="ascii")
        text.text = " ".join(map(str, [*str(value).encode(), 0]))
    points = add(add(image, "Piece", Extent=extent), "PointData", Scalars=names[0])
    kind = f"{_KINDS[content.dtype.kind]}{8 * content.dtype.itemsize}"
    for name, offset in zip(names, itertools.count(0, _COUNT.size + size)):
        add(points, "DataArray", type=kind, Name=name, format="appended", offset=str(offset))
    order = f"{sys.byteorder.title()}Endian"
    opening = f'<?xml version="1.0"?>\n<VTKFile type="ImageData" version="1.0" byte_order="{order}" '
    return f'{opening}header_type="UInt64">'.encode() + ElementTree.tostring(image)
