"""Divides the work of the CPU kernels among threads. Kernels release the GIL, so they run in parallel."""

import itertools
import math
import threading
from collections.abc import Callable

from ..._support.machine.signals import postponed
from ..._support.machine.threads import allowed

#: The maximum number of threads. `None` means as many as the process is allowed, looked up only when needed.
Workers = int | None
#: A function that does the work for a slice of the items.
Task = Callable[[slice], None]
#: The number of values in a task: few enough for the cache, and enough that threads seldom queue for the GIL.
VALUES_PER_TASK = 2**17
#: With at least this many groups per thread, each thread takes whole groups and never waits for another.
_MIN_GROUPS_PER_THREAD = 4
#: The number of tasks per thread that `in_long_runs` aims for, so that the threads finish together.
_TASKS_PER_THREAD = 8
#: The largest task of `in_long_runs`, as a multiple of `VALUES_PER_TASK`.
_MAX_TASK_MULTIPLE = 8


def in_threads(task: Callable[[int], None], count: int, workers: Workers) -> None:
    """Call `task(i)` for `i` in `range(count)`. No thread outlives the call, so fork and Ctrl-C are safe."""
    workers = min(workers or allowed(), count) if count > 1 else 1
    if workers <= 1:
        for index in range(count):
            task(index)
        return
    # Threads draw numbered tickets. Consecutive tickets map to tasks that are far apart, so that two threads
    # do not wait on a page fault for the same page.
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
    task: Task, count: int, size: int, unit: int, workers: Workers, block: int = VALUES_PER_TASK
) -> None:
    """Split `range(count)` into consecutive ranges, or runs, and call `task` on the slice of each.

    Each item has `size` values, and a run has about `block` values. Every run but the last has a multiple of
    `unit` items.
    """
    step = unit * max(1, block // max(size * unit, 1))
    if count <= step:
        task(slice(0, count))
    else:
        in_threads(
            lambda i: task(slice(i * step, min((i + 1) * step, count))), math.ceil(count / step), workers
        )


def in_long_runs(task: Task, count: int, size: int, unit: int, workers: Workers) -> None:
    """Work like `in_runs`, but with longer runs if each thread still gets `_TASKS_PER_THREAD` of them."""
    multiple = count * size // VALUES_PER_TASK
    if multiple > 1:
        multiple //= _TASKS_PER_THREAD * (workers or allowed())
    in_runs(task, count, size, unit, workers, VALUES_PER_TASK * min(max(multiple, 1), _MAX_TASK_MULTIPLE))


def in_tiles(
    task: Callable[[slice, slice], None], rows: int, columns: int, size: int, workers: Workers
) -> None:
    """Call `task(rows, columns)` on tiles of about `size` entries: whole rows, or parts of one long row."""
    height = max(1, size // max(columns, 1))
    corners = itertools.product(range(0, rows, height), range(0, columns, size))
    tiles = [(slice(top, top + height), slice(left, left + size)) for top, left in corners]
    in_threads(lambda index: task(*tiles[index]), len(tiles), workers)


def in_groups(task: Callable[[range, Workers], None], count: int, size: int, workers: Workers) -> None:
    """Split `count` fields into groups of `size`, and call `task(fields, workers)` on each.

    Either the groups run in parallel with one worker each, or a few fields that are too large to group
    (`size` is 1) run in turn with all workers.
    """
    if count <= size:
        task(range(count), workers)
        return
    groups = [range(first, min(first + size, count)) for first in range(0, count, size)]
    if size > 1 or len(groups) >= _MIN_GROUPS_PER_THREAD * (workers or allowed()):
        in_threads(lambda index: task(groups[index], 1), len(groups), workers)
    else:
        for group in groups:
            task(group, workers)
