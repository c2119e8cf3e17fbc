"""Kernels that transform down the columns of complex matrices, a block of neighbouring columns at a time."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Shape
from ..._operators.torus import Torus, half
from .fft import Complex, Schedule, VectorLines
from .jit import Kernel
from .noise import BLOCKS_AT_ONCE, field_keys, scaled_normals
from .pointers import Argument, Pointer, end_streaming
from .vectors import INDEX, WORD, Value, Variable, counting, either, joined, least, loop, where

#: Rows to prefetch ahead, about a memory access's worth: the hardware does not prefetch across pages.
_AHEAD = 16
#: A long line's twiddles are products of a coarse and a fine root, and the fine table has 2^this entries.
FINE_BITS = 12


class Amplitudes(NamedTuple):
    """A torus's amplitudes as a matrix, axis 0 by all the other axes, read from where they are stored."""

    #: A row for each field, or one for them all.
    stored: Argument
    #: Within that, where each row of the matrix starts, and where in the row each column is.
    rows: Argument
    columns: Argument


def amplitudes_of(torus: Torus) -> Amplitudes:
    stored = np.ascontiguousarray(torus.amplitude)
    fields = len(stored) if torus.is_per_field else 1
    return Amplitudes(stored.reshape(fields, -1), *_offsets(torus.torus, torus.folded))


@functools.lru_cache(maxsize=16)
def _offsets(torus: Shape, folded: bool) -> tuple[np.ndarray, np.ndarray]:
    index = [np.arange(size) for size in half(torus)]
    if folded:
        index = [np.minimum(k, size - k) for k, size in zip(index, torus)]
    sides = [int(k.max()) + 1 for k in index[1:]]
    columns = np.ravel_multi_index(np.ix_(*index[1:]), sides).ravel()
    rows = np.pad(index[0], (0, 2 * _AHEAD), mode="edge") * np.prod(sides)
    return rows.astype(np.int64), columns.astype(np.int64)


class _Block:
    """Neighbouring columns of a matrix that holds the spectra of several fields side by side."""

    def __init__(self, amplitudes: Amplitudes, first_field: Value, first: Value, stop: Value) -> None:
        self._amplitudes, self._lanes = amplitudes, amplitudes.stored.lanes
        fields, columns, self._sources = (Pointer.on_stack(INDEX, self._lanes) for _ in range(3))
        stored, width = amplitudes.stored, amplitudes.columns.shape[0]
        field, column = Variable(first_field + first // width), Variable(first % width)
        field_stride = where(stored.shape[0] > 1, stored.strides[0], 0)
        for lane in loop(0, self._lanes):
            fields[lane], columns[lane] = field.get(), column.get()
            self._sources[lane] = field.get() * field_stride + amplitudes.columns[column.get()]
            following = where(first + lane + 1 < stop, column.get() + 1, column.get())  # or the last again
            field.set(where(following < width, field.get(), field.get() + 1))
            column.set(where(following < width, following, 0))
        self.width, self.is_lone = width, (first + 1).equals(stop)
        #: Each lane has its own field and column.
        self.fields, self.columns = fields.vector(0, self._lanes), columns.vector(0, self._lanes)
        side_by_side = counting(self._lanes).convert("zext", INDEX) + self._sources[0]
        self._is_scattered = self._sources.vector(0, self._lanes).differs(side_by_side).any()
        self._ends = self._sources[0], self._sources[self._lanes - 1]

    def amplitudes(self, row: Value, count: int) -> Value:
        """The amplitudes of `count` rows from that one on, in one vector."""
        stored, starts = self._amplitudes.stored, self._amplitudes.rows
        rows = [stored + starts[row + i] for i in range(count)]
        for i in range(count):
            for end in self._ends:
                stored.prefetch(starts[row + (i + _AHEAD)] + end)
        result = Variable(joined([stored.zeros()] * count))
        with either(self._is_scattered) as (scattered, side_by_side):
            with scattered:
                result.set(joined([source.gather(self._sources, self._lanes) for source in rows]))
            with side_by_side:
                result.set(joined([source.vector(self._ends[0]) for source in rows]))
        return result.get()

    def amplitudes_down(self, row: Value, count: Value) -> Value:
        """The amplitudes of the first column, in `count` rows from that one on. Further lanes hold zeros."""
        stored = self._amplitudes.stored
        column = Pointer.on_stack(stored.element, BLOCKS_AT_ONCE)
        column[0] = joined([stored.zeros()] * (BLOCKS_AT_ONCE // self._lanes))
        for i in loop(0, count):
            column[i] = stored[self._amplitudes.rows[row + i] + self._ends[0]]
        return column.vector(0, BLOCKS_AT_ONCE)


@Kernel
def of_noise(
    matrix: Pointer,
    work: Pointer,
    plan: Schedule,
    amplitudes: Amplitudes,
    state: Pointer,
    first_field: Value,
    first_block: Value,
    first: Value,
    stop: Value,
    streams: Value,
) -> None:
    """Columns `first .. stop` of `matrix` get the first rows of the transform of noise times amplitudes."""
    lines = VectorLines(work)
    for column in loop(first, stop, lines.lanes):
        block = _Block(amplitudes, first_field, column, stop)
        _fill_with_noise(lines, plan.length, block, field_keys(state, block.fields), first_block)
        lines.transform(plan)
        _store_padded(matrix, column, streams, lambda row: lines[plan.places[row]])


def _fill_with_noise(
    lines: VectorLines, length: Value, block: _Block, keys: tuple[Value, Value], first_block: Value
) -> None:
    """A few rows of the block at a time. A lone column, which sizes `2^k` leave, has a row in each lane."""
    count, width = BLOCKS_AT_ONCE // lines.lanes, block.width.convert("trunc", WORD)
    key_0, key_1, columns = (
        joined([x] * count) for x in (*keys, (block.columns + first_block).convert("trunc", WORD))
    )
    rows = where(block.is_lone, counting(BLOCKS_AT_ONCE), counting(BLOCKS_AT_ONCE) // lines.lanes)
    parts = [Pointer.on_stack(lines.vectors.element, BLOCKS_AT_ONCE) for _ in range(2)]
    for row in loop(0, length, where(block.is_lone, length.like(BLOCKS_AT_ONCE), count)):
        scale, rest = Variable(joined([lines.vectors.zeros()] * count)), least(length - row, BLOCKS_AT_ONCE)
        with either(block.is_lone) as (lone, several):
            with lone:
                scale.set(block.amplitudes_down(row, rest))
            with several:
                scale.set(block.amplitudes(row, count))
        z = scaled_normals(
            (key_0, key_1), rows * width + columns + row.convert("trunc", WORD) * width, scale.get()
        )
        with either(block.is_lone) as (lone, several):
            with lone:
                parts[0][0], parts[1][0] = z.real, z.imag
                for i in loop(0, rest):
                    lines[row + i] = Complex(*(part[i].spread(lines.lanes) for part in parts))
            with several:
                _set_entries(lines, row, z)


class LineTwiddles(NamedTuple):
    """Powers of a long line's root of unity."""

    #: Row times lane.
    within_block: Argument
    #: Multiples of `2^FINE_BITS`, and what lies between.
    coarse: Argument
    fine: Argument


@Kernel
def of_line_noise(
    matrix: Pointer,
    work: Pointer,
    plan: Schedule,
    twiddles: LineTwiddles,
    amplitude: Pointer,
    state: Pointer,
    field: Value,
    first_block: Value,
    width: Value,
    first: Value,
    stop: Value,
    streams: Value,
) -> None:
    """As `of_noise`, then twiddled, for a line's whole spectrum laid out in rows of that `width`."""
    lines, lanes, count = VectorLines(work), work.lanes, BLOCKS_AT_ONCE // work.lanes
    period, keys = (plan.length * width).convert("trunc", WORD), field_keys(state, field)
    sources = Pointer.on_stack(INDEX, BLOCKS_AT_ONCE)

    def stored(k: Value) -> Value:
        """A frequency past half the period is the conjugate of one before. Padding stays within bounds."""
        return least(least(k, k.like(period) - k), period >> 1)

    for column in loop(first, stop, lanes):
        for row in loop(0, plan.length, count):
            starts = [((row + i) * width + column).convert("trunc", WORD) for i in range(count)]
            k = joined([counting(lanes) + start for start in starts])
            for start in starts:
                for end in (0, lanes - 1):
                    ahead = start + (_AHEAD * width + end).convert("trunc", WORD)
                    amplitude.prefetch(stored(ahead).convert("zext", INDEX))
            sources[0] = stored(k).convert("zext", INDEX)
            blocks = stored(k) + first_block.convert("trunc", WORD)
            z = scaled_normals(keys, blocks, amplitude.gather(sources, BLOCKS_AT_ONCE))
            _set_entries(lines, row, Complex(z.real, where(k > period >> 1, -z.imag, z.imag)))
        lines.transform(plan)

        def twiddled(row: Value, column: Value = column) -> Complex:
            power = row * column
            root = Complex.at(twiddles.coarse, power >> FINE_BITS) * Complex.at(
                twiddles.fine, power & 2**FINE_BITS - 1
            )
            within = twiddles.within_block + row * (2 * lanes)
            return lines[plan.places[row]] * Complex.from_pairs(within.vector(0), within.vector(lanes)) * root

        _store_padded(matrix, column, streams, twiddled)


@Kernel
def transform(out: Pointer, source: Pointer, work: Pointer, plan: Schedule) -> None:
    """Transform along axis 2 of four. The source is padded with zeros, and the result is cropped."""
    lines, width = VectorLines(work), source.shape[3]
    for i in loop(0, source.shape[0]):
        for j in loop(0, source.shape[1]):
            for column in loop(0, width, lines.lanes):
                _load(lines, source.part(i, j), column, width, plan.length)
                lines.transform(plan)
                _store(out.part(i, j), lines, column, width, plan.places)


@Kernel
def covary(
    matrix: Pointer,
    work: Pointer,
    other_work: Pointer,
    plan: Schedule,
    amplitudes: Amplitudes,
    first: Value,
    stop: Value,
) -> None:
    """In place: transform those columns, multiply their conjugates by the power, and transform again."""
    lines, products = VectorLines(work), VectorLines(other_work)
    for column in loop(first, stop, lines.lanes):
        block = _Block(amplitudes, first.like(0), column, stop)
        _load(lines, matrix, column, stop, plan.length)
        lines.transform(plan)
        for row in loop(0, plan.length):
            amplitude = block.amplitudes(row, 1)
            products[row] = lines[plan.places[row]].conjugate().scaled(amplitude * amplitude.absolute())
        products.transform(plan)
        _store(matrix, products, column, stop, plan.places)


def _set_entries(lines: VectorLines, first: Value, z: Complex) -> None:
    """Set the entries from vectors that hold several entries."""
    count = z.real.lanes // lines.lanes
    for i, parts in enumerate(zip(z.real.split(count), z.imag.split(count))):
        lines[first + i] = Complex(*parts)


def _rows(matrix: Pointer, column: Value) -> Iterator[tuple[Value, Pointer]]:
    """Each row's number and start, while a block of a later row is fetched."""
    for row in loop(0, matrix.shape[0]):
        start = matrix + row * matrix.strides[0]
        for part in range(3):  # unless it is aligned, a block ends in a third cache line
            start.prefetch(_AHEAD * matrix.strides[0] + 2 * column + max(0, part * matrix.lanes - 1))
        yield row, start


def _load(lines: VectorLines, matrix: Pointer, column: Value, width: Value, length: Value) -> None:
    for row, start in _rows(matrix, column):
        pairs = (start.vector_before(2 * width, 2 * column + at) for at in (0, lines.lanes))
        lines[row] = Complex.from_pairs(*pairs)
    lines.clear(matrix.shape[0], length)


def _store(matrix: Pointer, lines: VectorLines, column: Value, width: Value, places: Pointer) -> None:
    for row, start in _rows(matrix, column):
        for at, vector in zip((0, lines.lanes), lines[places[row]].pairs()):
            start.store_before(2 * width, 2 * column + at, vector)


def _store_padded(matrix: Pointer, column: Value, streams: Value, entry: Any) -> None:
    """Store `entry(row)` in each row, which is aligned and has room for a whole block."""
    for row in loop(0, matrix.shape[0]):
        start, (low, high) = matrix + (row * matrix.strides[0] + 2 * column), entry(row).pairs()
        with either(streams.differs(0)) as (past_the_caches, into_the_cache):
            with past_the_caches:
                start.stream(0, low)
                start.stream(matrix.lanes, high)
            with into_the_cache:
                start[0], start[matrix.lanes] = low, high
    end_streaming()
