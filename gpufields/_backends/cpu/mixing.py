"""A kernel that mixes spectra by one small matrix per frequency.

The SIMD lanes run along the last, contiguous axis: the frequencies.

`_mix` is kernel code: Python that runs once, to emit LLVM instructions (see `vectors.py`).
Python integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled. Each `Value` and
`Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from .fft import Complex
from .jit import Kernel, check_shape
from .pointers import Pointer
from .tasks import in_runs
from .vectors import Variable, loop, minimum

#: The number of frequencies that are processed together. This much of one spectrum fits the L1
#: cache, and this much of all the spectra fits the L2 cache.
_RUN_LENGTH = 1024
#: The number of vectors to prefetch ahead in each row of the matrices.
_PREFETCH_VECTORS = 4


def mix(ops: Host, matrices: LibraryArray, x: LibraryArray) -> np.ndarray:
    """Return `y[field, i, k, part] = Σ_j matrices[j, i, k] x[field, j, k, part]`.

    The last axis has length 1 for real spectra, or 2 for real and imaginary parts.
    """
    (inputs, outputs, frequencies), count, parts = matrices.shape, len(x), x.shape[3]
    check_shape("the spectra that matrices mix", x, *((count, inputs, frequencies, n) for n in (1, 2)))
    matrices = matrices if matrices[0, 0].flags.c_contiguous else np.array(matrices, order="C")
    x = x if x[:1].flags.c_contiguous else np.array(x, order="C")
    out = np.empty((count, outputs, frequencies, parts), x.dtype)

    def task(run: slice) -> None:
        _mix(out[:, :, run], matrices[:, :, run], x[:, :, run], parts=parts)

    in_runs(task, frequencies, count * outputs * parts, _RUN_LENGTH, ops.max_workers)
    return out


@Kernel
def _mix(out: Pointer, matrices: Pointer, x: Pointer, *, parts: int) -> None:
    """Compute the result of `mix` in `out`. If `parts` is 2, each weight is duplicated for both parts."""
    for first in loop(0, out.shape[2], _RUN_LENGTH):
        stop = minimum(first + _RUN_LENGTH, out.shape[2])
        for i in loop(0, out.shape[1]):
            for field in loop(0, out.shape[0]):
                for k in loop(first, stop, x.lanes):
                    sums, end = [Variable(x.zeros()) for _ in range(parts)], parts * stop
                    starts = [parts * k + n * x.lanes for n in range(parts)]
                    for j in loop(0, x.shape[1]):
                        matrices.part(j, i).prefetch(k + _PREFETCH_VECTORS * x.lanes)
                        weight, source = matrices.part(j, i).vector_before(stop, k), x.part(field, j)
                        weights = Complex(weight, weight).pairs() if parts == 2 else [weight]
                        for at, spread, total in zip(starts, weights, sums):
                            total.set(source.vector_before(end, at).times_plus(spread, total.get()))
                    for at, total in zip(starts, sums):
                        out.part(field, i).store_before(end, at, total.get())
