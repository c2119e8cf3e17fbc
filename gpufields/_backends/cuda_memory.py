"""Free device memory, under whichever allocator CuPy has been given."""

import math
from typing import Any

import cupy
from cupy.cuda import runtime

from .._memory import host_free_bytes


def free_bytes() -> float:
    """The most that an allocation could get. Where an allocator hides its idle memory, the draw must try."""
    try:
        block = cupy.cuda.alloc(1)  # it tells where allocations come from
    except MemoryError:
        return 0.0
    free, total = runtime.memGetInfo()
    is_managed = runtime.pointerGetMemoryType(block.ptr) == runtime.memoryTypeManaged
    pool, is_unpooled = _pool_of(block), type(block.mem) is cupy.cuda.Memory
    del block
    if is_managed:  # it spills to the host
        free = total + host_free_bytes()
    elif pool is not None:  # the driver counts idle blocks as used
        free += pool.free_bytes()
    elif not is_unpooled:  # RMM, a stream-ordered pool or PyTorch's
        free = total
    if pool is not None:
        free = min(free, (pool.get_limit() or math.inf) - pool.used_bytes())
    return float(max(0, free))


def _pool_of(block: Any) -> Any:
    return block.mem.pool() if isinstance(block.mem, cupy.cuda.memory.PooledMemory) else None


def free_idle_blocks() -> None:
    """Give the driver back what the default pool, and the pool in use, are keeping."""
    cupy.get_default_memory_pool().free_all_blocks()
    pool: Any = getattr(cupy.cuda.get_allocator(), "__self__", None)
    if hasattr(pool, "free_all_blocks"):
        pool.free_all_blocks()
