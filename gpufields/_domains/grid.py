"""Regular grids."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, FlagPerAxis, IntegerPerAxis, RealPerAxis
from .._support.arrays import Shape


@dataclass(frozen=True, init=False, repr=False)
class Grid:
    """A regular grid: point `i` lies at `origin + i * spacing`, and array axis `k` is coordinate `k`.

    Parameters
    ----------
    shape : int or sequence of int
        Points along each axis.
    spacing, origin : float or sequence of float
        One value, or one for each axis. They are kept as tuples, under the same names.
    periodic : bool or sequence of bool
        Whether each axis wraps around, with the period `n * spacing`. It is kept as a tuple too.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Grid((3, 2), spacing=0.5).axes[0]
    array([0. , 0.5, 1. ])
    """

    shape: Shape
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    periodic: tuple[bool, ...]
    #: Whether `over` put the points at the centres of its box's cells. It is no field, and is not compared.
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
            One pair an axis.
        shape : int or sequence of int
            Points along each axis.
        centres : bool
            Put the points at the centres of equal cells. By default, they include both ends.
        periodic : bool or sequence of bool
            A periodic axis has the period `high - low`, so `high` is the same place as `low` and is left out.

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
            raise ValueError(f"bounds must be one (low, high) pair an axis, got shape {box.shape}")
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
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates along each axis."""
        return tuple(o + h * np.arange(n) for n, h, o in zip(self.shape, self.spacing, self.origin))

    def points(self) -> np.ndarray:
        """The coordinates of every point.

        Returns
        -------
        numpy.ndarray
            With shape `(*shape, ndim)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Grid((3, 2), spacing=10).points()[2, 1]
        array([20., 10.])
        """
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)


def _checked_shape(shape: Any) -> Shape:
    sizes = tuple(shape) if checks.is_sequence(shape) else (shape,)
    if not sizes:
        raise ValueError("shape needs at least one axis")
    return tuple(checks.size(n, "shape") for n in sizes)


def checked_grid(grid: object) -> Grid:
    return checks.instance(grid, "grid", Grid, "gf.Grid((256, 256))")


def into_box(grid: Grid, points: np.ndarray) -> np.ndarray:
    """The points, wrapped along the periodic axes.

    The box starts at the first grid point; but half a cell before it if the points are cell centres, as
    `Grid.over` makes them, or as an origin of half the spacing shows.
    """
    origin, spacing = np.array(grid.origin), np.array(grid.spacing)
    is_centred = grid._is_centred | np.isclose(origin, spacing / 2, rtol=1e-12, atol=0)
    low, period = origin - is_centred * spacing / 2, spacing * grid.shape
    return points - np.multiply(grid.periodic, period) * np.floor((points - low) / period)


def batch_shape(fields: Any, grid: Any) -> Shape:
    """The leading axes of an array of fields on a grid, or on anything else with a `shape`."""
    shape, ndim = tuple(fields.shape), len(grid.shape)
    if shape[-ndim:] != grid.shape:
        raise ValueError(f"fields must end in the grid's shape {grid.shape}, got shape {shape}")
    return shape[:-ndim]


def axis_names(ndim: int) -> list[str]:
    return list("xyz"[:ndim]) if ndim <= 3 else [f"x{k}" for k in range(ndim)]
