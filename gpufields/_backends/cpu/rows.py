"""The row pass of a multidimensional FFT: kernels for real transforms along the last axis.

Arrays are row-major. Square *tiles* of them are transposed in registers, so that each SIMD lane holds one
row, and a row's round-off does not depend on its neighbours. A real row of even length `2 n` is transformed
as the `n` complex numbers `x[2 j] + i x[2 j + 1]`. A row of odd length uses a full complex FFT.

Everything after `to_fields` is kernel code: Python that runs once, to emit LLVM instructions (see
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
from .output import TILE_COLUMNS, Output, write_rows
from .pointers import Argument, Pointer
from .vectors import INDEX, Value, either, loop, minimum, transposed, where

#: The number of vectors to prefetch ahead in each row. More rows are read at once than the hardware tracks.
_PREFETCH_VECTORS = 6
#: A function `store(j, vector)` that takes column `j` of some rows, with one row per lane.
Store = Callable[[Value, Value], None]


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
    return RealSchedule(size, plan, roots, np.pad(places, (0, TILE_COLUMNS)))


def to_fields(spectra: np.ndarray, plan: RealSchedule, output: Output, first_row: int) -> None:
    """Invert the half spectra along the last of three axes, and write the output's rows from `first_row`."""
    _to_fields(spectra, plan.complex.work_space(), plan, output, output.work_space(), first_row)


@Kernel
def _to_fields(
    spectra: Pointer, work: Pointer, plan: RealSchedule, output: Output, nodes: Pointer, first_row: Value
) -> None:
    lines = VectorLines(work)

    def column_at(last_row: Pointer, j: Value) -> Value:
        last_row.prefetch(spectra.strides[1] + j * lines.lanes)  # the next rows load while these are written
        return lines.vector(plan.places[j])

    for first, count, starts in row_groups(spectra):
        read_tiles(spectra, starts, 2 * spectra.shape[2], lines.set_vector)
        invert(lines, plan)
        last_row = spectra + starts[lines.lanes - 1]
        write_rows(output, nodes, first_row + first, count, functools.partial(column_at, last_row))


@Kernel
def to_spectra(spectra: Pointer, values: Pointer, work: Pointer, plan: RealSchedule) -> None:
    """Zero-pad the real rows of `values`, and write their half spectra, as defined by `transform`.

    Both arrays have three axes.
    """
    for first, count, starts in row_groups(values):
        result = transform(functools.partial(read_tiles, values, starts, values.shape[2]), work, plan)
        write_tiles(spectra, first, count, result)


def invert(lines: VectorLines, plan: RealSchedule) -> None:
    """Emit the inverse real FFT of the half spectra in `lines`.

    The imaginary parts of the zero and Nyquist terms are ignored.
    """
    length, zeros = plan.complex.length, lines.vectors.zeros()
    lines.set_vector(length.like(1), zeros)
    with either(plan.size.equals(length)) as (odd, even):
        with odd:
            for k in loop(1, length // 2 + 1):
                lines[length - k] = lines[k].conjugate()
        with even:
            lines.set_vector(2 * length + 1, zeros)
            for k in loop(0, length // 2 + 1):
                total, rotated = _even_and_odd_parts(lines[k], lines[length - k], Complex.at(plan.roots, k))
                lines[length - k], lines[k] = (total - rotated).conjugate(), total + rotated
    lines.transform(plan.complex)


def transform(read: Callable[[Store], None], work: Pointer, plan: RealSchedule) -> VectorLines:
    """Emit the real FFT, with the exponent's sign `+`, of the rows whose columns `read(store)` stores.

    Every frequency but zero and Nyquist is doubled, as it also stands for its conjugate. `work` must have
    room for two `VectorLines`.
    """
    lines, result = VectorLines(work), VectorLines(work.part(1))
    length, places = plan.complex.length, plan.complex.places
    is_odd, zero = plan.size.equals(length), length.like(0)
    spread = where(is_odd, length.like(2), 1)  # an odd length fills only the real parts
    lines.clear(zero, length)
    read(lambda j, vector: lines.set_vector(j * spread, vector))
    lines.transform(plan.complex)
    with either(is_odd) as (odd, even):
        with odd:
            for k in loop(0, length // 2 + 1):
                result[k] = lines[places[k]].scaled(2.0)
        with even:
            for k in loop(0, length // 2 + 1):
                mirror = lines[places[where(k > 0, length - k, 0)]]
                total, rotated = _even_and_odd_parts(lines[places[k]], mirror, Complex.at(plan.roots, k))
                result[length - k], result[k] = (total + rotated).conjugate(), total - rotated
            result[length] = result[length].scaled(0.5)
    result[zero] = result[zero].scaled(0.5)
    return result


def _even_and_odd_parts(entry: Complex, mirror: Complex, root: Complex) -> tuple[Complex, Complex]:
    """Return `a + conj(b)` and `i w (a - conj(b))`, where `a, b, w = entry, mirror, root`.

    In a real FFT, these terms belong to the even and to the odd positions.
    """
    return entry + mirror.conjugate(), ((entry - mirror.conjugate()) * root).times_i()


def row_groups(array: Pointer) -> Iterator[tuple[Value, Value, Pointer]]:
    """Emit a loop over the rows of a three-dimensional array, one lane per row.

    Yield the index of the group's first row, its number of rows, and a table of their offsets.
    """
    rows = array.shape[0] * array.shape[1]
    for first in loop(0, rows, array.lanes):
        count = minimum(rows - first, array.lanes)
        yield first, count, _row_offsets(array, first, count)


def _row_offsets(array: Pointer, first: Value, count: Value) -> Pointer:
    """Return a table of the offsets of `count` rows from `first` on. Unused lanes repeat the last row."""
    starts = Pointer.on_stack(INDEX, array.lanes)
    for lane in loop(0, array.lanes):
        row = first + minimum(lane, count - 1)
        starts[lane] = row // array.shape[1] * array.strides[0] + row % array.shape[1] * array.strides[1]
    return starts


def read_tiles(array: Pointer, starts: Pointer, size: Value, store: Store) -> None:
    """Emit `store(j, vector)` for each real column `j` of the rows at `starts`, padding with zeros."""
    for column in loop(0, size, array.lanes):
        rows = [array + starts[lane] for lane in range(array.lanes)]
        for row in rows:
            row.prefetch(column + _PREFETCH_VECTORS * array.lanes)
        for j, vector in enumerate(transposed([row.vector_before(size, column) for row in rows])):
            store(column + j, vector)


def write_tiles(spectra: Pointer, first: Value, count: Value, lines: VectorLines) -> None:
    """Store the first `count` lanes of `lines` as the rows of `spectra` from `first` on."""
    lanes, width = lines.lanes, 2 * spectra.shape[2]
    starts = _row_offsets(spectra, first, count)
    for column in loop(0, width, lanes):
        tile = transposed([lines.vector(column + j) for j in range(lanes)])
        for i in reversed(range(lanes)):  # unused lanes repeat the last row's address, so it goes last
            (spectra + starts[i]).store_before(width, column, tile[i])
