"""A blocked matrix product for the CPU back end.

BLAS is unsuitable here: its threads ignore `workers` and spin against ours, and its rounding changes with the
batch size. To compute `c = a @ b`, a *strip* of `b`, a few SIMD vectors wide, is copied to a contiguous
buffer. Each *tile* of `c`, a few rows of that width, is then summed in registers. The rows of `b` and `c`
must be contiguous.

Everything before `matmul` is kernel code: Python that runs once, to emit LLVM instructions (see
`vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled.
Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from .jit import Kernel, check_shape
from .pointers import Pointer
from .tasks import in_runs
from .vectors import HAS_AVX512, VECTOR_BYTES, Value, Variable, loop, minimum, when

#: The height of a tile. A tile must leave registers for a row of `b` and for entries of `a`. With AVX-512,
#: LLVM loads several of those ahead, and would spill a tile of 8 rows by 3 vectors to memory.
_TILE_ROWS = 6 if HAS_AVX512 else 4
#: The width of a tile and of a strip, in vectors.
_TILE_VECTORS = 4 if HAS_AVX512 else 3
#: The number of rows of `b` in the strip's buffer. They take 24 KiB, which stays in the L1 cache.
_STRIP_ROWS = 24 * 2**10 // (_TILE_VECTORS * VECTOR_BYTES)
#: The number of rows of `a` that are multiplied by every strip in turn, and stay in the L2 cache meanwhile.
_BLOCK_ROWS = 128
#: The least work that repays starting a task.
_MIN_TASK_MULTIPLY_ADDS = 2**23
#: The most tasks per thread. Having several lets the threads finish together.
_TASKS_PER_THREAD = 4
#: The fewest entries of `a` that repay compiling narrow tiles, for results at most one vector wide.
_MIN_NARROW_ENTRIES = 2**18


@Kernel
def _multiply(c: Pointer, a: Pointer, b: Pointer, *, vectors: int) -> None:
    """Compute `c[s] = a[s] @ b[s]`, in tiles `vectors` wide. `a` may have any strides, and one matrix."""
    (count, rows, columns), inner, width = c.shape, a.shape[2], vectors * c.lanes
    strip = Pointer.on_stack(c.element, _STRIP_ROWS * width)
    for s in loop(0, count):
        left, right, result = a.part(s % a.shape[0]), b.part(s), c.part(s)
        for top in loop(0, rows, _BLOCK_ROWS):
            bottom = minimum(top + _BLOCK_ROWS, rows)
            for k in loop(0, inner, _STRIP_ROWS):
                depth = minimum(inner - k, _STRIP_ROWS)
                for column in loop(0, columns, width):
                    _pack(strip, right, k, depth, column, vectors)
                    for row in loop(top, bottom, _TILE_ROWS):
                        _tile(result, left, strip, row, column, k, depth, vectors)


def _pack(strip: Pointer, b: Pointer, first: Value, depth: Value, column: Value, vectors: int) -> None:
    """Copy `depth` rows of `b` from `first` on, starting at `column`, to `strip`, padding with zeros."""
    for k in loop(0, depth):
        source = b.part(first + k)
        for j in range(vectors):
            strip[(k * vectors + j) * b.lanes] = source.vector_before(b.shape[1], column + j * b.lanes)
            source.prefetch(column + (vectors + j) * b.lanes)


def _tile(
    c: Pointer,
    a: Pointer,
    strip: Pointer,
    row: Value,
    column: Value,
    first: Value,
    depth: Value,
    vectors: int,
) -> None:
    """Add `a[:, first : first + depth] @ strip` to the tile of `c` at `(row, column)`.

    The sum starts from zero if `first` is 0. A short tile repeats its last row.
    """
    rows, end = [minimum(row + i, c.shape[0] - 1) for i in range(_TILE_ROWS)], c.shape[1]
    columns = [column + j * c.lanes for j in range(vectors)]
    sums = [[Variable(c.zeros()) for _ in columns] for _ in rows]
    entries = [
        (c.part(i), j, total) for i, row_sums in zip(rows, sums) for j, total in zip(columns, row_sums)
    ]
    with when(first > 0):
        for target, j, total in entries:
            total.set(target.vector_before(end, j))
    sources = [a.part(i) for i in rows]
    for k in loop(0, depth):
        b_vectors = [strip.vector((k * vectors + j) * c.lanes) for j in range(vectors)]
        for row_sums, source in zip(sums, sources):
            weight = source[(first + k) * a.strides[1]]
            for total, vector in zip(row_sums, b_vectors):
                total.set(vector.times_plus(weight, total.get()))
    for target, j, total in entries:
        target.store_before(end, j, total.get())


def matmul(ops: Host, a: LibraryArray, b: LibraryArray) -> np.ndarray:
    """Return `a @ b` for two matrices, a matrix and a stack of matrices, or two stacks."""
    is_transposed = b.ndim == 2 and b.strides[1] != b.itemsize
    if is_transposed and len(a) <= max(_TILE_ROWS, min(b.shape) // 4) < b.shape[1]:
        # Compute (bᵀ aᵀ)ᵀ, which has the same sums but copies the small result rather than `b`.
        return np.ascontiguousarray(matmul(ops, b.T, a.T).T)
    left, right = a if a.ndim == 3 else a[None], b if b.ndim == 3 else b[None]
    if right.strides[2] != right.itemsize:
        right = np.ascontiguousarray(right)
    (count, inner, columns), rows = right.shape, left.shape[1]
    check_shape("a factor of a matrix product", left, (count, rows, inner), (1, rows, inner))
    out = (np.empty if inner else np.zeros)((count, rows, columns), a.dtype)
    is_narrow = columns * a.itemsize <= VECTOR_BYTES and rows * inner >= _MIN_NARROW_ENTRIES
    multiply = functools.partial(_multiply, vectors=1 if is_narrow else _TILE_VECTORS)
    tasks = min(_TASKS_PER_THREAD * ops.workers, out.size * inner // _MIN_TASK_MULTIPLY_ADDS)

    def share(task: Callable[[slice], None], size: int, unit: int) -> None:
        in_runs(task, size, 1, unit, ops.max_workers, block=math.ceil(size / tasks / unit) * unit)

    if tasks <= 1:
        multiply(out, left, right)
    elif count >= tasks:
        share(lambda part: multiply(out[part], left[part] if len(left) > 1 else left, right[part]), count, 1)
    elif rows > columns:
        share(lambda part: multiply(out[:, part], left[:, part], right), rows, _TILE_ROWS)
    else:
        strip = _TILE_VECTORS * VECTOR_BYTES // a.itemsize
        share(lambda part: multiply(out[..., part], left, right[..., part]), columns, strip)
    return out if b.ndim == 3 else out[0]
