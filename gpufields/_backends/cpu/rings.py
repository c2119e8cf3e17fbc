"""The real inverse FFT along rings of latitude, which lie side by side in the vector lanes."""

import math

import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.host import Host
from . import fft
from .fft import Complex, Schedule, VectorLines
from .jit import Kernel
from .pointers import Pointer
from .tasks import in_threads
from .vectors import Value, loop

#: Fields with fewer Fourier coefficients than this are left to SciPy, which takes a whole batch in one call.
_MIN_ENTRIES = 2**11


@Kernel
def _invert(out: Pointer, parts: Pointer, mixing: Pointer, work: Pointer, plan: Schedule) -> None:
    """One field. Two blocks of real lines `a` and `b` are transformed as one block of lines `a + ib`."""
    lines, (_, orders, rings), lanes = VectorLines(work), parts.shape, work.lanes

    def mixed(m: Value, ring: Value) -> Complex:
        x, y = (parts.part(j, m).vector_before(rings, ring) for j in (0, 1))
        return Complex(*(x * mixing.part(i, 0)[m] + y * mixing.part(i, 1)[m] for i in (0, 1)))

    for ring in loop(0, rings, 2 * lanes):
        lines.clear(orders, plan.length - orders + 1)
        for m in loop(0, orders):
            a, b = mixed(m, ring), mixed(m, ring + lanes)
            lines[m] = Complex(a.real - b.imag, b.real + a.imag)
            lines[plan.length - m] = Complex(a.real + b.imag, b.real - a.imag)
        lines.transform(plan)
        for meridian in loop(0, plan.length):
            z, row = lines[plan.places[meridian]], out.part(meridian)
            row.store_before(rings, ring, z.real)
            row.store_before(rings, ring + lanes, z.imag)


def irfft_of_parts(ops: Host, parts: LibraryArray, mixing: LibraryArray, size: int) -> np.ndarray:
    """As `ArrayOps.irfft_of_parts`. Threads take whole fields."""
    if size == 1 or math.prod(parts.shape[2:]) < _MIN_ENTRIES or not fft.covers(size):
        return Host.irfft_of_parts(ops, parts, mixing, size)
    plan, parts = fft.schedule(size, fft.complex_dtype(parts.dtype)), np.ascontiguousarray(parts)
    out = np.empty((len(parts), size, parts.shape[3]), parts.dtype)
    in_threads(
        lambda i: _invert(out[i], parts[i], mixing, plan.work_space(), plan), len(out), ops.max_workers
    )
    return out
