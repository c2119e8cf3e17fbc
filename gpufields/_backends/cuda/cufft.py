"""cuFFT through plans of our own.

Each plan holds a work area of up to 8 times its data. CuPy's cache bounds only their number, and lets two
streams use one work area at once. Here their bytes are bounded, and a plan's uses follow each other.
"""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator

import cupy
from cupy.cuda import cufft

from ..._arrays import LibraryArray, Shape
from ..._machine.cache import CACHE

#: The work areas that one thread keeps may take this share of a device's memory.
_KEPT_SHARE = 1 / 8
#: A conditional draw takes turns between two plans, whatever their size. Even small ones cost the driver.
_LEAST_KEPT, _MOST_KEPT = 2, 64
#: cuFFT's kinds of transform, by the NumPy type characters of the input and the output.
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


class _FftPlan:
    def __init__(self, x: LibraryArray, sizes: Shape, kind: str) -> None:
        if len(sizes) == 1:
            self._plan = cufft.Plan1d(sizes[0], _KINDS[kind], x.size // x.shape[-1])
        else:
            from cupyx.scipy.fft import get_fft_plan

            self._plan = get_fft_plan(
                x, sizes, tuple(range(1, x.ndim)), "R2C" if x.dtype.kind == "f" else "C2R"
            )
        self.bytes = self._plan.work_area.mem.size if self._plan.work_area else 0
        #: The stream on which the work area was allocated.
        self._home = cupy.cuda.get_current_stream().ptr
        self._last_use = cupy.cuda.Event(disable_timing=True)
        self._is_shared = False

    def execute(self, x: LibraryArray, out: LibraryArray, inverse: bool) -> None:
        stream = cupy.cuda.get_current_stream()
        is_queued = not stream.is_capturing()  # a graph can neither wait for events outside it, nor set them
        if is_queued:
            stream.wait_event(self._last_use)
        self._plan.fft(x, out, cufft.CUFFT_INVERSE if inverse else cufft.CUFFT_FORWARD)
        if is_queued:
            self._last_use.record(stream)
        self._is_shared |= stream.ptr != self._home

    def retire(self) -> None:
        """The pool reuses the work area at once on its home stream, whatever other streams are doing."""
        if self._is_shared:
            self._last_use.synchronize()


class _Plans(threading.local):
    def __init__(self) -> None:
        #: Each device's plans, with the least recently used first.
        self.by_device: dict[int, OrderedDict[Hashable, _FftPlan]] = {}


_PLANS = _Plans()


def drop_plans() -> None:
    """Free this thread's plans, and their work areas."""
    for plans in _PLANS.by_device.values():
        for key in list(plans):
            plans.pop(key).retire()


CACHE.on_clear.append(drop_plans)


@contextlib.contextmanager
def temporary_plans() -> Iterator[None]:
    """Plans that are made within the block are freed at its end, and displace no others."""
    kept, _PLANS.by_device = _PLANS.by_device, {}
    try:
        yield
    finally:
        drop_plans()
        _PLANS.by_device = kept


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, cufft.CuFFTError) and error.result in (_ALLOC_FAILED, _INTERNAL_ERROR)


def execute(x: LibraryArray, out: LibraryArray, sizes: Shape, inverse: bool) -> None:
    """Transform the last axes of contiguous `x`, which cuFFT may destroy. Over several, one side is real."""
    kind = x.dtype.char + out.dtype.char
    plans, key = _PLANS.by_device.setdefault(x.device.id, OrderedDict()), (x.shape, sizes, kind)
    if key not in plans:
        plans[key] = _FftPlan(x, sizes, kind)
        _trim(plans, _KEPT_SHARE * x.device.mem_info[1])
    plans.move_to_end(key)
    plans[key].execute(x, out, inverse)


def _trim(plans: OrderedDict[Hashable, _FftPlan], limit: float) -> None:
    while len(plans) > _LEAST_KEPT and (
        len(plans) > _MOST_KEPT or sum(p.bytes for p in plans.values()) > limit
    ):
        plans.popitem(last=False)[1].retire()
