"""Adding a weighted field to a sum, in one pass."""

import functools

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from .jit import Kernel
from .pointers import Pointer
from .tasks import in_runs
from .vectors import Value, loop


def add_product(ops: Host, total: LibraryArray, fields: LibraryArray, weight: LibraryArray) -> LibraryArray:
    if weight.shape != total.shape[1:] or not (total.flags.carray and fields.flags.carray):
        return Host.add_product(ops, total, fields, weight)
    rows = (x.reshape(-1, weight.size) for x in (total, fields, weight))
    in_runs(functools.partial(_add_product, *rows), weight.size, len(total), 64, ops.max_workers)
    return total


@Kernel
def _add_product(total: Pointer, fields: Pointer, weight: Pointer, first: Value, stop: Value) -> None:
    for row in loop(0, total.shape[0]):
        for at in loop(first, stop, total.lanes):
            a, b, c = (x.vector_before(stop, at) for x in (total.part(row), fields.part(row), weight))
            total.part(row).store_before(stop, at, a + b * c)
