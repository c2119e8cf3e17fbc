"""How much host memory this process can still take."""

import contextlib
import math
import os
from pathlib import Path


def host_free_bytes() -> float:
    """The least of what the system, the control group and the address-space limit allow."""
    limits = [math.inf]
    for probe in (_installed, _available, _control_group, _address_space):
        with contextlib.suppress(OSError, ValueError, KeyError, AttributeError, ImportError):
            limits.append(probe())
    return max(0, min(limits))


def _entries(path: str) -> dict[str, str]:
    return dict(line.split()[:2] for line in Path(path).read_text().splitlines())


def _installed() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _available() -> float:
    entries = _entries("/proc/meminfo")
    return 1024 * (int(entries["MemAvailable:"]) + int(entries["SwapFree:"]))


def _control_group() -> float:
    limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    return limit - int(_entries("/sys/fs/cgroup/memory.stat")["anon"])


def _address_space() -> float:
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
