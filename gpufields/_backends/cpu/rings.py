"""A kernel for the Fourier series in longitude on each *ring* (circle of latitude) of a spherical field.

The ring is the last, contiguous axis of the input and the output, so each SIMD lane transforms one ring.

`_invert` is kernel code: Python that runs once, to emit LLVM instructions (see `vectors.py`). Python
integers, such as `lanes`, are compile-time constants, and `range` loops are unrolled. Each `Value` and
`Pointer`, including array shapes, exists only at run time, as do `loop` and `when`.
"""

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from . import fft
from .fft import Complex, Schedule, VectorLines
from .jit import Kernel
from .pointers import Pointer
from .tasks import in_runs
from .vectors import Value, loop


@Kernel
def _invert(out: Pointer, parts: Pointer, mixing: Pointer, work: Pointer, plan: Schedule) -> None:
    """Transform each field, from `parts` of shape `(2, orders, rings)` to `out` of `(meridians, rings)`.

    The spectra `a` and `b` of two vectors of rings share one complex FFT, as `a + i b`. Both results are
    real, so they are its real and imaginary parts.
    """
    lines, (fields, _, orders, rings), lanes = VectorLines(work), parts.shape, work.lanes

    def mixed(field: Value, m: Value, ring: Value) -> Complex:
        x, y = (parts.part(field, j, m).vector_before(rings, ring) for j in (0, 1))
        return Complex(*(x * mixing.part(i, 0)[m] + y * mixing.part(i, 1)[m] for i in (0, 1)))

    for field in loop(0, fields):
        for ring in loop(0, rings, 2 * lanes):
            lines.clear(orders, plan.length - orders + 1)
            for m in loop(0, orders):
                a, b = mixed(field, m, ring), mixed(field, m, ring + lanes)
                lines[m] = a + b.times_i()
                lines[plan.length - m] = a.conjugate() + b.conjugate().times_i()
            lines.transform(plan)
            for meridian in loop(0, plan.length):
                z, row = lines[plan.places[meridian]], out.part(field, meridian)
                row.store_before(rings, ring, z.real)
                row.store_before(rings, ring + lanes, z.imag)


def irfft_of_parts(ops: Host, parts: LibraryArray, mixing: LibraryArray, size: int) -> np.ndarray:
    """Return the inverse real FFT of length `size` along axis 2 of `parts`. Threads take whole fields.

    `parts` has the shape `(fields, 2, orders, rings)`. The matrix `mixing[:, :, m]` maps its two parts to the
    real and imaginary parts of order `m`.
    """
    if not fft.covers(size):
        return Host.irfft_of_parts(ops, parts, mixing, size)
    plan, parts = fft.schedule(size, fft.complex_dtype(parts.dtype)), np.ascontiguousarray(parts)
    out = np.empty((len(parts), size, parts.shape[3]), parts.dtype)

    def task(fields: slice) -> None:
        _invert(out[fields], parts[fields], mixing, plan.work_space(), plan)

    in_runs(task, len(out), size * parts.shape[3], 1, ops.max_workers)
    return out
