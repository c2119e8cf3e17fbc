"""Detecting that an optimiser has changed the PyTorch parameters that a sampler depends on.

A parameter that is passed to a sampler directly is *live*: each draw reads its current value. A tensor that
was computed from parameters goes stale when they are updated, and `Sources` turns that into an error.
"""

import contextlib
import sys
from collections.abc import Iterable, Iterator

from .libraries import is_abstract, library, to_numpy
from .protocol import LibraryArray

#: The number of entries of a parameter that are compared to detect an update. A tensor's version counter is
#: not enough, because fused optimisers do not advance it.
_EXCERPT_ENTRIES = 1024
#: The largest number of parameters whose entries are compared. On a GPU each comparison is a transfer.
_MAX_EXCERPTS = 8


def is_live(x: LibraryArray) -> bool:
    """Whether `x` is a PyTorch parameter, even a frozen one, or a view of one."""
    return _is_tensor(x) and any(map(_is_parameter, (x, _base(x))))


class Sources:
    """A snapshot of the parameters behind a sampler's tensors. It is false if there is nothing to watch.

    `computed` are the tensors that go stale when a parameter changes. `live` are those read at each draw.
    """

    def __init__(self, computed: Iterable[LibraryArray], live: Iterable[LibraryArray] = ()) -> None:
        self._upstream = [x for each in filter(_is_tensor, computed) for x in _parameters_of(each)]
        # A view follows updates in place, but not the new memory that Module.to gives its parameter.
        self._viewed = [_base(x) for x in live if not _is_parameter(x)]
        self._state = self._current_state()

    def __bool__(self) -> bool:
        return bool(self._state)

    def check(self) -> None:
        """Raise `ValueError` if a parameter has changed since the snapshot."""
        if self._current_state() != self._state:
            raise ValueError(
                "this sampler's mean, data or model was computed from a parameter that has changed since. "
                "Make the sampler again after each update, which reuses its plan; or pass the parameter "
                "itself as mean or values; or detach() the tensor to keep its old value"
            )

    def _current_state(self) -> list[object]:
        """The version counters and sample entries of the parameters, and the addresses of viewed ones."""
        versions = [x._version for x in self._upstream]  # noqa: SLF001
        excerpts = map(_excerpt, self._upstream[:_MAX_EXCERPTS])
        return [*versions, *excerpts, *(x.data_ptr() for x in self._viewed)]


def _excerpt(x: LibraryArray) -> bytes:
    """The bytes of evenly spaced entries of `x`. They are empty if `x` is sparse or sharded over devices."""
    with contextlib.suppress(RuntimeError):
        if x.untyped_storage().nbytes():
            return to_numpy(x.detach().flatten()[:: x.numel() // _EXCERPT_ENTRIES + 1]).tobytes()
    return b""


def _is_tensor(x: object) -> bool:
    return library(x) == "torch" and not is_abstract(x)


def _is_parameter(x: LibraryArray) -> bool:
    return isinstance(x, sys.modules["torch"].nn.Parameter) or (x.is_leaf and x.requires_grad)


def _base(x: LibraryArray) -> LibraryArray:
    """The tensor that `x` is a view of, or else `x` itself."""
    return x if (base := x._base) is None else base  # noqa: SLF001


def _parameters_of(x: LibraryArray) -> Iterator[LibraryArray]:
    """Yield the parameter that `x` is or views, or else the leaves of its autograd graph."""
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
