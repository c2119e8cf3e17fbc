"""A long line as the matrix of Bailey's FFT: frequency `k0 * width + k1`, position `j1 * height + j0`.

The matrix has the columns `k1` of a half spectrum. Its frequencies past half the period are the conjugates of
those that lie in the missing columns.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._operators.noise.stream import Source, Stream
from ..._operators.torus import Torus
from .. import butterflies
from . import fft, matrix, rows
from .fft import Complex, Schedule, VectorLines
from .jit import Kernel
from .matrix import AHEAD, load_block, store_whole_block
from .noise import BLOCKS_AT_ONCE, field_keys, scaled_normals, states_of, words_of
from .output import Output
from .pointers import Argument, Pointer
from .tasks import in_groups, in_runs
from .vectors import INDEX, WORD, Value, counting, joined, least, loop, when, where

#: Twiddles are products of a coarse and a fine root, and the fine table has 2^this entries.
_FINE_BITS = 12


def covers(period: int) -> bool:
    height, width = _folded(period)
    return fft.covers(height) and rows.covers(width)


def draw(torus: Torus, source: Source, output: Output, workers: int) -> None:
    fold = _fold(torus.torus[0], output.fields.dtype)

    def of_field(field: int, spectrum: np.ndarray, workers: int) -> None:
        amplitude = np.ascontiguousarray(torus.of_field(field).amplitude)
        line, streams = output._replace(fields=output.fields[field : field + 1]), matrix.is_streamed(spectrum)

        def first_pass(first: int, stop: int) -> None:
            common = spectrum, fft.work_space(fold.down.length, spectrum.dtype), fold, amplitude
            if isinstance(source, Stream):
                _of_noise(*common, states_of(source), field, source.offset // 2, first, stop, streams)
            else:
                _of_given(*common, source.xi[field, :], first, stop, streams)

        def second_pass(first: int, stop: int) -> None:
            work = fft.work_space(fold.along.complex.length, spectrum.dtype)
            rows.to_line(spectrum[None, first:stop], work, fold.along, line, first, len(spectrum))

        _by_columns(first_pass, spectrum, workers)
        _by_columns(second_pass, spectrum.T, workers)

    _for_each_field(of_field, fold, source.count, workers)


def adjoint(torus: Torus, x: np.ndarray, xi: np.ndarray, workers: int) -> None:
    fold = _fold(torus.torus[0], x.dtype)

    def of_field(field: int, spectrum: np.ndarray, workers: int) -> None:
        amplitude = np.ascontiguousarray(torus.of_field(field).amplitude)

        def first_pass(first: int, stop: int) -> None:
            work = [fft.work_space(fold.along.complex.length, spectrum.dtype) for _ in range(2)]
            rows.from_line(spectrum[None, first:stop], x[field], *work, fold.along, first, len(spectrum))

        def second_pass(first: int, stop: int) -> None:
            work = fft.work_space(fold.down.length, spectrum.dtype)
            _to_noise(spectrum, work, fold, amplitude, xi[field], first, stop)

        _by_columns(first_pass, spectrum.T, workers)
        _by_columns(second_pass, spectrum, workers)

    _for_each_field(of_field, fold, len(x), workers)


class _Fold(NamedTuple):
    """The tables for one period."""

    down: Argument
    along: Argument
    #: Powers of the period's root of unity: row times lane; multiples of `2^_FINE_BITS`; what lies between.
    within_block: Argument
    coarse: Argument
    fine: Argument

    def twiddled(self, z: Complex, row: Value, column: Value) -> Complex:
        """Within a kernel, one row of the block that starts at that column."""
        power, lanes = row * column, z.real.lanes
        root = Complex.at(self.coarse, power >> _FINE_BITS) * Complex.at(self.fine, power & 2**_FINE_BITS - 1)
        within = self.within_block + row * (2 * lanes)
        return z * Complex.from_pairs(within.vector(0), within.vector(lanes)) * root


@functools.lru_cache(maxsize=16)
def _folded(period: int) -> tuple[int, int]:
    """The most nearly square matrix with that many entries."""
    height = next(k for k in range(math.isqrt(period), 0, -1) if period % k == 0)
    return height, period // height


@functools.lru_cache(maxsize=4)
def _fold(period: int, real: np.dtype) -> _Fold:
    dtype, (height, width), fine = fft.complex_dtype(real), _folded(period), 2**_FINE_BITS
    powers = np.outer(range(height), range(fft.lanes(dtype))), np.arange(0, period, fine), np.arange(fine)
    roots = (butterflies.roots(steps % period, period, dtype) for steps in powers)
    return _Fold(fft.schedule(height, dtype), rows.schedule(width, dtype), *roots)


def _for_each_field(
    task: Callable[[int, np.ndarray, int], None], fold: _Fold, count: int, workers: int
) -> None:
    """`task` takes the field, a matrix to work in, and the threads that it may use."""
    height, entries, dtype = fold.down.length, fold.along.size // 2 + 1, fold.fine.dtype

    def of_group(fields: range, workers: int) -> None:
        spectrum = matrix.acquire(height, entries, dtype)
        for field in fields:
            task(field, spectrum, workers)
        matrix.release(spectrum)

    in_groups(of_group, count, height * entries * dtype.itemsize, workers)


def _by_columns(task: Callable[[int, int], None], spectrum: np.ndarray, workers: int) -> None:
    height, width = spectrum.shape
    in_runs(task, width, height, fft.lanes(spectrum.dtype), workers)


# Kernels


class _Entries:
    """Where the entries of `count` rows of a block lie in the line's half spectrum."""

    def __init__(self, fold: _Fold, row: Value, count: int, column: Value, lanes: int) -> None:
        width = fold.along.size
        self.period = (fold.down.length * width).convert("trunc", WORD)
        self._starts = [((row + i) * width + column).convert("trunc", WORD) for i in range(count)]
        self._steps_ahead = [(AHEAD * width + end).convert("trunc", WORD) for end in (0, lanes - 1)]
        self.frequencies = joined([counting(lanes) + start for start in self._starts])
        self.is_conjugate = self.frequencies > self.period >> 1
        self.stored = self._stored(self.frequencies)

    def gather(self, array: Pointer, size: int = 1) -> list[Value]:
        """Each part of the entries, from an array with `size` values for each."""
        offsets = self.offsets(array, size)
        return [(array + part).gather(offsets, self.stored.lanes) for part in range(size)]

    def offsets(self, array: Pointer, size: int) -> Pointer:
        """They are in a table, and those of a later row are prefetched."""
        for start in self._starts:
            for step in self._steps_ahead:
                array.prefetch(size * self._stored(start + step).convert("zext", INDEX))
        table = Pointer.on_stack(INDEX, self.stored.lanes)
        table[0] = size * self.stored.convert("zext", INDEX)
        return table

    def oriented(self, z: Complex) -> Complex:
        return Complex(z.real, where(self.is_conjugate, -z.imag, z.imag))

    def _stored(self, k: Value) -> Value:
        """A frequency past half the period is the conjugate of one before. Padding stays within bounds."""
        return least(least(k, k.like(self.period) - k), self.period >> 1)


def _finish_block(spectrum: Pointer, lines: VectorLines, fold: _Fold, column: Value, streams: Value) -> None:
    down: Schedule = fold.down
    lines.transform(down)
    store_whole_block(
        spectrum, column, streams, lambda row: fold.twiddled(lines[down.places[row]], row, column)
    )


@Kernel
def _of_noise(
    spectrum: Pointer,
    work: Pointer,
    fold: _Fold,
    amplitude: Pointer,
    states: Pointer,
    field: Value,
    first_block: Value,
    first: Value,
    stop: Value,
    streams: Value,
) -> None:
    """Those columns get the transform of noise times amplitudes, twiddled."""
    lines, count, keys = VectorLines(work), BLOCKS_AT_ONCE // work.lanes, field_keys(states, field)
    for column in loop(first, stop, lines.lanes):
        for row in loop(0, fold.down.length, count):
            entries = _Entries(fold, row, count, column, lines.lanes)
            blocks = entries.stored + first_block.convert("trunc", WORD)
            z = scaled_normals(words_of(keys, blocks), *entries.gather(amplitude))
            lines.set_several(row, entries.oriented(z))
        _finish_block(spectrum, lines, fold, column, streams)


@Kernel
def _of_given(
    spectrum: Pointer,
    work: Pointer,
    fold: _Fold,
    amplitude: Pointer,
    xi: Pointer,
    first: Value,
    stop: Value,
    streams: Value,
) -> None:
    """As `_of_noise`, for normals that are given."""
    lines = VectorLines(work)
    for column in loop(first, stop, lines.lanes):
        for row in loop(0, fold.down.length):
            entries = _Entries(fold, row, 1, column, lines.lanes)
            z, (scale,) = Complex(*entries.gather(xi, 2)), entries.gather(amplitude)
            lines[row] = entries.oriented(z.scaled(scale))
        _finish_block(spectrum, lines, fold, column, streams)


@Kernel
def _to_noise(
    spectrum: Pointer, work: Pointer, fold: _Fold, amplitude: Pointer, xi: Pointer, first: Value, stop: Value
) -> None:
    """The transpose of `_of_given`."""
    lines, width = VectorLines(work), fold.along.size.convert("trunc", WORD)
    for column in loop(first, stop, lines.lanes):
        load_block(lines, spectrum, column, stop, fold.down.length)
        for row in loop(0, fold.down.length):
            lines[row] = fold.twiddled(lines[row], row, column)
        lines.transform(fold.down)
        columns = counting(lines.lanes) + column.convert("trunc", WORD)
        # These hold both of each conjugate pair, so `from_line` has not doubled them.
        is_edge = columns.equals(0) | (2 * columns).equals(width)
        for row in loop(0, fold.down.length):
            entries = _Entries(fold, row, 1, column, lines.lanes)
            (scale,), k = entries.gather(amplitude), entries.frequencies
            has_twin = k.differs(0) & (2 * k).differs(entries.period)
            z = lines[fold.down.places[row]].conjugate().scaled(where(is_edge & has_twin, 2 * scale, scale))
            is_repeated = is_edge & entries.is_conjugate
            offsets, z = entries.offsets(xi, 2), entries.oriented(z)
            for lane in range(lines.lanes):
                with when((column + lane < stop) & ~is_repeated.lane(lane)):
                    xi[offsets[lane]], xi[offsets[lane] + 1] = z.real.lane(lane), z.imag.lane(lane)
