"""Progress bars for long work."""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
_TICK: contextvars.ContextVar[Callable[[], object] | None] = contextvars.ContextVar("tick", default=None)


def shown(steps: Iterable[T], total: int, label: str, progress: bool) -> Iterable[T]:
    """The steps, with a bar on standard error if `progress`."""
    if not progress:
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=label, total=total)


@contextlib.contextmanager
def counted(total: int, unit: str, progress: bool) -> Iterator[Callable[[int], object]]:
    """A function that adds to a bar on standard error, if `progress`."""
    if not progress:
        yield lambda _: None
        return
    from tqdm import tqdm

    layout = "{n_fmt}/{total_fmt} {unit} |{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, unit=unit, bar_format=layout, ncols=80, nrows=24) as bar:
        yield bar.update


@contextlib.contextmanager
def ticking(label: str, progress: bool) -> Iterator[None]:
    """If `progress`, a counter on standard error of this thread's `tick`s, which appears with the first."""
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
    """One step of work whose length is not known beforehand."""
    if count := _TICK.get():
        count()
