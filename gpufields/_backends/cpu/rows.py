"""The row pass of a multidimensional FFT: kernels for real transforms along the last axis.

Arrays are row-major. Square *tiles* of them are transposed in registers, so that each SIMD lane holds one
row, and a row's round-off does not depend on its neighbours. A real row of even length `2 n` is transformed
as the `n` complex numbers `x[2 j] + i x[2 j + 1]`. A row of odd length uses a full complex FFT.

Everything after `schedule` is kernel code: Python that runs once, to emit LLVM instructions (see
`vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled.
Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .. import butterflies
from . import fft
from .fft import Complex, VectorLines
from .jit import Kernel
from .matrix import Prefetcher
from .output import Output, tiles_in, write_rows
from .pointers import Argument, Pointer
from .vectors import INDEX, Value, either, loop, minimum, transposed, where

#: The number of vectors to prefetch ahead in each row. More rows are read at once than the hardware tracks.
_PREFETCH_VECTORS = 6


def covers(size: int) -> bool:
    """Return whether the kernels can transform real rows of this length."""
    return fft.covers(_complex_length(size))


def _complex_length(size: int) -> int:
    return size if size % 2 else size // 2


class RealSchedule(NamedTuple):
    """The tables for a real FFT of length `size`."""

    size: Argument
    #: The `fft.Schedule` of the underlying complex FFT.
    complex: Argument
    #: `exp(2 pi i k / size)` for `k` in `0 .. size // 4`.
    roots: Argument
    #: The index, for `VectorLines.vector`, of each real value after the inverse FFT. It is padded to whole
    #: tiles.
    places: Argument


@functools.lru_cache(maxsize=64)
def schedule(size: int, dtype: np.dtype) -> RealSchedule:
    plan = fft.schedule(_complex_length(size), dtype)
    places = 2 * plan.places if size % 2 else np.add.outer(2 * plan.places, [0, 1]).ravel()
    roots = butterflies.roots(np.arange(size // 4 + 1), size, dtype)
    return RealSchedule(size, plan, roots, np.pad(places, (0, fft.lanes(dtype))))


@Kernel
def to_fields(
    spectra: Pointer, work: Pointer, plan: RealSchedule, output: Output, first_row: Value, upcoming: Pointer
) -> None:
    """Invert the half spectra along the last of three axes, and write the output's rows from `first_row`.

    `upcoming` holds the spectra that are needed next, and is prefetched while the rows are written.
    """
    lines, lanes = VectorLines(work), work.lanes
    prefetcher = Prefetcher(upcoming, tiles_in(output, spectra.shape[0] * spectra.shape[1]))
    for first, count, starts in _row_groups(spectra):
        _invert(lines, spectra, starts, plan)
        write_rows(
            output,
            first_row + first,
            count,
            lambda column: transposed([lines.vector(plan.places[column + j]) for j in range(lanes)]),
            prefetcher.advance,
        )


@Kernel
def to_line(
    spectra: Pointer, work: Pointer, plan: RealSchedule, output: Output, first_row: Value, rows: Value
) -> None:
    """Work like `to_fields` for one long 1-D field, whose value `j * rows + i` is value `j` of row `i`."""
    lines, line, size = VectorLines(work), output.fields, output.fields.shape[1]
    for first, count, starts in _row_groups(spectra):
        _invert(lines, spectra, starts, plan)
        for j in loop(0, (size + rows - 1) // rows):
            at = j * rows + first_row + first
            for end in (0, lines.lanes - 1):
                line.prefetch(at + end + 2 * _PREFETCH_VECTORS * rows)
            output.store(line, minimum(at + count, size), at, lines.vector(plan.places[j]))


@Kernel
def to_spectra(spectra: Pointer, values: Pointer, work: Pointer, plan: RealSchedule) -> None:
    """Zero-pad the real rows of `values`, and write their half spectra, with the exponent's sign `+`.

    Every frequency but zero and Nyquist is doubled, as it also stands for its conjugate. Both arrays have
    three axes. `work` must have room for two `VectorLines`.
    """
    for first, count, starts in _row_groups(values):
        read = functools.partial(_read_tiles, values, starts, values.shape[2])
        _transform(spectra, first, count, read, work, plan)


@Kernel
def from_line(
    spectra: Pointer, line: Pointer, work: Pointer, plan: RealSchedule, first_row: Value, rows: Value
) -> None:
    """Work like `to_spectra` for one long 1-D field, which is laid out as in `to_line`."""
    size = line.shape[0]

    def read(first: Value, store: Callable[[Value, Value], None]) -> None:
        for j in loop(0, (size + rows - 1) // rows):
            at = j * rows + first_row + first
            for end in (0, line.lanes - 1):
                line.prefetch(at + end + 2 * _PREFETCH_VECTORS * rows)
            store(j, line.vector_before(size, at))

    for first, count, _ in _row_groups(spectra):
        _transform(spectra, first, count, functools.partial(read, first), work, plan)


def _transform(
    spectra: Pointer,
    first: Value,
    count: Value,
    read: Callable[[Callable[[Value, Value], None]], None],
    work: Pointer,
    plan: RealSchedule,
) -> None:
    """Emit the real FFT of `count` rows, into the rows of `spectra` from `first` on.

    `read(store)` must emit `store(j, vector)` for each column `j` of the input, with one row per lane.
    """
    lines, result, lanes = VectorLines(work), VectorLines(work.part(1)), spectra.lanes
    length, width = plan.complex.length, 2 * spectra.shape[2]
    is_odd = plan.size.equals(length)
    spread = where(is_odd, length.like(2), 1)  # an odd length fills only the real parts
    lines.clear(length.like(0), length)
    read(lambda j, vector: lines.set_vector(j * spread, vector))
    lines.transform(plan.complex)
    with either(is_odd) as (odd, even):
        with odd:
            for k in loop(1, spectra.shape[2]):
                result[k] = lines[plan.complex.places[k]].scaled(2.0)
            result[length.like(0)] = lines[length.like(0)]
        with even:
            _unpack_real_spectrum(result, lines, plan)
    targets = Pointer.on_stack(INDEX, lanes)
    _find_rows(targets, spectra, first, count)
    for column in loop(0, width, lanes):
        tile = transposed([result.vector(column + j) for j in range(lanes)])
        for i in reversed(range(lanes)):  # unused lanes repeat the last row's address, so it goes last
            (spectra + targets[i]).store_before(width, column, tile[i])


def _row_groups(array: Pointer) -> Iterator[tuple[Value, Value, Pointer]]:
    """Emit a loop over the rows of a three-dimensional array, one lane per row.

    Yield the index of the group's first row, its number of rows, and a table of their offsets.
    """
    starts, rows = Pointer.on_stack(INDEX, array.lanes), array.shape[0] * array.shape[1]
    for first in loop(0, rows, array.lanes):
        count = minimum(rows - first, array.lanes)
        _find_rows(starts, array, first, count)
        yield first, count, starts


def _find_rows(starts: Pointer, array: Pointer, first: Value, count: Value) -> None:
    """Fill `starts` with the offsets of `count` rows from `first` on. Unused lanes repeat the last row."""
    for lane in loop(0, array.lanes):
        row = first + minimum(lane, count - 1)
        starts[lane] = row // array.shape[1] * array.strides[0] + row % array.shape[1] * array.strides[1]


def _read_tiles(array: Pointer, starts: Pointer, size: Value, store: Callable[[Value, Value], None]) -> None:
    """Emit `store(j, vector)` for each real column `j` of the rows at `starts`, padding with zeros."""
    for column in loop(0, size, array.lanes):
        rows = [array + starts[lane] for lane in range(array.lanes)]
        for row in rows:
            row.prefetch(column + _PREFETCH_VECTORS * array.lanes)
        for j, vector in enumerate(transposed([row.vector_before(size, column) for row in rows])):
            store(column + j, vector)


def _invert(lines: VectorLines, spectra: Pointer, starts: Pointer, plan: RealSchedule) -> None:
    """Load the half spectra at the offsets `starts` into `lines`, and emit their inverse real FFT.

    The imaginary parts of the zero and Nyquist terms are ignored.
    """
    length, last, zeros = plan.complex.length, spectra.shape[2] - 1, spectra.zeros()
    _read_tiles(spectra, starts, 2 * spectra.shape[2], lines.set_vector)
    lines.set_vector(length.like(1), zeros)
    with either(plan.size.equals(length)) as (odd, even):
        with odd:
            for k in loop(1, last + 1):
                lines[length - k] = lines[k].conjugate()
        with even:
            lines.set_vector(2 * last + 1, zeros)
            for k in loop(0, length // 2 + 1):
                total, rotated = _even_and_odd_parts(lines[k], lines[length - k], Complex.at(plan.roots, k))
                lines[length - k], lines[k] = (total - rotated).conjugate(), total + rotated
    lines.transform(plan.complex)


def _unpack_real_spectrum(result: VectorLines, lines: VectorLines, plan: RealSchedule) -> None:
    """Convert the FFT of `x[2 j] + i x[2 j + 1]` to the half spectrum of `x`, doubled as in `to_spectra`."""
    length, places = plan.complex.length, plan.complex.places
    for k in loop(0, length // 2 + 1):
        mirror = where(k > 0, length - k, 0)
        total, rotated = _even_and_odd_parts(
            lines[places[k]], lines[places[mirror]], Complex.at(plan.roots, k)
        )
        result[length - k], result[k] = (total + rotated).conjugate(), total - rotated
    for k in (length.like(0), length):
        result[k] = result[k].scaled(0.5)


def _even_and_odd_parts(entry: Complex, mirror: Complex, root: Complex) -> tuple[Complex, Complex]:
    """Return `a + conj(b)` and `i w (a - conj(b))`, where `a, b, w = entry, mirror, root`.

    In a real FFT, these terms belong to the even and to the odd positions.
    """
    return entry + mirror.conjugate(), ((entry - mirror.conjugate()) * root).times_i()
