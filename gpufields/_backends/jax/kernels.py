"""Packs a draw into an XLA custom call, and executes it on XLA's buffers with the NumPy back end.

The arrays of the draw become the call's operands, and everything else is pickled into an attribute, the
"job". So a process that loads the program from a cache needs nothing else. `on_cuda.py` is for GPUs.
"""

import ctypes
import functools
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from ..._errors import BackendUnavailableError
from ..._operators.noise.stream import Source
from ..._support.arrays import Shape, itemsize
from ..._support.arrays.tree import map_arrays
from ..._support.machine.memory import advise_huge_pages
from ..base import Drawable
from ..cpu import switch
from ..cpu.backend import open_backend
from . import ffi


@dataclass(frozen=True)
class Operand:
    """A placeholder for the array that is operand number `index` of the custom call."""

    index: int
    shape: Shape
    dtype: str


@dataclass(frozen=True)
class Kernels:
    """The kernels of a CPU. A subclass has those of a GPU. Equal instances lower to the same programs."""

    #: The smallest draw, in normals, that uses the kernels. XLA's own operations finish a smaller draw in
    #: less time than the handler spends in Python.
    min_normals: int = 2**17
    #: The limit on the number of threads.
    workers: int | None = None
    #: JAX's name for the platform.
    platform: ClassVar[str] = "cpu"

    def lowered(self, context: Any, operands: Any, tree: Any, max_memory: int | None) -> Any:
        """Emit the custom call for a draw. `operands` are the leaves of `tree`, a (drawable, source) pair."""
        return custom_call(context, operands, tree, max_memory, self.workers)


def custom_call(context: Any, operands: Any, tree: Any, *options: object) -> Any:
    """Emit the custom call, whose job is `(drawable, source, *options)` with an `Operand` for each array.

    It has one result for each of `context.avals_out`. The first holds the fields.
    """
    placeholders = (Operand(index, x.shape, x.dtype.name) for index, x in enumerate(context.avals_in))
    job = pickle.dumps((*tree.unflatten(placeholders), *options))
    return jax.ffi.ffi_lowering(ffi.TARGET)(context, *operands, job=job)


#: Unpickles the job of a custom call. It is cached because every execution passes the same bytes.
job_of = functools.lru_cache(maxsize=256)(pickle.loads)
#: Returns the NumPy back end for a given number of workers.
_backend = functools.cache(functools.partial(open_backend, None))


def open_cpu_kernels(workers: int | None) -> Kernels:
    """Register the handler. Raises `BackendUnavailableError` if the kernels cannot run here."""
    if obstacle := switch.kernel_obstacle() or ffi.register(_run, "cpu"):
        raise BackendUnavailableError(obstacle)
    # Finish all imports now: in the handler they could deadlock with a caller that is inside an import.
    _backend(None)
    return Kernels(workers=workers)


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
    drawable, source, max_memory, workers = job_of(call.job)
    drawable, source, out = on_buffers(call, drawable, source, _array_at)
    return functools.partial(_backend(workers).draw, drawable, source, max_memory, out), out.nbytes


def on_buffers(
    call: ffi.Call, drawable: Drawable, source: Source, array_at: Callable[[int, Shape, str], Any]
) -> tuple[Drawable, Source, Any]:
    """Return the drawable, the source and the output, with `array_at(address, shape, dtype)` as arrays."""

    def array_for(operand: Any) -> Any:
        return array_at(call.operands[operand.index], operand.shape, operand.dtype)

    out = array_at(call.results[0], (source.count, *drawable.shape), drawable.dtype)
    return *map_arrays(array_for, (drawable, source)), out


def _array_at(address: int, shape: Shape, dtype: str) -> np.ndarray:
    """View the memory at `address` as a NumPy array, without copying or owning it."""
    memory = (ctypes.c_char * (math.prod(shape) * itemsize(dtype))).from_address(address)
    return np.ndarray(shape, dtype, memoryview(memory))
