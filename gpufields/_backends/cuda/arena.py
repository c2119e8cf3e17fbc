"""An allocator for the temporaries of one stream, within blocks of memory that it never gives back by itself.

CuPy's `MemoryPool` cannot do this job: in CuPy 14.2 a pool that is deleted does not release its blocks.
"""

from collections.abc import Callable

import cupy

Allocator = Callable[[int], cupy.cuda.MemoryPointer]
#: The alignment that CuPy's own pool gives.
ALIGNMENT_BYTES = 512


class _Block:
    def __init__(self, memory: cupy.cuda.MemoryPointer, size: int) -> None:
        self.memory, self.size = memory, size
        #: The end of each range that is in use, by its start.
        self.in_use: dict[int, int] = {}

    def first_gap(self, size: int) -> int | None:
        """The start of the first free range of at least `size` bytes."""
        gap = 0
        for start, stop in [*sorted(self.in_use.copy().items()), (self.size, self.size)]:
            if start - gap >= size:
                return gap
            gap = stop
        return None


class _Lease:
    """A range of a block, which is in use as long as this object lives."""

    def __init__(self, block: _Block, start: int, size: int) -> None:
        self._block, self._start = block, start
        block.in_use[start] = start + size

    def __del__(self) -> None:
        del self._block.in_use[self._start]


class Arena:
    """Allocates first from `memory`, if that is given, and then from blocks that `grow` supplies."""

    def __init__(self, grow: Allocator, memory: cupy.cuda.MemoryPointer | None = None) -> None:
        self.grow = grow
        self._blocks = [] if memory is None else [_Block(memory, memory.mem.size)]

    @property
    def bytes(self) -> int:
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
    """The allocator itself; or, if it is an arena's, the one from which that arena grows."""
    owner = getattr(allocator, "__self__", None)
    return owner.grow if isinstance(owner, Arena) else allocator
