"""How the CPU kernels are compiled and run."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any

import numba

#: Values in a task: few enough for the cache, and enough that threads seldom queue for the GIL.
BLOCK = 2**17


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, to run without the GIL, and keep the result on disk."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(Exception):  # no writable directory, or a Numba with other internals
        from .store import KernelCache

        dispatcher._cache = KernelCache(function)  # noqa: SLF001
    return dispatcher


def in_threads(task: Callable[[int], None], count: int, workers: int) -> None:
    """Run tasks `0 .. count - 1`. No thread outlives the call, so `fork` and Ctrl-C are safe."""
    workers = min(workers, count)
    # Consecutive tickets lie far apart, so that two threads never wait to fault in the same page.
    run = math.ceil(count / max(workers, 1))
    tickets = itertools.count()
    errors: list[BaseException] = []

    def work() -> None:
        try:
            while not errors and (ticket := next(tickets)) < run * workers:
                step, share = divmod(ticket, workers)
                if (index := share * run + step) < count:
                    task(index)
        except BaseException as error:
            errors.append(error)

    threads = []
    try:
        for _ in range(workers - 1):
            thread = threading.Thread(target=work, name="gpufields", daemon=True)
            thread.start()
            threads.append(thread)
        work()
    except BaseException as error:
        errors.append(error)
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]
