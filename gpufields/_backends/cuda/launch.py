"""Compiling and launching the kernels of the .cu files whose sizes are given at run time.

Those kernels make one module per precision. Their arguments are arrays or NumPy scalars, since a Python
number has no C type.
"""

import functools
import math
from importlib import resources

import cupy
import numpy as np

from ..._support.arrays import Precision, Shape
from ..._support.arrays.stencils import TAPS

u32, u64 = np.uint32, np.uint64
#: A null pointer, or an unused 64-bit number, as a kernel's argument.
NULL = u64(0)
#: The options of every compilation.
NVRTC_OPTIONS = ("--std=c++17",)
#: The rows that one thread of the `finish` kernel makes, to share out the loads of the interpolation nodes.
TILE = 16
#: The words that fit among a kernel's arguments, which may take 4 KiB.
PARCEL = 1000
#: CUDA's limit on the second dimension of a launch, which counts fields.
_MAX_FIELDS_PER_LAUNCH = 65535
_THREADS_PER_BLOCK = 256
_FILES = "common.cu", "draw.cu", "products.cu", "conditioning.cu", "points.cu"


@functools.cache
def text_of(path: str) -> str:
    """The text of a .cu file, by its path from this folder."""
    return resources.files(__package__).joinpath(path).read_text()


def real_typedef(dtype: Precision) -> str:
    return f"typedef {'float' if dtype == 'float32' else 'double'} Real;"


def source(dtype: Precision) -> str:
    sizes = f"#define TILE {TILE}", f"#define PARCEL {PARCEL}", f"#define TAPS {TAPS}"
    return "\n".join([real_typedef(dtype), *sizes, *map(text_of, _FILES)])


@functools.cache
def _module(dtype: Precision) -> cupy.RawModule:
    return cupy.RawModule(code=source(dtype), options=NVRTC_OPTIONS)


@functools.cache
def _kernel(name: str, dtype: Precision) -> cupy.RawKernel:
    return _module(dtype).get_function(f"gpufields_{name}")


def three_sides(shape: Shape) -> list[np.uint32]:
    """The shape as a kernel's arguments, with sides of 1 before the first."""
    return [u32(side) for side in (1,) * (3 - len(shape)) + shape]


def launch(
    name: str, dtype: Precision, fields: int, threads_per_field: float, arguments: list[object]
) -> None:
    """Run a kernel on any number of fields. Its first parameter, `first_field`, is supplied here."""
    blocks = math.ceil(threads_per_field / _THREADS_PER_BLOCK)
    for first in range(0, fields, _MAX_FIELDS_PER_LAUNCH):
        grid = blocks, min(_MAX_FIELDS_PER_LAUNCH, fields - first)
        _kernel(name, dtype)(grid, (_THREADS_PER_BLOCK,), (u32(first), *arguments))
