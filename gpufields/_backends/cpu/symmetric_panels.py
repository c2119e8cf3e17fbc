"""Interpolation along rows with half the multiplications, by splitting into even and odd parts.

A row is divided into *panels*, and a matrix `M` maps the values `x` at a panel's `order` Chebyshev nodes to
its `width` points. The nodes are symmetric about the middle of the panel, so `M[~i, ~k] = M[i, k]`, where
`~i` counts from the end. Point `i` is then `E[i] + O[i]`, and point `~i` is `E[i] - O[i]`, with

    E[i] = sum((M[i, k] + M[i, ~k]) / 2 * (x[k] + x[~k]) for k in the first half of the nodes),

and `O[i]` the same with differences in place of both sums. `output.py` writes the points in *strips* a few
SIMD vectors wide, one *tile* of a few rows at a time.

`SymmetricPanel` is kernel code: Python that runs once, to emit LLVM instructions (see `vectors.py`). Python
integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled. Each `Value` and
`Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

import math

import numpy as np

from .matmul import add_products
from .pointers import Pointer
from .vectors import Value, Variable, either, loop, minimum

#: The fewest nodes in a panel. They must fill a vector, and fewer would save little.
_MIN_ORDER = 16
#: The most nodes in a panel, which sets the size of a buffer on the stack.
_MAX_ORDER = 64
#: The most points in a panel, which sets the size of a second buffer.
_MAX_WIDTH = 512
#: The fewest multiply-adds in a field that repay the preparation of the weights.
_MIN_MULTIPLY_ADDS = 2**20


def even_and_odd_weights(weights: np.ndarray, width: int, field_points: int) -> np.ndarray:
    """Return the weights of `E` and `O`, with shape `(2, ceil(order / 2), padded width)`.

    `weights` is `Mᵀ` with padded rows. The result is empty if `M` lacks the symmetry, or the sizes do not
    suit.
    """
    order, matrix = len(weights), weights[:, :width]
    is_worthwhile = _MIN_ORDER <= order <= _MAX_ORDER and field_points * order >= _MIN_MULTIPLY_ADDS
    if not (is_worthwhile and width <= _MAX_WIDTH and np.array_equal(matrix, matrix[::-1, ::-1])):
        return weights[None, :0]
    half = math.ceil(order / 2)
    first, last = weights[:half] / 2, weights[::-1][:half] / 2
    parts = np.stack([first + last, first - last])
    parts[0, order // 2 :] /= 2  # a middle node is added to itself
    return parts


class SymmetricPanel:
    """Emits the interpolation of one panel, for as many rows as a vector has lanes.

    Strips must be requested from left to right, because computing the left half also stores the right half.
    """

    def __init__(self, weights: Pointer, width: Value, strip: int) -> None:
        """`weights` are from `even_and_odd_weights`, and `strip` is the number of points in a strip."""
        self._weights, self._width, self._strip, self._lanes = weights, width, strip, weights.lanes
        self.applies = weights.shape[1] > 0
        #: A buffer with `_MAX_ORDER` values per row: the sums of opposite nodes, and from halfway their
        #: differences.
        self._nodes = Pointer.on_stack(weights.element, self._lanes * _MAX_ORDER)
        #: The row length of `_mirrored`, the buffer for the points `E - O`. It has a spare strip at each end.
        self._pitch = _MAX_WIDTH + 2 * strip
        self._mirrored = Pointer.on_stack(weights.element, self._lanes * self._pitch) + strip

    def load(self, nodes: Pointer, first: Value, count: Value, start: Value, order: Value) -> None:
        """Buffer the sums and differences of `nodes[first : first + count, start : start + order]`.

        Unused rows of the buffer repeat the last row.
        """
        for row in loop(0, self._lanes):
            source, target = (
                nodes.part(first + minimum(row, count - 1)) + start,
                self._nodes + row * _MAX_ORDER,
            )
            for k in loop(0, self._weights.shape[1], self._lanes):
                opposite = order - k - self._lanes
                low, high = source.vector(k), source.vector(opposite).reversed()
                target[k], target[k + _MAX_ORDER // 2] = low + high, low - high
                for at in k, opposite:
                    source.prefetch(at + self._lanes * nodes.strides[0])  # for the next group of rows

    def tile(self, top: Value, column: Value, values: list[list[Variable]]) -> None:
        """Set `values[i][j]` to vector `j` of the strip at `column` of the panel, in row `top + i`."""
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
