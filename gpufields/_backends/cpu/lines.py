"""A torus in one dimension. Short fields take a vector lane each.

A long line becomes the matrix of Bailey's FFT: frequency `k0 * width + k1`, position `j1 * height + j0`. The
matrix has the columns `k1` of a half spectrum. Its frequencies past half the period are the conjugates of
those that lie in the missing columns.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._operators.noise.stream import Source
from ..._operators.torus import Torus
from ..._support.arrays import Shape
from ..._support.arrays.host import HOST
from .. import butterflies
from . import fft, noise, rows
from .columns import Columns
from .fft import Complex, VectorLines
from .jit import Kernel
from .matrix import AHEAD, load_block, store_whole_block
from .noise import BLOCKS_AT_ONCE, field_keys, scaled_normals, words_of
from .output import Output
from .passes import Inputs, TorusKernels, TwoPasses, amplitude_rows
from .pointers import Argument, Pointer
from .tasks import Workers, in_runs
from .vectors import INDEX, WORD, Value, counting, joined, least, loop, when, where

#: Up to this period, one field takes little longer than its call, although it leaves the other lanes idle.
_MAX_SHORT_PERIOD = 2**14
#: Twiddles are products of a coarse and a fine root, and the fine table has 2^this entries.
_FINE_BITS = 12


class ShortLine(TorusKernels):
    @staticmethod
    def covers(torus: Shape) -> bool:
        return len(torus) == 1 and torus[0] <= _MAX_SHORT_PERIOD and rows.covers(torus[0])

    def __init__(self, torus: Shape, shape: Shape, folded: bool, dtype: np.dtype) -> None:
        self.plan, self.dtype = rows.schedule(torus[0], dtype), dtype

    def draw(self, torus: Torus, source: Source, output: Output, workers: Workers) -> None:
        def task(first: int, stop: int) -> None:
            amplitudes = amplitude_rows(torus.part(HOST, first, stop - first))
            spectra = noise.scaled(source.part(HOST, first, stop - first), amplitudes, workers=1)
            rows.to_fields(
                spectra[None], self.plan.complex.work_space(), self.plan, output, first, spectra[:0]
            )

        in_runs(task, source.count, torus.noise_size // 2, fft.lanes(self.dtype), workers)

    def adjoint(self, torus: Torus, x: np.ndarray, xi: np.ndarray, workers: Workers) -> None:
        def task(first: int, stop: int) -> None:
            spectra = xi[first:stop].view(self.dtype)
            rows.to_spectra(spectra[None], x[None, first:stop], self.plan.complex.work_space(2), self.plan)
            np.conjugate(spectra, out=spectra)
            spectra *= amplitude_rows(torus.part(HOST, first, stop - first))

        in_runs(task, len(x), torus.noise_size // 2, fft.lanes(self.dtype), workers)


class _Fold(NamedTuple):
    """The layout of a long line's matrix."""

    #: The length of the transform along the rows.
    width: Argument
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


class _Entries:
    """Where the entries of `count` rows of a block lie in the line's half spectrum."""

    def __init__(self, task: Columns, row: Value, count: int, column: Value) -> None:
        width, lanes = task.layout.width, task.work.lanes
        self._amplitudes = task.amplitudes.part(task.first_field % task.amplitudes.shape[0])
        self.period = (task.plan.length * width).convert("trunc", WORD)
        self._starts = [((row + i) * width + column).convert("trunc", WORD) for i in range(count)]
        self._steps_ahead = [(AHEAD * width + end).convert("trunc", WORD) for end in (0, lanes - 1)]
        self.frequencies = joined([counting(lanes) + start for start in self._starts])
        self.is_conjugate = self.frequencies > self.period >> 1
        self.stored = self._stored(self.frequencies)

    def amplitudes(self) -> Value:
        return self.gather(self._amplitudes)[0]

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


def _finish_block(spectrum: Pointer, lines: VectorLines, task: Columns, column: Value) -> None:
    lines.transform(task.plan)
    store_whole_block(
        spectrum, column, lambda row: task.layout.twiddled(lines[task.plan.places[row]], row, column)
    )


@Kernel
def _of_noise(spectrum: Pointer, task: Columns, states: Pointer, first_block: Value) -> None:
    """The task's columns get the transform of noise times amplitudes, twiddled."""
    lines, keys = VectorLines(task.work), field_keys(states, task.first_field)
    count = BLOCKS_AT_ONCE // lines.lanes
    for column in loop(task.first, task.stop, lines.lanes):
        for row in loop(0, task.plan.length, count):
            entries = _Entries(task, row, count, column)
            blocks = entries.stored + first_block.convert("trunc", WORD)
            z = scaled_normals(words_of(keys, blocks), entries.amplitudes())
            lines.set_several(row, entries.oriented(z))
        _finish_block(spectrum, lines, task, column)


@Kernel
def _of_given(spectrum: Pointer, task: Columns, xi: Pointer) -> None:
    """As `_of_noise`, for normals that are given."""
    lines, xi = VectorLines(task.work), xi.part(task.first_field)
    for column in loop(task.first, task.stop, lines.lanes):
        for row in loop(0, task.plan.length):
            entries = _Entries(task, row, 1, column)
            lines[row] = entries.oriented(Complex(*entries.gather(xi, 2)).scaled(entries.amplitudes()))
        _finish_block(spectrum, lines, task, column)


@Kernel
def _to_noise(spectrum: Pointer, task: Columns, xi: Pointer) -> None:
    """The transpose of `_of_given`."""
    lines, plan, xi = VectorLines(task.work), task.plan, xi.part(task.first_field)
    for column in loop(task.first, task.stop, lines.lanes):
        load_block(lines, spectrum, column, task.stop, plan.length)
        for row in loop(0, plan.length):
            lines[row] = task.layout.twiddled(lines[row], row, column)
        lines.transform(plan)
        columns = counting(lines.lanes) + column.convert("trunc", WORD)
        # These hold both of each conjugate pair, so `from_line` has not doubled them.
        is_edge = columns.equals(0) | (2 * columns).equals(task.layout.width.convert("trunc", WORD))
        for row in loop(0, plan.length):
            entries = _Entries(task, row, 1, column)
            scale, k = entries.amplitudes(), entries.frequencies
            has_twin = k.differs(0) & (2 * k).differs(entries.period)
            z = lines[plan.places[row]].conjugate().scaled(where(is_edge & has_twin, 2 * scale, scale))
            is_repeated = is_edge & entries.is_conjugate
            offsets, z = entries.offsets(xi, 2), entries.oriented(z)
            for lane in range(lines.lanes):
                with when((column + lane < task.stop) & ~is_repeated.lane(lane)):
                    xi[offsets[lane]], xi[offsets[lane] + 1] = z.real.lane(lane), z.imag.lane(lane)


class LongLine(TwoPasses):
    of_noise, of_given, to_noise = _of_noise, _of_given, _to_noise
    shares_matrix = False

    @staticmethod
    def covers(torus: Shape) -> bool:
        height, width = _squarest(torus[0])
        return len(torus) == 1 and fft.covers(height) and rows.covers(width)

    def __init__(self, torus: Shape, shape: Shape, folded: bool, dtype: np.dtype) -> None:
        period, (height, width), fine = torus[0], _squarest(torus[0]), 2**_FINE_BITS
        powers = np.outer(range(height), range(fft.lanes(dtype))), np.arange(0, period, fine), np.arange(fine)
        fold = _Fold(width, *(butterflies.roots(steps % period, period, dtype) for steps in powers))
        super().__init__(fft.schedule(height, dtype), fold, height, width // 2 + 1)
        self.along = rows.schedule(width, dtype)

    def from_inputs(self, spectra: np.ndarray, fields: range, inputs: Inputs, workers: Workers) -> None:
        (line,) = inputs(fields, 0, self.height * self.along.size)

        def task(first: int, stop: int) -> None:
            work = self.along.complex.work_space(2)
            rows.from_line(spectra[None, first:stop], line, work, self.along, first, self.height)

        in_runs(task, self.height, self.width, self.lanes, workers)

    def to_output(self, spectra: np.ndarray, fields: range, output: Output, workers: Workers) -> None:
        line = output._replace(fields=output.fields[fields.start : fields.stop])

        def task(first: int, stop: int) -> None:
            work = self.along.complex.work_space()
            rows.to_line(spectra[None, first:stop], work, self.along, line, first, self.height)

        in_runs(task, self.height, self.width, self.lanes, workers)


def _squarest(period: int) -> tuple[int, int]:
    """The height and width of the most nearly square matrix with that many entries."""
    height = next(k for k in range(math.isqrt(period), 0, -1) if period % k == 0)
    return height, period // height
