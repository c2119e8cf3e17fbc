"""Compiling and launching the kernels of kernels.cu.

Arguments are NumPy scalars: a Python number has no C type.
"""

import functools
import math
from importlib import resources
from typing import Any

import cupy

from ..._arrays import Precision

#: CUDA's limit on the second dimension of a launch, which counts fields.
MOST_FIELDS = 65535
#: A thread of the last kernel makes several rows, to share out the loads of the nodes.
TILE = 8
_THREADS = 256


def source(dtype: Precision) -> str:
    text = resources.files(__package__).joinpath("kernels.cu").read_text()
    real = "float" if dtype == "float32" else "double"
    return f"typedef {real} Real;\n#define TILE {TILE}\n{text}"


@functools.cache
def _kernel(name: str, dtype: Precision) -> Any:
    return cupy.RawKernel(source(dtype), f"gpufields_{name}", options=("--std=c++17",))


def launch(name: str, dtype: Precision, fields: int, threads_a_field: float, arguments: list[Any]) -> None:
    grid = math.ceil(threads_a_field / _THREADS), fields
    _kernel(name, dtype)(grid, (_THREADS,), tuple(arguments))
