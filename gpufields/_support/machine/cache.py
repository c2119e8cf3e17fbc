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
_MOST_ENTRIES = 4096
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


class _Cached(NamedTuple):
    value: Any
    bytes: int


class Cache:
    def __init__(self) -> None:
        self.entries: OrderedDict[Key, _Cached] = OrderedDict()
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
                if entry := self._look_up(key):
                    return entry.value
                value = build()
                self._store(key, _Cached(value, size(value)))
                return value
            finally:
                with self.lock:
                    self.building.pop(key, None)

    def evict(self, device: Hashable) -> None:
        with self.lock:
            for key in [key for key in self.entries if key.device == device]:
                self._remove(key)

    def trim(self, limit: int) -> None:
        """Keep at most `limit` bytes; with 0, not even an empty plan."""
        with self.lock:
            while self.entries and (self.bytes > limit or not limit or len(self.entries) > _MOST_ENTRIES):
                self._remove(next(iter(self.entries)))

    def _look_up(self, key: Key) -> _Cached | None:
        with self.lock:
            if key not in self.entries:
                self.misses += 1
                return None
            self.hits += 1
            self.entries.move_to_end(key)
            return self.entries[key]

    def _store(self, key: Key, entry: _Cached) -> None:
        with self.lock:
            if entry.bytes <= self.limit and key not in self.entries:
                self.entries[key] = entry
                self.bytes += entry.bytes
                self.trim(self.limit)

    def _remove(self, key: Key) -> None:
        self.bytes -= self.entries.pop(key).bytes


CACHE = Cache()
if hasattr(os, "register_at_fork"):  # a child must not wait for a lock that no thread of its own holds
    os.register_at_fork(after_in_child=CACHE.reset_locks)
