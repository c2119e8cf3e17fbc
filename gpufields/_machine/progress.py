"""Progress bars for long work."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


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
