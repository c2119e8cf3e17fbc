"""A first-fit allocator for the temporaries of one CUDA stream, which keeps its memory until it is deleted.

It serves captured CUDA graphs, whose addresses must stay reserved, and draws inside JAX programs, which use
XLA's scratch memory. CuPy's `MemoryPool` cannot do this job: in CuPy 14.2, a pool that is deleted does not
release its blocks.
"""

from collections.abc import Callable

import cupy

#: A CuPy allocator: a function from a size in bytes to device memory.
Allocator = Callable[[int], cupy.cuda.MemoryPointer]
#: The alignment that CuPy's own pool gives.
ALIGNMENT_BYTES = 512


class _Block:
    """One contiguous allocation of `size` bytes, and the ranges of it that are in use."""

    def __init__(self, memory: cupy.cuda.MemoryPointer, size: int) -> None:
        self.memory, self.size = memory, size
        #: The ranges in use, as a mapping from start offset to end offset.
        self.in_use: dict[int, int] = {}

    def first_gap(self, size: int) -> int | None:
        """The offset of the first free range of at least `size` bytes, or `None` if there is none."""
        gap = 0
        for start, stop in [*sorted(self.in_use.copy().items()), (self.size, self.size)]:
            if start - gap >= size:
                return gap
            gap = stop
        return None


class _Lease:
    """Marks a range of a block as in use, until this object is garbage-collected."""

    def __init__(self, block: _Block, start: int, size: int) -> None:
        self._block, self._start = block, start
        block.in_use[start] = start + size

    def __del__(self) -> None:
        del self._block.in_use[self._start]


class Arena:
    """Allocates from `memory`, if given, and calls the allocator `grow` whenever it needs a new block."""

    def __init__(self, grow: Allocator, memory: cupy.cuda.MemoryPointer | None = None) -> None:
        self.grow = grow
        self._blocks = [] if memory is None else [_Block(memory, memory.mem.size)]

    @property
    def bytes(self) -> int:
        """The total size of the blocks, whether in use or not."""
        return sum(block.size for block in self._blocks)

    def malloc(self, size: int) -> cupy.cuda.MemoryPointer:
        size = max(ALIGNMENT_BYTES, size + -size % ALIGNMENT_BYTES)
        for block in self._blocks:
            if (start := block.first_gap(size)) is not None:
                break
        else:
            block, start = _Block(self.grow(size), size), 0
            self._blocks.append(block)
        lease, whole = _Lease(block, start, size), block.memory
        return cupy.cuda.MemoryPointer(
            cupy.cuda.UnownedMemory(whole.ptr + start, size, lease, whole.device_id), 0
        )


def underlying(allocator: Allocator) -> Allocator:
    """Return the allocator that really supplies memory: `grow` for an arena's `malloc`, else `allocator`."""
    owner = getattr(allocator, "__self__", None)
    return owner.grow if isinstance(owner, Arena) else allocator
