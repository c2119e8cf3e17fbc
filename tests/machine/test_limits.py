"""The limits on memory and threads that a process is given."""

import os
import sys
import threading
import types

import numpy as np
import psutil
import pytest
import scipy.fft
import threadpoolctl
from oracles import needs_posix

import gpufields as gf
from gpufields._support.machine import cgroups, memory, threads

MIB = 2**20
#: The lines of /proc/self/cgroup, the mounted group and how it is mounted, and the files below the mount.
LAYOUTS = {
    "v2, limited by an ancestor": (
        "0::/slurm/job/step",
        ("/", "cgroup2 cgroup2 rw"),
        {
            "slurm/job/memory.max": 100 * MIB,
            "slurm/job/memory.stat": f"anon {30 * MIB}\nfile {60 * MIB}\nshmem {10 * MIB}",
            "slurm/job/step/memory.max": "max",
            "slurm/cpu.max": "150000 100000",
            "slurm/job/step/cpu.max": "max 100000",
        },
    ),
    "v1": (
        "5:pids:/other\n4:cpu,memory:/slurm/job\n0::/",
        ("/", "cgroup cgroup rw,cpu,memory"),
        {
            "memory.limit_in_bytes": 9223372036854771712,
            "slurm/job/memory.limit_in_bytes": 100 * MIB,
            "slurm/job/memory.stat": f"rss 5\ntotal_cache {60 * MIB}\ntotal_rss {40 * MIB}",
            "cpu.cfs_quota_us": -1,
            "slurm/job/cpu.cfs_quota_us": 150000,
            "slurm/job/cpu.cfs_period_us": 100000,
        },
    ),
    "a container that sees only its own group": (
        "0::/docker/abc",
        ("/docker/abc", "cgroup2 none rw"),
        {"memory.max": 100 * MIB, "memory.stat": f"anon {40 * MIB}", "cpu.max": "150000 100000"},
    ),
}


def assert_refused():
    with pytest.raises(MemoryError, match=f"{60 * MIB} bytes. are free"):
        gf.sample(gf.Nugget(), gf.Grid(1000), 0, 10_000)


@needs_posix
@pytest.mark.parametrize("layout", LAYOUTS)
def test_control_groups(layout, tmp_path, monkeypatch):
    membership, (root, kind), files = LAYOUTS[layout]
    mounts = f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:2 {root} {tmp_path} rw shared:4 - {kind}"
    for name, text in (files | {"cgroup": membership, "mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    assert cgroups.cpu_quota() == 1.5
    assert_refused()


def test_a_system_without_proc(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path / "missing")
    monkeypatch.setattr(memory, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=50 * MIB))
    monkeypatch.setattr(psutil, "swap_memory", lambda: types.SimpleNamespace(free=10 * MIB))
    assert_refused()


@pytest.mark.parametrize(
    ("variable", "quota", "expected"),
    [("", np.inf, 8), ("3", np.inf, 3), ("4,2", 9, 4), ("0", 1.5, 2), ("99", 0.2, 1)],
)
def test_the_default_threads(variable, quota, expected, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads, "_cpu_quota", lambda: quota)
    assert threads.allowed() == expected


def blas_threads():
    return {
        library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"
    }


@pytest.mark.parametrize("name", ["numpy", "jax"])
def test_workers_bounds_all_threads_of_set_up(name, monkeypatch, empty_cache):
    seen = {}

    def watch(module, function, count):
        original = getattr(module, function)

        def watched(*arguments, **options):
            seen.setdefault(function, set()).update(count(options))
            return original(*arguments, **options)

        monkeypatch.setattr(module, function, watched)

    watch(np.linalg, "eigh", lambda _: blas_threads())
    watch(scipy.linalg.lapack, "dpstrf", lambda _: blas_threads())
    watch(scipy.fft, "dct", lambda options: {options["workers"]})
    with threadpoolctl.threadpool_limits(2):
        sampler = gf.Sampler(gf.Matern(nu=1, length=900), gf.Grid((700, 700)), workers=1, backend=name)
        sampler.condition([[3, 4], [90, 9]], [1, 2])
        assert seen == {"eigh": {1}, "dpstrf": {1}, "dct": {1}} and blas_threads() == {2}


def test_overlapping_limits_restore_the_users_setting():
    entered, leave = threading.Event(), threading.Event()

    def other():
        with threads.limited(2):
            entered.set()
            leave.wait()

    with threadpoolctl.threadpool_limits(3):
        thread = threading.Thread(target=other)
        with threads.limited(1):
            thread.start()
            entered.wait()
            during = blas_threads()
        after = blas_threads()
        leave.set()
        thread.join()
        with threads.limited(8):
            assert (during, after, blas_threads()) == ({1}, {2}, {3})
