"""Optional tqdm progress bars on standard error. Nothing is shown unless the argument `progress` is true."""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
#: The function that advances the counter of the enclosing `ticking` block, if it shows one.
_TICK: contextvars.ContextVar[Callable[[], object] | None] = contextvars.ContextVar("tick", default=None)


def shown(steps: Iterable[T], total: int, label: str, progress: bool) -> Iterable[T]:
    """Wrap an iterable of `total` steps in a progress bar."""
    if not progress:
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=label, total=total)


@contextlib.contextmanager
def counted(total: int, unit: str, progress: bool) -> Iterator[Callable[[int], object]]:
    """Open a bar of `total` units, and yield a function that advances it by a given number."""
    if not progress:
        yield lambda _: None
        return
    from tqdm import tqdm

    layout = "{n_fmt}/{total_fmt} {unit} |{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, unit=unit, bar_format=layout, ncols=80, nrows=24) as bar:
        yield bar.update


@contextlib.contextmanager
def ticking(label: str, progress: bool) -> Iterator[None]:
    """Count this thread's calls of `tick` within the block. The counter appears at the first call."""
    bars: list[Any] = []

    def count() -> None:
        if not bars:
            from tqdm import tqdm

            bars.append(tqdm(desc=label, unit=" steps"))
        bars[0].update()

    token = _TICK.set(count if progress else None)
    try:
        yield
    finally:
        _TICK.reset(token)
        for bar in bars:
            bar.close()


def tick() -> None:
    """Report one step of work of unknown length, such as a solver's iteration, to the `ticking` block."""
    if count := _TICK.get():
        count()
