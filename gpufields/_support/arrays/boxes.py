"""Reading and adding to many boxes of one shape, in a batch of fields.

Boxes wrap around a torus. The fields cover its first points on each axis, and count as 0 beyond them.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .ops import ArrayOps
from .protocol import LibraryArray, Shape

#: From this many points on, NumPy copies a box faster by slices than by an index.
_SLICED_POINTS = 2000


class Boxes(NamedTuple):
    #: Its shape is `(boxes, ndim)`: the first point of each.
    corners: LibraryArray
    box_shape: Shape
    field_shape: Shape
    torus: Shape

    def read(self, ops: ArrayOps, fields: LibraryArray) -> LibraryArray:
        """Copy the boxes, from shape `(count, points)` to `(count * boxes, *box_shape)`."""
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
        """The transpose of `read`, added to contiguous `fields`; in place, if the library can."""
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
        return isinstance(self.corners, np.ndarray) and math.prod(self.box_shape) >= _SLICED_POINTS

    def _slices(self) -> Iterator[tuple[tuple[slice | int, ...], tuple[slice, ...]]]:
        """Each piece that neither wraps nor leaves the fields.

        Where it is in the boxes, and in the fields.
        """
        for box, corner in enumerate(self.corners.tolist()):
            along_axes = map(_pieces, corner, self.box_shape, self.field_shape, self.torus)
            for pieces in itertools.product(*along_axes):
                in_box, in_field = zip(*pieces)
                yield (slice(None), box, *in_box), (slice(None), *in_field)


def _pieces(first: int, side: int, n: int, period: int) -> Iterator[tuple[slice, slice]]:
    for start in range(first, -side, -period):  # where the box starts, seen from each turn of the torus
        low, high = max(start, 0), min(start + side, n)
        if low < high:
            yield slice(low - start, high - start), slice(low, high)
