"""Kernels that transform down the columns of complex matrices, a block of neighbouring columns at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._operators.torus import half
from ..._support.arrays import Shape
from .fft import Complex, Schedule, VectorLines
from .jit import Kernel
from .matrix import (
    AHEAD,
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
    counting,
    either,
    joined,
    least,
    loop,
    when,
    where,
)

#: Rows whose noise is made together.
_RUN = 16
#: Independent vectors in one turn of Threefry's loop: enough to keep a processor's four pipelines busy.
_THREEFRY_VECTORS = 8


class Columns(NamedTuple):
    """One task of the pass down the columns of a matrix of spectra."""

    work: Argument
    plan: Argument
    #: A row of amplitudes for each field, or one for them all.
    amplitudes: Argument
    #: The tables that say which frequency each entry of the matrix has.
    layout: Argument
    #: The field whose spectrum comes first in the matrix.
    first_field: Argument
    #: The first column, and the one past the last.
    first: Argument
    stop: Argument


class Offsets(NamedTuple):
    """The layout of a spectrum whose matrix is axis 0 by all the other axes."""

    #: Where each row starts within a field's amplitudes. Further entries lead to the first rows of the next
    #: block of columns, for prefetching.
    rows: Argument
    #: Where each column is within a row.
    columns: Argument


def offsets(torus: Shape, folded: bool) -> Offsets:
    index = [np.arange(size) for size in half(torus)]
    if folded:
        index = [np.minimum(k, size - k) for k, size in zip(index, torus)]
    sides = [int(k.max()) + 1 for k in index[1:]]
    columns = np.ravel_multi_index(np.ix_(*index[1:]), sides).ravel()
    rows = np.pad(index[0], (0, 2 * AHEAD + _RUN), mode="wrap") * np.prod(sides)
    rows[torus[0] :] += WORD_LANES
    return Offsets(rows.astype(np.int64), columns.astype(np.int64))


class _Lanes:
    """An offset for each lane, to an entry of `parts` real values. Adjacent entries move as whole vectors."""

    def __init__(self, offsets: Value, parts: int) -> None:
        self._table, self._lanes, self._parts = Pointer.on_stack(INDEX, offsets.lanes), offsets.lanes, parts
        self._table[0] = offsets
        self.first, self.last = offsets.lane(0), offsets.lane(offsets.lanes - 1)
        side_by_side = parts * counting(offsets.lanes).convert("zext", INDEX) + self.first
        self._is_scattered = offsets.differs(side_by_side).any()

    def load(self, start: Pointer) -> list[Value]:
        """A vector for each part."""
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
    """Neighbouring columns of a matrix that holds the spectra of several fields side by side."""

    def __init__(self, task: Columns, first: Value) -> None:
        self._amplitudes, self._rows, lanes = task.amplitudes, task.layout.rows, task.work.lanes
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
        self._sources = _Lanes(sources.vector(0, lanes), parts=1)
        #: Each lane has its own field and column.
        self.fields, self.columns = fields.vector(0, lanes), columns.vector(0, lanes)

    def prefetch(self, row: Value) -> None:
        for end in self._sources.first, self._sources.last:
            self._amplitudes.prefetch(self._rows[row] + end)

    def amplitudes(self, row: Value) -> Value:
        return self._sources.load(self._amplitudes + self._rows[row])[0]

    def rows_of(self, xi: Pointer) -> Iterator[tuple[Value, _Lanes, Pointer]]:
        """Loop over the block's rows in the normals `xi`, with each one's entries and start."""
        entries = _Lanes(self.fields * xi.strides[0] + 2 * self.columns, parts=2)
        for row in loop(0, self.height):
            start = xi + row * (2 * self.width)
            self.prefetch(row + AHEAD)
            prefetch_block(start + (entries.first + AHEAD * 2 * self.width))
            yield row, entries, start


@Kernel
def of_noise(matrix: Pointer, task: Columns, states: Pointer, first_block: Value) -> None:
    """The task's columns of `matrix` get the first rows of the transform of noise times amplitudes.

    In a large matrix, each block is stored while the next block's noise replaces it. The processor then
    computes while it waits for memory.
    """
    lines, plan, lanes = VectorLines(task.work), task.plan, task.work.lanes
    for column in loop(task.first, task.stop, lanes):
        block, holds_previous = _Block(task, column), is_streamed(matrix) & (column > task.first)
        for first, stop in _fill_with_noise(lines, block, field_keys(states, block.fields), first_block):
            with when(holds_previous):
                for place in loop(first, least(stop, plan.length)):
                    with when((row := plan.entries[place]) < matrix.shape[0]):
                        stream_row_of_block(matrix, row, column - lanes, lines[place])
        lines.transform(plan)
        with when(~is_streamed(matrix) | (column + lanes >= task.stop)):
            store_whole_block(matrix, column, lambda row: lines[plan.places[row]])


def _fill_with_noise(
    lines: VectorLines, block: _Block, keys: Words, first_block: Value
) -> Iterator[tuple[Value, Value]]:
    """Fill the lines with noise times amplitudes. Yield the bounds of each run before it is replaced.

    Threefry and Box-Muller have a loop each, as a processor could not overlap the turns of one long loop.
    """
    lanes, real, width = lines.lanes, lines.vectors.element, block.width.convert("trunc", WORD)
    per_vector = WORD_LANES // lanes  # rows in a vector of words
    count = _THREEFRY_VECTORS * per_vector
    key_0, key_1, columns = (
        joined([x] * per_vector) for x in (*keys, (block.columns + first_block).convert("trunc", WORD))
    )
    first_blocks = counting(WORD_LANES) // lanes * width + columns
    x0, x1, scale = (Pointer.on_stack(kind, _RUN * lanes) for kind in (WORD, WORD, real))
    for top in loop(0, block.height, _RUN):
        rows = least(block.height - top, _RUN)
        for i in loop(0, rows, count):
            for k in range(count):
                block.prefetch(top + i + (k + 2 * AHEAD))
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
def of_given(matrix: Pointer, task: Columns, xi: Pointer) -> None:
    """As `of_noise`, for normals that are given."""
    lines, plan = VectorLines(task.work), task.plan
    for column in loop(task.first, task.stop, lines.lanes):
        block = _Block(task, column)
        for row, entries, start in block.rows_of(xi):
            lines[row] = Complex(*entries.load(start)).scaled(block.amplitudes(row))
        lines.transform(plan)
        store_whole_block(matrix, column, lambda row: lines[plan.places[row]])


@Kernel
def to_noise(matrix: Pointer, task: Columns, xi: Pointer) -> None:
    """The transpose of `of_given`."""
    lines, plan = VectorLines(task.work), task.plan
    for column in loop(task.first, task.stop, lines.lanes):
        block = _Block(task, column)
        load_block(lines, matrix, column, task.stop, plan.length)
        lines.transform(plan)
        for row, entries, start in block.rows_of(xi):
            entries.store(start, lines[plan.places[row]].conjugate().scaled(block.amplitudes(row)))


@Kernel
def transform(out: Pointer, source: Pointer, work: Pointer, plan: Schedule) -> None:
    """Transform along axis 2 of four. The source is padded with zeros, and the result is cropped."""
    lines, width = VectorLines(work), source.shape[3]
    for i in loop(0, source.shape[0]):
        for j in loop(0, source.shape[1]):
            for column in loop(0, width, lines.lanes):
                load_block(lines, source.part(i, j), column, width, plan.length)
                lines.transform(plan)
                store_block(out.part(i, j), lines, column, width, plan.places)


@Kernel
def covary(matrix: Pointer, task: Columns) -> None:
    """In place: transform those columns, multiply their conjugates by the power, and transform again."""
    lines, products, plan = VectorLines(task.work), VectorLines(task.work.part(1)), task.plan
    for column in loop(task.first, task.stop, lines.lanes):
        block = _Block(task, column)
        load_block(lines, matrix, column, task.stop, plan.length)
        lines.transform(plan)
        for row in loop(0, plan.length):
            block.prefetch(row + AHEAD)
            amplitude = block.amplitudes(row)
            products[row] = lines[plan.places[row]].conjugate().scaled(amplitude * amplitude.absolute())
        products.transform(plan)
        store_block(matrix, products, column, task.stop, plan.places)
