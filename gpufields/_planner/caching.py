"""Plans through the cache, and the user's controls of it."""

from __future__ import annotations

from typing import NamedTuple

from .._embedding.plan import Plan
from .._embedding.problem import Problem
from .._support import forcing
from .._support.arguments import checks
from .._support.machine.cache import CACHE, Key
from .search import make_plan


def cached_plan(problem: Problem) -> Plan:
    with problem.ops.eager():
        return CACHE.get(
            Key((problem.key, forcing.current()), problem.ops.identity),
            build=lambda: make_plan(problem),
            size=lambda plan: plan.report.memory,
        )


class CacheInfo(NamedTuple):
    """The `hits`, `misses`, `bytes`, `entries` and `limit` of the cache, as `cache_info` returns them."""

    hits: int
    misses: int
    bytes: int
    entries: int
    limit: int


def cache_info() -> CacheInfo:
    """The state of the cache of plans.

    Returns
    -------
    CacheInfo
        `hits` and `misses` since the last `cache_clear`, the `bytes` held on all devices, the number of
        `entries`, and the `limit` in bytes.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.cache_clear()
    >>> fields = [gf.sample(gf.Exponential(), gf.Grid(50), seed) for seed in range(3)]
    >>> gf.cache_info().hits, gf.cache_info().misses
    (2, 1)
    """
    with CACHE.lock:
        return CacheInfo(CACHE.hits, CACHE.misses, CACHE.bytes, len(CACHE.entries), CACHE.limit)


def cache_clear() -> None:
    """Empty the cache, zero its counts and free spare work space. Existing samplers keep their own factors.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.cache_clear()
    >>> gf.cache_info().bytes
    0
    """
    with CACHE.lock:
        CACHE.trim(0)
        CACHE.hits = CACHE.misses = 0
    for free in CACHE.on_clear:
        free()


def set_cache_limit(bytes: float | str) -> None:
    """Bound the cache of plans, which starts at 2 GiB.

    Parameters
    ----------
    bytes : int or str
        A number, or a size such as `"500M"`. With 0, nothing is cached.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.set_cache_limit("2G")
    >>> gf.cache_info().limit
    2147483648
    """
    limit = checks.byte_count(bytes, "bytes", at_least=0)
    with CACHE.lock:
        CACHE.limit = limit
        CACHE.trim(limit)
