"""The last step of a draw: rows gain the coarse levels and the mean while they are in registers."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._operators.axes import Panels
from .jit import Kernel, check_shape
from .matmul import add_products
from .pointers import Argument, Pointer
from .symmetric_panels import SymmetricPanel, even_and_odd_weights
from .tasks import Workers, in_runs
from .vectors import HAS_AVX512, VECTOR_BYTES, Value, Variable, either, least, loop, when

#: A strip of this many vectors is written at a time. In narrower panels, most of it would be wasted.
_VECTORS, _MIN_WIDTH = 2, 16
#: Rows in a tile: the part of a strip whose sums are held in registers.
_TILE_ROWS = 8 if HAS_AVX512 else 4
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
    #: The interpolation along the rows: a panel's transposed matrix, padded to whole strips; each row's
    #: nodes, panel after panel; and a panel's points. Without one, a row is one panel that has no nodes.
    weights: Argument
    nodes: Argument
    width: Argument
    #: The weights of a `SymmetricPanel`, which take the place of `weights` unless they are empty.
    symmetric_weights: Argument

    def store(self, row: Pointer, end: Value, column: Value, vector: Value) -> None:
        """Emit the code that writes one vector of a row."""
        total = Variable(vector + self.mean.convert("fptrunc", row.element))
        with when(self.accumulates.differs(0)):
            total.set(total.get() + row.vector_before(end, column))
        row.store_before(end, column, total.get())


def is_wide_enough(width: int, order: int) -> bool:
    """Whether the kernels interpolate along the rows on panels of `width` points and `order` nodes."""
    return width >= _MIN_WIDTH


def output_to(
    fields: np.ndarray, accumulates: bool, mean: float = 0.0, panels: Panels | None = None, nodes: Any = None
) -> Output:
    """`fields` must be contiguous. With `panels`, the values at `nodes` are interpolated along the rows."""
    rows = fields.reshape(-1, fields.shape[-1])
    if panels is None:
        return Output(rows, accumulates, mean, rows[:0, :0], rows[:, :0], rows.shape[1], rows[None, :0])
    (width, order), strip = panels.matrix.shape, _VECTORS * VECTOR_BYTES // rows.itemsize
    weights = np.zeros((order, math.ceil(width / strip) * strip), rows.dtype)
    weights[:, :width] = panels.matrix.T
    nodes = np.ascontiguousarray(nodes).reshape(len(rows), -1)
    needed = math.ceil(rows.shape[1] / width) * order
    check_shape("the nodes of an interpolation", nodes[:, :needed], (len(rows), needed))
    symmetric_weights = even_and_odd_weights(weights, width, math.prod(fields.shape[1:]))
    return Output(rows, accumulates, mean, weights, nodes, width, symmetric_weights)


def tiles_in(output: Output, rows: Value) -> Value:
    """Within a kernel, about how many tiles `write_rows` writes for that many rows; at least one."""
    return rows * output.fields.shape[1] // (_TILE_ROWS * _VECTORS * output.fields.lanes) + 1


def write_rows(
    output: Output,
    first: Value,
    count: Value,
    tile_at: Callable[[Value], Sequence[Value]],
    before_tile: Callable[[], None] = lambda: None,
) -> None:
    """Within a kernel, write `count` rows from `first` on. `tile_at(column)` has a vector for each."""
    lanes, size = output.fields.lanes, output.fields.shape[1]
    pitch = _VECTORS * lanes
    strip = Pointer.on_stack(output.fields.element, lanes * pitch)
    symmetric, order = SymmetricPanel(output.symmetric_weights, output.width, pitch), output.weights.shape[0]
    for start in loop(0, size, output.width):
        panel, end = start // output.width, least(start + output.width, size)
        with when(symmetric.applies):
            symmetric.load(output.nodes, first, count, panel * order, order)
        for column in loop(start, end, pitch):
            for at in loop(0, least(end - column, pitch), lanes):
                for i, vector in enumerate(tile_at(column + at)):
                    strip[i * pitch + at] = vector
            for top in loop(0, count, _TILE_ROWS):
                before_tile()
                own = [least(top + i, count - 1) for i in range(_TILE_ROWS)]
                sums = [[Variable(strip.zeros()) for _ in range(_VECTORS)] for _ in own]
                rows = [first + i for i in own]
                with either(symmetric.applies) as (by_symmetry, directly):
                    with by_symmetry:
                        symmetric.tile(top, column - start, sums)
                    with directly:
                        _interpolate(output, rows, panel, column - start, sums)
                for row, of_row in zip(own, sums):
                    for j, total in enumerate(of_row):
                        total.set(total.get() + strip.vector(row * pitch + j * lanes))
                _store_tile(output, rows, column, end, sums)


def _interpolate(
    output: Output, rows: list[Value], panel: Value, within: Value, sums: list[list[Variable]]
) -> None:
    """Add the panel's nodes to a tile that starts at its column `within`."""
    order, lanes = output.weights.shape[0], output.weights.lanes
    nodes = [output.nodes.part(row) + panel * order for row in rows]
    for of_row in nodes:
        of_row.prefetch(order + within)  # the next panel's
    for k in loop(0, order):
        weights = [output.weights.part(k).vector(within + j * lanes) for j in range(_VECTORS)]
        add_products(sums, [of_row + k for of_row in nodes], weights)


def _store_tile(
    output: Output, rows: list[Value], column: Value, end: Value, sums: list[list[Variable]]
) -> None:
    """Rows past the last repeat it, so all are read before any is written."""
    lanes, mean = output.fields.lanes, output.mean.convert("fptrunc", output.fields.element)
    targets = [output.fields.part(row) for row in rows]
    entries = [
        (target, column + j * lanes, total)
        for target, of_row in zip(targets, sums)
        for j, total in enumerate(of_row)
    ]
    for target in targets:
        target.prefetch(column + _AHEAD * lanes)
    for _, _, total in entries:
        total.set(total.get() + mean)
    with when(output.accumulates.differs(0)):
        for target, at, total in entries:
            total.set(total.get() + target.vector_before(end, at))
    for target, at, total in entries:
        target.store_before(end, at, total.get())


def write_without_torus(output: Output, workers: Workers) -> None:
    task, (count, size) = functools.partial(_write_alone, output.fields, output), output.fields.shape
    in_runs(task, count, size, VECTOR_BYTES // output.fields.itemsize, workers)


@Kernel
def _write_alone(fields: Pointer, output: Output, first: Value, stop: Value) -> None:
    """Those rows of `fields`, which are the output's."""
    for row in loop(first, stop, fields.lanes):
        write_rows(output, row, least(stop - row, fields.lanes), lambda _: [fields.zeros()] * fields.lanes)
