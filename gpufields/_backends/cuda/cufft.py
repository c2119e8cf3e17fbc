"""cuFFT through plans of our own.

Each plan holds a work area of up to 8 times its data. CuPy's cache would keep one for every batch size,
and share it between streams; here a new batch size replaces the old, and each stream has its own.
"""

import threading
from collections import OrderedDict
from typing import Any, NamedTuple

import cupy
from cupy.cuda import cufft

from ..._arrays import Array, Shape
from ..._machine.cache import CACHE

_KEPT = 8  # a conditional draw in three dimensions takes seven
#: By the NumPy type characters of the input and the output.
_KINDS = {
    "FF": cufft.CUFFT_C2C,
    "fF": cufft.CUFFT_R2C,
    "Ff": cufft.CUFFT_C2R,
    "DD": cufft.CUFFT_Z2Z,
    "dD": cufft.CUFFT_D2Z,
    "Dd": cufft.CUFFT_Z2D,
}
#: Planning reports a failed allocation in either way.
_ALLOC_FAILED, _INTERNAL_ERROR = 2, 5


class _Plan(NamedTuple):
    batch: int
    plan: Any


class _Plans(threading.local):
    def __init__(self) -> None:
        self.recent: OrderedDict[Any, _Plan] = OrderedDict()


_PLANS = _Plans()


def drop_plans() -> None:
    """Free this thread's plans, and their work areas."""
    _PLANS.recent.clear()


CACHE.on_clear.append(drop_plans)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, cufft.CuFFTError) and error.result in (_ALLOC_FAILED, _INTERNAL_ERROR)


def execute(x: Array, out: Array, sizes: Shape, inverse: bool) -> None:
    """Transform the last axes of contiguous `x`, which cuFFT may destroy. Several must be complex to real."""
    kind = x.dtype.char + out.dtype.char
    key = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr, x.shape[1:], sizes, kind
    recent = _PLANS.recent
    if key in recent and recent[key].batch != len(x):
        del recent[key]  # first, so that its work area can serve the next
    if key not in recent:
        while len(recent) >= _KEPT:
            recent.popitem(last=False)
        recent[key] = _Plan(len(x), _new_plan(x, sizes, kind))
    recent.move_to_end(key)
    recent[key].plan.fft(x, out, cufft.CUFFT_INVERSE if inverse else cufft.CUFFT_FORWARD)


def _new_plan(x: Array, sizes: Shape, kind: str) -> Any:
    if len(sizes) == 1:
        return cufft.Plan1d(sizes[0], _KINDS[kind], x.size // x.shape[-1])
    from cupyx.scipy.fft import get_fft_plan

    return get_fft_plan(x, sizes, tuple(range(1, x.ndim)), "C2R")
