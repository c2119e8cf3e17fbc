"""Device memory under any of CuPy's allocators, and recovery when it runs out."""

import gc
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import cupy
from cupy.cuda import runtime

from ..._errors import SizeLimitError
from ..._support.machine.cache import CACHE
from ..._support.machine.memory import UNCHECKED_BYTES, Memory, host_free_bytes
from . import graphs, install
from .arena import underlying

T = TypeVar("T")
#: How cuBLAS, the runtime and PyTorch's allocator word it.
_OUT_OF_MEMORY = ("ALLOC_FAILED", "MemoryAllocation", "out of memory")


class CudaMemory(Memory):
    """The memory of the current device, whose index and cache identity are given."""

    def __init__(self, index: int, identity: Hashable) -> None:
        self.index, self.identity = index, identity

    def free_bytes(self) -> float:
        """The most that an allocation could get. Where an allocator hides its idle memory, we must try."""
        try:
            block = underlying(cupy.cuda.get_allocator())(1)  # it tells where allocations come from
        except MemoryError:
            return 0.0
        is_managed = runtime.pointerGetAttributes(block.ptr).type == runtime.memoryTypeManaged
        is_unpooled = type(block.mem) is cupy.cuda.Memory
        pool = block.mem.pool() if isinstance(block.mem, cupy.cuda.memory.PooledMemory) else None
        del block
        free, total = runtime.memGetInfo()
        if is_managed:  # it spills to the host
            free = total + host_free_bytes()
        elif pool is not None:  # the driver counts idle blocks as used
            free += pool.free_bytes()
        elif not is_unpooled:  # RMM, a stream-ordered pool or PyTorch's
            free = total
        if pool is not None:
            free = min(free, (pool.get_limit() or math.inf) - pool.used_bytes())
        return float(max(0, free))

    def require(self, needed: float, what: str, remedy: str) -> None:
        if needed > UNCHECKED_BYTES and needed > self.free_bytes():
            _, total = runtime.memGetInfo()
            if needed <= total:
                self.release()
            super().require(needed, what, remedy)

    def recovering(self, attempt: Callable[[], T]) -> T:
        return self.first_that_fits([attempt, attempt], "set-up does not fit", "use a smaller grid or torus")

    def first_that_fits(self, attempts: Iterable[Callable[[], T]], need: str, remedy: str) -> T:
        """Try each in turn, freeing what we hold whenever one runs out of memory."""
        for attempt in attempts:
            try:
                return attempt()
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                reason = str(error)
            self.release()  # outside the handler, whose traceback keeps the attempt's arrays alive
        raise MemoryError(
            f"out of memory on CUDA device {self.index}: {need}, and {int(self.free_bytes())} bytes are "
            f"free: {remedy}. ({reason})"
        )

    def release(self) -> None:
        """Give the driver back this device's cached plans, cuFFT's plans, and the pools' idle blocks."""
        CACHE.evict(self.identity)
        install.cufft().drop_plans()
        graphs.free_destroyed()
        gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()
        pool_in_use: Any = getattr(cupy.cuda.get_allocator(), "__self__", None)
        if hasattr(pool_in_use, "free_all_blocks"):
            pool_in_use.free_all_blocks()


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, MemoryError):
        return not isinstance(error, SizeLimitError)
    return install.cufft().is_out_of_memory(error) or any(words in str(error) for words in _OUT_OF_MEMORY)
