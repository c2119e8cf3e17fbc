"""The last step of a draw: rows gain the coarse levels and the mean while they are in registers."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._operators.axes import Panels
from ..._operators.smooth import LastProduct, Smooth
from .jit import Kernel
from .pointers import Argument, Pointer
from .tasks import in_runs
from .vectors import Value, Variable, least, loop, when

#: With at least this many rows in a panel and on its axis, a tile meets at most three panels.
_LEAST_ROWS, _MOST_PANELS = 16, 3
_MOST_NODES = 256
#: Vectors to prefetch ahead along each row.
_AHEAD = 4


class Output(NamedTuple):
    """Where fields go, and what is added on the way."""

    #: A row for each line along the last axis, field after field.
    fields: Argument
    #: Whether to add to what is there.
    accumulates: Argument
    #: A float.
    mean: Argument
    #: A `LastProduct` along the last axis but one, with its nodes as a matrix; or two empty matrices.
    weights: Argument
    nodes: Argument
    #: The size of that axis, and its panels.
    height: Argument
    panels: Argument

    def store(self, row: Pointer, end: Value, column: Value, vector: Value) -> None:
        """Emit the code that writes one vector of a row."""
        total = Variable(vector + self.mean.convert("fptrunc", row.element))
        with when(self.accumulates.differs(0)):
            total.set(total.get() + row.vector_before(end, column))
        row.store_before(end, column, total.get())


def can_interpolate(smooth: Smooth) -> bool:
    """Whether the kernels can do the product along the last axis but one."""
    if len(smooth.shape) < 2 or not isinstance(panels := smooth.maps[-2], Panels):
        return False
    width, order = panels.matrix.shape
    return bool(min(width, smooth.shape[-2]) >= _LEAST_ROWS and order <= _MOST_NODES)


def output_to(
    fields: np.ndarray, accumulates: bool, mean: float = 0.0, product: LastProduct | None = None
) -> Output:
    """`fields` must be contiguous."""
    rows = fields.reshape(-1, fields.shape[-1])
    if product is None:
        nothing = rows[:0, :0]
        return Output(rows, accumulates, mean, nothing, nothing, 1, 1)
    nodes = np.ascontiguousarray(product.nodes).reshape(-1, fields.shape[-1])
    return Output(rows, accumulates, mean, product.weights, nodes, fields.shape[-2], product.nodes.shape[1])


class RowWriter:
    """Within a kernel, writes `count` rows from `first` on, a square tile at a time."""

    def __init__(self, output: Output, first: Value, count: Value) -> None:
        self._output, self._first, self._count = output, first, count
        lanes, (width, order) = output.fields.lanes, output.weights.shape
        self._tile = Pointer.on_stack(output.fields.element, lanes * lanes)
        #: For each node that any of the rows needs, its weight in each row.
        self._weights = Pointer.on_stack(output.fields.element, _MOST_PANELS * _MOST_NODES * lanes)
        self._first_node, self._nodes = Variable(first.like(0)), Variable(first.like(0))

        def first_node(row: Value) -> Value:
            return (row // output.height * output.panels + row % output.height // width) * order

        with when(order > 0):
            self._first_node.set(first_node(first))
            self._nodes.set(first_node(first + count - 1) + order - self._first_node.get())
            for node in loop(0, self._nodes.get()):
                self._weights[node * lanes] = output.fields.zeros()
            for i in loop(0, count):
                source = output.weights.part((first + i) % output.height % width)
                target = self._weights + ((first_node(first + i) - self._first_node.get()) * lanes + i)
                for k in loop(0, order):
                    target[k * lanes] = source[k * source.strides[0]]

    def write(self, column: Value, tile: Sequence[Value]) -> None:
        output, lanes, size = self._output, len(tile), self._output.fields.shape[1]
        sums = [Variable(row) for row in tile]
        for k in loop(0, self._nodes.get()):
            source = output.nodes.part(self._first_node.get() + k)
            source.prefetch(column + _AHEAD * lanes)
            nodes = source.vector_before(size, column)
            for i, total in enumerate(sums):
                total.set(nodes.times_plus(self._weights[k * lanes + i], total.get()))
        for row, total in enumerate(sums):
            self._tile[row * lanes] = total.get()
        for at in loop(0, self._count):
            target = output.fields.part(self._first + at)
            target.prefetch(column + _AHEAD * lanes)
            output.store(target, size, column, self._tile.vector(at * lanes))


def write_without_torus(output: Output, workers: int) -> None:
    count, size = output.fields.shape
    in_runs(functools.partial(_write_rows, output.fields, output), count, size, _LEAST_ROWS, workers)


@Kernel
def _write_rows(fields: Pointer, output: Output, first: Value, stop: Value) -> None:
    """Those rows of `fields`, which are the output's."""
    for row in loop(first, stop, fields.lanes):
        writer = RowWriter(output, row, least(stop - row, fields.lanes))
        for column in loop(0, fields.shape[1], fields.lanes):
            writer.write(column, [fields.zeros()] * fields.lanes)
