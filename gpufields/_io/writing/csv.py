"""A table with a row for each point: its coordinates, and then a column for each field."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from .content import Content

#: The most that a number takes in the file.
BYTES_A_NUMBER = 25
#: Where a spreadsheet would see a formula start, with any separator. An apostrophe there keeps it text.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@])")


def check(content: Content) -> None:
    needed = math.prod(content.shape) * content.dtype.itemsize
    HOST.memory.require(
        needed, "a .csv, whose rows hold all the fields,", "lower the count, or write .nc or .zarr"
    )


def write(path: Path, content: Content) -> None:
    """Each number has the fewest digits that give it back exactly."""
    fields, names = np.empty(content.shape, content.dtype), content.columns or content.grid.coordinate_names
    if taken := set(names) & set(layers := content.layers()):
        raise ValueError(f"name {min(taken)!r} is that of a coordinate: give another name")
    for index, values in content.slabs():
        fields[index] = values
    columns = fields.reshape(len(layers), content.grid.size)
    points = content.grid.points().reshape(content.grid.size, -1)
    header = [_FORMULA_START.sub("'", name) for name in (*names, *layers)]
    # Without a byte-order mark, Excel reads a file in the local code page.
    with path.open("w", encoding="utf-8" if "".join(header).isascii() else "utf-8-sig", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(header)
        for rows in slabs(len(points), len(names) + len(layers)):
            texts = np.hstack([points[rows].astype(str), columns[:, rows].T.astype(str)])
            file.writelines(",".join(row) + "\n" for row in np.where(texts == "nan", "", texts).tolist())
