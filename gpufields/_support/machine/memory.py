"""Measuring free memory, so that a request that cannot fit raises `MemoryError` before it allocates."""

import contextlib
import ctypes
import mmap
import os
import sys
from collections.abc import Callable
from typing import TypeVar

from . import cgroups

T = TypeVar("T")
#: Allocations up to this size are not checked, since asking the system takes longer than a small draw.
UNCHECKED_BYTES = 2**24
#: NumPy asks Linux for huge pages for arrays of at least this size.
_MIN_HUGE_PAGE_BYTES = 2**22


class Memory:
    """Checks of the host's memory. A device with memory of its own, such as a GPU, has a subclass."""

    def free_bytes(self) -> float:
        return host_free_bytes()

    def require(self, needed: float, what: str, remedy: str) -> None:
        """Raise `MemoryError` unless `needed` bytes are free. `what` and `remedy` are for its message."""
        if needed > UNCHECKED_BYTES and needed > (free := self.free_bytes()):
            raise MemoryError(
                f"{what} needs {format_bytes(needed)} ({int(needed)} bytes), but {format_bytes(free)} "
                f"({int(free)} bytes) are free: {remedy}"
            )

    def recovering(self, attempt: Callable[[], T]) -> T:
        """Return `attempt()`. If that runs out of memory, a subclass may free some and try again."""
        return attempt()


HOST_MEMORY = Memory()


def advise_huge_pages(address: int, size: int) -> None:
    """Ask Linux for huge pages for `size` bytes that another library allocated, as NumPy does for its own.

    With small pages, page faults can take half the time of a draw.
    """
    if (
        size >= _MIN_HUGE_PAGE_BYTES
        and sys.platform == "linux"
        and os.environ.get("NUMPY_MADVISE_HUGEPAGE") != "0"
    ):
        skip = -address % mmap.PAGESIZE
        ctypes.CDLL(None).madvise(
            ctypes.c_void_p(address + skip), ctypes.c_size_t(size - skip), mmap.MADV_HUGEPAGE
        )


def release_free_memory() -> None:
    """Return to the operating system the freed heap pages that glibc's allocator still holds."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def host_free_bytes() -> float:
    """The host memory still available: the least allowed by the system (with swap), cgroups and `ulimit`."""
    import psutil

    limits = [cgroups.free_bytes()]
    with contextlib.suppress(OSError):  # a sandbox may hide /proc
        limits.append(psutil.virtual_memory().available)
        with contextlib.suppress(RuntimeError):  # Windows may have its counters turned off
            limits[-1] += psutil.swap_memory().free
    if sys.platform == "linux":  # only Linux enforces `ulimit -v` and `ulimit -d`
        import resource

        for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                with contextlib.suppress(OSError):
                    limits.append(limit - getattr(psutil.Process().memory_info(), usage))
    return max(0, min(limits))


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
