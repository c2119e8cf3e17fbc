"""A draw inside a compiled program, by the NumPy back end's kernels on XLA's own buffers."""

import atexit
import contextlib
import ctypes
import functools
import math
import pickle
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


@dataclass(frozen=True)
class Operand:
    """A placeholder for one of the call's buffers."""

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
        ffi.register(_TARGET, _run, "cpu")
    except RuntimeError as error:
        message = f"this JAX cannot call gpufields' kernels ({error}): XLA draws the same fields, more slowly"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    _backend(None)  # import now: a program that waits for a draw may itself be within an import
    atexit.register(_wait_for_programs)
    return True


def _run(call: ffi.Call) -> None:
    """Draws run one at a time, and each uses all cores. None may wait for XLA, which could deadlock."""
    draw, size = _prepared(call)
    advise_huge_pages(call.results[0], size)
    draw()


@functools.lru_cache(maxsize=64)
def _prepared(call: ffi.Call) -> tuple[Callable[[], object], int]:
    """The draw, and the bytes of its result. A loop within a program comes back with the same addresses."""

    def filled(operand: Any) -> LibraryArray:
        return _array_at(call.operands[operand.index], operand.shape, operand.dtype)

    job: Job = _unpickled(call.job)
    drawable, source = map_arrays(filled, (job.drawable, job.source))
    out, backend = _array_at(call.results[0], job.result, drawable.dtype), _backend(job.workers)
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
