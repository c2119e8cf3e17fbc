"""Compiling and launching the kernels of the .cu files, which make one module for each precision.

Arguments are NumPy scalars: a Python number has no C type.
"""

import functools
import math
from importlib import resources

import cupy
import numpy as np

from ..._arrays import Precision, Shape
from ..._arrays.stencils import TAPS

u32, u64 = np.uint32, np.uint64
#: A null pointer, as a kernel's argument.
NULL = u64(0)
#: CUDA's limit on the second dimension of a launch, which counts fields.
MOST_FIELDS = 65535
#: A thread of the last kernel makes several rows, to share out the loads of the nodes.
TILE = 16
#: Words that fit among a kernel's arguments, which may take 4 KiB.
PARCEL = 1000
_THREADS = 256
_FILES = "common", "draw", "products", "conditioning", "points"


def source(dtype: Precision) -> str:
    files = resources.files(__package__)
    text = "\n".join(files.joinpath(f"{name}.cu").read_text() for name in _FILES)
    real = "float" if dtype == "float32" else "double"
    return f"typedef {real} Real;\n#define TILE {TILE}\n#define PARCEL {PARCEL}\n#define TAPS {TAPS}\n{text}"


@functools.cache
def _module(dtype: Precision) -> cupy.RawModule:
    return cupy.RawModule(code=source(dtype), options=("--std=c++17",))


@functools.cache
def _kernel(name: str, dtype: Precision) -> cupy.RawKernel:
    return _module(dtype).get_function(f"gpufields_{name}")


def three_sides(shape: Shape) -> list[np.uint32]:
    """The shape as a kernel's arguments, with sides of 1 before the first."""
    return [np.uint32(side) for side in (1,) * (3 - len(shape)) + shape]


def launch(name: str, dtype: Precision, fields: int, threads_a_field: float, arguments: list[object]) -> None:
    grid = math.ceil(threads_a_field / _THREADS), fields
    _kernel(name, dtype)(grid, (_THREADS,), tuple(arguments))
