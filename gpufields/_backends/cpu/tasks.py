"""How the kernels' work is shared out among threads."""

import itertools
import math
import threading
from collections.abc import Callable

from ..._support.machine.signals import postponed
from ..._support.machine.threads import allowed

#: The most threads to use. `None` stands for as many as are allowed, which is looked up only if it matters.
Workers = int | None
#: Values in a task: few enough for the cache, and enough that threads seldom queue for the GIL.
BLOCK = 2**17
#: With this many groups of fields for each thread, threads take whole groups and never wait for each other.
_GROUPS_PER_THREAD = 4
#: Long runs leave this many tasks per thread, to even out the threads' finishing times.
_TASKS_PER_THREAD = 8
#: The most blocks in a long run.
_MAX_BLOCKS = 8


def in_threads(task: Callable[[int], None], count: int, workers: Workers) -> None:
    """Run tasks `0 .. count - 1`. No thread outlives the call, so `fork` and Ctrl-C are safe."""
    workers = min(workers or allowed(), count) if count > 1 else 1
    if workers <= 1:
        for index in range(count):
            task(index)
        return
    # Consecutive tickets lie far apart, so that two threads never wait to fault in the same page.
    run = math.ceil(count / workers)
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
    with postponed() as postponement:  # an interrupted `start` or `join` would leave a thread at work
        try:
            for _ in range(workers - 1):
                thread = threading.Thread(target=work, name="gpufields", daemon=True)
                thread.start()
                threads.append(thread)
            with postponement.suspended():
                work()
        except BaseException as error:
            errors.append(error)
        for thread in threads:
            thread.join()
    if errors:
        raise errors[0]


def in_runs(
    task: Callable[[int, int], None], count: int, size: int, unit: int, workers: Workers, block: int = BLOCK
) -> None:
    """Run `task(first, stop)` over `count` lines of that size: about a `block` at a time, in whole units."""
    step = unit * max(1, block // max(size * unit, 1))
    if count <= step:
        task(0, count)
    else:
        in_threads(lambda i: task(i * step, min((i + 1) * step, count)), math.ceil(count / step), workers)


def in_long_runs(
    task: Callable[[int, int], None], count: int, size: int, unit: int, workers: Workers
) -> None:
    """As `in_runs`, with up to `_MAX_BLOCKS` blocks per task if that leaves enough tasks for each thread."""
    blocks = count * size // BLOCK
    if blocks > 1:
        blocks //= _TASKS_PER_THREAD * (workers or allowed())
    in_runs(task, count, size, unit, workers, BLOCK * min(max(blocks, 1), _MAX_BLOCKS))


def in_groups(task: Callable[[range, Workers], None], count: int, size: int, workers: Workers) -> None:
    """Run `task` on each group of `size` fields, with the threads that it may use."""
    if count <= size:
        task(range(count), workers)
        return
    groups = [range(first, min(first + size, count)) for first in range(0, count, size)]
    if size > 1 or len(groups) >= _GROUPS_PER_THREAD * (workers or allowed()):
        in_threads(lambda index: task(groups[index], 1), len(groups), workers)
    else:
        for group in groups:
            task(group, workers)
