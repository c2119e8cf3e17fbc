"""Where the fields lie: a grid from the flags or a file, or the places of --points; plane or on a sphere."""

import re
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._geometry.globe import Globe
from .._geometry.grid import Grid, axis_names
from .._geometry.irregular import Domain
from .._geometry.labels import axis_named
from .._geometry.points import Points
from .._input.images import Image
from .._input.rasters import Georeference, frame_of
from .._input.table import NoSuchColumns, Table, column_names, read_table
from .arguments import flag_of, is_given, single
from .remarks import note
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
    path, names = Path(args.points).expanduser(), (args.columns or [])[: -1 if args.data else None]

    def read(columns: list[str]) -> np.ndarray:
        # A row that was left out would shift all later values against the user's own list.
        options = {"decimal": args.decimal, "encoding": args.encoding, "not_missing": args.not_missing or ()}
        try:
            return read_table(path, columns, coordinates=len(columns), **options).values
        except ValueError as error:
            raise type(error)(re.sub(", or leave such rows out.*?=True", "", str(error))) from None

    try:
        coordinates = read(names) if names else None
    except NoSuchColumns:
        if not args.data or len(column_names(path, args.encoding)) != len(names):
            raise
        coordinates = None
    if coordinates is None:
        own = column_names(path, args.encoding)
        order = _order_of_axes(own, path)
        coordinates, taken = read([str(k + 1) for k in order]), [own[k] for k in order]
        if names:
            note(f"{path} has no columns {', '.join(names)}: its columns {', '.join(taken)} stand for them")
        names = names or taken
    print(f"points: {len(coordinates)} rows", flush=True)
    return at_points(args, coordinates), [] if any(map(str.isdecimal, names)) else names


def _order_of_axes(names: list[str], path: Path) -> list[int]:
    """A table that has only coordinates has them in order, unless all its names tell their axes."""
    axes = [axis_named(name) for name in names]
    if len(names) > 3 or (any(axes) and (not all(axes) or len(set(axes)) < len(axes))):
        raise ValueError(
            f"{path} has the columns {', '.join(names[:20])}: name its coordinates with --columns"
        )
    return sorted(range(len(names)), key=axes.__getitem__)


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
