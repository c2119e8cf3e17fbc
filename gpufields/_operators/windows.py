"""Operators that restrict a field: to a box of its points, or to its means over blocks."""

import math
from collections.abc import Sequence
from typing import Self

from .._support.arrays import Array, Shape, cut, flat, pad
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import Operator, Steps


class Window(Operator):
    """The matrix of `y = x[ranges]`, a strided box. The result is a view, so a large field is not copied."""

    #: The shape of the input field.
    whole: Shape = static()
    #: The indices that are kept along each axis.
    ranges: tuple[range, ...] = static()

    @classmethod
    def of(cls, whole: Shape, ranges: Sequence[range] | None = None) -> Self:
        """Return the window with these ranges, or by default the whole field."""
        ranges = tuple(ranges or map(range, whole))
        return cls(tuple(map(len, ranges)), whole, ranges)

    @property
    def noise_size(self) -> int:
        return math.prod(self.whole)

    @property
    def is_identity(self) -> bool:
        return self.shape == self.whole

    def apply(self, steps: Steps, source: Source) -> Array:
        fields = steps.ops.xp.reshape(steps.normals(source, self.noise_size), (source.count, *self.whole))
        return fields[(slice(None), *(slice(side.start, side.stop, side.step) for side in self.ranges))]

    def adjoint(self, steps: Steps, x: Array) -> Array:
        """Return a new array that is `x` within the window and 0 elsewhere."""
        xp = steps.ops.xp
        for axis, (side, size) in enumerate(zip(self.ranges, self.whole), 1):
            with_gaps = pad(xp.expand_dims(x, axis=axis + 1), axis + 1, side.step)
            x = xp.reshape(with_gaps, (*x.shape[:axis], len(side) * side.step, *x.shape[axis + 1 :]))
            x = pad(pad(cut(x, axis, 0, side[-1] - side[0] + 1), axis, side[-1] + 1, at=0), axis, size)
        return flat(x + 0 if self.is_identity else x)


class BlockMeans(Operator):
    """The matrix that averages a field over equal, disjoint blocks. `shape` counts the blocks per axis."""

    #: The number of grid points along each side of a block.
    block: Shape = static()

    @property
    def noise_size(self) -> int:
        return self.points * math.prod(self.block)

    @property
    def is_identity(self) -> bool:
        return self.noise_size == self.points

    def apply(self, steps: Steps, source: Source) -> Array:
        xp, x = steps.ops.xp, steps.normals(source, self.noise_size)
        for axis, side in enumerate(self.block):  # one axis at a time is several times faster in NumPy
            if side > 1:
                x = xp.mean(
                    xp.reshape(x, (source.count, math.prod(self.shape[: axis + 1]), side, -1)), axis=2
                )
        return xp.reshape(x, (source.count, *self.shape))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        xp, count = steps.ops.xp, x.shape[0]
        shares = xp.reshape(x / math.prod(self.block), (count, *(n for m in self.shape for n in (m, 1))))
        return flat(
            xp.broadcast_to(shares, (count, *(n for pair in zip(self.shape, self.block) for n in pair)))
        )
