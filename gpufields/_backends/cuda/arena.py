"""A first-fit allocator for the temporaries of one CUDA stream, which keeps its memory until it is deleted.

It serves captured CUDA graphs, whose addresses must stay reserved, and draws inside JAX programs, which use
XLA's scratch memory. CuPy's `MemoryPool` cannot do this job: in CuPy 14.2, a pool that is deleted does not
release its blocks.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import cupy

#: The alignment that CuPy's own pool gives.
_ALIGNMENT_BYTES = 512


@dataclass(frozen=True, eq=False)
class _Lease:
    """A range of addresses in a block, which is in use for as long as this object lives."""

    block: cupy.cuda.MemoryPointer
    start: int
    stop: int


class Arena:
    """Allocates from blocks of memory, and calls the CuPy allocator `grow` whenever it needs a new one."""

    def __init__(self, grow: Callable[[int], cupy.cuda.MemoryPointer]) -> None:
        self.grow = grow
        #: Each block, with its size in bytes.
        self.blocks: list[tuple[cupy.cuda.MemoryPointer, int]] = []
        self._leases = weakref.WeakSet[_Lease]()

    def malloc(self, size: int) -> cupy.cuda.MemoryPointer:
        size = max(_ALIGNMENT_BYTES, size + -size % _ALIGNMENT_BYTES)
        for block, block_size in self.blocks:
            leases = [lease for lease in self._leases if lease.block is block]
            gap_starts = [block.ptr, *sorted(lease.stop for lease in leases)]
            gap_stops = [*sorted(lease.start for lease in leases), block.ptr + block_size]
            for start, stop in zip(gap_starts, gap_stops):
                if stop - start >= size:
                    self._leases.add(lease := _Lease(block, start, start + size))
                    return pointer_to(start, size, lease, block.device_id)
        self.blocks.append((self.grow(size), size))
        return self.malloc(size)


def pointer_to(address: int, size: int, owner: object, device: int) -> cupy.cuda.MemoryPointer:
    """A pointer to `size` bytes that CuPy did not allocate. It keeps their `owner` alive."""
    return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(address, size, owner, device), 0)
