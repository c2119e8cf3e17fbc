"""The CSV writer: one row per point, with its coordinates and then one column per field and variable."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from .content import Content

#: The longest text of a float64 with its comma, for estimating the size of a file.
MAX_BYTES_PER_NUMBER = 25
#: Matches where a spreadsheet would see the start of a formula in a column name, whichever separator it
#: assumes. An apostrophe inserted there makes the spreadsheet treat the name as text.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@])")


def check(content: Content) -> None:
    """Raise unless all the fields fit in memory at once, since each row needs a value from every field."""
    needed = math.prod(content.shape) * content.dtype.itemsize
    HOST.memory.require(
        needed, "a .csv, whose rows hold all the fields,", "lower the count, or write .nc or .zarr"
    )


def write(path: Path, content: Content) -> None:
    """Write the table, with the shortest text for each number that reads back exactly."""
    fields, domain = np.empty(content.shape, content.dtype), content.domain
    names = content.coordinate_names or domain.coordinate_names
    if clashes := set(names) & set(layer_names := content.layer_names()):
        raise ValueError(f"name {min(clashes)!r} is that of a coordinate: give another name")
    for index, values in content.pieces():
        fields[index] = values
    columns, points = (
        fields.reshape(len(layer_names), domain.size),
        np.reshape(domain.points(), (domain.size, -1)),
    )
    header = [_FORMULA_START.sub("'", name) for name in (*names, *layer_names)]
    # Without a byte-order mark, Excel reads a file in the local code page.
    with path.open("w", encoding="utf-8" if "".join(header).isascii() else "utf-8-sig", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(header)
        for rows in slabs(len(points), len(names) + len(layer_names)):
            distinct, inverse = np.unique(points[rows], return_inverse=True)  # a grid repeats its coordinates
            texts = np.hstack([_formatted(distinct)[inverse], _formatted(columns[:, rows].T)])
            file.write((",".join(["%s"] * len(header)) + "\n") * len(texts) % tuple(texts.flat))


def _formatted(values: np.ndarray) -> np.ndarray:
    """The values as an array of Python strings, with an empty string for NaN.

    `repr` is faster than NumPy's conversion, but would give float32 values too many digits.
    """
    texts = values.astype(str) if values.dtype == np.float32 else np.frompyfunc(repr, 1, 1)(values)
    return np.where(np.isnan(values), "", texts.astype(object))
