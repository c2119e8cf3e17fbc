"""Kernels for products with a sparse matrix `U` in ELLPACK format, and for indexing.

`index` and `weights` have the shape `(rows, entries per row)`, and
`(U x)[i] = Σ_j weights[i, j] x[index[i, j]]`. A batch of vectors has one contiguous row per field.

The functions before `as_words` are scalar kernel code: Python that runs once, to emit LLVM instructions (see
`vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled.
Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

import math

import numpy as np

from ..._support import forcing
from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from .jit import Kernel, check_shape
from .pointers import Pointer
from .tasks import in_runs, in_threads
from .vectors import Value, Variable, constant, loop, when

#: The number of matrix entries that repays starting a task.
_ENTRIES_PER_TASK = 2**19
#: The most tasks per field in `sparse_gram`. Each needs its own vector of sums.
_MAX_PARTIAL_SUMS = 4


def _row_times(x: Pointer, index: Pointer, weights: Pointer, row: Value) -> Value:
    """Emit `U[row] @ x`."""
    columns, values, total = index.part(row), weights.part(row), Variable(constant(x.element, 0))
    for j in loop(0, weights.shape[1]):
        total.set(values[j] * x[columns[j * index.strides[1]]] + total.get())
    return total.get()


def _add_row(target: Pointer, index: Pointer, weights: Pointer, row: Value, amount: Value) -> None:
    """Emit `target += amount * U[row]`."""
    columns, values = index.part(row), weights.part(row)
    for j in loop(0, weights.shape[1]):
        entry = target + columns[j * index.strides[1]]
        entry[0] = values[j].times_plus(amount, entry[0])


@Kernel
def _times(product: Pointer, x: Pointer, index: Pointer, weights: Pointer) -> None:
    """Compute `product = U x`. Each row of `U` stays in the cache for all fields."""
    for row in loop(0, index.shape[0]):
        for field in loop(0, x.shape[0]):
            product.part(field)[row] = _row_times(x.part(field), index, weights, row)


@Kernel
def _take(taken: Pointer, x: Pointer, index: Pointer) -> None:
    """Compute `taken = x[:, index]`."""
    for field in loop(0, x.shape[0]):
        for j in loop(0, index.shape[0]):
            taken.part(field)[j] = x.part(field)[index.part(j)[0]]


@Kernel
def _add(target: Pointer, y: Pointer, index: Pointer, weights: Pointer) -> None:
    """Add `Uᵀ y` to `target`, for one field."""
    for row in loop(0, y.shape[0]):
        with when(y[row].differs(0)):  # during set-up, `y` is often a unit vector
            _add_row(target, index, weights, row, y[row])


@Kernel
def _gram(target: Pointer, x: Pointer, index: Pointer, weights: Pointer) -> None:
    """Add `Uᵀ U x` to `target`, for one field."""
    for row in loop(0, index.shape[0]):
        _add_row(target, index, weights, row, _row_times(x, index, weights, row))


def as_words(index: np.ndarray) -> np.ndarray:
    """View the low 32 bits of each index, so that one kernel also serves PyTorch's int64 indices."""
    if index.dtype not in (np.int32, np.int64):
        raise TypeError(f"a sampler's indices must be int32 or int64, got {index.dtype}: do not cast them")
    return index.view(np.int32)[..., :: index.itemsize // 4]


def _columns(index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Check that the shapes agree, and return `index` as the kernels take it."""
    check_shape("the entries of a sparse matrix", weights, index.shape)
    return as_words(index)


def _entries_per_task() -> int:
    return forcing.piece_size(_ENTRIES_PER_TASK)


def take_at(ops: Host, rows: LibraryArray, index: LibraryArray) -> np.ndarray:
    """Return `rows[:, index]`. Each thread takes whole fields."""
    if len(rows) * len(index) < _entries_per_task():
        return Host.take_at(ops, rows, index)
    taken = np.empty((len(rows), len(index)), rows.dtype)
    x, words = np.ascontiguousarray(rows), as_words(index)
    in_runs(lambda run: _take(taken[run], x[run], words), len(rows), len(index), 1, ops.max_workers)
    return taken


def sparse_times(ops: Host, index: LibraryArray, weights: LibraryArray, x: LibraryArray) -> np.ndarray:
    """Return `U x` for each field."""
    x, words = np.ascontiguousarray(x), _columns(index, weights)
    product = np.empty((len(x), len(index)), x.dtype)

    def task(rows: slice) -> None:
        _times(product[:, rows], x, words[rows], weights[rows])

    in_runs(task, len(index), len(x) * index.shape[1], 1, ops.max_workers, _entries_per_task())
    return product


def sparse_add(
    ops: Host, rows: LibraryArray, index: LibraryArray, weights: LibraryArray, y: LibraryArray
) -> np.ndarray:
    """Add `Uᵀ y` to `rows`, in place. Each thread takes whole fields."""
    y, words = np.ascontiguousarray(y), _columns(index, weights)
    check_shape("the vectors for a sparse matrix", y, (len(rows), len(index)))
    workers = ops.max_workers if len(y) * index.size > _entries_per_task() else 1
    in_threads(lambda field: _add(rows[field], y[field], words, weights), len(y), workers)
    return rows


def sparse_gram(ops: Host, index: LibraryArray, weights: LibraryArray, x: LibraryArray) -> np.ndarray:
    """Return `Uᵀ U x` for a square `U`, in one pass over its entries.

    The division into tasks is fixed, so that the round-off does not depend on the number of threads.
    """
    x, size = np.ascontiguousarray(x), len(index)
    runs = min(math.ceil(index.size / _entries_per_task()), _MAX_PARTIAL_SUMS)
    partial_sums, words = np.zeros((runs, *x.shape), x.dtype), _columns(index, weights)

    def task(number: int) -> None:
        field, run = divmod(number, runs)
        rows = slice(run * size // runs, (run + 1) * size // runs)
        _gram(partial_sums[run, field], x[field], words[rows], weights[rows])

    in_threads(task, len(x) * runs, ops.max_workers if len(x) * index.size > _entries_per_task() else 1)
    return partial_sums.sum(axis=0) if runs > 1 else partial_sums[0]
