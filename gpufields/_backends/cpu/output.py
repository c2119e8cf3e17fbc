"""The last step of a draw on the CPU: writing the rows of the fields, and adding their other parts.

While a row is still in registers it gains the mean and the smooth, long-range part of the field, which saves
a pass over memory. The smooth part is interpolated along the row: the row is divided into equal *panels*, and
one matrix maps the values at a panel's `order` Chebyshev *nodes* to its `width` points. Rows are contiguous.
They are written in *strips* a few SIMD vectors wide, one *tile* of a few rows at a time.

The functions that take a `Value` or a `Pointer` are kernel code: Python that runs once, to emit LLVM
instructions (see `vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range`
loops are unrolled. Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop`
and `when`.
"""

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
from .vectors import HAS_AVX512, VECTOR_BYTES, Value, Variable, either, loop, minimum, when

#: The width of a strip, in vectors.
_STRIP_VECTORS = 2
#: The fewest points in a panel that the kernels interpolate. Narrower panels would waste most of a strip.
_MIN_PANEL_WIDTH = 16
#: The number of rows in a tile, whose sums are all held in registers.
_TILE_ROWS = 8 if HAS_AVX512 else 4
#: The number of vectors to prefetch ahead in each row.
_PREFETCH_VECTORS = 4


class Output(NamedTuple):
    """The destination of the fields, and what is added to them as they are written."""

    #: The destination as a matrix, with one row per line along the last axis, field after field.
    fields: Argument
    #: Whether to add to the contents of `fields`, rather than overwrite them.
    accumulates: Argument
    #: A constant to add, as a float64.
    mean: Argument
    #: The transposed interpolation matrix, with shape `(order, width)` padded to whole strips. It has no rows
    #: if there is no smooth part.
    weights: Argument
    #: The smooth part's values at the nodes, with shape `(rows, panels * order)`.
    nodes: Argument
    #: The number of points in a panel. Without a smooth part, the whole row is one panel.
    width: Argument
    #: The weights of a `SymmetricPanel`, which take the place of `weights` unless they are empty.
    symmetric_weights: Argument

    def store(self, row: Pointer, end: Value, column: Value, vector: Value) -> None:
        """Emit a store of one vector at `column`, before `end`. It gains the mean, but no smooth part."""
        total = Variable(vector + self.mean.convert("fptrunc", row.element))
        with when(self.accumulates.differs(0)):
            total.set(total.get() + row.vector_before(end, column))
        row.store_before(end, column, total.get())


def is_wide_enough(width: int, order: int) -> bool:
    """Whether the kernels interpolate along the rows on panels of `width` points and `order` nodes."""
    return width >= _MIN_PANEL_WIDTH


def output_to(
    fields: np.ndarray, accumulates: bool, mean: float = 0.0, panels: Panels | None = None, nodes: Any = None
) -> Output:
    """Build the `Output` for the contiguous array `fields`.

    If `panels` is given, it interpolates the values `nodes` along the rows, and the result is added.
    """
    rows = fields.reshape(-1, fields.shape[-1])
    if panels is None:
        return Output(rows, accumulates, mean, rows[:0, :0], rows[:, :0], rows.shape[1], rows[None, :0])
    (width, order), strip = panels.matrix.shape, _STRIP_VECTORS * VECTOR_BYTES // rows.itemsize
    weights = np.zeros((order, math.ceil(width / strip) * strip), rows.dtype)
    weights[:, :width] = panels.matrix.T
    nodes = np.ascontiguousarray(nodes).reshape(len(rows), -1)
    needed = math.ceil(rows.shape[1] / width) * order
    check_shape("the nodes of an interpolation", nodes[:, :needed], (len(rows), needed))
    symmetric_weights = even_and_odd_weights(weights, width, math.prod(fields.shape[1:]))
    return Output(rows, accumulates, mean, weights, nodes, width, symmetric_weights)


def tiles_in(output: Output, rows: Value) -> Value:
    """Emit an estimate, at least 1, of the number of tiles that `write_rows` writes for `rows` rows."""
    return rows * output.fields.shape[1] // (_TILE_ROWS * _STRIP_VECTORS * output.fields.lanes) + 1


def write_rows(
    output: Output,
    first: Value,
    count: Value,
    tile_at: Callable[[Value], Sequence[Value]],
    before_tile: Callable[[], None] = lambda: None,
) -> None:
    """Emit the writing of `count` rows from `first` on. `count` is at most the number of lanes.

    `tile_at(column)` returns one vector per row, with its values from `column` on. `before_tile` emits any
    code to run before each tile, such as a prefetch.
    """
    lanes, size = output.fields.lanes, output.fields.shape[1]
    pitch = _STRIP_VECTORS * lanes
    strip = Pointer.on_stack(output.fields.element, lanes * pitch)
    symmetric, order = SymmetricPanel(output.symmetric_weights, output.width, pitch), output.weights.shape[0]
    for start in loop(0, size, output.width):
        panel, end = start // output.width, minimum(start + output.width, size)
        with when(symmetric.applies):
            symmetric.load(output.nodes, first, count, panel * order, order)
        for column in loop(start, end, pitch):
            for at in loop(0, minimum(end - column, pitch), lanes):
                for i, vector in enumerate(tile_at(column + at)):
                    strip[i * pitch + at] = vector
            for top in loop(0, count, _TILE_ROWS):
                before_tile()
                own = [minimum(top + i, count - 1) for i in range(_TILE_ROWS)]
                sums = [[Variable(strip.zeros()) for _ in range(_STRIP_VECTORS)] for _ in own]
                rows = [first + i for i in own]
                with either(symmetric.applies) as (by_symmetry, directly):
                    with by_symmetry:
                        symmetric.tile(top, column - start, sums)
                    with directly:
                        _interpolate(output, rows, panel, column - start, sums)
                for row, row_sums in zip(own, sums):
                    for j, total in enumerate(row_sums):
                        total.set(total.get() + strip.vector(row * pitch + j * lanes))
                _store_tile(output, rows, column, end, sums)


def _interpolate(
    output: Output, rows: list[Value], panel: Value, within: Value, sums: list[list[Variable]]
) -> None:
    """Add the smooth part to the `sums` of a tile, which starts at column `within` of the panel."""
    order, lanes = output.weights.shape[0], output.weights.lanes
    nodes = [output.nodes.part(row) + panel * order for row in rows]
    for row_sums in nodes:
        row_sums.prefetch(order + within)  # the next panel's nodes
    for k in loop(0, order):
        weights = [output.weights.part(k).vector(within + j * lanes) for j in range(_STRIP_VECTORS)]
        add_products(sums, [row_sums + k for row_sums in nodes], weights)


def _store_tile(
    output: Output, rows: list[Value], column: Value, end: Value, sums: list[list[Variable]]
) -> None:
    """Add the mean to a tile's sums, and store them in the columns before `end`.

    A short tile repeats its last row, so all rows are read before any is written.
    """
    lanes, mean = output.fields.lanes, output.mean.convert("fptrunc", output.fields.element)
    targets = [output.fields.part(row) for row in rows]
    entries = [
        (target, column + j * lanes, total)
        for target, row_sums in zip(targets, sums)
        for j, total in enumerate(row_sums)
    ]
    for target in targets:
        target.prefetch(column + _PREFETCH_VECTORS * lanes)
    for _, _, total in entries:
        total.set(total.get() + mean)
    with when(output.accumulates.differs(0)):
        for target, at, total in entries:
            total.set(total.get() + target.vector_before(end, at))
    for target, at, total in entries:
        target.store_before(end, at, total.get())


def write_without_torus(output: Output, workers: Workers) -> None:
    """Write only the mean and the smooth part, for fields that have no part from an FFT."""
    task, (count, size) = functools.partial(_write_without_torus, output.fields, output), output.fields.shape
    in_runs(task, count, size, VECTOR_BYTES // output.fields.itemsize, workers)


@Kernel
def _write_without_torus(fields: Pointer, output: Output, first: Value, stop: Value) -> None:
    """Write the rows from `first` up to `stop`. `fields` is `output.fields`, and selects the precision."""
    for row in loop(first, stop, fields.lanes):
        write_rows(output, row, minimum(stop - row, fields.lanes), lambda _: [fields.zeros()] * fields.lanes)
