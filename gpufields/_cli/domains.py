"""Where the fields lie: a grid from the flags or a file, or the places of --points; plane or on a sphere."""

import re
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._domains.base import Domain
from .._domains.columns import axis_named, axis_names
from .._domains.globe import Globe
from .._domains.grid import Grid
from .._domains.points import Points
from .._io.reading.images import Image
from .._io.reading.rasters import Georeference, frame_of
from .._io.reading.table import NoSuchColumns, Table, column_names, read_table
from .arguments import flag_of, is_given, single
from .coordinates import data_columns, x_first
from .sources import covering

#: The flags that only a grid has.
_OF_GRIDS = ("periodic", "unbounded", "corner", "keep_names", "dims")


def frame_for(args: Namespace, image: Image | None) -> Georeference | None:
    """That of --like; or else that of a raster of data, unless --shape or --cell is given."""
    of_image = image.frame if image and not (args.shape or args.cell) else None
    if args.like is None and of_image is None:
        if args.keep_names or (args.dims and not image):
            raise ValueError(f"{'--keep-names' if args.keep_names else '--dims'} needs --like")
        return None
    if args.spacing != [1.0] or args.origin != [0.0]:
        source = "--like" if args.like else "--data"
        raise ValueError(f"{source} gives the spacing and the origin: leave those flags out, or give --shape")
    return frame_of(args.like, args.dims, "--like") if args.like else of_image


def grid_of(args: Namespace, frame: Georeference | None, file: Table | Image | None) -> Grid:
    if args.cell:
        if file is None:
            raise ValueError("--cell needs --data")
        if args.spacing != [1.0] or args.origin != [0.0]:
            raise ValueError("--cell gives the spacing and the origin: leave those flags out")
        grid = covering(file, args)
        print(f"grid: {grid}", flush=True)
    elif frame:
        grid = frame.grid
    else:
        shape = file.values.shape[1:] if file and args.shape is None else args.shape
        grid = Grid(shape, single(args.spacing), single(args.origin))
    if args.periodic is None:
        return grid
    names = list(zip(axis_names(grid.ndim), map(str, range(grid.ndim))))
    chosen = {name.lower() for name in args.periodic}
    if unknown := chosen.difference(*names):
        raise ValueError(
            f"--periodic takes {', '.join(axis_names(grid.ndim))}, or numbers from 0; got {min(unknown)!r}"
        )
    return Grid(
        grid.shape, grid.spacing, grid.origin, [bool(not chosen or chosen & set(each)) for each in names]
    )


def points_of(args: Namespace) -> tuple[Points, list[str]]:
    """Those of --points, and the names of their coordinates if the table has told them."""
    flags = [flag_of(name) for name in _OF_GRIDS if is_given(args, name)]
    if flags or args.spacing != [1.0] or args.origin != [0.0]:
        raise ValueError(f"{(flags or ['--spacing or --origin'])[0]} applies to a grid, not to --points")
    path, names = Path(args.points).expanduser(), data_columns(args)

    def read(columns: list[str]) -> np.ndarray:
        # A row that was left out would shift all later values against the user's own list.
        options = {"decimal": args.decimal, "encoding": args.encoding, "not_missing": args.not_missing or ()}
        try:
            return read_table(path, columns, coordinates=len(columns), **options).values
        except ValueError as error:
            raise type(error)(re.sub(", or leave such rows out.*?=True", "", str(error))) from None

    header = column_names(path, args.encoding) if args.data or not names else []
    of_axes = x_first(list(filter(axis_named, header)))
    is_numbered = any(map(str.isdecimal, names))
    # The numbers of the data's columns yield to a header that names the axes.
    if names and not (is_numbered and len(of_axes) == len(names)):
        try:
            return _announced(args, read(names), names, names)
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
            return _announced(args, coordinates, taken, names or taken)
    remedy = "name them as in --data, or x, y and z" if args.data else "name its coordinates with --columns"
    raise ValueError(f"{path} has the columns {', '.join(header[:20])}: {remedy}")


def _announced(
    args: Namespace, coordinates: np.ndarray, taken: list[str], names: list[str]
) -> tuple[Points, list[str]]:
    print(f"points: {len(coordinates)} rows of the columns {', '.join(taken)}", flush=True)
    return at_points(args, coordinates), [] if any(map(str.isdecimal, names)) else names


def at_points(args: Namespace, coordinates: np.ndarray) -> Points:
    if args.sphere is None:
        return Points(coordinates)
    _check_two(coordinates.shape[1])
    return Points.on_sphere(coordinates[:, 0], coordinates[:, 1], args.sphere)


def on_sphere_if_asked(args: Namespace, grid: Grid) -> Domain:
    if args.sphere is None:
        return grid
    _check_two(grid.ndim)
    if args.unbounded or any(grid.periodic):
        raise ValueError(f"{'--unbounded' if args.unbounded else '--periodic'} does not apply to --sphere")
    longitudes, latitudes = grid.axes
    is_pole = abs(abs(latitudes) - 90) < 1e-3 * grid.spacing[1]  # which steps reach only to round-off
    return Globe(longitudes, np.where(is_pole, 90 * np.sign(latitudes), latitudes), args.sphere)


def _check_two(count: int) -> None:
    if count != 2:
        raise ValueError(f"--sphere takes a longitude and a latitude, but there are {count} coordinate(s)")
