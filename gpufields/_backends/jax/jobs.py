"""A draw as a custom call, which another back end's kernels carry out on XLA's own buffers."""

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
    """A placeholder for one of the call's buffers."""

    index: int
    shape: Shape
    dtype: str


class Job(NamedTuple):
    """A draw with an `Operand` in the place of each array.

    The program carries the whole job, so a process that loads the program from a cache needs nothing else.
    """

    drawable: Drawable
    source: Source
    #: What the platform's handler needs besides.
    options: tuple[Any, ...]

    def filled(self, array_for: Callable[[Any], LibraryArray]) -> tuple[Drawable, Source]:
        """The drawable and the source, with `array_for(operand)` in the place of each operand."""
        return map_arrays(array_for, (self.drawable, self.source))


class Kernels(Protocol):
    """The kernels of one platform. Equal ones lower to the same programs."""

    #: JAX's name for the platform.
    platform: ClassVar[str]
    #: The fewest normals in a call that the kernels take by default. XLA's own operations finish a smaller
    #: draw while the handler is still in Python.
    min_normals: ClassVar[int]

    def __hash__(self) -> int: ...

    def lowered(self, context: Any, operands: Any, tree: Any, max_memory: int | None) -> Any:
        """The custom call for the primitive's operands, which are the leaves of `tree`."""


def lowered(context: Any, operands: Any, tree: Any, options: tuple[Any, ...]) -> Any:
    """The custom call, with a result for each of `context.avals_out`. The fields are the first."""
    buffers = (Operand(index, x.shape, x.dtype.name) for index, x in enumerate(context.avals_in))
    job = Job._make((*tree.unflatten(buffers), options))
    return jax.ffi.ffi_lowering(TARGET)(context, *operands, job=pickle.dumps(job))


job_of: Callable[[bytes], Job] = functools.lru_cache(maxsize=256)(pickle.loads)


def register(function: ffi.Function, platform: str) -> None:
    """Make `function` the platform's handler, or raise `BackendUnavailableError`."""
    if obstacle := _try_to_register(function, platform):
        raise BackendUnavailableError(obstacle)


@functools.cache
def _try_to_register(function: ffi.Function, platform: str) -> str | None:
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
    """A program that called Python during its shutdown would abort it. A device runs programs in order."""
    with contextlib.suppress(Exception):
        jax.block_until_ready(
            [jax.device_put(0, device) + 1 for device in jax.local_devices(backend=platform)]
        )
