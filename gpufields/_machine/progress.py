"""Progress bars for long work."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def shown(steps: Iterable[T], total: int, label: str, progress: bool) -> Iterable[T]:
    """The steps, with a bar on standard error if `progress`."""
    if not progress:
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=label, total=total)
