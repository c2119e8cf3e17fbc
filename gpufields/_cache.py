"""Plans kept on their devices: least recently used first out, bounded in bytes, safe across threads."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from . import _checks

# Even the smallest plan costs some host memory, so the number of entries is bounded too.
_MOST_ENTRIES = 4096


class CacheInfo(NamedTuple):
    hits: int
    misses: int
    bytes: int
    entries: int
    limit: int


class _Cache:
    def __init__(self) -> None:
        self.entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self.hits = self.misses = self.bytes = 0
        self.limit = 2**31
        #: What else to free when the user clears the cache.
        self.on_clear: list[Callable[[], None]] = []
        self.reset_locks()

    def reset_locks(self) -> None:
        self.lock = threading.RLock()
        self.building: dict[Hashable, threading.RLock] = {}

    def get(
        self,
        key: Hashable,
        build: Callable[[], Any],
        size: Callable[[Any], int],
        is_spoilt: Callable[[Any], bool],
    ) -> Any:
        with self.lock:
            turn = self.building.setdefault(key, threading.RLock())
        with turn:  # threads that want the same plan wait for one build; others go on
            try:
                with self.lock:
                    if key in self.entries and is_spoilt(self.entries[key][0]):
                        self.bytes -= self.entries.pop(key)[1]
                    if key in self.entries:
                        self.hits += 1
                        self.entries.move_to_end(key)
                        return self.entries[key][0]
                    self.misses += 1
                value = build()
                with self.lock:
                    if size(value) <= self.limit and self.limit and key not in self.entries:
                        self.entries[key] = value, size(value)
                        self.bytes += size(value)
                        self.trim(self.limit)
                return value
            finally:
                with self.lock:
                    self.building.pop(key, None)

    def evict(self, unwanted: Callable[[Any], bool]) -> None:
        with self.lock:
            for key in list(filter(unwanted, self.entries)):
                self.bytes -= self.entries.pop(key)[1]

    def trim(self, limit: int) -> None:
        with self.lock:
            while self.entries and (self.bytes > limit or not limit or len(self.entries) > _MOST_ENTRIES):
                self.bytes -= self.entries.popitem(last=False)[1][1]


CACHE = _Cache()
if hasattr(os, "register_at_fork"):  # a child must not wait for a lock that no thread of its own holds
    os.register_at_fork(after_in_child=CACHE.reset_locks)


def cache_info() -> CacheInfo:
    """The cache's hits, misses, bytes held on all devices, entries and limit."""
    with CACHE.lock:
        return CacheInfo(CACHE.hits, CACHE.misses, CACHE.bytes, len(CACHE.entries), CACHE.limit)


def cache_clear() -> None:
    """Empty the cache and zero its counts. Existing samplers keep their own factors."""
    with CACHE.lock:
        CACHE.trim(0)
        CACHE.hits = CACHE.misses = 0
    for free in CACHE.on_clear:
        free()


def set_cache_limit(bytes: float | str) -> None:
    """Bound the cache, which starts at 2 GiB. With 0, nothing is cached."""
    limit = _checks.byte_count(bytes, "bytes", at_least=0)
    with CACHE.lock:
        CACHE.limit = limit
        CACHE.trim(limit)
