"""Builds the command's domain: a grid from flags or a file, or the points of --points; plane or spherical.

The module also aligns an input raster with that grid.
"""

import re
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import Globe, Grid, Points
from .._domains.columns import axis_named
from .._io.reading.codes import MissingCodes
from .._io.reading.images import Image
from .._io.reading.layout import NoSuchColumns
from .._io.reading.rasters import Georeference
from .._io.reading.table import column_names, read_table
from .._support.arguments import checks
from .arguments import unwrap_single

#: The largest distance between a raster's outer edges and block boundaries of the grid, in grid cells.
_MAX_MISALIGNMENT_IN_CELLS = 0.01


def _x_first(names: Sequence[str]) -> list[str]:
    """Sort the recognised axis names, such as "lat" and "lon", into x, y, z order. Others stay in place."""
    named = iter(sorted(filter(axis_named, names), key=axis_named))
    return [next(named) if axis_named(name) else name for name in names]


def data_columns(args: Namespace) -> list[str]:
    """The coordinate columns in --columns, x first. With --data the last name, the value, is omitted."""
    return _x_first((args.columns or [])[: -1 if args.data else None])


def grid_from_flags(args: Namespace, georeference: Georeference | None, file: Any) -> Grid:
    """The grid given by --cell, by a georeference or by --shape, with --periodic applied.

    `georeference` is that of --like or of a --data raster, if one of them defines the grid. `file` is the
    `Table` or `Image` read from --data, or `None`.
    """
    if georeference and (args.spacing or args.origin):
        source, remedy = (
            "--like" if args.like else "--data",
            "" if args.command == "fit" else ", or give --shape",
        )
        raise ValueError(f"{source} gives the spacing and the origin: leave those flags out{remedy}")
    if args.keep_names and not georeference:
        raise ValueError("--keep-names needs --like")
    if args.cell:
        print(f"grid: {(grid := _covering_grid(file, args))}", flush=True)
    elif georeference:
        grid = georeference.grid
    else:
        grid = Grid(
            args.shape or file.values.shape[1:],
            unwrap_single(args.spacing or 1),
            unwrap_single(args.origin or 0),
        )
    if args.periodic is None:
        return grid
    names, chosen = list(zip(grid.dims, map(str, range(grid.ndim)))), set(map(str.lower, args.periodic))
    if unknown := chosen.difference(*names):
        raise ValueError(f"--periodic takes {', '.join(grid.dims)}, or numbers from 0; got {min(unknown)!r}")
    periodic = [bool(not chosen or chosen & set(each)) for each in names]
    return Grid(grid.shape, grid.spacing, grid.origin, periodic)


def _covering_grid(file: Any, args: Namespace) -> Grid:
    """The grid with spacing --cell that covers the data.

    For a table, cell edges are at multiples of the spacing. For a raster, they start at the raster's own
    edge.
    """
    ndim = file.values.ndim - 1 if args.is_raster else len(args.columns) - 1
    cell = np.array(checks.per_axis(unwrap_single(args.cell), "--cell", ndim, partial(checks.real, above=0)))
    if not args.is_raster:
        first, last = (np.floor(end(file.values[:, :ndim], axis=0) / cell) for end in (np.min, np.max))
        if args.sphere and ndim == 2 and abs(file.values[:, 1]).max() <= 90:
            top = np.floor(90 / cell[1] - 0.5)  # the last row whose centre is not beyond the pole
            first[1], last[1] = np.clip([first[1], last[1]], -top - 1, top)
        return Grid([int(n) for n in last - first + 1], cell, (first + 0.5) * cell)
    if file.georeference is None:
        raise ValueError("--cell needs data with coordinates: give --shape")
    raster_grid = file.georeference.grid
    shape = np.maximum(np.rint(np.multiply(raster_grid.shape, raster_grid.spacing) / cell), 1)
    return Grid([int(n) for n in shape], cell, raster_grid.origin + (cell - raster_grid.spacing) / 2)


def read_points(args: Namespace) -> tuple[Points, list[str]]:
    """Read --points. Return the points and the names of their coordinates, or no names if unknown.

    The coordinate columns are those of --columns if the file has them. Otherwise they are the columns whose
    names denote axes, or else all the columns, provided that the first does not look like row numbers.
    """
    path, names = args.points, data_columns(args)

    def read(columns: list[str]) -> np.ndarray:
        # Rows are never dropped, since the output must line up with the user's list of points.
        codes = MissingCodes(not_missing=args.not_missing or ())
        try:
            return read_table(path, columns, args.decimal, args.encoding, codes, len(columns)).values
        except ValueError as error:
            raise type(error)(re.sub(", or leave such rows out.*?=True", "", str(error))) from None

    def report_and_build(coordinates: np.ndarray, taken: list[str]) -> tuple[Points, list[str]]:
        print(f"points: {len(coordinates)} rows of the columns {', '.join(taken)}", flush=True)
        points = on_sphere_if_asked(args, coordinates) if args.sphere else Points(coordinates)
        return points, [] if any(map(str.isdecimal, names or taken)) else names or taken

    header = column_names(path, args.encoding) if args.data or not names else []
    axis_columns = _x_first(list(filter(axis_named, header)))
    is_numbered = any(map(str.isdecimal, names))
    # Column numbers in --columns may be meant for --data, so a header that names the axes overrides them.
    if names and not (is_numbered and len(axis_columns) == len(names)):
        try:
            return report_and_build(read(names), names)
        except NoSuchColumns:
            if not args.data:
                raise
    taken = axis_columns or header
    count = len(names) or len(list(filter(None, header)))  # pandas and R leave their index unnamed
    are_distinct = len(set(map(axis_named, axis_columns))) == len(axis_columns)
    if len(taken) == count <= 3 and are_distinct and all(taken):
        coordinates = read([str(header.index(name) + 1) for name in taken])
        first = coordinates[:, 0]
        may_number_rows = count > 1 and (first % 1 == 0).all() and len(np.unique(first)) == len(first)
        if axis_columns or not may_number_rows:
            return report_and_build(coordinates, taken)
    remedy = "name them as in --data, or x, y and z" if args.data else "name its coordinates with --columns"
    raise ValueError(f"{path} has the columns {', '.join(header[:20])}: {remedy}")


def on_sphere_if_asked(args: Namespace, where: Any) -> Any:
    """Apply --sphere, if given: a grid becomes a `Globe`, and `(n, 2)` coordinates become `Points`."""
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
    is_pole = abs(abs(latitudes) - 90) < 1e-3 * where.spacing[1]  # round-off may miss ±90
    return Globe(longitudes, np.where(is_pole, 90 * np.sign(latitudes), latitudes), args.sphere)


def extent_text(grid: Grid) -> str:
    """The range of the grid's coordinates along each axis, as text for a message."""
    return ", ".join(f"{x[0]:.9g} to {x[-1]:.9g}" for x in grid.axes)


def align_to_grid(image: Image, grid: Grid, on_sphere: bool) -> tuple[tuple[int, ...], np.ndarray]:
    """Place a raster on the grid, where each raster cell must cover a whole block of grid cells.

    Returns the block's shape, which is all ones at equal resolution, and the raster's values with shape
    `(bands, *(grid.shape // block))`. Blocks that the raster does not cover are NaN.
    """
    shape = image.values.shape[1:]
    if len(shape) != grid.ndim:
        raise ValueError(f"--data has {len(shape)} axes, but the grid has {grid.ndim}")
    # The raster's lower edge and cell size, in grid cells. A raster with no georeference spans the whole
    # grid.
    edge, sizes = np.zeros(grid.ndim), np.divide(grid.shape, shape)
    if image.georeference:
        sizes = np.divide(image.georeference.grid.spacing, grid.spacing)
        edge = np.subtract(image.georeference.grid.origin, grid.origin) / grid.spacing + (1 - sizes) / 2
    block = np.maximum(np.rint(sizes), 1).astype(int)
    raster = np.full((len(image.values), *grid.shape // block), np.nan)
    # Longitudes are periodic, so on a sphere the raster is also placed 360 degrees to either side.
    for degrees in (0, -360, 360) if on_sphere and image.georeference else (0,):
        low = edge + np.eye(grid.ndim)[0] * degrees / grid.spacing[0]
        first = np.rint(low / block).astype(int)
        start, stop = np.maximum(first, 0), np.minimum(first + shape, raster.shape[1:])
        if (start >= stop).any():
            continue
        misalignment = np.maximum(
            abs(first * block - low), abs((first + shape) * block - low - sizes * shape)
        )
        if (misalignment > _MAX_MISALIGNMENT_IN_CELLS).any() or (grid.shape % block).any():
            raise ValueError(
                "each cell of --data must be one cell of the grid or a block of them, and whole blocks must "
                "fill the grid: leave the grid out to take the raster's own, or resample the raster"
            )
        target = raster[:, *map(slice, start, stop)]
        values = image.values[:, *map(slice, start - first, stop - first)]
        np.copyto(target, values, where=np.isnan(target))
    if np.isnan(raster).all():
        raise ValueError(f"--data has no data within the grid, which spans {extent_text(grid)}")
    return tuple(block.tolist()), raster
