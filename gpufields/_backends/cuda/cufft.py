"""cuFFT through plans of our own.

Each plan holds a work area of up to 8 times its data. CuPy's cache bounds only the number of plans, keeps
them per thread, and lets two streams use one work area at once. Here all threads share the plans, their bytes
are bounded, and the uses of one plan follow each other.
"""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any

import cupy
from cupy.cuda import cufft

from ..._arrays import LibraryArray, Shape
from ..._machine.cache import CACHE
from . import graphs

#: The share of a device's memory that the kept plans' work areas may take.
_KEPT_SHARE = 1 / 8
#: A conditional draw alternates between two plans, so that many are kept whatever their size.
_MIN_PLANS = 2
#: Even a small plan costs the driver some memory.
_MAX_PLANS = 64
#: cuFFT's kinds of transform, by the NumPy type characters of the input and the output.
_KINDS = {
    "FF": cufft.CUFFT_C2C,
    "fF": cufft.CUFFT_R2C,
    "Ff": cufft.CUFFT_C2R,
    "DD": cufft.CUFFT_Z2Z,
    "dD": cufft.CUFFT_D2Z,
    "Dd": cufft.CUFFT_Z2D,
}
#: The statuses with which planning reports a failed allocation: CUFFT_ALLOC_FAILED and CUFFT_INTERNAL_ERROR.
_OUT_OF_MEMORY = 2, 5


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
        graphs.keep(self)
        self._is_shared |= stream.ptr != self._home

    def retire(self) -> None:
        """Wait for the last use on another stream, since the pool reuses the work area on its own at once."""
        if self._is_shared:
            self._last_use.synchronize()


class _Plans:
    """The plans of one device, with the least recently used first."""

    def __init__(self) -> None:
        self._plans: OrderedDict[Hashable, _FftPlan] = OrderedDict()
        #: Held while a call is queued, since a plan remembers its stream.
        self._lock = threading.RLock()

    def execute(
        self, x: LibraryArray, out: LibraryArray, sizes: Shape, inverse: bool, allocator: Any
    ) -> None:
        kind = x.dtype.char + out.dtype.char
        key = x.shape, sizes, kind
        with self._lock:
            if key not in self._plans:
                with cupy.cuda.using_allocator(allocator or cupy.cuda.get_allocator()):
                    self._plans[key] = _FftPlan(x, sizes, kind)
                self._trim(_KEPT_SHARE * x.device.mem_info[1])
            self._plans.move_to_end(key)
            self._plans[key].execute(x, out, inverse)

    def drop(self) -> None:
        with self._lock:
            while self._plans:
                self._plans.popitem()[1].retire()

    def _trim(self, max_bytes: float) -> None:
        plans = self._plans
        while len(plans) > _MIN_PLANS and (
            len(plans) > _MAX_PLANS or sum(plan.bytes for plan in plans.values()) > max_bytes
        ):
            plans.popitem(last=False)[1].retire()


#: The plans that all threads share, by device.
_SHARED: dict[int, _Plans] = {}
#: Where the running code keeps its plans: `_SHARED`, except within `temporary_plans`.
_CURRENT = ContextVar("plans", default=_SHARED)


def drop_plans() -> None:
    """Free the plans and their work areas."""
    for plans in [*_SHARED.values(), *_CURRENT.get().values()]:
        plans.drop()


CACHE.on_clear.append(drop_plans)


@contextlib.contextmanager
def temporary_plans() -> Iterator[None]:
    """Plans that are made within the block are freed at its end, and displace no others."""
    temporary: dict[int, _Plans] = {}
    token = _CURRENT.set(temporary)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        for plans in temporary.values():
            plans.drop()


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, cufft.CuFFTError) and error.result in _OUT_OF_MEMORY


def execute(
    x: LibraryArray, out: LibraryArray, sizes: Shape, inverse: bool, allocator: Callable[[int], Any] | None
) -> None:
    """Transform the last axes of contiguous `x`, which cuFFT may destroy. Over several, one side is real.

    A new plan's work area comes from `allocator`, or from the current allocator if that is `None`.
    """
    if x.dtype.kind == "f" and x.data.ptr % (2 * x.itemsize):  # cuFFT reads real values in aligned pairs
        x = x.copy()
    _CURRENT.get().setdefault(x.device.id, _Plans()).execute(x, out, sizes, inverse, allocator)
