"""A draw inside a compiled program, by the NumPy back end's kernels on XLA's own buffers."""

import atexit
import contextlib
import ctypes
import functools
import math
import pickle
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._arrays import LibraryArray, Shape, itemsize
from ..._arrays.tree import map_arrays
from ..._machine.memory import advise_huge_pages
from ..._noise.stream import Source
from ..base import Drawable
from ..cpu.backend import has_kernels, open_backend
from . import ffi

_TARGET = "gpufields_draw"
#: A draw starts threads for all cores, so those of several devices take turns. None waits for XLA meanwhile.
_TURN = threading.Lock()


@dataclass(frozen=True)
class Operand:
    """It stands for one of the call's buffers."""

    index: int
    shape: Shape
    dtype: str


class Job(NamedTuple):
    """A call of `Backend.draw`, with an `Operand` in the place of each array."""

    drawable: Drawable
    source: Source
    result: Shape
    max_memory: int | None
    workers: int | None

    def lowered(self, context: Any, *operands: Any) -> Any:
        """The program carries the whole job, so a process that loads it from a cache needs nothing else."""
        return jax.ffi.ffi_lowering(_TARGET)(context, *operands, job=pickle.dumps(self))


@functools.cache
def is_ready() -> bool:
    """Without Numba, XLA is the faster."""
    if not has_kernels():
        return False
    try:
        ffi.register(_TARGET, _run)
    except RuntimeError as error:
        message = f"this JAX cannot call gpufields' kernels ({error}): XLA draws the same fields, more slowly"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    _backend(None)  # XLA's threads should not be the ones to import
    atexit.register(_wait_for_programs)
    return True


def _run(pickled: bytes, operands: tuple[int, ...], result: int) -> None:
    draw, size = _prepared(pickled, operands, result)
    advise_huge_pages(result, size)
    with _TURN:
        draw()


@functools.lru_cache(maxsize=64)
def _prepared(pickled: bytes, operands: tuple[int, ...], result: int) -> tuple[Callable[[], object], int]:
    """The draw, and the bytes of its result. A loop within a program comes back with the same addresses."""

    def filled(operand: Any) -> LibraryArray:
        return _array_at(operands[operand.index], operand.shape, operand.dtype)

    job: Job = _unpickled(pickled)
    drawable, source = map_arrays(filled, (job.drawable, job.source))
    out, backend = _array_at(result, job.result, drawable.dtype), _backend(job.workers)
    return functools.partial(backend.draw, drawable, source, job.max_memory, out), out.nbytes


_unpickled = functools.lru_cache(maxsize=256)(pickle.loads)
_backend = functools.cache(functools.partial(open_backend, None))


def _array_at(address: int, shape: Shape, dtype: str) -> np.ndarray:
    memory = (ctypes.c_char * (math.prod(shape) * itemsize(dtype))).from_address(address)
    return np.ndarray(shape, dtype, memoryview(memory))


def _wait_for_programs() -> None:
    """One that called Python during its shutdown would abort it. A device runs programs in order."""
    with contextlib.suppress(Exception):
        jax.block_until_ready([jax.device_put(0, device) + 1 for device in jax.local_devices(backend="cpu")])
