"""Where the fields lie: a grid from the flags or a file, or the places of --points; plane or on a sphere."""

import re
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import Globe, Grid, Points
from .._domains.columns import axis_named
from .._io.reading.codes import Codes
from .._io.reading.images import Image
from .._io.reading.layout import NoSuchColumns
from .._io.reading.rasters import Georeference
from .._io.reading.table import column_names, read_table
from .._support.arguments import checks
from .arguments import single

#: Over its whole length, a raster may deviate from whole blocks by this many of the grid's cells.
_MAX_MISALIGNMENT = 0.01


def _x_first(names: Sequence[str]) -> list[str]:
    """Sort the names that tell their axis into the order x, y, z. The others stay in place."""
    named = iter(sorted(filter(axis_named, names), key=axis_named))
    return [next(named) if axis_named(name) else name for name in names]


def data_columns(args: Namespace) -> list[str]:
    """The coordinates that --columns names, x first."""
    return _x_first((args.columns or [])[: -1 if args.data else None])


def grid_of(args: Namespace, frame: Georeference | None, file: Any) -> Grid:
    """`frame` is that of --like or of the raster that gives the grid, and `file` is what --data holds."""
    if frame and (args.spacing or args.origin):
        source, remedy = (
            "--like" if args.like else "--data",
            "" if args.command == "fit" else ", or give --shape",
        )
        raise ValueError(f"{source} gives the spacing and the origin: leave those flags out{remedy}")
    if args.keep_names and not frame:
        raise ValueError("--keep-names needs --like")
    if args.cell:
        print(f"grid: {(grid := _covering(file, args))}", flush=True)
    elif frame:
        grid = frame.grid
    else:
        grid = Grid(args.shape or file.values.shape[1:], single(args.spacing or 1), single(args.origin or 0))
    if args.periodic is None:
        return grid
    names, chosen = list(zip(grid.dims, map(str, range(grid.ndim)))), set(map(str.lower, args.periodic))
    if unknown := chosen.difference(*names):
        raise ValueError(f"--periodic takes {', '.join(grid.dims)}, or numbers from 0; got {min(unknown)!r}")
    periodic = [bool(not chosen or chosen & set(each)) for each in names]
    return Grid(grid.shape, grid.spacing, grid.origin, periodic)


def _covering(file: Any, args: Namespace) -> Grid:
    """The grid of --cell. Its edges are at multiples of that for a table, or else at a raster's own."""
    ndim = file.values.ndim - 1 if args.is_raster else len(args.columns) - 1
    cell = np.array(checks.per_axis(single(args.cell), "--cell", ndim, partial(checks.real, above=0)))
    if not args.is_raster:
        first, last = (np.floor(end(file.values[:, :ndim], axis=0) / cell) for end in (np.min, np.max))
        if args.sphere and ndim == 2 and abs(file.values[:, 1]).max() <= 90:
            top = np.floor(90 / cell[1] - 0.5)  # the last row whose centre is not beyond the pole
            first[1], last[1] = np.clip([first[1], last[1]], -top - 1, top)
        return Grid([int(n) for n in last - first + 1], cell, (first + 0.5) * cell)
    if file.frame is None:
        raise ValueError("--cell needs data with coordinates: give --shape")
    own = file.frame.grid
    shape = np.maximum(np.rint(np.multiply(own.shape, own.spacing) / cell), 1)
    return Grid([int(n) for n in shape], cell, own.origin + (cell - own.spacing) / 2)


def points_of(args: Namespace) -> tuple[Points, list[str]]:
    """Those of --points, and the names of their coordinates if the table has told them."""
    path, names = Path(args.points).expanduser(), data_columns(args)

    def read(columns: list[str]) -> np.ndarray:
        # A row that was left out would shift all later values against the user's own list.
        codes = Codes(False, (), args.not_missing or ())
        try:
            return read_table(path, columns, args.decimal, args.encoding, codes, len(columns)).values
        except ValueError as error:
            raise type(error)(re.sub(", or leave such rows out.*?=True", "", str(error))) from None

    def announced(coordinates: np.ndarray, taken: list[str]) -> tuple[Points, list[str]]:
        print(f"points: {len(coordinates)} rows of the columns {', '.join(taken)}", flush=True)
        points = on_sphere_if_asked(args, coordinates) if args.sphere else Points(coordinates)
        return points, [] if any(map(str.isdecimal, names or taken)) else names or taken

    header = column_names(path, args.encoding) if args.data or not names else []
    of_axes = _x_first(list(filter(axis_named, header)))
    is_numbered = any(map(str.isdecimal, names))
    # The numbers of the data's columns yield to a header that names the axes.
    if names and not (is_numbered and len(of_axes) == len(names)):
        try:
            return announced(read(names), names)
        except NoSuchColumns:
            if not args.data:
                raise
    taken = of_axes or header
    count = len(names) or len(list(filter(None, header)))  # pandas and R leave their index unnamed
    are_distinct = len(set(map(axis_named, of_axes))) == len(of_axes)
    if len(taken) == count <= 3 and are_distinct and all(taken):
        coordinates = read([str(header.index(name) + 1) for name in taken])
        first = coordinates[:, 0]
        may_number_rows = count > 1 and (first % 1 == 0).all() and len(np.unique(first)) == len(first)
        if of_axes or not may_number_rows:
            return announced(coordinates, taken)
    remedy = "name them as in --data, or x, y and z" if args.data else "name its coordinates with --columns"
    raise ValueError(f"{path} has the columns {', '.join(header[:20])}: {remedy}")


def on_sphere_if_asked(args: Namespace, where: Any) -> Any:
    """With --sphere, a grid becomes a `Globe`, and rows of coordinates become `Points` on the sphere."""
    if args.sphere is None:
        return where
    are_rows = isinstance(where, np.ndarray)
    if len(axes := where.T if are_rows else where.axes) != 2:
        raise ValueError(
            f"--sphere takes a longitude and a latitude, but there are {len(axes)} coordinate(s)"
        )
    longitudes, latitudes = axes
    if are_rows:
        return Points.on_sphere(longitudes, latitudes, args.sphere)
    is_pole = abs(abs(latitudes) - 90) < 1e-3 * where.spacing[1]  # which steps reach only to round-off
    return Globe(longitudes, np.where(is_pole, 90 * np.sign(latitudes), latitudes), args.sphere)


def span(grid: Grid) -> str:
    return ", ".join(f"{x[0]:.9g} to {x[-1]:.9g}" for x in grid.axes)


def on_blocks(image: Image, grid: Grid, on_sphere: bool) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of the block of grid cells in one raster cell, and the bands on the grid of such blocks."""
    shape = image.values.shape[1:]
    if len(shape) != grid.ndim:
        raise ValueError(f"--data has {len(shape)} axes, but the grid has {grid.ndim}")
    # The raster's first edge and its cells' sizes, in the grid's cells. Without a frame, it covers the grid.
    edge, sizes = np.zeros(grid.ndim), np.divide(grid.shape, shape)
    if image.frame:
        sizes = np.divide(image.frame.grid.spacing, grid.spacing)
        edge = np.subtract(image.frame.grid.origin, grid.origin) / grid.spacing + (1 - sizes) / 2
    block = np.maximum(np.rint(sizes), 1).astype(int)
    raster = np.full((len(image.values), *grid.shape // block), np.nan)
    for degrees in (0, -360, 360) if on_sphere and image.frame else (0,):
        low = edge + np.eye(grid.ndim)[0] * degrees / grid.spacing[0]
        first = np.rint(low / block).astype(int)
        start, stop = np.maximum(first, 0), np.minimum(first + shape, raster.shape[1:])
        if (start >= stop).any():
            continue
        misses = np.maximum(abs(first * block - low), abs((first + shape) * block - low - sizes * shape))
        if (misses > _MAX_MISALIGNMENT).any() or (grid.shape % block).any():
            raise ValueError(
                "each cell of --data must be one cell of the grid or a block of them, and whole blocks must "
                "fill the grid: leave the grid out to take the raster's own, or resample the raster"
            )
        target = raster[:, *map(slice, start, stop)]
        values = image.values[:, *map(slice, start - first, stop - first)]
        np.copyto(target, values, where=np.isnan(target))
    if np.isnan(raster).all():
        raise ValueError(f"--data has no data within the grid, which spans {span(grid)}")
    return tuple(block.tolist()), raster
