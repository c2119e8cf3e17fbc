"""What a file is to hold. It is read a piece at a time, so that it need never be in memory at once."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain
from ..._domains.grid import Grid
from ..._domains.labels import Axis
from ..._support.arrays import Shape
from ..._support.arrays.labelled import Labelled
from ..._support.machine.progress import counted

#: A slice for each axis, with its start and stop.
Index = tuple[slice, ...]
#: Values in a piece that may have any shape.
PIECE = 2**24


@dataclass(frozen=True)
class Content:
    """Its axes are: the fields, if there are several; the variables, likewise; and then the grid's."""

    shape: Shape
    dtype: np.dtype
    grid: Domain
    read: Callable[[Index], np.ndarray]
    #: Labels values of that shape, as `to_xarray` does. Only formats that need xarray call it.
    label: Callable[[np.ndarray], Labelled]
    attributes: dict[str, Any]
    #: One for each field and variable, in C order.
    layers: Callable[[], list[str]]
    has_count: bool
    #: If only whole fields can be read: how many at a time.
    batch: int | None = None
    #: A `pyproj.CRS`.
    crs: Any = None
    #: Whether the formats that have the choice lay it out as maps are.
    is_map: bool = False
    #: The grid's axes as they are labelled where it was taken from.
    sources: Sequence[Axis] = ()
    #: The names of the grid's dimensions in NetCDF and Zarr, if not x, y and z.
    dim_names: Sequence[str] = ()
    #: The names of the coordinates in a table, if not the usual ones.
    columns: Sequence[str] = ()
    progress: bool = False

    @property
    def leading(self) -> Shape:
        return self.shape[: -self.grid.ndim]

    @property
    def regular(self) -> Grid:
        """For the formats that hold nothing else."""
        assert isinstance(self.grid, Grid)
        return self.grid

    def template(self) -> Labelled:
        """The labelled array, with no memory behind its values."""
        return self.label(np.broadcast_to(np.zeros((), self.dtype), self.shape))

    def pieces(self, chunks: Shape) -> Iterator[tuple[Index, np.ndarray]]:
        """The pieces in C order. Each is made of whole chunks."""
        sides = list(chunks if self.batch is None else self.shape)
        if self.has_count and self.batch is not None:
            sides[0] = chunks[0] * max(1, self.batch // chunks[0])
        starts = [range(0, n, max(side, 1)) for n, side in zip(self.shape, sides)]
        by_field = self.has_count and self.batch is not None
        total = self.shape[0] if by_field else math.prod(map(len, starts))
        with counted(total, "fields" if by_field else "blocks", self.progress and total > 1) as count:
            for corner in itertools.product(*starts):
                index = tuple(slice(at, min(at + side, n)) for at, side, n in zip(corner, sides, self.shape))
                values = self.read(index)
                yield index, values
                count(len(values) if by_field else 1)

    def slabs(self) -> Iterator[tuple[Index, np.ndarray]]:
        """Pieces that follow each other in memory."""
        room, sides = PIECE, []
        for n in reversed(self.shape):
            sides.append(max(1, min(n, room)))
            room //= max(n, 1)
        return self.pieces(tuple(reversed(sides)) if self.batch is None else (1,) * len(sides))

    def x_last(self, north_up: bool) -> Self:
        """The same content with the grid's axes in reverse order; and with y falling, for `north_up`."""
        first, ndim = len(self.leading), len(self.shape)
        order = (*range(first), *reversed(range(first, ndim)))
        y = first + 1 if north_up and self.grid.ndim > 1 else None
        flip = tuple(slice(None, None, -1 if axis == y else 1) for axis in range(ndim))

        def read(index: Index) -> np.ndarray:
            own = [index[axis] for axis in order]
            if y is not None:
                own[y] = slice(self.shape[y] - own[y].stop, self.shape[y] - own[y].start)
            return self.read(tuple(own))[flip].transpose(order)

        def label(values: np.ndarray) -> Labelled:
            labelled = self.label(values.transpose(order)[flip])[flip]
            return labelled.transpose(*(labelled.dims[axis] for axis in order))

        return replace(self, shape=tuple(self.shape[axis] for axis in order), read=read, label=label)


def layer_names(name: str, fields: Iterable[Hashable] | None, variables: tuple[Hashable, ...]) -> list[str]:
    """`fields` has a label for each field of a batch."""
    names = [each if isinstance(each, str) else f"{name}{each}" for each in variables] or [name]
    return names if fields is None else [f"{each}_{field}" for field in fields for each in names]
