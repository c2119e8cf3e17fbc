"""Regular grids."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from . import _checks
from ._arrays import Shape


def _shape(shape: Any) -> Shape:
    sizes = tuple(shape) if _checks.is_sequence(shape) else (shape,)
    if not sizes:
        raise ValueError("shape needs at least one axis")
    return tuple(_checks.size(n, "shape") for n in sizes)


@dataclass(frozen=True, init=False)
class Grid:
    """A regular grid: point `i` lies at `origin + i * spacing`, and array axis `k` is coordinate `k`.

    Parameters
    ----------
    shape : int or sequence of int
        Points along each axis.
    spacing, origin : float or sequence of float
        One value, or one for each axis.

    Examples
    --------
    >>> Grid((3, 2), spacing=0.5).axes[0]
    array([0. , 0.5, 1. ])
    """

    shape: Shape
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        origin: float | Sequence[float] = 0.0,
    ) -> None:
        shape = _shape(shape)
        vars(self).update(
            shape=shape,
            spacing=_checks.per_axis(spacing, "spacing", len(shape), partial(_checks.real, above=0)),
            origin=_checks.per_axis(origin, "origin", len(shape), _checks.real),
        )

    @classmethod
    def over(
        cls, bounds: Sequence[Sequence[float]], shape: int | Sequence[int], centres: bool = False
    ) -> Self:
        """The grid on a box with one `(low, high)` an axis: both ends included, or the cell centres."""
        box = np.atleast_2d(_checks.host_array(bounds, "bounds"))
        if box.ndim != 2 or box.shape[1] != 2:
            raise ValueError(f"bounds must be one (low, high) pair an axis, got shape {box.shape}")
        low, high = box.T
        if not (np.isfinite(box).all() and (low < high).all()):
            raise ValueError(f"bounds must be finite, with low < high; got {box.tolist()}")
        sizes = _checks.per_axis(shape, "shape", len(box), _checks.size)
        centres = _checks.flag(centres, "centres")
        spacing = (high - low) / [n if centres else max(n - 1, 1) for n in sizes]
        return cls(sizes, spacing.tolist(), (low + spacing / 2 if centres else low).tolist())

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates along each axis."""
        return tuple(o + h * np.arange(n) for n, h, o in zip(self.shape, self.spacing, self.origin))

    def points(self) -> np.ndarray:
        """The coordinates of every point, with shape `(*shape, ndim)`."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)


def checked_grid(grid: Any) -> Grid:
    return _checks.instance(grid, "grid", Grid, "gf.Grid((256, 256))")


def batch_shape(fields: Any, grid: Grid) -> Shape:
    """The leading axes of an array of fields on `grid`."""
    shape = tuple(fields.shape)
    if shape[-checked_grid(grid).ndim :] != grid.shape:
        raise ValueError(f"fields must end in the grid's shape {grid.shape}, got shape {shape}")
    return shape[: -grid.ndim]
