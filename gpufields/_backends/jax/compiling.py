"""A `jax.jit` for gpufields' own functions, whose compiled programs `gpufields.cache_clear` frees."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ..._support.machine.cache import CACHE
from ..._support.machine.memory import release_free_memory

# After the programs have been dropped, return their memory to the operating system.
CACHE.on_clear.append(release_free_memory)


@functools.cache
def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Apply `jax.jit` and register its cache for clearing. `function` is kept for the life of the process."""
    compiled = jax.jit(function, **options)
    CACHE.on_clear.insert(0, compiled.clear_cache)  # each shape of a draw has a program of a few megabytes
    return compiled
