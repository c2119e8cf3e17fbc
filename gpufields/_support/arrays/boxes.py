"""Gathering many rectangular windows (boxes) of one shape from a batch of fields, and the transpose of that.

Indices are periodic, with the periods `torus`. A field occupies the first `field_shape` points of that
periodic grid, and counts as 0 on the rest.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .ops import ArrayOps
from .protocol import LibraryArray, Shape

#: NumPy copies a box of at least this many points faster with slices than with an index array.
_MIN_POINTS_FOR_SLICES = 2000


class Boxes(NamedTuple):
    """The positions and the common shape of the boxes."""

    #: The index of each box's first point, with shape `(boxes, ndim)`.
    corners: LibraryArray
    box_shape: Shape
    field_shape: Shape
    torus: Shape

    def read(self, ops: ArrayOps, fields: LibraryArray) -> LibraryArray:
        """Copy the boxes from flat `fields` of shape `(count, points)` to `(count * boxes, *box_shape)`."""
        xp, count = ops.xp, fields.shape[0]
        if self._by_slices:
            values = np.zeros((count, len(self.corners), *self.box_shape), fields.dtype)
            fields = fields.reshape(count, *self.field_shape)
            for in_values, in_fields in self._slices():
                values[in_values] = fields[in_fields]
        else:
            index, is_covered = ops.box_index(*self)
            values = xp.take(fields, index, axis=1)
            values = values if is_covered is None else xp.where(is_covered, values, 0.0)
        return xp.reshape(values, (-1, *self.box_shape))

    def add(self, ops: ArrayOps, fields: LibraryArray, values: LibraryArray) -> LibraryArray:
        """Add `values` into their boxes of contiguous `fields`, in place if possible: `read` transposed."""
        xp, count = ops.xp, fields.shape[0]
        if self._by_slices:
            values = values.reshape(count, len(self.corners), *self.box_shape)
            target = fields.reshape(count, *self.field_shape)
            for in_values, in_fields in self._slices():
                target[in_fields] += values[in_values]
            return target.reshape(count, -1)
        index, is_covered = ops.box_index(*self)
        values = xp.reshape(values, (count, -1))
        return ops.add_at(fields, index, values if is_covered is None else xp.where(is_covered, values, 0.0))

    @property
    def _by_slices(self) -> bool:
        return isinstance(self.corners, np.ndarray) and math.prod(self.box_shape) >= _MIN_POINTS_FOR_SLICES

    def _slices(self) -> Iterator[tuple[tuple[slice | int, ...], tuple[slice, ...]]]:
        """Split the boxes into rectangular pieces that lie within the fields and do not wrap around.

        Each item is a piece's index into the array of boxes, and its index into the array of fields.
        """
        for box, corner in enumerate(self.corners.tolist()):
            along_axes = map(_pieces, corner, self.box_shape, self.field_shape, self.torus)
            for pieces in itertools.product(*along_axes):
                in_box, in_field = zip(*pieces)
                yield (slice(None), box, *in_box), (slice(None), *in_field)


def _pieces(first: int, side: int, n: int, period: int) -> Iterator[tuple[slice, slice]]:
    """Along one axis, the overlaps of a box of `side` points from `first` with a field of `n` points.

    Each is a slice of the box and the matching slice of the field.
    """
    for start in range(first, -side, -period):  # the start of each periodic image of the box
        low, high = max(start, 0), min(start + side, n)
        if low < high:
            yield slice(low - start, high - start), slice(low, high)
