"""Estimates of free GPU memory under any CuPy allocator, and recovery from out-of-memory errors."""

import gc
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import cupy
from cupy.cuda import runtime

from ..._errors import SizeLimitError
from ..._support.machine.cache import CACHE
from ..._support.machine.memory import UNCHECKED_BYTES, Memory, host_free_bytes
from . import cufft, graphs
from .arena import Arena

T = TypeVar("T")
#: Phrases in the out-of-memory errors of cuBLAS and cuFFT, the CUDA runtime and PyTorch's allocator. cuFFT
#: can also report a failed allocation as an internal error.
_OUT_OF_MEMORY_PHRASES = ("ALLOC_FAILED", "MemoryAllocation", "out of memory", "CUFFT_INTERNAL_ERROR")


class CudaMemory(Memory):
    """The memory of CUDA device `index`, which must be current. `identity` is its key in gpufields' cache."""

    def __init__(self, index: int, identity: Hashable) -> None:
        self.index, self.identity = index, identity

    def free_bytes(self) -> float:
        """An upper bound on the size of an allocation that could succeed.

        If the allocator does not reveal its idle memory, the bound is the device's whole memory.
        """
        allocator = cupy.cuda.get_allocator()
        if isinstance(arena := getattr(allocator, "__self__", None), Arena):
            allocator = arena.grow
        try:
            block = allocator(1)  # one byte reveals the type of allocator
        except MemoryError:
            return 0.0
        is_managed = runtime.pointerGetAttributes(block.ptr).type == runtime.memoryTypeManaged
        is_unpooled = type(block.mem) is cupy.cuda.Memory
        pool = block.mem.pool() if isinstance(block.mem, cupy.cuda.memory.PooledMemory) else None
        del block
        free, total = runtime.memGetInfo()
        if is_managed:  # managed memory can spill to the host
            free = total + host_free_bytes()
        elif pool is not None:  # the driver counts idle blocks as used
            free += pool.free_bytes()
        elif not is_unpooled:  # RMM, a stream-ordered pool or PyTorch's
            free = total
        if pool is not None:
            free = min(free, (pool.get_limit() or math.inf) - pool.used_bytes())
        return float(max(0, free))

    def require(self, needed: float, what: str, remedy: str) -> None:
        """Raise `MemoryError` unless `needed` bytes are free, after releasing caches if that might help."""
        if needed > UNCHECKED_BYTES and needed > self.free_bytes():
            _, total = runtime.memGetInfo()
            if needed <= total:
                self.release()
            super().require(needed, what, remedy)

    def recovering(self, attempt: Callable[[], T]) -> T:
        """Call `attempt`. If it runs out of memory, release caches and call it once more."""
        return self.first_that_fits(
            [attempt, attempt], "the sampler's set-up does not fit", "use a smaller grid or torus"
        )

    def first_that_fits(self, attempts: Iterable[Callable[[], T]], need: str, remedy: str) -> T:
        """Return the result of the first attempt that does not run out of memory.

        Caches are released after each failure. If all fail, `need` and `remedy` go into the `MemoryError`.
        """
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
        """Free this device's entries in gpufields' cache, cuFFT's plans, and the pools' idle blocks."""
        CACHE.evict(self.identity)
        cufft.drop_plans()
        graphs.free_destroyed()
        gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()
        pool_in_use: Any = getattr(cupy.cuda.get_allocator(), "__self__", None)
        if hasattr(pool_in_use, "free_all_blocks"):
            pool_in_use.free_all_blocks()


def is_out_of_memory(error: Exception) -> bool:
    """Whether `error` is a failed allocation, as opposed to a size limit that no free memory would lift."""
    if isinstance(error, MemoryError):
        return not isinstance(error, SizeLimitError)
    return any(words in str(error) for words in _OUT_OF_MEMORY_PHRASES)
