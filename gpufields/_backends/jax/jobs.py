"""Packs a draw into an XLA custom call, which gpufields' CPU or CUDA kernels execute on XLA's buffers.

The arrays of the draw become the call's operands, and everything else is pickled into an attribute, the
`Job`. The handlers that unpack and run it are in `on_cpu.py` and `on_cuda.py`.
"""

import atexit
import contextlib
import functools
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from ..._errors import BackendUnavailableError
from ..._operators.noise.stream import Source
from ..._support.arrays import LibraryArray, Shape
from ..._support.arrays.tree import map_arrays
from ..base import Drawable
from ..cpu import switch
from . import ffi

#: The name of the custom call, on every platform.
TARGET = "gpufields_draw"


@dataclass(frozen=True)
class Operand:
    """A placeholder for the array that is operand number `index` of the custom call."""

    index: int
    shape: Shape
    dtype: str


class Job(NamedTuple):
    """A description of a draw, with an `Operand` in place of each array.

    The program contains the whole job, so a process that loads the program from a cache needs nothing else.
    """

    drawable: Drawable
    source: Source
    #: Further settings for the platform's handler, such as the number of threads.
    options: tuple[Any, ...]

    def filled(self, array_for: Callable[[Any], LibraryArray]) -> tuple[Drawable, Source]:
        """Return the drawable and the noise source, with each `Operand` replaced by `array_for(operand)`."""
        return map_arrays(array_for, (self.drawable, self.source))


class Kernels(Protocol):
    """The interface to one platform's kernels. Instances that compare equal lower to the same programs."""

    #: JAX's name for the platform.
    platform: ClassVar[str]
    #: The smallest draw, in normals, that uses the kernels by default. XLA's own operations finish a smaller
    #: draw in less time than the handler spends in Python.
    min_normals: ClassVar[int]

    def __hash__(self) -> int: ...

    def lowered(self, context: Any, operands: Any, tree: Any, max_memory: int | None) -> Any:
        """Emit the custom call for a draw. `operands` are the leaves of `tree`, a (drawable, source) pair."""


def lowered(context: Any, operands: Any, tree: Any, options: tuple[Any, ...]) -> Any:
    """Emit the custom call, with one result for each of `context.avals_out`. The first holds the fields."""
    buffers = (Operand(index, x.shape, x.dtype.name) for index, x in enumerate(context.avals_in))
    job = Job._make((*tree.unflatten(buffers), options))
    return jax.ffi.ffi_lowering(TARGET)(context, *operands, job=pickle.dumps(job))


#: Unpickles the job of a custom call. It is cached because every execution passes the same bytes.
job_of: Callable[[bytes], Job] = functools.lru_cache(maxsize=256)(pickle.loads)


def register(function: ffi.Function, platform: str) -> None:
    """Make `function` the platform's handler, or raise `BackendUnavailableError`."""
    if obstacle := _try_to_register(function, platform):
        raise BackendUnavailableError(obstacle)


@functools.cache
def _try_to_register(function: ffi.Function, platform: str) -> str | None:
    """Register the handler, once per process. Returns `None` on success, and otherwise the reason."""
    # On any platform, XLA enters the handler through machine code that llvmlite compiles.
    if obstacle := switch.kernel_obstacle() if platform == "cpu" else switch.compiler_obstacle():
        return obstacle
    try:
        ffi.register(TARGET, function, platform)
    except RuntimeError as error:
        obstacle = f"this JAX cannot call gpufields' kernels ({error})"
        warnings.warn(f"{obstacle}: XLA draws the same fields, more slowly", RuntimeWarning, stacklevel=2)
        return obstacle
    atexit.register(_wait_for_programs, platform.lower())
    return None


def _wait_for_programs(platform: str) -> None:
    """Wait at exit for running programs, since one that called Python during its shutdown would abort it.

    A device runs programs in order, so it is enough to wait for a new, trivial one.
    """
    with contextlib.suppress(Exception):
        jax.block_until_ready(
            [jax.device_put(0, device) + 1 for device in jax.local_devices(backend=platform)]
        )
