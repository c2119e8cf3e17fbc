"""Memory and CPU limits from Linux's control groups (cgroups), version 1 or 2.

Containers and schedulers such as Slurm set these limits, which the machine's own totals do not show. Each
function returns infinity where there is no limit.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
#: Version 1 reports "no limit" as a number of bytes above this.
_UNLIMITED_BYTES = 2**62


def free_bytes() -> float:
    """The least memory left in the process's cgroup or any of its ancestors. File cache counts as free."""
    free = math.inf
    for is_v2, group in _groups("memory"):
        with contextlib.suppress(OSError, ValueError):  # "max" raises, and so counts as no limit
            limit = int((group / ("memory.max" if is_v2 else "memory.limit_in_bytes")).read_text())
            if limit < _UNLIMITED_BYTES:
                kinds = ("anon", "shmem") if is_v2 else ("total_rss", "total_shmem")
                rows = map(str.split, (group / "memory.stat").read_text().splitlines())
                free = min(free, limit - sum(int(size) for kind, size in rows if kind in kinds))
    return free


def cpu_quota() -> float:
    """How many cores' worth of time the process may use."""
    cores = math.inf
    for is_v2, group in _groups("cpu"):
        with contextlib.suppress(OSError, ValueError):
            names = ["cpu.max"] if is_v2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            quota, period = (int(word) for name in names for word in (group / name).read_text().split())
            cores = min(cores, quota / period) if quota > 0 else cores
    return cores


def _groups(controller: str) -> Iterator[tuple[bool, Path]]:
    """Yield `(is_v2, folder)` for the process's cgroup under `controller`, and for each visible ancestor."""
    with contextlib.suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            is_v2, group = not controllers, PurePosixPath(name)
            applies = is_v2 or controller in controllers.split(",")
            for root, mount in _mounts(_PROCESS, is_v2, controller) if applies else ():
                # A container may have only its own group mounted.
                below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
                yield from ((is_v2, mount / folder) for folder in (below, *below.parents))


@functools.cache
def _mounts(process: Path, is_v2: bool, controller: str) -> list[tuple[str, Path]]:
    """The mounts of the controller's hierarchy, each as (the cgroup at its root, the mount point)."""
    mounts = []
    for line in (process / "mountinfo").read_text().splitlines():
        where, _, what = (part.split() for part in line.partition(" - "))
        kind, options = what[0], what[-1].split(",")
        if kind == "cgroup2" if is_v2 else (kind == "cgroup" and controller in options):
            mounts.append((where[3], Path(where[4])))
    return mounts
