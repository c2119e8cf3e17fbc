"""PyTorch parameters within a sampler. It follows those that it was given, and notices when others change."""

import contextlib
import sys
from collections.abc import Iterable, Iterator

from .libraries import is_abstract, library, to_numpy
from .protocol import LibraryArray

#: Fused optimisers do not count their updates in a tensor's version, so some values are compared as well:
#: this many entries of each of the first `_MAX_EXCERPTS` parameters. On a GPU each excerpt is a transfer.
_EXCERPT_ENTRIES = 1024
_MAX_EXCERPTS = 8


def is_live(x: LibraryArray) -> bool:
    """Whether `x` is a parameter, even a frozen one, or a view of one. It is then read at each draw."""
    return _is_tensor(x) and any(map(_is_parameter, (x, _base(x))))


class Sources:
    """The parameters that a sampler's tensors were computed from, and their state at that time."""

    def __init__(self, computed: Iterable[LibraryArray], live: Iterable[LibraryArray] = ()) -> None:
        self._upstream = [x for each in filter(_is_tensor, computed) for x in _parameters_of(each)]
        # A view follows updates in place, but not the new memory that Module.to gives its parameter.
        self._viewed = [_base(x) for x in live if not _is_parameter(x)]
        self._state = self._current_state()

    def __bool__(self) -> bool:
        return bool(self._state)

    def check(self) -> None:
        if self._current_state() != self._state:
            raise ValueError(
                "this sampler's mean, data or model was computed from a parameter that has changed since. "
                "Make the sampler again after each update, which reuses its plan; or pass the parameter "
                "itself as mean or values; or detach() the tensor to keep its old value"
            )

    def _current_state(self) -> list[object]:
        versions = [x._version for x in self._upstream]  # noqa: SLF001
        excerpts = map(_excerpt, self._upstream[:_MAX_EXCERPTS])
        return [*versions, *excerpts, *(x.data_ptr() for x in self._viewed)]


def _excerpt(x: LibraryArray) -> bytes:
    """Evenly spaced entries. There are none of a parameter that is sparse, or spread over devices."""
    with contextlib.suppress(RuntimeError):
        if x.untyped_storage().nbytes():
            return to_numpy(x.detach().flatten()[:: x.numel() // _EXCERPT_ENTRIES + 1]).tobytes()
    return b""


def _is_tensor(x: object) -> bool:
    return library(x) == "torch" and not is_abstract(x)


def _is_parameter(x: LibraryArray) -> bool:
    return isinstance(x, sys.modules["torch"].nn.Parameter) or (x.is_leaf and x.requires_grad)


def _base(x: LibraryArray) -> LibraryArray:
    return x if (base := x._base) is None else base  # noqa: SLF001


def _parameters_of(x: LibraryArray) -> Iterator[LibraryArray]:
    """The parameter that `x` is a view of, or else the leaves of its graph."""
    if is_live(x):
        yield _base(x)
        return
    pending, seen = [x.grad_fn], {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable
