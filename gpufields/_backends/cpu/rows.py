"""Kernels for real transforms along the last axis. Tiles are transposed, so that each row gets a lane.

A real line of even length `2 n` is transformed as the `n` complex numbers `x[2 j] + i x[2 j + 1]`. Each row
keeps to its own lane, so its round-off does not depend on its neighbours.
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
from .vectors import INDEX, Value, either, least, loop, transposed, where

#: Vectors to prefetch ahead along each row: more rows are read at once than the hardware follows.
_AHEAD = 6


def covers(size: int) -> bool:
    return fft.covers(_complex_length(size))


def _complex_length(size: int) -> int:
    return size if size % 2 else size // 2


class RealSchedule(NamedTuple):
    """The tables for one length of real lines."""

    size: Argument
    complex: Argument
    #: `exp(2 pi i k / size)`, for the first quarter of a turn.
    roots: Argument
    #: Which vector of the transformed lines holds each real value, with padding to whole tiles.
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
    """Invert the half spectra along the last of three axes, and write them as rows from `first_row` on.

    The matrix `upcoming`, which holds the spectra that are needed next, is prefetched during the writing.
    """
    lines, lanes = VectorLines(work), work.lanes
    prefetcher = Prefetcher(upcoming, tiles_in(output, spectra.shape[0] * spectra.shape[1]))
    for first, count, starts in _groups(spectra):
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
    """As `to_fields`, for a long line: value `j` of row `i` is the line's value `j * rows + i`."""
    lines, line, size = VectorLines(work), output.fields, output.fields.shape[1]
    for first, count, starts in _groups(spectra):
        _invert(lines, spectra, starts, plan)
        for j in loop(0, (size + rows - 1) // rows):
            at = j * rows + first_row + first
            for end in (0, lines.lanes - 1):
                line.prefetch(at + end + 2 * _AHEAD * rows)
            output.store(line, least(at + count, size), at, lines.vector(plan.places[j]))


@Kernel
def to_spectra(spectra: Pointer, values: Pointer, work: Pointer, plan: RealSchedule) -> None:
    """The transform of real rows that are padded with zeros, times the multiplicity of each frequency.

    `work` has room for two sets of lines.
    """
    for first, count, starts in _groups(values):
        read = functools.partial(_read_tiles, values, starts, values.shape[2])
        _transform(spectra, first, count, read, work, plan)


@Kernel
def from_line(
    spectra: Pointer, line: Pointer, work: Pointer, plan: RealSchedule, first_row: Value, rows: Value
) -> None:
    """As `to_spectra`, for a long line that is laid out as in `to_line`."""
    size = line.shape[0]

    def read(first: Value, store: Callable[[Value, Value], None]) -> None:
        for j in loop(0, (size + rows - 1) // rows):
            at = j * rows + first_row + first
            for end in (0, line.lanes - 1):
                line.prefetch(at + end + 2 * _AHEAD * rows)
            store(j, line.vector_before(size, at))

    for first, count, _ in _groups(spectra):
        _transform(spectra, first, count, functools.partial(read, first), work, plan)


def _transform(
    spectra: Pointer,
    first: Value,
    count: Value,
    read: Callable[[Callable[[Value, Value], None]], None],
    work: Pointer,
    plan: RealSchedule,
) -> None:
    """Write `count` rows of `spectra` from that one on. `read` gives their values, as `_read_tiles` does."""
    lines, result, lanes = VectorLines(work), VectorLines(work.part(1)), spectra.lanes
    length, width = plan.complex.length, 2 * spectra.shape[2]
    is_odd = plan.size.equals(length)
    spread = where(is_odd, length.like(2), 1)  # an odd length has real parts alone
    lines.clear(length.like(0), length)
    read(lambda j, vector: lines.set_vector(j * spread, vector))
    lines.transform(plan.complex)
    with either(is_odd) as (odd, even):
        with odd:
            for k in loop(1, spectra.shape[2]):
                result[k] = lines[plan.complex.places[k]].scaled(2.0)
            result[length.like(0)] = lines[length.like(0)]
        with even:
            _separate(result, lines, plan)
    targets = Pointer.on_stack(INDEX, lanes)
    _find_rows(targets, spectra, first, count)
    for column in loop(0, width, lanes):
        tile = transposed([result.vector(column + j) for j in range(lanes)])
        for i in reversed(range(lanes)):  # so the last row replaces the lanes that are left over
            (spectra + targets[i]).store_before(width, column, tile[i])


def _groups(array: Pointer) -> Iterator[tuple[Value, Value, Pointer]]:
    """The rows of a three-dimensional array, a lane each: the first's number, how many, and their offsets."""
    starts, rows = Pointer.on_stack(INDEX, array.lanes), array.shape[0] * array.shape[1]
    for first in loop(0, rows, array.lanes):
        count = least(rows - first, array.lanes)
        _find_rows(starts, array, first, count)
        yield first, count, starts


def _find_rows(starts: Pointer, array: Pointer, first: Value, count: Value) -> None:
    """Lanes that are left over repeat the last row."""
    for lane in loop(0, array.lanes):
        row = first + least(lane, count - 1)
        starts[lane] = row // array.shape[1] * array.strides[0] + row % array.shape[1] * array.strides[1]


def _read_tiles(array: Pointer, starts: Pointer, size: Value, store: Callable[[Value, Value], None]) -> None:
    """Hand `store` the number of each real column, and its vector. Zeros fill up the last tile."""
    for column in loop(0, size, array.lanes):
        rows = [array + starts[lane] for lane in range(array.lanes)]
        for row in rows:
            row.prefetch(column + _AHEAD * array.lanes)
        for j, vector in enumerate(transposed([row.vector_before(size, column) for row in rows])):
            store(column + j, vector)


def _invert(lines: VectorLines, spectra: Pointer, starts: Pointer, plan: RealSchedule) -> None:
    """The imaginary parts of the zero and Nyquist terms are ignored."""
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
                total, turned = _halves(lines[k], lines[length - k], Complex.at(plan.roots, k))
                lines[length - k], lines[k] = (total - turned).conjugate(), total + turned
    lines.transform(plan.complex)


def _separate(result: VectorLines, lines: VectorLines, plan: RealSchedule) -> None:
    """Turn the transform of `x[2 j] + i x[2 j + 1]` into that of `x`, times the multiplicities."""
    length, places = plan.complex.length, plan.complex.places
    for k in loop(0, length // 2 + 1):
        mirror = where(k > 0, length - k, 0)
        total, turned = _halves(lines[places[k]], lines[places[mirror]], Complex.at(plan.roots, k))
        result[length - k], result[k] = (total + turned).conjugate(), total - turned
    for k in (length.like(0), length):
        result[k] = result[k].scaled(0.5)


def _halves(entry: Complex, mirror: Complex, root: Complex) -> tuple[Complex, Complex]:
    """`a + conj(b)` and `i w (a - conj(b))`: the parts that belong to the even and to the odd positions."""
    return entry + mirror.conjugate(), ((entry - mirror.conjugate()) * root).times_i()
