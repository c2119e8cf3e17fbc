"""What a file is to hold. It is read a piece at a time, so that it need never be in memory at once."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain
from ..._domains.grid import Grid
from ..._domains.labels import Axis
from ..._support import forcing
from ..._support.arrays import Shape
from ..._support.machine.progress import counted

#: A slice for each axis, with its start and stop.
Index = tuple[slice, ...]
#: The number of values that are read at a time.
PIECE = 2**24
#: A globe's latitudes count as evenly spaced within this fraction of a step.
_MAX_UNEVENNESS = 0.001


@dataclass(frozen=True)
class Content:
    """An array whose axes are the fields, if there are several; the variables, likewise; and the domain's."""

    domain: Domain
    dtype: np.dtype
    #: Returns a piece of the array.
    read: Callable[[Index], np.ndarray]
    name: str
    attributes: dict[str, Any]
    #: The labels of the axis that counts the fields, if there is one.
    samples: Axis | None = None
    #: The fields' labels in the names of bands and columns, if they do not follow from `samples`.
    labels: Sequence[str] = ()
    variables: Sequence[Hashable] = ()
    #: The number of fields to read at a time, if only whole fields can be read.
    batch: int | None = None
    #: A `pyproj.CRS`.
    crs: Any = None
    #: Whether NetCDF and Zarr lay out a grid as maps are: x last, and y falling.
    is_map: bool = False
    #: The grid's axes as they are labelled where it was taken from.
    sources: Sequence[Axis] = ()
    #: The names of a table's coordinates or of a grid's dimensions, if they are not the domain's own.
    coordinate_names: Sequence[str] = ()
    progress: bool = False
    #: Whether `shape` and `pieces` have the domain's axes in reverse order.
    is_x_last: bool = False
    #: The domain's axes along which `pieces` run against `read`.
    flipped: frozenset[int] = frozenset()

    @property
    def leading(self) -> Shape:
        counts = [len(self.samples.coordinates)] if self.samples else []
        return (*counts, len(self.variables)) if self.variables else tuple(counts)

    @property
    def shape(self) -> Shape:
        return self.leading + self.domain.shape[:: -1 if self.is_x_last else 1]

    def layers(self) -> list[str]:
        """The name of the band or column of each field and variable, in C order."""
        names = [x if isinstance(x, str) else f"{self.name}{x}" for x in self.variables] or [self.name]
        if self.samples is None:
            return names
        dim, labels = self.samples.name, np.asarray(self.samples.coordinates)
        if labels.dtype.kind == "M":
            labels = np.datetime_as_string(labels, "auto")
        # A number by itself would be taken for the index of a sample, so it follows its dimension's name.
        prefix = f"{dim}_" if dim not in ("sample", "band") and labels.dtype.kind in "iuf" else ""
        return [f"{x}_{label}" for label in self.labels or (prefix + str(x) for x in labels) for x in names]

    def x_last(self, north_up: bool) -> Self:
        """The same content with the domain's axes in reverse order; and with y falling, if `north_up`."""
        flipped = self.flipped ^ {1} if north_up and self.domain.ndim > 1 else self.flipped
        return replace(self, is_x_last=True, flipped=flipped)

    def on_grid(self, suffix: str) -> tuple[Grid, Self]:
        """The content on a regular grid, for a format that holds nothing else. A globe's is in degrees."""
        domain = self.domain
        if isinstance(domain, Grid):
            return domain, self
        if domain.dims != domain.coordinate_names:
            raise ValueError(f"a {suffix} holds a grid, not scattered points: write .csv, .nc, .zarr or .npy")
        steps = [(x[-1] - x[0]) / (len(x) - 1) if len(x) > 1 else 1.0 for x in domain.axes]
        for name, x, step in zip(domain.dims, domain.axes, steps):
            if not abs(x - np.linspace(x[0], x[-1], len(x))).max() < _MAX_UNEVENNESS * abs(step):
                raise ValueError(f"a {suffix} needs evenly spaced {name}s: write .nc, .zarr or .csv")
        grid = Grid(domain.shape, np.abs(steps), [x.min() for x in domain.axes])
        return grid, replace(self, flipped=frozenset(k for k, step in enumerate(steps) if step < 0))

    def piece(self, index: Index) -> np.ndarray:
        """The values at an index into `shape`."""
        first = len(self.leading)
        order = [*range(first), *range(first, len(index))[:: -1 if self.is_x_last else 1]]
        own, flipped = [index[k] for k in order], [first + k for k in self.flipped]
        for k in flipped:
            size = self.domain.shape[k - first]
            own[k] = slice(size - own[k].stop, size - own[k].start)
        return np.flip(self.read(tuple(own)), tuple(flipped)).transpose(order)

    def pieces(self, chunks: Sequence[int] | None = None) -> Iterator[tuple[Index, np.ndarray]]:
        """The pieces in C order. Each is made of whole chunks; or by default, is contiguous in memory."""
        shape, room = self.shape, forcing.piece_size(PIECE)
        sides = list(chunks or (room // max(1, math.prod(shape[k + 1 :])) for k in range(len(shape))))
        by_field = bool(self.batch and self.samples)
        if self.batch:
            step = chunks[0] if chunks else 1
            sides = [step * max(1, self.batch // step), *shape[1:]] if by_field else list(shape)
        sides = [max(side, 1) for side in sides]
        runs = [[slice(k, min(k + side, n)) for k in range(0, n, side)] for n, side in zip(shape, sides)]
        total = shape[0] if by_field else math.prod(map(len, runs))
        with counted(total, "fields" if by_field else "blocks", self.progress and total > 1) as count:
            for index in itertools.product(*runs):
                yield index, (values := self.piece(index))
                count(len(values) if by_field else 1)


def foreign_unless_ours(source: object) -> list[str]:
    """Nothing if this value of a file's attribute `source` names gpufields, and else an objection."""
    return (
        [] if str(source).startswith("gpufields ") else ["its metadata do not name gpufields as its source"]
    )
