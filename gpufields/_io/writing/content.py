"""`Content`: the array and metadata that a file writer is given.

The values come from a callback, one piece (a rectangular block) at a time. So fields can be drawn while they
are written, and the whole array need never be in memory.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain
from ..._domains.grid import Grid, even_step
from ..._domains.labels import Axis
from ..._support import forcing
from ..._support.arrays import Shape
from ..._support.machine.progress import counted

#: The position of a piece: one slice per axis, each with an explicit start and stop.
Index = tuple[slice, ...]
#: The usual number of values in a piece. Tests can lower it through `forcing.piece_size`.
VALUES_PER_PIECE = 2**24


@dataclass(frozen=True)
class Content:
    """A lazily read array of shape `([fields], [variables], *domain.shape)`, with its metadata.

    The two leading axes are optional. A layer is the values of one field and one variable over the domain.
    """

    domain: Domain
    dtype: np.dtype
    #: Returns the piece at an index, in the domain's own order and direction of axes.
    read: Callable[[Index], np.ndarray]
    #: The name of the array in the file.
    name: str
    attributes: dict[str, Any]
    #: The name and coordinates of the axis that counts the fields, or `None` for a single field.
    sample_axis: Axis | None = None
    #: Each field's label in the names of bands and columns. By default `sample_axis` gives the labels.
    labels: Sequence[str] = ()
    #: The names of the variables of a multivariate field. Empty if there is no axis of variables.
    variables: Sequence[Hashable] = ()
    #: The number of fields to read at a time if `read` can only return whole fields, and otherwise `None`.
    batch_size: int | None = None
    #: The coordinate reference system: a `pyproj.CRS`, or `None`.
    crs: Any = None
    #: Whether NetCDF and Zarr store the grid as GIS programs expect: x last, and y decreasing.
    is_map: bool = False
    #: The names, coordinates and attributes of the grid's axes in the file that the grid was taken from.
    source_axes: Sequence[Axis] = ()
    #: Names for the coordinate columns or grid dimensions. By default the domain's own are used.
    coordinate_names: Sequence[str] = ()
    #: Whether `pieces` shows a progress bar.
    progress: bool = False
    #: Whether `shape` and `pieces` have the domain's axes in reverse order.
    is_x_last: bool = False
    #: The axes of the domain that `piece` and `pieces` reverse, relative to `read`.
    flipped: frozenset[int] = frozenset()

    @property
    def leading_shape(self) -> Shape:
        """The sizes of the axes of fields and of variables, for those that exist."""
        counts = [len(self.sample_axis.coordinates)] if self.sample_axis else []
        return (*counts, len(self.variables)) if self.variables else tuple(counts)

    @property
    def shape(self) -> Shape:
        return self.leading_shape + self.domain.shape[:: -1 if self.is_x_last else 1]

    def layer_names(self) -> list[str]:
        """The name of each layer, for a raster band or a table column. The variable varies fastest."""
        names = [x if isinstance(x, str) else f"{self.name}{x}" for x in self.variables] or [self.name]
        if self.sample_axis is None:
            return names
        dim, labels = self.sample_axis.name, np.asarray(self.sample_axis.coordinates)
        if labels.dtype.kind == "M":
            labels = np.datetime_as_string(labels, "auto")
        # A bare number would look like a sample index, so other numeric labels include their dimension's
        # name.
        prefix = f"{dim}_" if dim not in ("sample", "band") and labels.dtype.kind in "iuf" else ""
        return [f"{x}_{label}" for label in self.labels or (prefix + str(x) for x in labels) for x in names]

    def x_last(self, north_up: bool) -> Self:
        """The same content with the domain's axes in reverse order, and with y decreasing if `north_up`."""
        flipped = self.flipped ^ {1} if north_up and self.domain.ndim > 1 else self.flipped
        return replace(self, is_x_last=True, flipped=flipped)

    def on_grid(self, suffix: str) -> tuple[Grid, Self]:
        """A regular grid and the content oriented to match it, for a format that holds only grids.

        A globe becomes a grid in degrees. Scattered points raise an error, which names the format's `suffix`.
        """
        domain = self.domain
        if isinstance(domain, Grid):
            return domain, self
        if domain.dims != domain.coordinate_names:  # the axes are not coordinates: scattered points
            raise ValueError(f"a {suffix} holds a grid, not scattered points: write .csv, .nc, .zarr or .npy")
        steps: list[Any] = list(map(even_step, domain.axes))
        if None in steps:
            name = domain.dims[steps.index(None)]
            raise ValueError(f"a {suffix} needs evenly spaced {name}s: write .nc, .zarr or .csv")
        grid = Grid(domain.shape, np.abs(steps), [x.min() for x in domain.axes])
        return grid, replace(self, flipped=frozenset(k for k, step in enumerate(steps) if step < 0))

    def piece(self, index: Index) -> np.ndarray:
        """The values at an index into `shape`, transposed and flipped as `is_x_last` and `flipped` say."""
        first = len(self.leading_shape)
        order = [*range(first), *range(first, len(index))[:: -1 if self.is_x_last else 1]]
        read_index, flipped = [index[k] for k in order], [first + k for k in self.flipped]
        for k in flipped:
            size = self.domain.shape[k - first]
            read_index[k] = slice(size - read_index[k].stop, size - read_index[k].start)
        return np.flip(self.read(tuple(read_index)), tuple(flipped)).transpose(order)

    def pieces(self, chunks: Sequence[int] | None = None) -> Iterator[tuple[Index, np.ndarray]]:
        """Yield the index and values of pieces that cover the array, in C order.

        Given the `chunks` shape of a file, each piece is made of whole chunks. Otherwise each piece is a
        contiguous part of the C-ordered array.
        """
        shape, max_values = self.shape, forcing.piece_size(VALUES_PER_PIECE)
        sides = list(chunks or (max_values // max(1, math.prod(shape[k + 1 :])) for k in range(len(shape))))
        by_field = bool(self.batch_size and self.sample_axis)
        if self.batch_size:
            step = chunks[0] if chunks else 1
            sides = [step * max(1, self.batch_size // step), *shape[1:]] if by_field else list(shape)
        sides = [max(side, 1) for side in sides]
        slices_per_axis = [
            [slice(k, min(k + side, n)) for k in range(0, n, side)] for n, side in zip(shape, sides)
        ]
        total = shape[0] if by_field else math.prod(map(len, slices_per_axis))
        with counted(total, "fields" if by_field else "blocks", self.progress and total > 1) as count:
            for index in itertools.product(*slices_per_axis):
                yield index, (values := self.piece(index))
                count(len(values) if by_field else 1)


def foreign_by_source_attribute(source: object) -> list[str]:
    """An empty list if a file's `source` attribute names gpufields, or else a reason not to replace it."""
    return (
        [] if str(source).startswith("gpufields ") else ["its metadata do not name gpufields as its source"]
    )
