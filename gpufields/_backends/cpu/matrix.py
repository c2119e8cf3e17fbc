"""The spectra between the two passes: their memory, and how a kernel moves a block of their columns."""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._support.machine.cache import CACHE
from . import fft
from .fft import Complex, VectorLines
from .pointers import CACHE_LINE, Pointer, end_streaming
from .vectors import VECTOR_BYTES, Value, Variable, as_index, either, least, loop

#: Rows to prefetch ahead, about a memory access's worth: the hardware does not prefetch across pages.
AHEAD = 16
#: A larger matrix would leave the caches before the second pass, and so is written past them.
_STREAMED_BYTES = 2**22
#: The last such matrix's memory is kept, if it is not huge: faulting in fresh pages costs a tenth of a draw.
_SPARE: collections.deque[np.ndarray] = collections.deque(maxlen=1)
_MAX_SPARE_BYTES = 2**28
CACHE.on_clear.append(_SPARE.clear)


def acquire(height: int, width: int, dtype: np.dtype) -> np.ndarray:
    """A complex matrix whose rows are aligned, and have room for whole blocks of columns."""
    lanes = fft.lanes(dtype)
    pitch = (math.ceil(width / lanes) | 1) * lanes * dtype.itemsize  # odd, or rows would share cache sets
    memory = _memory(height * pitch + CACHE_LINE)
    return np.ndarray(
        (height, width), dtype, memory, -memory.ctypes.data % CACHE_LINE, (pitch, dtype.itemsize)
    )


def release(matrix: np.ndarray) -> None:
    if isinstance(matrix.base, np.ndarray) and _STREAMED_BYTES < matrix.base.size <= _MAX_SPARE_BYTES:
        _SPARE.append(matrix.base)


def _memory(size: int) -> np.ndarray:
    if size > _STREAMED_BYTES:
        with contextlib.suppress(IndexError):
            if (spare := _SPARE.pop()).size == size:  # one step, so two threads cannot both take it
                return spare
    return np.empty(size, np.uint8)


def rows_to_prefetch(matrix: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Those rows of the matrix, or none if it is small enough to be in the cache already."""
    return matrix[first:stop] if matrix.nbytes > _STREAMED_BYTES else matrix[:0]


# Within a kernel


class Prefetcher:
    """Loads a matrix into the cache in `steps` equal parts, which a kernel spreads over its other work."""

    def __init__(self, matrix: Pointer, steps: Value) -> None:
        self._matrix, self._size = matrix, matrix.shape[0] * matrix.strides[0]
        self._line = CACHE_LINE * matrix.lanes // VECTOR_BYTES  # in elements, as are the other sizes
        self._part = (self._size // (steps * self._line) + 1) * self._line
        self._done = Variable(as_index(0))

    def advance(self) -> None:
        first = self._done.get()
        for offset in loop(first, least(first + self._part, self._size), self._line):
            self._matrix.prefetch(offset)
        self._done.set(first + self._part)


def prefetch_block(start: Pointer) -> None:
    """One row of a block. Unless that is aligned, it ends in one more cache line."""
    for at in (0, start.lanes - 1, 2 * start.lanes - 1):
        start.prefetch(at)


def load_block(lines: VectorLines, matrix: Pointer, column: Value, width: Value, length: Value) -> None:
    """The columns from that one on and before `width`, padded with zeros to that length."""
    for row, start in _rows(matrix, column):
        pairs = (start.vector_before(2 * width, 2 * column + at) for at in (0, lines.lanes))
        lines[row] = Complex.from_pairs(*pairs)
    lines.clear(matrix.shape[0], length)


def store_block(matrix: Pointer, lines: VectorLines, column: Value, width: Value, places: Pointer) -> None:
    for row, start in _rows(matrix, column):
        for at, vector in zip((0, lines.lanes), lines[places[row]].pairs()):
            start.store_before(2 * width, 2 * column + at, vector)


def store_whole_block(matrix: Pointer, column: Value, entry: Callable[[Value], Complex]) -> None:
    """Store `entry(row)` in each row of a matrix from `acquire`."""
    is_large = is_streamed(matrix)
    for row in loop(0, matrix.shape[0]):
        z = entry(row)
        with either(is_large) as (past_the_caches, into_the_cache):
            with past_the_caches:
                stream_row_of_block(matrix, row, column, z)
            with into_the_cache:
                start = matrix.part(row) + 2 * column
                start[0], start[matrix.lanes] = z.pairs()
    end_streaming()


def is_streamed(matrix: Pointer) -> Value:
    """Whether the matrix is large enough to be written past the caches."""
    return matrix.shape[0] * matrix.strides[0] > _STREAMED_BYTES * matrix.lanes // VECTOR_BYTES


def stream_row_of_block(matrix: Pointer, row: Value, column: Value, z: Complex) -> None:
    """Store one row of a block past the caches. Other threads may not see it before `end_streaming`."""
    for at, vector in zip((0, matrix.lanes), z.pairs()):
        matrix.part(row).stream(2 * column + at, vector)


def _rows(matrix: Pointer, column: Value) -> Iterator[tuple[Value, Pointer]]:
    """Each row's number and start, while a block of a later row is fetched."""
    for row in loop(0, matrix.shape[0]):
        start = matrix + row * matrix.strides[0]
        prefetch_block(start + (AHEAD * matrix.strides[0] + 2 * column))
        yield row, start
