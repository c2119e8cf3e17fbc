"""A table with a row for each point: its coordinates, and then a column for each field."""

import csv
import math
from pathlib import Path

import numpy as np

from .._arrays.host import HOST
from .._arrays.rows import slabs
from .._geometry.irregular import coordinate_names
from .content import Content

#: The most that a number takes in the file.
BYTES_A_NUMBER = 25


def check(content: Content) -> None:
    needed = math.prod(content.shape) * content.dtype.itemsize
    HOST.memory.require(
        needed, "a .csv, whose rows hold all the fields,", "lower the count, or write .nc or .zarr"
    )


def write(path: Path, content: Content) -> None:
    """Each number has the fewest digits that give it back exactly."""
    fields, names = np.empty(content.shape, content.dtype), content.columns or coordinate_names(content.grid)
    if taken := set(names) & set(layers := content.layers()):
        raise ValueError(f"name {min(taken)!r} is that of a coordinate: give another name")
    for index, values in content.slabs():
        fields[index] = values
    columns = fields.reshape(len(layers), content.grid.size)
    points = content.grid.points().reshape(content.grid.size, -1)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow([*names, *layers])
        for rows in slabs(len(points), len(names) + len(layers)):
            texts = np.hstack([points[rows].astype(str), columns[:, rows].T.astype(str)])
            file.writelines(",".join(row) + "\n" for row in np.where(texts == "nan", "", texts).tolist())
