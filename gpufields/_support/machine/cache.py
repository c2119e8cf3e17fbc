"""Plans kept on their devices: least recently used first out, bounded in bytes, safe across threads."""

import os
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
_DEFAULT_LIMIT = 2**31
# Even the smallest plan costs some host memory, so the number of entries is bounded too.
_MAX_ENTRIES = 4096
#: The result of `token_for`, by the id of each living function.
_TOKENS: dict[int, object] = {}


class Key(NamedTuple):
    #: What decides the value.
    recipe: Hashable
    #: Where the value lives: an `ArrayOps.identity`.
    device: Hashable


def token_for(function: object) -> Hashable:
    """A stand-in for a function in a key. The function may hold large tables, which no limit would count."""
    if isinstance(function, types.MethodType):  # each look-up makes a new one
        return token_for(function.__self__), function.__func__
    if id(function) not in _TOKENS:
        try:
            weakref.finalize(function, _TOKENS.pop, id(function), None)
        except TypeError:  # without weak references its end goes unnoticed, so it matches no other key
            return object()
    return _TOKENS.setdefault(id(function), object())


class Cache:
    def __init__(self) -> None:
        #: Each value with its size in bytes.
        self.entries: OrderedDict[Key, tuple[Any, int]] = OrderedDict()
        self.hits = self.misses = self.bytes = 0
        self.limit = _DEFAULT_LIMIT
        #: What else to free when the user clears the cache.
        self.on_clear: list[Callable[[], None]] = []
        self.reset_locks()

    def reset_locks(self) -> None:
        self.lock = threading.RLock()
        self.building: dict[Key, threading.RLock] = {}

    def get(self, key: Key, build: Callable[[], T], size: Callable[[T], int]) -> T:
        """The stored value, or a new one. Threads that want the same key wait for one build; others go on."""
        with self.lock:
            turn = self.building.setdefault(key, threading.RLock())
        with turn:
            try:
                with self.lock:
                    if key in self.entries:
                        self.hits += 1
                        self.entries.move_to_end(key)
                        return self.entries[key][0]
                    self.misses += 1
                nbytes = size(value := build())
                with self.lock:
                    if nbytes <= self.limit and key not in self.entries:
                        self.entries[key] = value, nbytes
                        self.bytes += nbytes
                        self.trim(self.limit)
                return value
            finally:
                with self.lock:
                    self.building.pop(key, None)

    def evict(self, device: Hashable) -> None:
        with self.lock:
            for key in [key for key in self.entries if key.device == device]:
                self.bytes -= self.entries.pop(key)[1]

    def trim(self, limit: int) -> None:
        """Keep at most `limit` bytes; with 0, not even an empty plan."""
        with self.lock:
            while self.entries and (self.bytes > limit or not limit or len(self.entries) > _MAX_ENTRIES):
                self.bytes -= self.entries.popitem(last=False)[1][1]


CACHE = Cache()
if hasattr(os, "register_at_fork"):  # a child must not wait for a lock that no thread of its own holds
    os.register_at_fork(after_in_child=CACHE.reset_locks)
