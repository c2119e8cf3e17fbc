"""cuFFT through plans of our own.

Each plan holds a work area of up to 8 times its data. CuPy's cache would keep one for every batch size,
and share it between streams; here a new batch size replaces the old, and each stream has its own.
"""

import threading
from collections import OrderedDict
from typing import Any

import cupy
import numpy as np
from cupy.cuda import cufft

from .._arrays import Array, Shape, pad
from .._cache import CACHE
from .._errors import SizeLimitError

#: CuPy's plans count in 32 bits.
MOST_ELEMENTS = 2**31 - 1
_KEPT = 8  # a conditional draw in three dimensions takes seven
_TYPES = {
    "FF": cufft.CUFFT_C2C,
    "fF": cufft.CUFFT_R2C,
    "Ff": cufft.CUFFT_C2R,
    "DD": cufft.CUFFT_Z2Z,
    "dD": cufft.CUFFT_D2Z,
    "Dd": cufft.CUFFT_Z2D,
}


class _Plans(threading.local):
    def __init__(self) -> None:
        self.recent: OrderedDict[Any, Any] = OrderedDict()


PLANS = _Plans()
CACHE.on_clear.append(lambda: PLANS.recent.clear())


def check_size(elements: int) -> None:
    if elements > MOST_ELEMENTS:
        raise SizeLimitError(
            f"cuFFT takes fewer than 2**31 elements a call, and this transform has {elements}: "
            "use a smaller grid or torus, or backend='numpy'"
        )


def _execute(x: Array, out: Array, sizes: Shape, direction: int) -> Array:
    """Transform the last axes of contiguous `x`, which cuFFT may destroy."""
    check_size(max(x.size, out.size))
    kind = x.dtype.char + out.dtype.char
    key = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr, x.shape[1:], sizes, kind
    batch, plan = PLANS.recent.pop(key, (None, None))
    if batch != len(x):
        del plan  # its work area can serve the next
        while len(PLANS.recent) >= _KEPT:
            PLANS.recent.popitem(last=False)
        if len(sizes) == 1:
            plan = cufft.Plan1d(sizes[0], _TYPES[kind], x.size // x.shape[-1])
        else:
            from cupyx.scipy.fft import get_fft_plan

            plan = get_fft_plan(x, sizes, tuple(range(1, x.ndim)), "C2R")
    PLANS.recent[key] = len(x), plan
    plan.fft(x, out, direction)
    return out


def irfftn(z: Array, torus: Shape) -> Array:
    """The unnormalised inverse of a batch of Hermitian half spectra, in one call and with no copy."""
    return _execute(z, cupy.empty((len(z), *torus), z.dtype.char.lower()), torus, cufft.CUFFT_INVERSE)


def along_axis(x: Array, size: int, axis: int, *, inverse: bool, real: bool) -> Array:
    """An unnormalised transform of `size` points. `x` is padded with zeros, and left intact."""
    to_real = real and inverse
    x = cupy.moveaxis(pad(x, axis, size // 2 + 1 if to_real else size), axis, -1)
    dtype = x.dtype.char.lower() if to_real else np.result_type(x.dtype, 1j)
    if size == 1:
        return cupy.moveaxis((x.real if to_real else x).astype(dtype), -1, axis)
    x = x.copy(order="C") if to_real else cupy.ascontiguousarray(x)
    out = cupy.empty((*x.shape[:-1], size // 2 + 1 if real and not inverse else size), dtype)
    return cupy.moveaxis(
        _execute(x, out, (size,), cufft.CUFFT_INVERSE if inverse else cufft.CUFFT_FORWARD), -1, axis
    )
