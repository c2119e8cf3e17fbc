"""The column pass of a multidimensional FFT: kernels that transform along axis 0 of a half spectrum.

A spectrum is viewed as a row-major complex matrix, whose rows are axis 0 and whose columns are all the other
axes, flattened. Several fields may lie side by side. The kernels take one *block* of adjacent columns at a
time, one column per SIMD lane. They generate the noise and multiply by the amplitudes on the way, so the full
spectrum is never stored. Every FFT here has the exponent's sign `+`; conjugation gives the other.

Everything after `Offsets` is kernel code: Python that runs once, to emit LLVM instructions (see
`vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled.
Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .fft import Complex, Schedule, VectorLines
from .jit import Kernel
from .noise import WORD_LANES, Words, field_keys, normals_in_stages
from .pointers import Argument, Pointer, end_streaming
from .vectors import INDEX, WORD, Value, Variable, either, joined, lane_numbers, loop, minimum, when, where

#: The number of rows to prefetch ahead, about one memory latency. The hardware does not prefetch across
#: pages.
PREFETCH_ROWS = 16


class Columns(NamedTuple):
    """The arguments of one task of the column pass: a range of columns, and the tables that it needs."""

    #: The FFT's work space, from `Schedule.work_space`.
    work: Argument
    #: The `Schedule` of the FFT along the columns.
    plan: Argument
    #: The flattened amplitudes, with one row per field, or a single row that all fields share.
    amplitudes: Argument
    #: The `Offsets` of the amplitudes.
    layout: Argument
    #: The index in the batch of the field whose spectrum comes first in the matrix.
    first_field: Argument
    #: The task covers the columns `range(first, stop)`.
    first: Argument
    stop: Argument
    #: Whether the matrix is too large for the caches, and is *streamed*: written with non-temporal stores.
    is_streamed: Argument


class Offsets(NamedTuple):
    """Tables that locate the amplitude of entry `(i, j)` of a field's matrix, at `rows[i] + columns[j]`."""

    #: The offset for each row. Extra entries point into the first rows of the next block, for prefetching.
    rows: Argument
    #: The offset for each column.
    columns: Argument

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray) -> "Offsets":
        extra = np.resize(rows, 3 * PREFETCH_ROWS) + WORD_LANES
        return cls(np.append(rows, extra).astype(np.int64), columns.astype(np.int64))


class LaneOffsets:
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


class Block:
    """The block of columns that starts at `first`, with the field and the column that each lane holds."""

    def __init__(self, task: Columns, first: Value) -> None:
        #: The array of amplitudes, and the offset in it of each row.
        self.stored, self.rows = task.amplitudes, task.layout.rows
        lanes, width = task.work.lanes, task.layout.columns.shape[0]
        fields, columns, sources = (Pointer.on_stack(INDEX, lanes) for _ in range(3))
        field, column = Variable(task.first_field + first // width), Variable(first % width)
        field_stride = where(self.stored.shape[0] > 1, self.stored.strides[0], 0)
        for lane in loop(0, lanes):
            fields[lane], columns[lane] = field.get(), column.get()
            sources[lane] = field.get() * field_stride + task.layout.columns[column.get()]
            # Lanes beyond the task repeat its last column.
            following = where(first + lane + 1 < task.stop, column.get() + 1, column.get())
            field.set(where(following < width, field.get(), field.get() + 1))
            column.set(where(following < width, following, 0))
        self.height, self.width = task.plan.length, width
        self._sources = LaneOffsets(sources.vector(0, lanes), parts=1)
        #: The field of each lane, and its column within that field's spectrum.
        self.fields, self.columns = fields.vector(0, lanes), columns.vector(0, lanes)

    def counters(self, row: Value) -> Value:
        """The positions of one row's entries among their fields' complex normals, as words."""
        return self.columns.convert("trunc", WORD) + (row * self.width).convert("trunc", WORD)

    def oriented(self, row: Value, z: Complex) -> Complex:
        """Convert one row of normals to entries of the matrix, or back. They differ only for a long line."""
        return z

    def prefetch(self, row: Value) -> None:
        """Prefetch the amplitudes of one row."""
        for end in self._sources.first, self._sources.last:
            self.stored.prefetch(self.rows[row] + end)

    def amplitudes(self, row: Value) -> Value:
        """Load the amplitudes of one row."""
        return self._sources.load(self.stored + self.rows[row])[0]

    def rows_of(self, xi: Pointer) -> Iterator[tuple[Value, LaneOffsets, Pointer]]:
        """Emit a loop over the rows that yields the row, the lanes' offsets, and the row's address in `xi`.

        `xi` holds the normals, with one row of interleaved complex numbers per field.
        """
        entries = LaneOffsets(self.fields * xi.strides[0] + 2 * self.columns, parts=2)
        for row in loop(0, self.height):
            start = xi + row * (2 * self.width)
            self.prefetch(row + PREFETCH_ROWS)
            prefetch_block(start + (entries.first + PREFETCH_ROWS * 2 * self.width))
            yield row, entries, start


@Kernel
def from_seed(matrix: Pointer, task: Columns, states: Pointer, offset: Value, *, kind: type[Block]) -> None:
    """Generate noise, multiply by the amplitudes, transform, and store the first rows in `matrix`.

    `states` is from `noise.states_of`, and `offset` is the counter of the first pair of normals. If the
    matrix is streamed, each block is stored while the next block's noise is generated, so that the processor
    computes while it waits for memory. `kind` is `Block`, or its subclass for a long line.
    """
    lines, is_streamed = VectorLines(task.work), task.is_streamed.differs(0)
    for column in loop(task.first, task.stop, lines.lanes):
        for first, entries in _noise_of(kind(task, column), states, offset):
            with when(is_streamed & (column > task.first)):
                stop = minimum(first + len(entries), task.plan.length)
                _stream_block(matrix, lines, column - lines.lanes, task.plan, first, stop)
            for i, z in enumerate(entries):
                lines[first + i] = z
        lines.transform(task.plan)
        with when(~is_streamed | (column + lines.lanes >= task.stop)):
            _store_or_stream_block(matrix, lines, column, task)


def _noise_of(block: Block, states: Pointer, offset: Value) -> Iterator[tuple[Value, list[Complex]]]:
    """Emit a loop that yields an index, and the block's noise times amplitudes for a few rows from there."""
    lanes = block.stored.lanes
    rows_per_vector = WORD_LANES // lanes  # a vector of words holds two rows in double precision
    high, low = (joined([word] * rows_per_vector) for word in field_keys(states, block.fields))

    def counters_at(at: Value) -> Words:
        rows = [at // lanes + i for i in range(rows_per_vector)]
        for row in rows:
            block.prefetch(row + 2 * PREFETCH_ROWS)
        counters = joined([block.counters(row) for row in rows]) + offset.convert("trunc", WORD)
        return counters.like(0), counters

    stages = normals_in_stages(
        block.height * lanes, block.stored, (high, low), counters_at, lambda at: block.amplitudes(at // lanes)
    )
    for at, z in stages:
        first, count = at // lanes, z.real.lanes // lanes
        rows = map(Complex, z.real.split(count), z.imag.split(count))
        yield first, [block.oriented(first + i, row) for i, row in enumerate(rows)]


@Kernel
def from_normals(matrix: Pointer, task: Columns, xi: Pointer, *, kind: type[Block]) -> None:
    """Work like `from_seed`, but read the normals from `xi`, which has one row per field."""
    lines = VectorLines(task.work)
    for column in loop(task.first, task.stop, lines.lanes):
        block = kind(task, column)
        for row, entries, start in block.rows_of(xi):
            lines[row] = block.oriented(row, Complex(*entries.load(start)).scaled(block.amplitudes(row)))
        lines.transform(task.plan)
        _store_or_stream_block(matrix, lines, column, task)


@Kernel
def to_normals(matrix: Pointer, task: Columns, xi: Pointer, *, kind: type[Block]) -> None:
    """Apply the transpose of `from_normals`: transform, conjugate, scale by the amplitudes, write `xi`."""
    lines, plan = VectorLines(task.work), task.plan
    for column in loop(task.first, task.stop, lines.lanes):
        block = kind(task, column)
        _transform_block(lines, matrix, column, task.stop, plan)
        for row, entries, start in block.rows_of(xi):
            z = lines[plan.places[row]].conjugate().scaled(block.amplitudes(row))
            entries.store(start, block.oriented(row, z))


@Kernel
def covary(matrix: Pointer, task: Columns, *, kind: type[Block]) -> None:
    """Convolve in place: transform, multiply the conjugate by `amplitude * |amplitude|`, transform again."""
    lines, products, plan = VectorLines(task.work), VectorLines(task.work.part(1)), task.plan
    for column in loop(task.first, task.stop, lines.lanes):
        block = kind(task, column)
        _transform_block(lines, matrix, column, task.stop, plan)
        for row in loop(0, plan.length):
            block.prefetch(row + PREFETCH_ROWS)
            amplitude = block.amplitudes(row)
            products[row] = lines[plan.places[row]].conjugate().scaled(amplitude * amplitude.absolute())
        products.transform(plan)
        _store_block(matrix, products, column, task.stop, plan)


@Kernel
def transform(out: Pointer, source: Pointer, work: Pointer, plan: Schedule) -> None:
    """Transform a four-dimensional array along axis 2, zero-padding `source` and cropping to `out`."""
    lines, width = VectorLines(work), source.shape[3]
    for i in loop(0, source.shape[0]):
        for j in loop(0, source.shape[1]):
            for column in loop(0, width, lines.lanes):
                _transform_block(lines, source.part(i, j), column, width, plan)
                _store_block(out.part(i, j), lines, column, width, plan)


# Moving blocks between a matrix and the FFT's work space. One row of a block is two vectors in the matrix.


def _transform_block(lines: VectorLines, matrix: Pointer, column: Value, end: Value, plan: Schedule) -> None:
    """Load the block at `column` into `lines`, and transform it.

    Zeros take the place of the columns from `end` on, and of the rows that the matrix lacks.
    """
    for row in loop(0, matrix.shape[0]):
        prefetch_block(matrix.part(row + PREFETCH_ROWS) + 2 * column)
        prefetch_block(matrix.part(row) + 2 * (column + 2 * lines.lanes))  # for the block after next
        pairs = (matrix.part(row).vector_before(2 * end, 2 * column + at) for at in (0, lines.lanes))
        lines[row] = Complex.from_pairs(*pairs)
    lines.clear(matrix.shape[0], plan.length)
    lines.transform(plan)


def _store_block(matrix: Pointer, lines: VectorLines, column: Value, end: Value, plan: Schedule) -> None:
    """Store the transformed `lines` in the block at `column`, except for the columns from `end` on."""
    for row in loop(0, matrix.shape[0]):
        for at, vector in zip((0, lines.lanes), lines[plan.places[row]].pairs()):
            matrix.part(row).store_before(2 * end, 2 * column + at, vector)


def _stream_block(
    matrix: Pointer, lines: VectorLines, column: Value, plan: Schedule, first: Value | int, stop: Value
) -> None:
    """Store the transformed `lines[first:stop]` past the caches. Rows must be aligned, with whole blocks."""
    for place in loop(first, stop):
        with when((row := plan.entries[place]) < matrix.shape[0]):
            for at, vector in zip((0, lines.lanes), lines[place].pairs()):
                matrix.part(row).stream(2 * column + at, vector)


def _store_or_stream_block(matrix: Pointer, lines: VectorLines, column: Value, task: Columns) -> None:
    with either(task.is_streamed.differs(0)) as (past_the_caches, into_the_cache):
        with past_the_caches:
            _stream_block(matrix, lines, column, task.plan, 0, task.plan.length)
            end_streaming()
        with into_the_cache:
            _store_block(matrix, lines, column, task.stop, task.plan)


def prefetch_block(start: Pointer) -> None:
    """Prefetch one row of a block. If it is not aligned, it reaches into one more cache line."""
    for at in (0, start.lanes - 1, 2 * start.lanes - 1):
        start.prefetch(at)
