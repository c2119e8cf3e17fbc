"""Interpolation along the rows with half the multiplications, where a panel's matrix is centrosymmetric.

Chebyshev nodes are symmetric about the middle of their panel, so the matrix has `M[~i, ~k] = M[i, k]`, where
`~i` counts from the end. Point `i` is then `E[i] + O[i]`, and point `~i` is `E[i] - O[i]`, with

    E[i] = sum((M[i, k] + M[i, ~k]) / 2 * (x[k] + x[~k]) for k in the first half of the nodes),

and `O[i]` the same with differences in place of both sums.
"""

import math

import numpy as np

from .matmul import add_products
from .pointers import Pointer
from .vectors import Value, Variable, either, least, loop

#: The fewest nodes in a panel. They must fill a vector, and fewer would save little.
_MIN_ORDER = 16
#: The most nodes and points in a panel, which bound the buffers on the stack.
_MAX_ORDER, _MAX_WIDTH = 64, 512
#: The fewest multiply-adds in a field that repay the preparation of the weights.
_MIN_WORK = 2**20


def even_and_odd_weights(weights: np.ndarray, width: int, field_points: int) -> np.ndarray:
    """The weights of `E` and of `O`, from the transposed and padded matrix; empty if they do not apply."""
    order, matrix = len(weights), weights[:, :width]
    is_worthwhile = _MIN_ORDER <= order <= _MAX_ORDER and field_points * order >= _MIN_WORK
    if not (is_worthwhile and width <= _MAX_WIDTH and np.array_equal(matrix, matrix[::-1, ::-1])):
        return weights[None, :0]
    half = math.ceil(order / 2)
    first, last = weights[:half] / 2, weights[::-1][:half] / 2
    parts = np.stack([first + last, first - last])
    parts[0, order // 2 :] /= 2  # a middle node is added to itself
    return parts


class SymmetricPanel:
    """Within a kernel, one panel of as many rows as a vector has lanes. Strips must come left to right."""

    def __init__(self, weights: Pointer, width: Value, strip: int) -> None:
        """`weights` are from `even_and_odd_weights`, and `strip` is the number of points in a strip."""
        self._weights, self._width, self._strip, self._lanes = weights, width, strip, weights.lanes
        self.applies = weights.shape[1] > 0
        #: For each row, the sums of opposite nodes and then their differences.
        self._nodes = Pointer.on_stack(weights.element, self._lanes * _MAX_ORDER)
        #: For each row, the points that mirror those computed so far, with a strip to spare at each end.
        self._pitch = _MAX_WIDTH + 2 * strip
        self._mirrored = Pointer.on_stack(weights.element, self._lanes * self._pitch) + strip

    def load(self, nodes: Pointer, first: Value, count: Value, start: Value, order: Value) -> None:
        """Read `order` nodes from column `start` of `count` rows from `first` on, and repeat the last row."""
        for row in loop(0, self._lanes):
            source, target = nodes.part(first + least(row, count - 1)) + start, self._nodes + row * _MAX_ORDER
            for k in loop(0, self._weights.shape[1], self._lanes):
                opposite = order - k - self._lanes
                low, high = source.vector(k), source.vector(opposite).reversed()
                target[k], target[k + _MAX_ORDER // 2] = low + high, low - high
                for at in k, opposite:
                    source.prefetch(at + self._lanes * nodes.strides[0])  # for the next group of rows

    def tile(self, top: Value, column: Value, values: list[list[Variable]]) -> None:
        """Set `values` to the strip from that column of the panel on, in the rows from `top` on."""
        starts = range(0, self._strip, self._lanes)
        rows = [self._mirrored + (top + i) * self._pitch for i in range(len(values))]
        with either(2 * column < self._width) as (left_half, right_half):
            with left_half:
                odd, even = (self._products(part, top, column, len(values)) for part in (1, 0))
                for i, row in enumerate(rows):
                    for at, value, e, o in zip(starts, values[i], even[i], odd[i]):
                        value.set(e.get() + o.get())
                        row[self._width - column - at - self._lanes] = (e.get() - o.get()).reversed()
            with right_half:
                for i, row in enumerate(rows):
                    for at, value in zip(starts, values[i]):
                        value.set(row.vector(column + at))

    def _products(self, part: int, top: Value, column: Value, rows: int) -> list[list[Variable]]:
        """A tile of `E` for part 0, or of `O` for part 1."""
        starts, nodes = range(0, self._strip, self._lanes), self._nodes + part * _MAX_ORDER // 2
        sums = [[Variable(nodes.zeros()) for _ in starts] for _ in range(rows)]
        for k in loop(0, self._weights.shape[1]):
            weights = [self._weights.part(part, k).vector(column + at) for at in starts]
            add_products(sums, [nodes + ((top + i) * _MAX_ORDER + k) for i in range(rows)], weights)
        return sums
