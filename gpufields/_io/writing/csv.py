"""A table with a row for each point: its coordinates, and then a column for each field."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from .content import Content

MAX_BYTES_PER_NUMBER = 25
#: Where a spreadsheet would see a formula start, with any separator. An apostrophe there keeps it text.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@])")


def check(content: Content) -> None:
    needed = math.prod(content.shape) * content.dtype.itemsize
    HOST.memory.require(
        needed, "a .csv, whose rows hold all the fields,", "lower the count, or write .nc or .zarr"
    )


def write(path: Path, content: Content) -> None:
    """Each number has the fewest digits that give it back exactly."""
    fields, domain = np.empty(content.shape, content.dtype), content.domain
    names = content.coordinate_names or domain.coordinate_names
    if taken := set(names) & set(layers := content.layers()):
        raise ValueError(f"name {min(taken)!r} is that of a coordinate: give another name")
    for index, values in content.pieces():
        fields[index] = values
    columns, points = fields.reshape(len(layers), domain.size), np.reshape(domain.points(), (domain.size, -1))
    header = [_FORMULA_START.sub("'", name) for name in (*names, *layers)]
    # Without a byte-order mark, Excel reads a file in the local code page.
    with path.open("w", encoding="utf-8" if "".join(header).isascii() else "utf-8-sig", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(header)
        for rows in slabs(len(points), len(names) + len(layers)):
            distinct, inverse = np.unique(points[rows], return_inverse=True)  # a grid repeats its coordinates
            texts = np.hstack([_texts(distinct)[inverse], _texts(columns[:, rows].T)])
            file.write((",".join(["%s"] * len(header)) + "\n") * len(texts) % tuple(texts.flat))


def _texts(values: np.ndarray) -> np.ndarray:
    """An array of Python strings, empty for NaN. `repr` is faster than NumPy, but knows only float64."""
    texts = values.astype(str) if values.dtype == np.float32 else np.frompyfunc(repr, 1, 1)(values)
    return np.where(np.isnan(values), "", texts.astype(object))
