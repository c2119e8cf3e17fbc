"""Circulant embedding in one dimension, on a periodic line (the *torus*).

Short lines are transformed several at a time, one field per SIMD lane. A long line uses Bailey's four-step
FFT: frequency `k0 * width + k1` is entry `(k0, k1)` of a matrix, which is transformed along its columns,
multiplied by twiddle factors, and transformed along its rows. Entry `(j0, j1)` is then the value at position
`j1 * height + j0`. The field is real, so only the columns `k1 <= width / 2` are kept. An entry whose
frequency exceeds half the period is the conjugate of a stored frequency. A *block* is a group of adjacent
columns, one per lane.

The code between `ShortLine` and `LongLine` is kernel code: Python that runs once, to emit LLVM instructions
(see `vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range` loops are
unrolled. Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop` and
`when`.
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
from .matrix import PREFETCH_ROWS, load_block, store_whole_block
from .noise import BLOCKS_AT_ONCE, field_keys, scaled_normals, words_of
from .output import Output
from .passes import Inputs, TorusKernels, TwoPasses, amplitude_rows
from .pointers import Argument, Pointer
from .tasks import Workers, in_runs
from .vectors import INDEX, WORD, Value, joined, lane_numbers, loop, minimum, when, where

#: The longest period for `ShortLine`. Up to it, one field costs little more than the call, despite idle
#: lanes.
_MAX_SHORT_PERIOD = 2**14
#: A twiddle factor is the product of entries from a coarse and a fine table. The fine table has
#: `2**_FINE_BITS` entries.
_FINE_BITS = 12


class ShortLine(TorusKernels):
    """The products of a short one-dimensional `Torus` operator, with one field per lane."""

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


class _FourStepTables(NamedTuple):
    """The width and the twiddle factors of a long line's matrix. Below, `w = exp(2 pi i / period)`."""

    #: The length of the transform along the rows.
    width: Argument
    #: `w ** (row * lane)`, with shape `(height, lanes)`.
    within_block: Argument
    #: `w ** k` for the multiples `k` of `2**_FINE_BITS`.
    coarse: Argument
    #: `w ** k` for `k < 2**_FINE_BITS`.
    fine: Argument

    def twiddled(self, z: Complex, row: Value, column: Value) -> Complex:
        """Multiply one row of the block at `column` by the factors `w ** (row * (column + lane))`."""
        power, lanes = row * column, z.real.lanes
        root = Complex.at(self.coarse, power >> _FINE_BITS) * Complex.at(self.fine, power & 2**_FINE_BITS - 1)
        within = self.within_block + row * (2 * lanes)
        return z * Complex.from_pairs(within.vector(0), within.vector(lanes)) * root


class _Entries:
    """The frequencies of `count` rows of a block, and their indices `stored` in the line's half spectrum.

    The vectors hold the rows end to end, so they have `count * lanes` lanes.
    """

    def __init__(self, task: Columns, row: Value, count: int, column: Value) -> None:
        width, lanes = task.layout.width, task.work.lanes
        self._amplitudes = task.amplitudes.part(task.first_field % task.amplitudes.shape[0])
        self.period = (task.plan.length * width).convert("trunc", WORD)
        self._starts = [((row + i) * width + column).convert("trunc", WORD) for i in range(count)]
        self._steps_ahead = [(PREFETCH_ROWS * width + end).convert("trunc", WORD) for end in (0, lanes - 1)]
        self.frequencies = joined([lane_numbers(lanes) + start for start in self._starts])
        self.is_conjugate = self.frequencies > self.period >> 1
        self.stored = self._stored(self.frequencies)

    def amplitudes(self) -> Value:
        return self.gather(self._amplitudes)[0]

    def gather(self, array: Pointer, size: int = 1) -> list[Value]:
        """Load the entries from a half spectrum with `size` reals per frequency, as one vector per real."""
        offsets = self.offsets(array, size)
        return [(array + part).gather(offsets, self.stored.lanes) for part in range(size)]

    def offsets(self, array: Pointer, size: int) -> Pointer:
        """Return a table of the entries' offsets in `array`, and prefetch those of a later row."""
        for start in self._starts:
            for step in self._steps_ahead:
                array.prefetch(size * self._stored(start + step).convert("zext", INDEX))
        table = Pointer.on_stack(INDEX, self.stored.lanes)
        table[0] = size * self.stored.convert("zext", INDEX)
        return table

    def oriented(self, z: Complex) -> Complex:
        """Conjugate the lanes whose frequency exceeds half the period."""
        return Complex(z.real, where(self.is_conjugate, -z.imag, z.imag))

    def _stored(self, k: Value) -> Value:
        """Return `min(k, period - k)`, clipped to the half spectrum so that padding stays within bounds."""
        return minimum(minimum(k, k.like(self.period) - k), self.period >> 1)


def _finish_block(spectrum: Pointer, lines: VectorLines, task: Columns, column: Value) -> None:
    """Transform the block in `lines`, multiply by the twiddle factors, and store it in `spectrum`."""
    lines.transform(task.plan)
    store_whole_block(
        spectrum, column, lambda row: task.layout.twiddled(lines[task.plan.places[row]], row, column)
    )


@Kernel
def _from_seed(spectrum: Pointer, task: Columns, states: Pointer, first_block: Value) -> None:
    """Fill the task's columns with the FFT of noise times amplitudes, times the twiddle factors.

    `states` is from `noise.states_of`, and `first_block` is the counter of the first pair of normals.
    """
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
def _from_normals(spectrum: Pointer, task: Columns, xi: Pointer) -> None:
    """Work like `_from_seed`, but read the normals from `xi`, which has one row per field."""
    lines, xi = VectorLines(task.work), xi.part(task.first_field)
    for column in loop(task.first, task.stop, lines.lanes):
        for row in loop(0, task.plan.length):
            entries = _Entries(task, row, 1, column)
            lines[row] = entries.oriented(Complex(*entries.gather(xi, 2)).scaled(entries.amplitudes()))
        _finish_block(spectrum, lines, task, column)


@Kernel
def _to_normals(spectrum: Pointer, task: Columns, xi: Pointer) -> None:
    """Apply the transpose of `_from_normals`, writing into `xi`."""
    lines, plan, xi = VectorLines(task.work), task.plan, xi.part(task.first_field)
    for column in loop(task.first, task.stop, lines.lanes):
        load_block(lines, spectrum, column, task.stop, plan.length)
        for row in loop(0, plan.length):
            lines[row] = task.layout.twiddled(lines[row], row, column)
        lines.transform(plan)
        columns = lane_numbers(lines.lanes) + column.convert("trunc", WORD)
        # Columns 0 and width / 2 hold both members of each conjugate pair, so `from_line` did not double
        # them. Here one member is doubled, and the other is not written.
        is_edge = columns.equals(0) | (2 * columns).equals(task.layout.width.convert("trunc", WORD))
        for row in loop(0, plan.length):
            entries = _Entries(task, row, 1, column)
            scale, k = entries.amplitudes(), entries.frequencies
            has_conjugate = k.differs(0) & (2 * k).differs(entries.period)
            z = lines[plan.places[row]].conjugate().scaled(where(is_edge & has_conjugate, 2 * scale, scale))
            is_repeated = is_edge & entries.is_conjugate
            offsets, z = entries.offsets(xi, 2), entries.oriented(z)
            for lane in range(lines.lanes):
                with when((column + lane < task.stop) & ~is_repeated.lane(lane)):
                    xi[offsets[lane]], xi[offsets[lane] + 1] = z.real.lane(lane), z.imag.lane(lane)


class LongLine(TwoPasses):
    """The products of a long one-dimensional `Torus` operator, by the four-step FFT."""

    from_seed, from_normals, to_normals = _from_seed, _from_normals, _to_normals
    shares_matrix = False

    @staticmethod
    def covers(torus: Shape) -> bool:
        height, width = _most_square_factors(torus[0])
        return len(torus) == 1 and fft.covers(height) and rows.covers(width)

    def __init__(self, torus: Shape, shape: Shape, folded: bool, dtype: np.dtype) -> None:
        period, (height, width), fine = torus[0], _most_square_factors(torus[0]), 2**_FINE_BITS
        powers = np.outer(range(height), range(fft.lanes(dtype))), np.arange(0, period, fine), np.arange(fine)
        fold = _FourStepTables(width, *(butterflies.roots(steps % period, period, dtype) for steps in powers))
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


def _most_square_factors(period: int) -> tuple[int, int]:
    """The height and width of the most nearly square matrix with that many entries."""
    height = next(k for k in range(math.isqrt(period), 0, -1) if period % k == 0)
    return height, period // height
