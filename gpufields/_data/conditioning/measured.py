"""The prior law of the grid and the measurements: a joint, how each site reads it, and the errors."""

import math

from ..._operators.noise.stream import Source
from ..._operators.operator import Steps
from ..._support.arrays import Array, LibraryArray, Precision, Shape, precision_of, total
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, static
from .joint import Joint, Values, flat


class Picked(Node):
    """Some entries of a batch, after means are taken over blocks of it."""

    #: The flat positions among the blocks.
    index: Array
    #: The shape of an entry of the batch, and that of a block.
    shape: Shape = static()
    block: Shape = static()

    def read(self, ops: ArrayOps, x: Array) -> LibraryArray:
        xp, shape = ops.xp, (x.shape[0], *self.shape)
        for axis, side in enumerate(self.block, 1):
            if side > 1:
                x = xp.mean(xp.reshape(x, (*shape[:axis], -1, side, *shape[axis + 1 :])), axis=axis + 1)
                shape = x.shape
        return xp.take(flat(ops, x), self.index, axis=1)

    def spread(self, ops: ArrayOps, amounts: Array) -> LibraryArray:
        """The transpose of `read`, with flat results."""
        xp, count, size = ops.xp, amounts.shape[0], math.prod(self.block)
        zeros = ops.zeros((count, math.prod(self.shape) // size), precision_of(amounts))
        coarse = ops.add_at(zeros, self.index, amounts)
        if size == 1:
            return coarse
        pairs = [(n // side, side) for n, side in zip(self.shape, self.block)]
        coarse = xp.reshape(coarse / size, (count, *(n for blocks, _ in pairs for n in (blocks, 1))))
        return flat(ops, xp.broadcast_to(coarse, (count, *(n for pair in pairs for n in pair))))


class Readers(Node):
    """The linear map from a joint's values to those at the sites."""

    on_grid: tuple[Picked, ...]
    at_points: Picked | None
    #: The site of each value that those give in turn, and the reverse. Both are `None` if they are in order.
    sites: Array | None
    places: Array | None

    def read(self, ops: ArrayOps, x: Values) -> LibraryArray:
        parts = [each.read(ops, x.on_grid) for each in self.on_grid]
        parts += [self.at_points.read(ops, x.at_points)] if self.at_points else []
        values = ops.xp.concat(parts, axis=1) if len(parts) > 1 else parts[0]
        return values if self.places is None else ops.xp.take(values, self.places, axis=1)

    def spread(self, ops: ArrayOps, amounts: Array, shape: Shape) -> Values:
        """The transpose of `read`, for fields of that shape."""
        amounts = amounts if self.sites is None else ops.xp.take(amounts, self.sites, axis=1)
        fields, first = [], 0
        for each in self.on_grid:
            fields.append(each.spread(ops, amounts[:, first : first + each.index.shape[0]]))
            first += each.index.shape[0]
        return Values(
            ops.xp.reshape(total(fields), (-1, *shape)) if fields else None,
            self.at_points.spread(ops, amounts[:, first:]) if self.at_points else None,
        )


class Measured(Node):
    """The noise is the joint's, followed by one normal a site if there is measurement error."""

    joint: Joint
    readers: Readers
    #: Standard deviations of the measurement errors.
    errors: Array | None
    site_count: int = static()

    @property
    def noise_size(self) -> int:
        return self.joint.noise_size + (0 if self.errors is None else self.errors.shape[0])

    def zeros(self, ops: ArrayOps, count: int, dtype: Precision) -> Values:
        points = self.readers.at_points
        at_points = points and ops.zeros((count, *points.shape), dtype)
        return Values(ops.zeros((count, *self.joint.shape), dtype), at_points)

    def draw_errors(self, steps: Steps, source: Source) -> LibraryArray:
        if self.errors is None:
            return 0.0
        return self.errors * steps.normals(source.after(self.joint.noise_size), self.errors.shape[0])

    def spread(self, ops: ArrayOps, weights: Array) -> Values:
        return self.readers.spread(ops, weights, self.joint.shape)

    def covary(self, steps: Steps, weights: Array) -> LibraryArray:
        """The covariance matrix of the data, errors included, times each row of weights."""
        product = self.joint.covary(steps, self.spread(steps.ops, weights), Values())
        return self.plus_errors(self.readers.read(steps.ops, product), weights)

    def plus_errors(self, values: LibraryArray, weights: Array) -> LibraryArray:
        """Add the covariance matrix of the errors times the weights."""
        return values if self.errors is None else values + self.errors**2 * weights
