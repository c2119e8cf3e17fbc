"""How many threads gpufields may use: its own, those of SciPy's transforms, and those of BLAS."""

import contextlib
import contextvars
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from . import cgroups

T = TypeVar("T")
U = TypeVar("U")
#: The thread limit of the enclosing `limited` block, or `None` outside one.
_WORKERS: contextvars.ContextVar[int | None] = contextvars.ContextVar("workers", default=None)


def allowed() -> int:
    """The number of threads that may be used now.

    Within a `limited` block this is its `workers`. Elsewhere it is the least of the process's cores, its
    cgroup's CPU quota and `OMP_NUM_THREADS`.
    """
    if workers := _WORKERS.get():
        return workers
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # it may list nested levels
    return math.ceil(min(cores, _cpu_quota(), int(asked) if asked.isdecimal() and int(asked) else cores))


_cpu_quota = functools.cache(cgroups.cpu_quota)


@contextlib.contextmanager
def limited(workers: int | None) -> Iterator[None]:
    """Limit gpufields, its FFTs and BLAS to `workers` threads in the block. `None` keeps the limit."""
    workers = workers or allowed()
    token = _WORKERS.set(workers)
    try:
        with _BLAS.at_most(workers):
            yield
    finally:
        _WORKERS.reset(token)


def mapped(function: Callable[[T], U], items: Iterable[T], workers: int) -> Iterator[U]:
    """Apply `function` to the items on a pool of `workers` threads, and yield the results in order.

    FFTs and BLAS are single-threaded within each call. An error or Ctrl-C cancels the calls not yet started.
    """
    if workers <= 1:
        yield from map(function, items)
        return

    def single_threaded(item: T) -> U:
        _WORKERS.set(1)
        return function(item)

    pool = ThreadPoolExecutor(workers, thread_name_prefix="gpufields")
    with _BLAS.at_most(1):
        try:
            yield from pool.map(single_threaded, items)
        finally:
            pool.shutdown(cancel_futures=True)


class _BlasLimits:
    """Limits on BLAS's thread count, which is one setting for the whole process.

    When several `at_most` blocks are active, the smallest limit applies. The last block to end restores the
    user's own setting.
    """

    def __init__(self) -> None:
        self._limits: list[int] = []
        #: Each library that has been limited, by its path, with the user's own setting.
        self._settings: dict[str, tuple[Any, int]] = {}
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def at_most(self, threads: int) -> Iterator[None]:
        self._limits.append(threads)
        try:
            self._apply()
            yield
        finally:
            with contextlib.suppress(ValueError):  # a fork empties the list
                self._limits.remove(threads)
            self._apply()

    def _apply(self) -> None:
        """Set each BLAS library to the smallest active limit, or to the user's setting if that is lower."""
        with self._lock:
            limit = min(self._limits, default=None)
            for library in _blas_libraries(len(sys.modules)) if limit else ():
                self._settings.setdefault(library.filepath, (library, library.num_threads or 1))
            for library, setting in self._settings.values():
                if library.num_threads != (threads := min(setting, limit or setting)):
                    library.set_num_threads(threads)
                    if hasattr(library, "clear_controlling_thread"):  # or no other thread could set it again
                        library.clear_controlling_thread()
            if not limit:
                self._settings.clear()

    def reset_after_fork(self) -> None:
        self._lock, self._limits = threading.Lock(), []
        self._apply()


@functools.lru_cache(maxsize=1)
def _blas_libraries(imported_modules: int) -> list[Any]:
    """threadpoolctl's controllers of the loaded BLAS libraries.

    The search takes milliseconds, and only an import can load a new library. So the result is cached, with
    the number of imported modules as its key.
    """
    import threadpoolctl

    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


_BLAS = _BlasLimits()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.reset_after_fork)
