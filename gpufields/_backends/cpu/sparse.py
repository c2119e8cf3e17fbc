"""A sparse matrix and then its transpose, in one pass over its entries."""

import math

import numpy as np

from .jit import Kernel
from .pointers import Pointer
from .tasks import in_threads
from .vectors import Value, Variable, constant, loop

#: Entries that repay the start of a task; and the most runs of rows, as each has a vector of sums of its own.
_RUN_ENTRIES, _MOST_RUNS = 2**19, 4


@Kernel
def _gram(
    x: Pointer, product: Pointer, back: Pointer, index: Pointer, weights: Pointer, first: Value, stop: Value
) -> None:
    """For one vector, and those rows of the matrix."""
    entries, step = weights.shape[1], index.strides[1]
    for row in loop(first, stop):
        columns, values, total = index.part(row), weights.part(row), Variable(constant(x.element, 0))
        for j in loop(0, entries):
            total.set(values[j] * x[columns[j * step]] + total.get())
        product[row] = total.get()
        for j in loop(0, entries):
            entry = back + columns[j * step]
            entry[0] = values[j].times_plus(total.get(), entry[0])


def sparse_gram(
    index: np.ndarray, weights: np.ndarray, x: np.ndarray, workers: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `ArrayOps.sparse_gram`. The runs of rows are fixed, so that sums do not depend on the threads."""
    x, size = np.ascontiguousarray(x), len(index)
    runs = min(math.ceil(index.size / _RUN_ENTRIES), _MOST_RUNS)
    product, backs = np.empty_like(x), np.zeros((runs, *x.shape), x.dtype)
    low_words = index.view(np.int32)[:, :: index.itemsize // 4]  # PyTorch's indices have 64 bits

    def task(number: int) -> None:
        field, run = divmod(number, runs)
        rows = run * size // runs, (run + 1) * size // runs
        _gram(x[field], product[field], backs[run, field], low_words, weights, *rows)

    in_threads(task, len(x) * runs, workers if len(x) * index.size > _RUN_ENTRIES else 1)
    for back in backs[1:]:
        backs[0] += back
    return product, backs[0]
