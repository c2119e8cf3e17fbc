"""The handler that runs a draw inside a compiled JAX program on a CPU, with the NumPy back end's kernels."""

import ctypes
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._support.arrays import Shape, itemsize
from ..._support.machine.memory import advise_huge_pages
from ..cpu.backend import open_backend
from . import ffi, jobs


@dataclass(frozen=True)
class CpuKernels:
    """Implements `jobs.Kernels` for the CPU. `workers` limits the number of threads."""

    workers: int | None
    platform: ClassVar[str] = "cpu"
    min_normals: ClassVar[int] = 2**17

    def lowered(self, context: Any, operands: Any, tree: Any, max_memory: int | None) -> Any:
        return jobs.lowered(context, operands, tree, (max_memory, self.workers))


def open_kernels(workers: int | None) -> CpuKernels:
    """Register the handler. Raises `BackendUnavailableError` if the kernels cannot run here."""
    jobs.register(_run, "cpu")
    # Finish all imports now: in the handler they could deadlock with a caller that is inside an import.
    _backend(None)
    return CpuKernels(workers)


def _run(call: ffi.Call) -> None:
    """Execute one custom call. Calls run one at a time, and each may use all cores.

    This must never wait for XLA, which could deadlock.
    """
    draw, size = _prepared(call)
    advise_huge_pages(call.results[0], size)
    draw()


@functools.lru_cache(maxsize=64)
def _prepared(call: ffi.Call) -> tuple[Callable[[], object], int]:
    """Return a function that performs the call's draw, and the size of its result in bytes.

    The cache helps in a compiled loop, whose iterations use the same buffer addresses.
    """
    job = jobs.job_of(call.job)
    max_memory, workers = job.options
    drawable, source = job.filled(lambda x: _array_at(call.operands[x.index], x.shape, x.dtype))
    out = _array_at(call.results[0], (source.count, *drawable.shape), drawable.dtype)
    return functools.partial(_backend(workers).draw, drawable, source, max_memory, out), out.nbytes


#: Returns the NumPy back end for a given number of workers.
_backend = functools.cache(functools.partial(open_backend, None))


def _array_at(address: int, shape: Shape, dtype: str) -> np.ndarray:
    """View the memory at `address` as a NumPy array, without copying or owning it."""
    memory = (ctypes.c_char * (math.prod(shape) * itemsize(dtype))).from_address(address)
    return np.ndarray(shape, dtype, memoryview(memory))
