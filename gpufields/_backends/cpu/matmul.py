"""A matrix product in the kernels' own vectors.

BLAS will not do here: its threads ignore `workers` and spin against ours, and its rounding changes with
the batch size.
"""

import math

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from .jit import Kernel, check_shape
from .pointers import Pointer
from .tasks import in_threads
from .vectors import HAS_AVX512, VECTOR_BYTES, Value, Variable, least, loop, when

#: A tile of the result leaves registers for a row of `b` and for entries of `a`. With AVX-512, LLVM loads
#: several of those ahead, and would spill a tile of 8 rows by 3 vectors to memory.
TILE_ROWS, _VECTORS = (6, 4) if HAS_AVX512 else (4, 3)
#: Rows of a strip of `b` that are packed at a time: 24 KiB, which stays in the first cache.
_DEPTH = 24 * 2**10 // (_VECTORS * VECTOR_BYTES)
#: Rows of `a` that meet each strip in turn, and stay in the second cache.
_HEIGHT = 128
#: Multiply-adds that repay the start of a task, and how many tasks a thread even out their finishing times.
_TASK_WORK, _TASKS_PER_THREAD = 2**23, 4
#: A matrix with this many entries repays a second kernel, for a result that is at most one vector wide.
_MIN_NARROW_ENTRIES = 2**18


@Kernel
def _multiply(c: Pointer, a: Pointer, b: Pointer) -> None:
    _products(c, a, b, _VECTORS)


@Kernel
def _multiply_narrow(c: Pointer, a: Pointer, b: Pointer) -> None:
    _products(c, a, b, vectors=1)


def _products(c: Pointer, a: Pointer, b: Pointer, vectors: int) -> None:
    """`c = a @ b` for stacks, in tiles of that many vectors. `a` may be one matrix, with any strides."""
    (count, rows, columns), inner, width = c.shape, a.shape[2], vectors * c.lanes
    strip = Pointer.on_stack(c.element, _DEPTH * width)
    for s in loop(0, count):
        left, right, result = a.part(s % a.shape[0]), b.part(s), c.part(s)
        for top in loop(0, rows, _HEIGHT):
            bottom = least(top + _HEIGHT, rows)
            for k in loop(0, inner, _DEPTH):
                depth = least(inner - k, _DEPTH)
                for column in loop(0, columns, width):
                    _pack(strip, right, k, depth, column, vectors)
                    for row in loop(top, bottom, TILE_ROWS):
                        _tile(result, left, strip, row, column, k, depth, vectors)


def _pack(strip: Pointer, b: Pointer, first: Value, depth: Value, column: Value, vectors: int) -> None:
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
    """Add the terms from `first` on to a tile. Rows past the last repeat it."""
    rows, end = [least(row + i, c.shape[0] - 1) for i in range(TILE_ROWS)], c.shape[1]
    columns = [column + j * c.lanes for j in range(vectors)]
    sums = [[Variable(c.zeros()) for _ in columns] for _ in rows]
    entries = [(c.part(i), j, total) for i, of_row in zip(rows, sums) for j, total in zip(columns, of_row)]
    with when(first > 0):
        for target, j, total in entries:
            total.set(target.vector_before(end, j))
    sources = [a.part(i) for i in rows]
    for k in loop(0, depth):
        of_b = [strip.vector((k * vectors + j) * c.lanes) for j in range(vectors)]
        add_products(sums, [source + (first + k) * a.strides[1] for source in sources], of_b)
    for target, j, total in entries:
        target.store_before(end, j, total.get())


def add_products(sums: list[list[Variable]], weights: list[Pointer], vectors: list[Value]) -> None:
    """Each row of a tile gains its weight times the vectors."""
    for of_row, source in zip(sums, weights):
        weight = source[0]
        for total, vector in zip(of_row, vectors):
            total.set(vector.times_plus(weight, total.get()))


def matmul(ops: Host, a: LibraryArray, b: LibraryArray) -> np.ndarray:
    """A matrix times a matrix or a stack, or a stack times a stack."""
    is_transposed = b.ndim == 2 and b.strides[1] != b.itemsize
    if is_transposed and len(a) <= max(TILE_ROWS, min(b.shape) // 4) < b.shape[1]:
        # The same sums, with a transposed copy of the small result in place of one of `b`.
        return np.ascontiguousarray(matmul(ops, b.T, a.T).T)
    left, right = a if a.ndim == 3 else a[None], b if b.ndim == 3 else b[None]
    if right.strides[2] != right.itemsize:
        right = np.ascontiguousarray(right)
    (count, inner, columns), rows = right.shape, left.shape[1]
    check_shape("a factor of a matrix product", left, (count, rows, inner), (1, rows, inner))
    out = (np.empty if inner else np.zeros)((count, rows, columns), a.dtype)
    tasks = min(_TASKS_PER_THREAD * ops.workers, out.size * inner // _TASK_WORK)
    is_narrow = columns * a.itemsize <= VECTOR_BYTES and rows * inner >= _MIN_NARROW_ENTRIES
    multiply = _multiply_narrow if is_narrow else _multiply

    def task(index: int) -> None:
        def share(size: int, unit: int) -> slice:
            """This task's part of `size`, in whole units."""
            step = math.ceil(size / tasks / unit) * unit
            return slice(index * step, (index + 1) * step)

        if count >= tasks:
            part = share(count, 1)
            multiply(out[part], left[part] if len(left) > 1 else left, right[part])
        elif rows > columns:
            part = share(rows, TILE_ROWS)
            multiply(out[:, part], left[:, part], right)
        else:
            part = share(columns, _VECTORS * VECTOR_BYTES // a.itemsize)
            multiply(out[..., part], left, right[..., part])

    if tasks > 1:
        in_threads(task, tasks, ops.max_workers)
    else:
        multiply(out, left, right)
    return out if b.ndim == 3 else out[0]
