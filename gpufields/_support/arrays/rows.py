"""Going through the rows of large arrays on the host."""

from collections.abc import Iterator

import numpy as np

from .host import HOST


def slabs(rows: int, row_size: int, values: int = HOST.slab) -> Iterator[slice]:
    """Runs of rows with about `values` values each."""
    step = max(1, values // max(row_size, 1))
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))


def distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The index and the inverse of `np.unique(axis=0)`, which would take ten times as long."""
    if np.diff(np.sort(columns[0])).all():  # as for most scattered points; one key sorts far faster
        order, is_new = np.argsort(columns[0]), np.ones(len(columns[0]), bool)
    else:
        order = np.lexsort(columns[::-1])
        is_new = np.arange(len(order)) == 0
        for column in columns:
            is_new[1:] |= np.diff(column[order]) != 0
    inverse = np.empty_like(order)
    inverse[order] = is_new.cumsum() - 1
    return order[is_new], inverse
