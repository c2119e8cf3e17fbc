"""A draw inside a compiled program on a CPU, by the NumPy back end's kernels."""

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
    workers: int | None
    platform: ClassVar[str] = "cpu"
    min_normals: ClassVar[int] = 2**17

    def lowered(self, context: Any, operands: Any, tree: Any, max_memory: int | None) -> Any:
        return jobs.lowered(context, operands, tree, (max_memory, self.workers))


def open_kernels(workers: int | None) -> CpuKernels:
    jobs.register(_run, "cpu")
    _backend(None)  # import now: a program that waits for a draw may itself be within an import
    return CpuKernels(workers)


def _run(call: ffi.Call) -> None:
    """Draws run one at a time, and each uses all cores. None may wait for XLA, which could deadlock."""
    draw, size = _prepared(call)
    advise_huge_pages(call.results[0], size)
    draw()


@functools.lru_cache(maxsize=64)
def _prepared(call: ffi.Call) -> tuple[Callable[[], object], int]:
    """The draw, and the bytes of its result. A loop within a program comes back with the same addresses."""
    job = jobs.job_of(call.job)
    max_memory, workers = job.options
    drawable, source = job.filled(lambda x: _array_at(call.operands[x.index], x.shape, x.dtype))
    out = _array_at(call.results[0], (source.count, *drawable.shape), drawable.dtype)
    return functools.partial(_backend(workers).draw, drawable, source, max_memory, out), out.nbytes


_backend = functools.cache(functools.partial(open_backend, None))


def _array_at(address: int, shape: Shape, dtype: str) -> np.ndarray:
    memory = (ctypes.c_char * (math.prod(shape) * itemsize(dtype))).from_address(address)
    return np.ndarray(shape, dtype, memoryview(memory))
