"""Kernels for two elementwise sums: mixing spectra by a matrix per frequency, and adding weighted fields.

The SIMD lanes run along the last, contiguous axis: the frequencies, or the grid points.

The private functions are kernel code: Python that runs once, to emit LLVM instructions (see `vectors.py`).
Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled. Each `Value` and
`Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

from functools import partial

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from .fft import Complex
from .jit import Kernel, check_shape
from .pointers import Pointer
from .tasks import in_runs
from .vectors import Value, Variable, either, loop, minimum, when

#: The number of frequencies or points that are processed together. This much of one spectrum fits the L1
#: cache, and this much of all the spectra fits the L2 cache.
_RUN_LENGTH = 1024


def mix(ops: Host, matrices: LibraryArray, x: LibraryArray) -> np.ndarray:
    """Return `y[field, i, k, part] = Σ_j matrices[j, i, k] x[field, j, k, part]`.

    The last axis has length 1 for real spectra, or 2 for real and imaginary parts.
    """
    (inputs, outputs, frequencies), count, parts = matrices.shape, len(x), x.shape[3]
    check_shape("the spectra that matrices mix", x, *((count, inputs, frequencies, n) for n in (1, 2)))
    matrices = matrices if matrices[0, 0].flags.c_contiguous else np.array(matrices, order="C")
    x = x if x[:1].flags.c_contiguous else np.array(x, order="C")
    out = np.empty((count, outputs, frequencies, parts), x.dtype)
    in_runs(
        partial(_mix, out, matrices, x), frequencies, count * outputs * parts, _RUN_LENGTH, ops.max_workers
    )
    return out


@Kernel
def _mix(out: Pointer, matrices: Pointer, x: Pointer, first: Value, stop: Value) -> None:
    """Compute the result of `mix` in `out`, for the frequencies from `first` up to `stop`."""
    for start in loop(first, stop, _RUN_LENGTH):
        for i in loop(0, out.shape[1]):
            for field in loop(0, out.shape[0]):
                rows = out.part(field, i), matrices + i * matrices.strides[1], x.part(field)
                with either(x.shape[3].equals(1)) as branches:
                    for parts, branch in enumerate(branches, 1):
                        with branch:
                            _sum_run(
                                *rows, matrices.strides[0], start, minimum(start + _RUN_LENGTH, stop), parts
                            )


def _sum_run(
    target: Pointer, entries: Pointer, x: Pointer, stride: Value, first: Value, stop: Value, parts: int
) -> None:
    """Emit `target[k] = Σ_j entries[j * stride + k] x[j, k]`, for `k` from `first` up to `stop`.

    Each `target[k]` and `x[j, k]` has `parts` reals, so a weight is duplicated if they are complex.
    """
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
    """Return `total + fields * weight`, in place and in one pass if the arrays are contiguous."""
    if weight.shape != total.shape[1:] or not (total.flags.carray and fields.flags.carray):
        return Host.add_product(ops, total, fields, weight)
    rows = (x.reshape(-1, weight.size) for x in (total, fields, weight))
    in_runs(partial(_add_product, *rows), weight.size, len(total), _RUN_LENGTH, ops.max_workers)
    return total


@Kernel
def _add_product(total: Pointer, fields: Pointer, weight: Pointer, first: Value, stop: Value) -> None:
    for row in loop(0, total.shape[0]):
        for at in loop(first, stop, total.lanes):
            a, b, c = (x.vector_before(stop, at) for x in (total.part(row), fields.part(row), weight))
            total.part(row).store_before(stop, at, a + b * c)
