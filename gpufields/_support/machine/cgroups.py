"""The limits that containers and schedulers such as Slurm set through Linux's control groups, v1 or v2."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def free_bytes() -> float:
    """What the tightest group above this process still allows. File cache counts as free."""
    return _tightest("memory", _free_in_v2, _free_in_v1)


def cpu_quota() -> float:
    """How many cores' worth of time the process may use."""
    return _tightest("cpu", _quota_in_v2, _quota_in_v1)


def _free_in_v2(group: Path) -> float:
    limit = int((group / "memory.max").read_text())  # "max" raises, and so counts as no limit
    return limit - _used_bytes(group, "anon", "shmem")


def _free_in_v1(group: Path) -> float:
    limit = int((group / "memory.limit_in_bytes").read_text())
    return math.inf if limit > 2**62 else limit - _used_bytes(group, "total_rss", "total_shmem")


def _used_bytes(group: Path, *kinds: str) -> int:
    rows = map(str.split, (group / "memory.stat").read_text().splitlines())
    return sum(int(size) for kind, size in rows if kind in kinds)


def _quota_in_v2(group: Path) -> float:
    quota, period = (group / "cpu.max").read_text().split()
    return int(quota) / int(period)


def _quota_in_v1(group: Path) -> float:
    quota = int((group / "cpu.cfs_quota_us").read_text())
    return math.inf if quota < 0 else quota / int((group / "cpu.cfs_period_us").read_text())


def _tightest(controller: str, in_v2: Callable[[Path], float], in_v1: Callable[[Path], float]) -> float:
    limit = math.inf
    with contextlib.suppress(OSError, ValueError):
        for version, group in _groups(controller):
            with contextlib.suppress(OSError, ValueError):
                limit = min(limit, (in_v2 if version == 2 else in_v1)(group))
    return limit


def _groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and folder of the process's group, and of each ancestor that is visible from here."""
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        version, group = 1 if controllers else 2, PurePosixPath(name)
        for root, mount_point in _mounts(_PROCESS, version, controller):
            # A container may have only its own group mounted.
            below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from ((version, mount_point / folder) for folder in (below, *below.parents))


@functools.cache
def _mounts(process: Path, version: int, controller: str) -> list[tuple[str, Path]]:
    """Which group is mounted, and where."""
    mounts = []
    for line in (process / "mountinfo").read_text().splitlines():
        where, _, what = (part.split() for part in line.partition(" - "))
        kind, options = what[0], what[-1].split(",")
        if kind == "cgroup2" if version == 2 else (kind == "cgroup" and controller in options):
            mounts.append((where[3], Path(where[4])))
    return mounts
