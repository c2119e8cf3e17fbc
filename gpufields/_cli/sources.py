"""The file of --data on the job's grid: a table of points, or a raster."""

import re
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._domains.grid import Grid
from .._io.reading.images import Image, read_image
from .._io.reading.table import Table, read_table
from .._samplers.conditional import ConditionalSampler
from .._samplers.sampler import Sampler
from .._support.arguments import checks
from .arguments import flag_of, is_given, single
from .coordinates import axes_of_table, data_columns
from .remarks import note

#: Files with these suffixes are tables, unless an ENVI header lies beside them.
_TABLES = ("", ".csv", ".tsv", ".txt", ".dat", ".out", ".gslib", ".xlsx", ".xls")
_ONLY_FOR_TABLES = ("decimal", "encoding", "snap", "extrapolate", "weights")
#: A raster's cells may be this many of the grid's from whole blocks, over its whole length.
_ALIGNED = 0.01


class TableSource:
    has_blocks = False

    def __init__(self, args: Namespace, table: Table) -> None:
        self._args, self._lines, ndim = args, table.lines, len(args.columns) - 1
        self.points, self.values = table.values[:, :ndim], table.values[:, ndim]
        self.axes = axes_of_table(data_columns(args), self.points)
        self.weights = table.values[:, -1] if args.weights else None
        columns = ", ".join([*data_columns(args), args.columns[-1]])
        print(f"data: {len(table.values)} rows of the columns {columns}", flush=True)
        for remark in table.remarks:
            note(remark)

    def check_near(self, grid: Grid) -> None:
        """Refuse data far from the grid. Conditioning checks only the model's range, which may be huge."""
        args = self._args
        cells = grid.locator.read(self.points)
        if args.sphere:
            cells[:, 0] = (cells[:, 0] + 0.5) % (360 / grid.spacing[0]) - 0.5
        gaps = (cells - np.clip(cells, -0.5, np.subtract(grid.shape, 0.5))) * grid.spacing
        diameter = np.linalg.norm(np.multiply(grid.shape, grid.spacing) + np.ptp(self.points, axis=0))
        if not (args.extrapolate or args.sphere) and np.linalg.norm(gaps, axis=1).min() > diameter:
            raise ValueError(
                f"{args.data}: the data all lie far outside the grid, which spans {_span(grid)}: check the "
                "order and the units of --columns, or pass --extrapolate"
            )
        outside = gaps.any(axis=1)
        if outside.any():
            note(f"{outside.sum()} of {len(cells)} data lie outside the grid, which spans {_span(grid)}")

    def name(self, datum: int) -> str:
        return f"line {self._lines[datum]}: {self._args.columns[-1]}"

    def observations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `where` and `values` of a fit."""
        if getattr(self._args, "periodic", None) is not None:
            raise ValueError("--fit takes a table's points as they are, not wrapped: leave --periodic out")
        return self.points, values

    def condition(self, sampler: Sampler, values: np.ndarray, **options: Any) -> ConditionalSampler:
        if sampler.variables:
            raise ValueError("the command takes several variables only as the bands of a raster: use Python")
        args = self._args
        return sampler.condition(self.points, values, snap=args.snap, extrapolate=args.extrapolate, **options)

    def reworded(self, message: str) -> str:
        """With lines of the file for rows of the array."""

        def lines(match: re.Match[str]) -> str:
            rows = [int(row) for row in match[2].split(", ") if int(row) < len(self._lines)]
            return f"line{match[1]} {', '.join(map(str, self._lines[rows]))}"

        return re.sub(r"\brow(s?) (\d+(?:, \d+)*)", lines, message)


class RasterSource:
    """Each of its cells is one of the grid's, or the mean of a block of them."""

    weights = None

    def __init__(self, image: Image, grid: Grid, on_sphere: bool) -> None:
        self._grid, (self._block, raster) = grid, _on_blocks(image, grid, on_sphere)
        self.axes = image.frame.axes if image.frame else []
        self.has_blocks = max(self._block) > 1
        self._is_measured = ~np.isnan(raster)
        self.values = raster[self._is_measured]
        coarse, (_, *index) = grid.locator.coarsened(self._block), np.nonzero(self._is_measured)
        self.points = np.stack([axis[each] for axis, each in zip(coarse.axes, index)], axis=1)
        each = f", each the mean of {' x '.join(map(str, self._block))}" if self.has_blocks else ""
        print(f"data: {len(self.values)} cells{each}", flush=True)
        for remark in image.remarks:
            note(remark)
        if (outside := np.count_nonzero(~np.isnan(image.values)) - len(self.values)) > 0:
            note(
                f"{outside} cells of --data lie outside the grid, which spans {_span(grid)}, and are left out"
            )

    def name(self, datum: int) -> str:
        return f"the cell at ({', '.join(f'{x:.9g}' for x in self.points[datum])})"

    def observations(self, values: np.ndarray) -> tuple[Grid, np.ndarray]:
        """The `where` and `values` of a fit."""
        if len(self._is_measured) > 1:
            raise ValueError(f"it has {len(self._is_measured)} bands, but a fit takes one variable")
        if self.has_blocks:
            raise ValueError(
                "a fit takes values at points, not means of blocks: to downscale, give the model"
            )
        return self._grid, self._raster(values)[0]

    def _raster(self, values: np.ndarray) -> np.ndarray:
        raster = np.full(self._is_measured.shape, np.nan)
        raster[self._is_measured] = values
        return raster

    def condition(self, sampler: Sampler, values: np.ndarray, **options: Any) -> ConditionalSampler:
        raster, variables = self._raster(values), len(sampler.variables) or 1
        if len(raster) != variables:
            raise ValueError(f"it has {len(raster)} band(s), but the model has {variables} variable(s)")
        return sampler.condition_on_raster(
            raster if sampler.variables else raster[0], block=self._block, **options
        )

    def reworded(self, message: str) -> str:
        return message


def table_of(args: Namespace, ndim: int | None = None) -> Table:
    """By default it has as many coordinates as --columns tells."""
    ndim = ndim or max(len(args.columns or ()) - 1, 1)
    if len(args.columns or ()) != ndim + 1:
        raise ValueError(
            f"--columns must name {ndim} coordinate(s), as the grid has, and then the value. The "
            "command takes several variables only as the bands of a raster"
        )
    if args.variable:
        raise ValueError("--variable applies to NetCDF and Zarr: a table's value is the last of --columns")
    if args.weights and not args.normal_scores:
        raise ValueError("--weights needs --normal-scores: kriging itself allows for clustered data")
    return read_table(
        Path(args.data).expanduser(),
        [*data_columns(args), args.columns[-1], *[args.weights] * bool(args.weights)],
        decimal=args.decimal,
        encoding=args.encoding,
        coordinates=ndim,
        **_about_codes(args),
    )


def is_raster(args: Namespace) -> bool:
    """Whether --data is one."""
    if not args.data or args.columns:
        return False
    path = Path(args.data).expanduser()
    headers = f"{path}.hdr", f"{path.parent / path.stem}.hdr"
    return path.suffix.lower() not in _TABLES or any(Path(header).exists() for header in headers)


def image_of(args: Namespace) -> Image | None:
    if not is_raster(args):
        return None
    if flags := [name for name in _ONLY_FOR_TABLES if is_given(args, name)]:
        raise ValueError(f"{flag_of(flags[0])} applies to a table, not to a raster: leave it out")
    path = Path(args.data).expanduser()
    return read_image(path, "--data", dims=args.dims, variable=args.variable, **_about_codes(args))


def _about_codes(args: Namespace) -> dict[str, Any]:
    return {
        "drop_missing": args.drop_missing,
        "missing": args.missing or (),
        "not_missing": args.not_missing or (),
    }


def covering(file: Table | Image, args: Namespace) -> Grid:
    """The grid of --cell. Its edges are at multiples of that for a table, or else at a raster's own."""
    ndim = len(args.columns) - 1 if isinstance(file, Table) else file.values.ndim - 1
    cell = np.array(checks.per_axis(single(args.cell), "--cell", ndim, partial(checks.real, above=0)))
    if isinstance(file, Table):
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


def _span(grid: Grid) -> str:
    return ", ".join(f"{x[0]:.9g} to {x[-1]:.9g}" for x in grid.axes)


def _on_blocks(image: Image, grid: Grid, on_sphere: bool) -> tuple[tuple[int, ...], np.ndarray]:
    """The block, and the bands on the whole grid of blocks."""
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
        if (misses > _ALIGNED).any() or (grid.shape % block).any():
            raise ValueError(
                "each cell of --data must be one cell of the grid or a block of them, and whole blocks must "
                "fill the grid: leave the grid out to take the raster's own, or resample the raster"
            )
        target = raster[np.s_[:], *map(slice, start, stop)]
        np.copyto(
            target, image.values[np.s_[:], *map(slice, start - first, stop - first)], where=np.isnan(target)
        )
    if np.isnan(raster).all():
        raise ValueError(f"--data has no data within the grid, which spans {_span(grid)}")
    return tuple(block.tolist()), raster
