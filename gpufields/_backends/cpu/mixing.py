"""Sums with a weight per entry: of spectra by a small matrix per frequency, and of fields by maps."""

from functools import partial

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from .fft import Complex
from .jit import Kernel, check_shape
from .pointers import Pointer
from .tasks import in_runs
from .vectors import Value, Variable, either, least, loop, when

#: Frequencies in a run. One spectrum's run stays in the first cache, and all spectra's runs in the second.
_RUN = 1024


def mix(ops: Host, matrices: LibraryArray, x: LibraryArray) -> np.ndarray:
    """`ArrayOps.mix`, where `x` has one part or two."""
    (inputs, outputs, frequencies), count, parts = matrices.shape, len(x), x.shape[3]
    check_shape("the spectra that matrices mix", x, *((count, inputs, frequencies, n) for n in (1, 2)))
    matrices = matrices if matrices[0, 0].flags.c_contiguous else np.array(matrices, order="C")
    x = x if x[:1].flags.c_contiguous else np.array(x, order="C")
    out = np.empty((count, outputs, frequencies, parts), x.dtype)
    in_runs(partial(_mix, out, matrices, x), frequencies, count * outputs * parts, _RUN, ops.max_workers)
    return out


@Kernel
def _mix(out: Pointer, matrices: Pointer, x: Pointer, first: Value, stop: Value) -> None:
    """Fill the frequencies from `first` up to `stop`."""
    for start in loop(first, stop, _RUN):
        for i in loop(0, out.shape[1]):
            for field in loop(0, out.shape[0]):
                rows = out.part(field, i), matrices + i * matrices.strides[1], x.part(field)
                with either(x.shape[3].equals(1)) as branches:
                    for parts, branch in enumerate(branches, 1):
                        with branch:
                            _sum_run(*rows, matrices.strides[0], start, least(start + _RUN, stop), parts)


def _sum_run(
    target: Pointer, entries: Pointer, x: Pointer, stride: Value, first: Value, stop: Value, parts: int
) -> None:
    """`target[k] = sum_j entries[j * stride + k] x[j, k]`, for a run of frequencies `k`."""
    for j in loop(0, x.shape[0]):
        weights, source = entries + j * stride, x.part(j)
        for k in loop(first, stop, x.lanes):
            weights.prefetch(k + stride)
            weight = weights.vector_before(stop, k)
            for n, spread in enumerate(Complex(weight, weight).pairs() if parts == 2 else [weight]):
                at, end, total = parts * k + n * x.lanes, parts * stop, Variable(x.zeros())
                with when(j > 0):
                    total.set(target.vector_before(end, at))
                target.store_before(end, at, source.vector_before(end, at).times_plus(spread, total.get()))


def add_product(ops: Host, total: LibraryArray, fields: LibraryArray, weight: LibraryArray) -> LibraryArray:
    """`ArrayOps.add_product`, in one pass."""
    if weight.shape != total.shape[1:] or not (total.flags.carray and fields.flags.carray):
        return Host.add_product(ops, total, fields, weight)
    rows = (x.reshape(-1, weight.size) for x in (total, fields, weight))
    in_runs(partial(_add_product, *rows), weight.size, len(total), _RUN, ops.max_workers)
    return total


@Kernel
def _add_product(total: Pointer, fields: Pointer, weight: Pointer, first: Value, stop: Value) -> None:
    for row in loop(0, total.shape[0]):
        for at in loop(first, stop, total.lanes):
            a, b, c = (x.vector_before(stop, at) for x in (total.part(row), fields.part(row), weight))
            total.part(row).store_before(stop, at, a + b * c)
