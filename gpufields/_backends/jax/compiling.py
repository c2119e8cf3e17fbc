"""`jax.jit` for our own functions, whose programs `gpufields.cache_clear` frees."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ..._support.machine.cache import CACHE
from ..._support.machine.memory import release_free_memory

_COMPILED: list[Any] = []


@functools.cache
def jit(function: Callable[..., Any], **options: Any) -> Any:
    """As `jax.jit`, for a function that lasts as long as the process."""
    compiled = jax.jit(function, **options)
    _COMPILED.append(compiled)
    return compiled


def _free_programs() -> None:
    """Each shape of a draw has a program, which holds a few megabytes."""
    for compiled in _COMPILED:
        compiled.clear_cache()
    release_free_memory()


CACHE.on_clear.append(_free_programs)
