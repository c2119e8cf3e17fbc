"""Sparse matrices with equally many entries in each row."""

import functools
import math

import numpy as np

from ..._support import forcing
from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from .jit import Kernel, check_shape
from .pointers import Pointer
from .tasks import in_runs, in_threads
from .vectors import Value, Variable, constant, loop, when

#: Entries that repay the start of a task; and the most runs of rows, as each has a vector of sums of its own.
_RUN_ENTRIES, _MAX_RUNS = 2**19, 4


def _row_times(x: Pointer, index: Pointer, weights: Pointer, row: Value) -> Value:
    columns, values, total = index.part(row), weights.part(row), Variable(constant(x.element, 0))
    for j in loop(0, weights.shape[1]):
        total.set(values[j] * x[columns[j * index.strides[1]]] + total.get())
    return total.get()


def _add_row(back: Pointer, index: Pointer, weights: Pointer, row: Value, amount: Value) -> None:
    columns, values = index.part(row), weights.part(row)
    for j in loop(0, weights.shape[1]):
        entry = back + columns[j * index.strides[1]]
        entry[0] = values[j].times_plus(amount, entry[0])


@Kernel
def _times(x: Pointer, product: Pointer, index: Pointer, weights: Pointer, first: Value, stop: Value) -> None:
    """For a batch of vectors, and those rows of the matrix. A row stays in the cache for all of them."""
    for row in loop(first, stop):
        for field in loop(0, x.shape[0]):
            product.part(field)[row] = _row_times(x.part(field), index, weights, row)


@Kernel
def _take(x: Pointer, taken: Pointer, index: Pointer, first: Value, stop: Value) -> None:
    for field in loop(first, stop):
        for j in loop(0, index.shape[0]):
            taken.part(field)[j] = x.part(field)[index.part(j)[0]]


@Kernel
def _add(back: Pointer, y: Pointer, index: Pointer, weights: Pointer) -> None:
    for row in loop(0, y.shape[0]):
        with when(y[row].differs(0)):  # set-up multiplies by rows of the identity matrix
            _add_row(back, index, weights, row, y[row])


@Kernel
def _gram(
    x: Pointer, product: Pointer, back: Pointer, index: Pointer, weights: Pointer, first: Value, stop: Value
) -> None:
    """For one vector, and those rows of the matrix: both products in one pass over the entries."""
    for row in loop(first, stop):
        product[row] = total = _row_times(x, index, weights, row)
        _add_row(back, index, weights, row, total)


def as_words(index: np.ndarray) -> np.ndarray:
    """The low words of indices, which may have 64 bits in PyTorch."""
    if index.dtype not in (np.int32, np.int64):
        raise TypeError(f"a sampler's indices must be int32 or int64, got {index.dtype}: do not cast them")
    return index.view(np.int32)[..., :: index.itemsize // 4]


def _columns(index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The column of each entry of the matrix, as the kernels take it."""
    check_shape("the entries of a sparse matrix", weights, index.shape)
    return as_words(index)


def take_at(ops: Host, rows: LibraryArray, index: LibraryArray) -> np.ndarray:
    """As `ArrayOps.take_at`. Threads take whole fields."""
    if len(rows) * len(index) < forcing.piece_size(_RUN_ENTRIES):
        return Host.take_at(ops, rows, index)
    taken = np.empty((len(rows), len(index)), rows.dtype)
    task = functools.partial(_take, np.ascontiguousarray(rows), taken, as_words(index))
    in_runs(task, len(rows), len(index), 1, ops.max_workers)
    return taken


def sparse_times(ops: Host, index: LibraryArray, weights: LibraryArray, x: LibraryArray) -> np.ndarray:
    """As `ArrayOps.sparse_times`."""
    x, words = np.ascontiguousarray(x), _columns(index, weights)
    product = np.empty((len(x), len(index)), x.dtype)
    task, entries_per_row = functools.partial(_times, x, product, words, weights), len(x) * index.shape[1]
    in_runs(task, len(index), entries_per_row, 1, ops.max_workers, block=forcing.piece_size(_RUN_ENTRIES))
    return product


def sparse_add(
    ops: Host, rows: LibraryArray, index: LibraryArray, weights: LibraryArray, y: LibraryArray
) -> np.ndarray:
    """As `ArrayOps.sparse_add`. Threads take whole fields."""
    y, words = np.ascontiguousarray(y), _columns(index, weights)
    check_shape("the vectors for a sparse matrix", y, (len(rows), len(index)))
    workers = ops.max_workers if len(y) * index.size > forcing.piece_size(_RUN_ENTRIES) else 1
    in_threads(lambda field: _add(rows[field], y[field], words, weights), len(y), workers)
    return rows


def sparse_gram(
    ops: Host, index: LibraryArray, weights: LibraryArray, x: LibraryArray
) -> tuple[np.ndarray, np.ndarray]:
    """As `ArrayOps.sparse_gram`. The runs of rows are fixed, so that sums do not depend on the threads."""
    x, size = np.ascontiguousarray(x), len(index)
    runs = min(math.ceil(index.size / forcing.piece_size(_RUN_ENTRIES)), _MAX_RUNS)
    product, backs = np.empty_like(x), np.zeros((runs, *x.shape), x.dtype)
    words = _columns(index, weights)

    def task(number: int) -> None:
        field, run = divmod(number, runs)
        rows = run * size // runs, (run + 1) * size // runs
        _gram(x[field], product[field], backs[run, field], words, weights, *rows)

    in_threads(
        task, len(x) * runs, ops.max_workers if len(x) * index.size > forcing.piece_size(_RUN_ENTRIES) else 1
    )
    for back in backs[1:]:
        backs[0] += back
    return product, backs[0]
