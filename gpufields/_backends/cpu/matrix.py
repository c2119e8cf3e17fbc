"""The complex matrix that holds the spectra between the column pass and the row pass of a large FFT.

The matrix is row-major with interleaved real and imaginary parts, and its rows are padded and aligned. The
column pass works on one *block* at a time: as many adjacent columns as a SIMD vector has lanes. One row of a
block is two vectors in memory.

The second half of this file moves blocks to and from the FFT's work space. It is Python that runs once, to
emit LLVM instructions (see `vectors.py`). Python integers, such as `lanes`, are compile-time constants, and
`range` loops are unrolled. Each `Value` and `Pointer`, including array shapes, exists only at run time, as do
`loop` and `when`.
"""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._support.machine.cache import CACHE
from . import fft
from .fft import Complex, VectorLines
from .pointers import CACHE_LINE, Pointer, end_streaming
from .vectors import VECTOR_BYTES, Value, Variable, as_index, either, loop, minimum

#: The number of rows to prefetch ahead, about one memory latency. The hardware does not prefetch across
#: pages.
PREFETCH_ROWS = 16
#: The largest matrix that stays in the caches until the second pass. A larger one is *streamed*: written with
#: non-temporal stores, which bypass the caches.
_MAX_CACHED_BYTES = 2**22
#: The memory of the last streamed matrix, kept for reuse: page faults on new memory cost a tenth of a draw.
_SPARE: collections.deque[np.ndarray] = collections.deque(maxlen=1)
#: The largest allocation that is kept for reuse.
_MAX_SPARE_BYTES = 2**28
CACHE.on_clear.append(_SPARE.clear)


def acquire(height: int, width: int, dtype: np.dtype) -> np.ndarray:
    """Allocate an uninitialised matrix whose rows are aligned, and padded to whole blocks of columns."""
    lanes = fft.lanes(dtype)
    # A row has an odd number of blocks, so that successive rows map to different cache sets.
    pitch = (math.ceil(width / lanes) | 1) * lanes * dtype.itemsize
    memory = _memory(height * pitch + CACHE_LINE)
    return np.ndarray(
        (height, width), dtype, memory, -memory.ctypes.data % CACHE_LINE, (pitch, dtype.itemsize)
    )


def release(matrix: np.ndarray) -> None:
    """Offer the memory of a matrix from `acquire` for reuse. The caller must not use it afterwards."""
    if isinstance(matrix.base, np.ndarray) and _MAX_CACHED_BYTES < matrix.base.size <= _MAX_SPARE_BYTES:
        _SPARE.append(matrix.base)


def _memory(size: int) -> np.ndarray:
    if size > _MAX_CACHED_BYTES:
        with contextlib.suppress(IndexError):
            if (spare := _SPARE.pop()).size == size:  # `pop` is atomic, so only one thread gets it
                return spare
    return np.empty(size, np.uint8)


def rows_to_prefetch(matrix: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Return `matrix[first:stop]`, or no rows if the matrix is small enough to be in the cache already."""
    return matrix[first:stop] if matrix.nbytes > _MAX_CACHED_BYTES else matrix[:0]


# The rest of this file emits LLVM code.


class Prefetcher:
    """Prefetches a matrix in `steps` equal parts, one per `advance`, between a kernel's other work."""

    def __init__(self, matrix: Pointer, steps: Value) -> None:
        self._matrix, self._size = matrix, matrix.shape[0] * matrix.strides[0]
        self._line = CACHE_LINE * matrix.lanes // VECTOR_BYTES  # in elements, as are the other sizes
        self._part = (self._size // (steps * self._line) + 1) * self._line
        self._done = Variable(as_index(0))

    def advance(self) -> None:
        first = self._done.get()
        for offset in loop(first, minimum(first + self._part, self._size), self._line):
            self._matrix.prefetch(offset)
        self._done.set(first + self._part)


def prefetch_block(start: Pointer) -> None:
    """Prefetch one row of a block. If it is not aligned, it reaches into one more cache line."""
    for at in (0, start.lanes - 1, 2 * start.lanes - 1):
        start.prefetch(at)


def load_block(lines: VectorLines, matrix: Pointer, column: Value, width: Value, length: Value) -> None:
    """Load the block that starts at `column` into `lines`, padded with zeros to `length` entries.

    Columns from `width` on are read as zeros.
    """
    for row, start in _rows(matrix, column):
        pairs = (start.vector_before(2 * width, 2 * column + at) for at in (0, lines.lanes))
        lines[row] = Complex.from_pairs(*pairs)
    lines.clear(matrix.shape[0], length)


def store_block(matrix: Pointer, lines: VectorLines, column: Value, width: Value, places: Pointer) -> None:
    """Store `lines[places[row]]` in each row of the block at `column`, but not from column `width` on."""
    for row, start in _rows(matrix, column):
        for at, vector in zip((0, lines.lanes), lines[places[row]].pairs()):
            start.store_before(2 * width, 2 * column + at, vector)


def store_whole_block(matrix: Pointer, column: Value, entry: Callable[[Value], Complex]) -> None:
    """Store `entry(row)` in each row of the block at `column`. The matrix must have `acquire`'s padding."""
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
    return matrix.shape[0] * matrix.strides[0] > _MAX_CACHED_BYTES * matrix.lanes // VECTOR_BYTES


def stream_row_of_block(matrix: Pointer, row: Value, column: Value, z: Complex) -> None:
    """Store one row of a block past the caches. Other threads may not see it before `end_streaming`."""
    for at, vector in zip((0, matrix.lanes), z.pairs()):
        matrix.part(row).stream(2 * column + at, vector)


def _rows(matrix: Pointer, column: Value) -> Iterator[tuple[Value, Pointer]]:
    """Emit a loop over the rows that yields each one's index and address, and prefetches a later row."""
    for row in loop(0, matrix.shape[0]):
        start = matrix + row * matrix.strides[0]
        prefetch_block(start + (PREFETCH_ROWS * matrix.strides[0] + 2 * column))
        yield row, start
