"""The column pass of a multidimensional FFT: kernels that transform along axis 0 of a half spectrum.

A spectrum is viewed as a row-major complex matrix, whose rows are axis 0 and whose columns are all the other
axes, flattened. Several fields may lie side by side. The kernels take one *block* of adjacent columns at a
time, one column per SIMD lane. They generate the noise and multiply by the amplitudes on the way, so the full
spectrum is never stored. Every FFT here has the exponent's sign `+`; conjugation gives the other.

Everything after `offsets` is kernel code: Python that runs once, to emit LLVM instructions (see
`vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled.
Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._operators.torus import half
from ..._support.arrays import Shape
from .fft import Complex, Schedule, VectorLines
from .jit import Kernel
from .matrix import (
    PREFETCH_ROWS,
    is_streamed,
    load_block,
    prefetch_block,
    store_block,
    store_whole_block,
    stream_row_of_block,
)
from .noise import BLOCKS_AT_ONCE, WORD_LANES, Words, field_keys, interleaved_words, scaled_normals
from .pointers import Argument, Pointer
from .vectors import (
    INDEX,
    WORD,
    Value,
    Variable,
    either,
    joined,
    lane_numbers,
    loop,
    minimum,
    when,
    where,
)

#: The number of rows whose noise is generated together.
_NOISE_ROWS = 16
#: The number of independent vectors per iteration of the Threefry loop: enough to fill four execution units.
_THREEFRY_VECTORS = 8


class Columns(NamedTuple):
    """The arguments of one task of the column pass: a range of columns, and the tables that it needs."""

    #: The FFT's work space, from `Schedule.work_space`.
    work: Argument
    #: The `Schedule` of the FFT along the columns.
    plan: Argument
    #: The flattened amplitudes, with one row per field, or a single row that all fields share.
    amplitudes: Argument
    #: The tables that map entries of the matrix to frequencies: `Offsets`, or their counterpart in
    #: `lines.py`.
    layout: Argument
    #: The index in the batch of the field whose spectrum comes first in the matrix.
    first_field: Argument
    #: The task covers the columns `range(first, stop)`.
    first: Argument
    stop: Argument


class Offsets(NamedTuple):
    """Tables that locate the amplitude of entry `(i, j)` of a field's matrix, at `rows[i] + columns[j]`."""

    #: The offset for each row. Extra entries point into the first rows of the next block, for prefetching.
    rows: Argument
    #: The offset for each column.
    columns: Argument


def offsets(torus: Shape, folded: bool) -> Offsets:
    """Build the tables for a periodic grid of shape `torus`. If `folded`, `k` and `-k` share an amplitude."""
    index = [np.arange(size) for size in half(torus)]
    if folded:
        index = [np.minimum(k, size - k) for k, size in zip(index, torus)]
    sides = [int(k.max()) + 1 for k in index[1:]]
    columns = np.ravel_multi_index(np.ix_(*index[1:]), sides).ravel()
    rows = np.pad(index[0], (0, 2 * PREFETCH_ROWS + _NOISE_ROWS), mode="wrap") * np.prod(sides)
    rows[torus[0] :] += WORD_LANES
    return Offsets(rows.astype(np.int64), columns.astype(np.int64))


class _LaneOffsets:
    """Loads and stores with one offset per lane, of entries with `parts` reals: 1 if real, 2 if complex.

    A run-time test picks whole-vector accesses if the entries are adjacent, and otherwise a gather or
    scatter.
    """

    def __init__(self, offsets: Value, parts: int) -> None:
        self._table, self._lanes, self._parts = Pointer.on_stack(INDEX, offsets.lanes), offsets.lanes, parts
        self._table[0] = offsets
        self.first, self.last = offsets.lane(0), offsets.lane(offsets.lanes - 1)
        side_by_side = parts * lane_numbers(offsets.lanes).convert("zext", INDEX) + self.first
        self._is_scattered = offsets.differs(side_by_side).any()

    def load(self, start: Pointer) -> list[Value]:
        """Load the entries at the offsets from `start`, and return one vector per part."""
        results = [Variable(start.zeros()) for _ in range(self._parts)]
        with either(self._is_scattered) as (scattered, side_by_side):
            with scattered:
                for part, result in enumerate(results):
                    result.set((start + part).gather(self._table, self._lanes))
            with side_by_side:
                values = start.vector(self.first, self._parts * self._lanes)
                for part, result in enumerate(results):
                    result.set(values.shuffle(values, range(part, values.lanes, self._parts)))
        return [result.get() for result in results]

    def store(self, start: Pointer, z: Complex) -> None:
        with either(self._is_scattered) as (scattered, side_by_side):
            with scattered:
                for part, vector in enumerate((z.real, z.imag)):
                    (start + part).scatter(self._table, vector)
            with side_by_side:
                start[self.first], start[self.first + self._lanes] = z.pairs()


class _Block:
    """The block of columns that starts at `first`, with the field and the column that each lane holds."""

    def __init__(self, task: Columns, first: Value) -> None:
        self._amplitudes, self._rows, lanes = task.amplitudes, task.layout.rows, task.work.lanes
        #: The field of each lane, and its column within that field's spectrum.
        fields, columns, sources = (Pointer.on_stack(INDEX, lanes) for _ in range(3))
        stored, width = task.amplitudes, task.layout.columns.shape[0]
        field, column = Variable(task.first_field + first // width), Variable(first % width)
        field_stride = where(stored.shape[0] > 1, stored.strides[0], 0)
        for lane in loop(0, lanes):
            fields[lane], columns[lane] = field.get(), column.get()
            sources[lane] = field.get() * field_stride + task.layout.columns[column.get()]
            # Lanes beyond the task repeat its last column.
            following = where(first + lane + 1 < task.stop, column.get() + 1, column.get())
            field.set(where(following < width, field.get(), field.get() + 1))
            column.set(where(following < width, following, 0))
        self.height, self.width = task.plan.length, width
        self._sources = _LaneOffsets(sources.vector(0, lanes), parts=1)
        #: Each lane has its own field and column.
        self.fields, self.columns = fields.vector(0, lanes), columns.vector(0, lanes)

    def prefetch(self, row: Value) -> None:
        """Prefetch the amplitudes of one row."""
        for end in self._sources.first, self._sources.last:
            self._amplitudes.prefetch(self._rows[row] + end)

    def amplitudes(self, row: Value) -> Value:
        """Load the amplitudes of one row."""
        return self._sources.load(self._amplitudes + self._rows[row])[0]

    def rows_of(self, xi: Pointer) -> Iterator[tuple[Value, _LaneOffsets, Pointer]]:
        """Emit a loop over the rows that yields the row, the lanes' offsets, and the row's address in `xi`.

        `xi` holds the normals, with one row of interleaved complex numbers per field.
        """
        entries = _LaneOffsets(self.fields * xi.strides[0] + 2 * self.columns, parts=2)
        for row in loop(0, self.height):
            start = xi + row * (2 * self.width)
            self.prefetch(row + PREFETCH_ROWS)
            prefetch_block(start + (entries.first + PREFETCH_ROWS * 2 * self.width))
            yield row, entries, start


@Kernel
def from_seed(matrix: Pointer, task: Columns, states: Pointer, first_block: Value) -> None:
    """Generate noise, multiply by the amplitudes, transform, and store the first rows in `matrix`.

    `states` is from `noise.states_of`, and `first_block` is the counter of the first pair of normals. If the
    matrix is too large for the caches, each block is stored while the next block's noise is generated, so
    that the processor computes while it waits for memory.
    """
    lines, plan, lanes = VectorLines(task.work), task.plan, task.work.lanes
    for column in loop(task.first, task.stop, lanes):
        block, holds_previous = _Block(task, column), is_streamed(matrix) & (column > task.first)
        for first, stop in _fill_with_noise(lines, block, field_keys(states, block.fields), first_block):
            with when(holds_previous):
                for place in loop(first, minimum(stop, plan.length)):
                    with when((row := plan.entries[place]) < matrix.shape[0]):
                        stream_row_of_block(matrix, row, column - lanes, lines[place])
        lines.transform(plan)
        with when(~is_streamed(matrix) | (column + lanes >= task.stop)):
            store_whole_block(matrix, column, lambda row: lines[plan.places[row]])


def _fill_with_noise(
    lines: VectorLines, block: _Block, keys: Words, first_block: Value
) -> Iterator[tuple[Value, Value]]:
    """Fill `lines` with noise times amplitudes. Yield each range of entries just before overwriting it.

    Threefry and Box–Muller have separate loops, because a processor cannot overlap the iterations of one long
    loop. The names `blocks` and `first_blocks` refer to Threefry's counters, one per complex normal.
    """
    lanes, real, width = lines.lanes, lines.vectors.element, block.width.convert("trunc", WORD)
    per_vector = WORD_LANES // lanes  # rows in a vector of words
    count = _THREEFRY_VECTORS * per_vector
    key_0, key_1, columns = (
        joined([x] * per_vector) for x in (*keys, (block.columns + first_block).convert("trunc", WORD))
    )
    first_blocks = lane_numbers(WORD_LANES) // lanes * width + columns
    x0, x1, scale = (Pointer.on_stack(kind, _NOISE_ROWS * lanes) for kind in (WORD, WORD, real))
    for top in loop(0, block.height, _NOISE_ROWS):
        rows = minimum(block.height - top, _NOISE_ROWS)
        for i in loop(0, rows, count):
            for k in range(count):
                block.prefetch(top + i + (k + 2 * PREFETCH_ROWS))
            starts = [i + k for k in range(0, count, per_vector)]
            blocks = [first_blocks + (top + start).convert("trunc", WORD) * width for start in starts]
            counters = [(low.like(0), low) for low in blocks]
            for start, words in zip(starts, interleaved_words((key_0, key_1), counters)):
                x0[start * lanes], x1[start * lanes] = words
        for i in loop(0, rows):
            scale[i * lanes] = block.amplitudes(top + i)
        for i in loop(0, rows, BLOCKS_AT_ONCE // lanes):
            yield top + i, top + i + BLOCKS_AT_ONCE // lanes
            low, high, factor = (x.vector(i * lanes, BLOCKS_AT_ONCE) for x in (x0, x1, scale))
            lines.set_several(top + i, scaled_normals((low, high), factor))


@Kernel
def from_normals(matrix: Pointer, task: Columns, xi: Pointer) -> None:
    """Work like `from_seed`, but read the normals from `xi`, which has one row per field."""
    lines, plan = VectorLines(task.work), task.plan
    for column in loop(task.first, task.stop, lines.lanes):
        block = _Block(task, column)
        for row, entries, start in block.rows_of(xi):
            lines[row] = Complex(*entries.load(start)).scaled(block.amplitudes(row))
        lines.transform(plan)
        store_whole_block(matrix, column, lambda row: lines[plan.places[row]])


@Kernel
def to_normals(matrix: Pointer, task: Columns, xi: Pointer) -> None:
    """Apply the transpose of `from_normals`: transform, conjugate, scale by the amplitudes, write `xi`."""
    lines, plan = VectorLines(task.work), task.plan
    for column in loop(task.first, task.stop, lines.lanes):
        block = _Block(task, column)
        load_block(lines, matrix, column, task.stop, plan.length)
        lines.transform(plan)
        for row, entries, start in block.rows_of(xi):
            entries.store(start, lines[plan.places[row]].conjugate().scaled(block.amplitudes(row)))


@Kernel
def transform(out: Pointer, source: Pointer, work: Pointer, plan: Schedule) -> None:
    """Transform a four-dimensional array along axis 2, zero-padding `source` and cropping to `out`."""
    lines, width = VectorLines(work), source.shape[3]
    for i in loop(0, source.shape[0]):
        for j in loop(0, source.shape[1]):
            for column in loop(0, width, lines.lanes):
                load_block(lines, source.part(i, j), column, width, plan.length)
                lines.transform(plan)
                store_block(out.part(i, j), lines, column, width, plan.places)


@Kernel
def covary(matrix: Pointer, task: Columns) -> None:
    """Convolve in place: transform, multiply the conjugate by `amplitude * |amplitude|`, transform again."""
    lines, products, plan = VectorLines(task.work), VectorLines(task.work.part(1)), task.plan
    for column in loop(task.first, task.stop, lines.lanes):
        block = _Block(task, column)
        load_block(lines, matrix, column, task.stop, plan.length)
        lines.transform(plan)
        for row in loop(0, plan.length):
            block.prefetch(row + PREFETCH_ROWS)
            amplitude = block.amplitudes(row)
            products[row] = lines[plan.places[row]].conjugate().scaled(amplitude * amplitude.absolute())
        products.transform(plan)
        store_block(matrix, products, column, task.stop, plan.places)
