"""Compiles and launches the kernels in this folder's .cu files, which take array sizes at run time.

The files are compiled together, once per precision. Kernel arguments must be arrays or NumPy scalars, since a
Python number has no definite C type. The kernels in `fused/` are compiled separately, for each size.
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
#: The compiler options for all of our kernels.
NVRTC_OPTIONS = ("--std=c++17",)
#: The number of rows that one thread of the `finish` kernel computes, reusing each interpolation node it
#: loads.
TILE_ROWS = 16
#: The number of 32-bit words that one launch of `unpack` uploads. A kernel's arguments are limited to 4 KiB.
WORDS_PER_UPLOAD = 1000
#: CUDA's limit on `gridDim.y`, which indexes the fields of a batch.
_MAX_FIELDS_PER_LAUNCH = 65535
_THREADS_PER_BLOCK = 256
#: The kernel sources, in order: later files use the definitions of earlier ones.
_SOURCE_FILES = "common.cu", "draw.cu", "products.cu", "conditioning.cu", "points.cu"


@functools.cache
def text_of(path: str) -> str:
    """Read a .cu file, given its path relative to this folder."""
    return resources.files(__package__).joinpath(path).read_text()


def real_typedef(dtype: Precision) -> str:
    """The C declaration of `Real`, the floating-point type of the kernels."""
    return f"typedef {'float' if dtype == 'float32' else 'double'} Real;"


def source(dtype: Precision) -> str:
    """The complete CUDA source of the kernels, for one precision."""
    sizes = (
        f"#define TILE_ROWS {TILE_ROWS}",
        f"#define WORDS_PER_UPLOAD {WORDS_PER_UPLOAD}",
        f"#define TAPS {TAPS}",
    )
    return "\n".join([real_typedef(dtype), *sizes, *map(text_of, _SOURCE_FILES)])


@functools.cache
def _module(dtype: Precision) -> cupy.RawModule:
    return cupy.RawModule(code=source(dtype), options=NVRTC_OPTIONS)


@functools.cache
def _kernel(name: str, dtype: Precision) -> cupy.RawKernel:
    return _module(dtype).get_function(f"gpufields_{name}")


def three_sides(shape: Shape) -> list[np.uint32]:
    """A shape as three kernel arguments, padded at the front with ones: `(5, 7)` gives `1, 5, 7`."""
    return [u32(side) for side in (1,) * (3 - len(shape)) + shape]


def launch(
    name: str, dtype: Precision, fields: int, threads_per_field: float, arguments: list[object]
) -> None:
    """Queue the kernel `gpufields_<name>` for a batch of `fields` fields, in several launches if needed.

    `arguments` omits the kernel's first parameter, `first_field`, which is supplied here.
    """
    blocks = math.ceil(threads_per_field / _THREADS_PER_BLOCK)
    for first in range(0, fields, _MAX_FIELDS_PER_LAUNCH):
        grid = blocks, min(_MAX_FIELDS_PER_LAUNCH, fields - first)
        _kernel(name, dtype)(grid, (_THREADS_PER_BLOCK,), (u32(first), *arguments))
