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

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._operators.noise.stream import Source
from ..._operators.torus import Torus
from ..._support.arrays import Shape
from ..._support.arrays.host import HOST
from .. import butterflies
from . import fft, noise, rows
from .columns import PREFETCH_ROWS, Block, LaneOffsets, Offsets, prefetch_block
from .fft import Complex, VectorLines
from .jit import Kernel
from .output import Output
from .passes import Inputs, TorusKernels, TwoPasses, amplitude_rows
from .pointers import Argument, Pointer
from .tasks import Workers, in_runs
from .vectors import WORD, Value, loop, minimum, where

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
        def task(run: slice) -> None:
            amplitudes = amplitude_rows(torus.part(HOST, run.start, run.stop - run.start))
            spectra = noise.scaled(source.part(HOST, run.start, run.stop - run.start), amplitudes, workers=1)
            rows.to_fields(spectra[None], self.plan, output, run.start)

        in_runs(task, source.count, torus.noise_size // 2, fft.lanes(self.dtype), workers)

    def adjoint(self, torus: Torus, x: np.ndarray, xi: np.ndarray, workers: Workers) -> None:
        def task(run: slice) -> None:
            spectra = xi[run].view(self.dtype)
            rows.to_spectra(spectra[None], x[None, run], self.plan.complex.work_space(2), self.plan)
            np.conjugate(spectra, out=spectra)
            spectra *= amplitude_rows(torus.part(HOST, run.start, run.stop - run.start))

        in_runs(task, len(x), torus.noise_size // 2, fft.lanes(self.dtype), workers)


class _MirroredBlock(Block):
    """A block of one long line's matrix. Entry `(i, j)` has the signed frequency `rows[i] + j`.

    The frequencies are negative in the lower half of the matrix, whose entries are therefore conjugates.
    """

    def _frequencies(self, row: Value) -> Value:
        """The absolute frequencies of one row, which index the line's half spectrum."""
        k = self.columns + self.rows[row]
        return where(k < 0, k.like(0) - k, k)

    def _own_amplitudes(self) -> Pointer:
        return self.stored.part(self.fields.lane(0) % self.stored.shape[0])

    def counters(self, row: Value) -> Value:
        return self._frequencies(row).convert("trunc", WORD)

    def oriented(self, row: Value, z: Complex) -> Complex:
        return Complex(z.real, where(self.rows[row] < 0, -z.imag, z.imag))

    def prefetch(self, row: Value) -> None:
        for lane in 0, self.stored.lanes - 1:
            self._own_amplitudes().prefetch(self._frequencies(row).lane(lane))

    def amplitudes(self, row: Value) -> Value:
        return LaneOffsets(self._frequencies(row), parts=1).load(self._own_amplitudes())[0]

    def rows_of(self, xi: Pointer) -> Iterator[tuple[Value, LaneOffsets, Pointer]]:
        normals = xi.part(self.fields.lane(0))
        for row in loop(0, self.height):
            self.prefetch(row + PREFETCH_ROWS)
            ahead = 2 * self._frequencies(row + PREFETCH_ROWS)
            prefetch_block(normals + minimum(ahead.lane(0), ahead.lane(xi.lanes - 1)))
            yield row, LaneOffsets(2 * self._frequencies(row), parts=2), normals


class _RowPass(NamedTuple):
    """The tables for the row pass of a long line. Below, `w = exp(2 pi i / period)`."""

    #: The `rows.RealSchedule` of the FFT along the rows.
    plan: Argument
    #: The number of rows.
    height: Argument
    #: `w ** (column * lane)`, with shape `(columns, lanes)`.
    by_lane: Argument
    #: `w ** k` for the multiples `k` of `2**_FINE_BITS`.
    coarse: Argument
    #: `w ** k` for `k < 2**_FINE_BITS`.
    fine: Argument

    def twiddle(self, lines: VectorLines, first_row: Value) -> None:
        """Multiply the rows in `lines` by the twiddle factors `w ** (column * (first_row + lane))`."""
        for column in loop(0, self.by_lane.shape[0]):
            k, by_lane = column * first_row, self.by_lane.part(column)
            root = Complex.at(self.coarse, k >> _FINE_BITS) * Complex.at(self.fine, k & 2**_FINE_BITS - 1)
            lines[column] *= Complex.from_pairs(by_lane.vector(0), by_lane.vector(lines.lanes)) * root

    def positions(self, line: Pointer, first_row: Value) -> Iterator[tuple[Value, Value]]:
        """Emit a loop that yields each column of the matrix, and its position in the line for `first_row`."""
        for column in loop(0, (line.shape[0] + self.height - 1) // self.height):
            at = column * self.height + first_row
            for end in 0, line.lanes - 1:
                line.prefetch(at + end + PREFETCH_ROWS * self.height)
            yield column, at


@Kernel
def _to_line(spectra: Pointer, output: Output, work: Pointer, tables: _RowPass, first_row: Value) -> None:
    """Twiddle and invert `spectra`, the rows of the matrix from `first_row` on, into one field."""
    lines, line = VectorLines(work), output.fields.part(0)
    for first, count, starts in rows.row_groups(spectra):
        rows.read_tiles(spectra, starts, 2 * spectra.shape[2], lines.set_vector)
        tables.twiddle(lines, first_row + first)
        rows.invert(lines, tables.plan)
        for column, at in tables.positions(line, first_row + first):
            end = minimum(at + count, line.shape[0])
            output.store(line, end, at, lines.vector(tables.plan.places[column]))


@Kernel
def _from_line(spectra: Pointer, line: Pointer, work: Pointer, tables: _RowPass, first_row: Value) -> None:
    """Transform one field along the rows of the matrix from `first_row` on, and twiddle, into `spectra`."""

    def read(row: Value, store: rows.Store) -> None:
        for column, at in tables.positions(line, row):
            store(column, line.vector_before(line.shape[0], at))

    for first, count, _ in rows.row_groups(spectra):
        result = rows.transform(functools.partial(read, first_row + first), work, tables.plan)
        tables.twiddle(result, first_row + first)
        rows.write_tiles(spectra, first, count, result)


class LongLine(TwoPasses):
    """The products of a long one-dimensional `Torus` operator, by the four-step FFT."""

    block = _MirroredBlock
    shares_matrix = False

    @staticmethod
    def covers(torus: Shape) -> bool:
        height, width = _most_square_factors(torus[0])
        return len(torus) == 1 and fft.covers(height) and rows.covers(width)

    def __init__(self, torus: Shape, shape: Shape, folded: bool, dtype: np.dtype) -> None:
        period, (height, width), fine = torus[0], _most_square_factors(torus[0]), 2**_FINE_BITS
        starts, columns = np.arange(0, period, width), np.arange(width // 2 + 1)
        layout = Offsets.of(np.where(2 * starts < period, starts, starts - period), columns)
        super().__init__(fft.schedule(height, dtype), layout, height)
        powers = np.outer(columns, range(self.lanes)), np.arange(0, period, fine), np.arange(fine)
        roots = (butterflies.roots(steps % period, period, dtype) for steps in powers)
        self.tables = _RowPass(rows.schedule(width, dtype), height, *roots)

    def adjoint(self, torus: Torus, x: np.ndarray, xi: np.ndarray, workers: Workers) -> None:
        super().adjoint(torus, x, xi, workers)
        # Columns 0 and width / 2 hold both members of each conjugate pair, so the row pass left them single.
        width, spectra = self.tables.plan.size, xi[:, : torus.noise_size].view(self.dtype)
        step = width if width % 2 else width // 2
        spectra[:, step : (torus.torus[0] + 1) // 2 : step] *= 2

    def from_inputs(self, spectra: np.ndarray, fields: range, inputs: Inputs, workers: Workers) -> None:
        (line,) = inputs(fields, slice(None))
        self._row_pass(_from_line, spectra, line, workers)

    def to_output(self, spectra: np.ndarray, fields: range, output: Output, workers: Workers) -> None:
        self._row_pass(_to_line, spectra, output._replace(fields=output.fields[fields.start :]), workers)

    def _row_pass(self, kernel: Kernel, spectra: np.ndarray, line: object, workers: Workers) -> None:
        def task(run: slice) -> None:
            kernel(spectra[None, run], line, self.tables.plan.complex.work_space(2), self.tables, run.start)

        in_runs(task, self.height, self.width, self.lanes, workers)


def _most_square_factors(period: int) -> tuple[int, int]:
    """The height and width of the most nearly square matrix with that many entries."""
    height = next(k for k in range(math.isqrt(period), 0, -1) if period % k == 0)
    return height, period // height
