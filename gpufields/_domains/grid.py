"""`Grid`, the regular grid on which circulant embedding draws, and the locating of data on it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from .._support.arguments import checks
from .._support.arguments.rows import refuse
from .._support.arguments.types import METHODS, ArrayLike, FlagPerAxis, IntegerPerAxis, RealPerAxis
from .._support.arrays import Shape
from .base import Locator, Rectilinear, checked_points

#: A location within this many cells (grid spacings) of a grid point, along every axis, counts as that point.
_ON_GRID_CELLS = 1e-6
#: The round-off of large coordinates widens `_ON_GRID_CELLS` by at most this many cells.
_MAX_ROUND_OFF_CELLS = 0.01
#: The largest deviation of coordinates from even spacing, beyond their round-off, as a fraction of a cell.
_MAX_UNEVENNESS_CELLS = 1e-3


@dataclass(frozen=True, init=False, repr=False)
class Grid(Rectilinear):
    """A regular grid: point `i` lies at `origin + i * spacing`, and array axis `k` is coordinate `k`.

    Parameters
    ----------
    shape : int or sequence of int
        The number of points along each axis.
    spacing, origin : float or sequence of float
        The distance between neighbouring points, and the coordinates of the first point. Each is one value,
        or one per axis. The attributes of the same names are tuples.
    periodic : bool or sequence of bool
        Whether each axis wraps around, with the period `n * spacing`. The attribute is a tuple too.

    See Also
    --------
    Points : Scattered locations.
    Globe : A grid of longitudes and latitudes.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Grid((3, 2), spacing=0.5).axes[0]
    array([0. , 0.5, 1. ])
    """

    methods = METHODS

    shape: Shape = field()  # this hides the base class's property, which would count as a default
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    periodic: tuple[bool, ...]
    #: Whether the grid came from `over(..., centres=True)`. It is not a dataclass field, so equality ignores
    #: it.
    _is_centred = False

    def __init__(
        self,
        shape: IntegerPerAxis,
        spacing: RealPerAxis = 1.0,
        origin: RealPerAxis = 0.0,
        periodic: FlagPerAxis = False,
    ) -> None:
        sizes = _checked_shape(shape)
        vars(self).update(
            shape=sizes,
            spacing=checks.per_axis(spacing, "spacing", len(sizes), partial(checks.real, above=0)),
            origin=checks.per_axis(origin, "origin", len(sizes), checks.real),
            periodic=checks.per_axis(periodic, "periodic", len(sizes), checks.flag),
        )

    def __repr__(self) -> str:
        periodic = f", periodic={self.periodic}" if any(self.periodic) else ""
        return f"Grid(shape={self.shape}, spacing={self.spacing}, origin={self.origin}{periodic})"

    @classmethod
    def over(
        cls, bounds: ArrayLike, shape: IntegerPerAxis, centres: bool = False, periodic: FlagPerAxis = False
    ) -> Self:
        """The grid that covers a box.

        Parameters
        ----------
        bounds : sequence of (low, high)
            The limits of the box, one pair per axis.
        shape : int or sequence of int
            The number of points along each axis.
        centres : bool
            Put the points at the centres of equal cells. By default, they include both ends.
        periodic : bool or sequence of bool
            A periodic axis has the period `high - low`, so `high` coincides with `low` and is left out.

        Returns
        -------
        Grid

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Grid.over([(0, 1)], 5).axes[0], gf.Grid.over([(0, 1)], 2, centres=True).axes[0]
        (array([0.  , 0.25, 0.5 , 0.75, 1.  ]), array([0.25, 0.75]))
        """
        box = np.atleast_2d(checks.host_array(bounds, "bounds"))
        if box.ndim != 2 or box.shape[1] != 2:
            raise ValueError(f"bounds must be one (low, high) pair per axis, got shape {box.shape}")
        low, high = box.T
        if not (np.isfinite(box).all() and (low < high).all()):
            raise ValueError(f"bounds must be finite, with low < high; got {box.tolist()}")
        sizes = checks.per_axis(shape, "shape", len(box), checks.size)
        wraps = checks.per_axis(periodic, "periodic", len(box), checks.flag)
        if checks.flag(centres, "centres"):
            spacing = (high - low) / sizes
            grid = cls(sizes, spacing, low + spacing / 2, wraps)
            vars(grid).update(_is_centred=True)
            return grid
        cells = [n if is_periodic else max(n - 1, 1) for n, is_periodic in zip(sizes, wraps)]
        return cls(sizes, (high - low) / cells, low, wraps)

    @property
    def space_ndim(self) -> int:
        return self.ndim

    @property
    def positions(self) -> np.ndarray:  # not cached, since it is large and quick to make
        return self._rows()

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates along each axis."""
        return tuple(o + h * np.arange(n) for n, h, o in zip(self.shape, self.spacing, self.origin))

    @property
    def locator(self) -> GridLocator:
        return GridLocator(self)


class GridLocator(Locator):
    """The `Locator` of a grid. It computes with fractional indices (`cells`), and never lists the points."""

    domain: Grid
    resolution = 1.0

    @property
    def cell_size(self) -> tuple[float, ...]:
        return self.domain.spacing

    @property
    def periods(self) -> Shape:
        return tuple(n * wraps for n, wraps in zip(self.domain.shape, self.domain.periodic))

    @property
    def corners(self) -> np.ndarray:
        return np.array([np.zeros(self.domain.ndim), np.subtract(self.domain.shape, 1)])

    def extent(self, is_chosen: np.ndarray) -> np.ndarray:
        axes = range(self.domain.ndim)
        used = (np.flatnonzero(is_chosen.any(axis=tuple(j for j in axes if j != k))) for k in axes)
        return np.multiply([np.ptp(cells) for cells in used], self.cell_size)

    def long_lags(self) -> np.ndarray:
        """The diagonals of the grid, in both directions."""
        ends = [(n - 1.0, 1.0 - n) if n > 1 else (0.0,) for n in self.domain.shape]
        return np.array(list(itertools.product(*ends))) * self.domain.spacing

    def read(self, points: object) -> np.ndarray:
        """Convert `points` to fractional indices, wrapped along the periodic axes.

        An index that differs from a whole number only by round-off is rounded to it.
        """
        precision = np.finfo(np.float32 if getattr(points, "dtype", None) == np.float32 else np.float64)
        grid, given = self.domain, checked_points(points, self.domain)
        cells = (given - grid.origin) / grid.spacing
        if any(grid.periodic):
            cells -= self.periods * np.floor((cells + 0.5) / grid.shape)
        nearest, offsets = np.rint(cells), abs(cells - np.rint(cells))
        # A large coordinate can match a grid point only to within its own round-off.
        slack = _ON_GRID_CELLS + np.minimum(
            2 * precision.eps * abs(given) / grid.spacing, _MAX_ROUND_OFF_CELLS
        )
        is_grid_point = (offsets <= slack).all(axis=1) & self.holds(nearest)
        is_on_line = offsets <= 4 * np.finfo(float).eps * (abs(given) + np.abs(grid.origin)) / grid.spacing
        return np.where(is_grid_point[:, None] | is_on_line, nearest, cells) + 0.0  # turns -0.0 to 0.0

    def cells_of(self, index: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(index, self.domain.shape), axis=1).astype(float)

    def index_of(self, cells: np.ndarray, block: Shape = (1,)) -> np.ndarray:
        blocks = tuple(np.floor_divide(self.domain.shape, block))
        return np.asarray(np.ravel_multi_index(tuple((cells // block).astype(int).T), blocks))

    def holds(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray((cells == np.clip(np.rint(cells), *self.corners)).all(axis=1))

    def snapped(self, cells: np.ndarray) -> tuple[np.ndarray, float]:
        nearest = np.clip(np.rint(cells), *self.corners) + 0.0
        box = list(map(tuple, (self.domain.origin + self.corners * self.cell_size).T.tolist()))
        refuse(
            (abs(cells - nearest) > 0.5 + _ON_GRID_CELLS).any(axis=1),
            f"points in {{}} lie outside the grid, which spans {box}: leave snap unset, to use them where "
            "they are",
        )
        return nearest, float(np.linalg.norm((cells - nearest) * self.cell_size, axis=1).max(initial=0))

    def interpolation(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices and weights of multilinear interpolation, continued as a constant beyond the edges."""
        first, last = self.corners
        low, fraction = np.divmod(np.clip(cells, first, last), 1)
        corners = list(itertools.product((0, 1), repeat=self.domain.ndim))
        index = [self.index_of(np.minimum(low + corner, last)) for corner in corners]
        weights = [np.where(corner, fraction, 1 - fraction).prod(axis=1) for corner in corners]
        return np.array(index), np.array(weights)

    def lacks_mean(self, cells: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Whether each location is over half a cell outside the grid, along an axis where `means` varies."""
        varies = [np.ptp(means, axis=axis).any() for axis in range(1, means.ndim)]
        return np.asarray(((abs(cells - np.clip(cells, *self.corners)) > 0.5) & varies).any(axis=1))

    def coarsened(self, block: Shape) -> Grid:
        grid = self.domain
        if any(n % side for n, side in zip(grid.shape, block)):
            raise ValueError(
                f"block must divide the grid's shape {grid.shape}, got {block}: enlarge the grid, and fill "
                "the raster up with NaN"
            )
        origin = np.add(grid.origin, np.subtract(block, 1) / 2 * grid.spacing)
        return Grid(
            np.floor_divide(grid.shape, block), np.multiply(grid.spacing, block), origin, grid.periodic
        )


def _checked_shape(shape: Any) -> Shape:
    sizes = tuple(shape) if checks.is_sequence(shape) else (shape,)
    if not sizes:
        raise ValueError("shape needs at least one axis")
    return tuple(checks.size(n, "shape") for n in sizes)


def checked_grid(grid: object) -> Grid:
    return checks.instance(grid, "grid", Grid, "gf.Grid((256, 256))")


def even_step(coordinates: np.ndarray) -> float | None:
    """The signed step of evenly spaced coordinates, or `None` if they are uneven. One value has step 1."""
    if len(coordinates) == 1:
        return 1.0
    x = coordinates.astype(float)
    step = float(x[-1] - x[0]) / (len(x) - 1)
    round_off = np.finfo(coordinates.dtype).eps * abs(x).max() if coordinates.dtype.kind == "f" else 0
    unevenness = abs(x - np.linspace(x[0], x[-1], len(x))).max()
    return step if step and unevenness <= _MAX_UNEVENNESS_CELLS * abs(step) + round_off else None


def into_box(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Wrap rows of coordinates into one period of each of the grid's periodic axes.

    The period starts at the first grid point. If the grid points are cell centres, it starts half a cell
    earlier. They count as centres if `Grid.over` made them so, or if the origin is half the spacing.
    """
    origin, spacing = np.array(grid.origin), np.array(grid.spacing)
    is_centred = grid._is_centred | np.isclose(origin, spacing / 2, rtol=1e-12, atol=0)
    low, period = origin - is_centred * spacing / 2, spacing * grid.shape
    return points - np.multiply(grid.periodic, period) * np.floor((points - low) / period)


def batch_shape(fields: Any, grid: Any) -> Shape:
    """The shape of the axes of `fields` that precede `grid.shape`. `grid` is anything with a `shape`."""
    shape, ndim = tuple(fields.shape), len(grid.shape)
    if shape[-ndim:] != grid.shape:
        raise ValueError(f"fields must end in the grid's shape {grid.shape}, got shape {shape}")
    return shape[:-ndim]
