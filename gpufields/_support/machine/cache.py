"""A thread-safe, least-recently-used cache of plans, bounded in bytes.

A *plan* is the result of a sampler's set-up, such as the square roots of a circulant embedding's eigenvalues.
The cache keeps it on its device, so that another sampler of the same problem skips the set-up.
"""

import os
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
#: The cache's capacity until the user sets another: 2 GiB.
_DEFAULT_MAX_BYTES = 2**31
#: The largest number of entries. Even a plan without arrays costs some host memory.
_MAX_ENTRIES = 4096
#: The result of `token_for`, by the id of each living function.
_TOKENS: dict[int, object] = {}


class Key(NamedTuple):
    #: All the inputs that determine the value.
    recipe: Hashable
    #: The library and device that hold the value's arrays, as given by `ArrayOps.identity`.
    device: Hashable


def token_for(function: object) -> Hashable:
    """A small object that identifies a user's function in a cache key, without keeping the function alive.

    The function may refer to large tables, which the cache's limit would not count.
    """
    if isinstance(function, types.MethodType):  # each attribute access makes a new bound method
        return token_for(function.__self__), function.__func__
    if id(function) not in _TOKENS:
        try:
            weakref.finalize(function, _TOKENS.pop, id(function), None)
        except TypeError:  # its id could be reused unnoticed, so return a token that matches no other
            return object()
    return _TOKENS.setdefault(id(function), object())


class Cache:
    """The entries, from least to most recently used. Their total size, `bytes`, stays within `limit`."""

    def __init__(self) -> None:
        #: Each value with its size in bytes.
        self.entries: OrderedDict[Key, tuple[Any, int]] = OrderedDict()
        self.hits = self.misses = self.bytes = 0
        self.limit = _DEFAULT_MAX_BYTES
        #: Callbacks that free other memory when the user clears the cache.
        self.on_clear: list[Callable[[], None]] = []
        self.reset_locks()

    def reset_locks(self) -> None:
        self.lock = threading.RLock()
        #: A lock for each key whose value is being looked up or built.
        self.building: dict[Key, threading.RLock] = {}

    def get(self, key: Key, build: Callable[[], T], size: Callable[[T], int]) -> T:
        """Return the value stored under `key`, or else `build()` it and store it. `size` gives its bytes.

        Threads that ask for the same key wait for one build. Other keys are not blocked.
        """
        with self.lock:
            key_lock = self.building.setdefault(key, threading.RLock())
        with key_lock:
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
        """Drop every entry that is held on `device`."""
        with self.lock:
            for key in [key for key in self.entries if key.device == device]:
                self.bytes -= self.entries.pop(key)[1]

    def trim(self, limit: int) -> None:
        """Drop the least recently used entries until at most `limit` bytes remain. A limit of 0 drops all."""
        with self.lock:
            while self.entries and (self.bytes > limit or not limit or len(self.entries) > _MAX_ENTRIES):
                self.bytes -= self.entries.popitem(last=False)[1][1]


CACHE = Cache()
if hasattr(os, "register_at_fork"):  # a child must not wait for a lock that no thread of its own holds
    os.register_at_fork(after_in_child=CACHE.reset_locks)
