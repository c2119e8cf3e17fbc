"""How the CPU kernels are compiled and run."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

#: Values in a task: few enough for the cache, and enough that threads seldom queue for the GIL.
BLOCK = 2**17


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all that Numba needs to compile, which takes 0.4 s."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # a Numba with other internals takes the slow way
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return super().load_overload(signature, context)


def compiled(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # no writable cache directory: compile once a process instead
        dispatcher._cache = _QuickCache(function)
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
                if (index := ticket % workers * run + ticket // workers) < count:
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
