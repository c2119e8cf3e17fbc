"""How much host memory this process can still take."""

import contextlib
import math
import sys

from . import _cgroups


def host_free_bytes() -> float:
    """The least of what the system, the control groups and the process's own limits allow."""
    limits = [_cgroups.free_bytes()]
    for probe in (_available, _within_process_limits):
        with contextlib.suppress(OSError):  # a sandbox may hide /proc
            limits.append(probe())
    return max(0, min(limits))


def _available() -> float:
    import psutil

    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, RuntimeError):  # Windows may have its counters turned off
        free += psutil.swap_memory().free
    return float(free)


def _within_process_limits() -> float:
    """What `ulimit -v` and `ulimit -d` leave. Only Linux enforces them."""
    if sys.platform != "linux":
        return math.inf
    import resource

    import psutil

    free = math.inf
    for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - getattr(psutil.Process().memory_info(), usage))
    return free


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
