"""Launching the kernels of kernels.cu. Arguments are NumPy scalars: a Python number has no C type."""

import functools
import math
from importlib import resources
from typing import Any

import cupy
import numpy as np

from .._arrays import Array, Shape
from .._components.factors import Factors
from .._components.torus import Torus, half
from .._noise import Stream

u32, u64 = np.uint32, np.uint64
#: CUDA's limit on the second dimension of a launch, which counts fields.
MOST_FIELDS = 65535
_THREADS, _ENTRIES = 256, 8  # a thread makes several entries, to share out the cost of the field's key


def source(dtype: str) -> str:
    text = resources.files(__package__).joinpath("kernels.cu").read_text()
    return f"typedef {'float' if dtype == 'float32' else 'double'} real;\n{text}"


@functools.cache
def _kernel(name: str, dtype: str) -> Any:
    return cupy.RawKernel(source(dtype), f"gpufields_{name}", options=("--std=c++17",))


def _launch(name: str, dtype: str, fields: int, entries: int, *arguments: Any) -> None:
    _kernel(name, dtype)((math.ceil(entries / (_THREADS * _ENTRIES)), fields), (_THREADS,), arguments)


def _seed_and_start(stream: Stream) -> tuple[Any, Any]:
    a, b, c, d = stream.state.tolist()
    return u64(a << 32 | b), u64(c << 32 | d)


def _three(shape: Shape) -> list[Any]:
    return [u32(n) for n in (1, 1, *shape)[-3:]]


def normals(stream: Stream, first: int, blocks: int, dtype: str) -> Array:
    out = cupy.empty((stream.count, 2 * blocks), dtype)
    for field in range(0, stream.count, MOST_FIELDS):
        part = stream.part(field, min(MOST_FIELDS, stream.count - field))
        _launch("normals", dtype, part.count, blocks, out[field:], *_seed_and_start(part), u32(first), u32(blocks))
    return out


def spectrum(torus: Torus, stream: Stream, dtype: str) -> Array:
    out = cupy.empty((stream.count, *half(torus.torus)), np.result_type(dtype, 1j))
    layout = *_three(torus.torus), u32(torus.folded)
    _launch("spectrum", dtype, stream.count, torus.noise_size // 2, out, torus.amplitude, *_seed_and_start(stream), *layout)
    return out


def finish(factors: Factors, torus: Array, smooth: Array, out: Array) -> None:
    def strided(x: Array) -> list[Any]:
        if x is None:
            return [u64(0)] * 4
        x = x if x.strides[-1] == x.itemsize else cupy.ascontiguousarray(x)
        return [x, *(u64(s // x.itemsize) for s in (x.strides[0], *(0, 0, *x.strides[1:-1])[-2:]))]

    real = np.dtype(factors.dtype).type
    has_trend = isinstance(factors.mean, cupy.ndarray)
    mean = (factors.mean, real(0)) if has_trend else (u64(0), real(factors.mean or 0))
    arguments = out, *_three(factors.shape), *strided(torus), *strided(smooth), *mean, u32(factors.anchored)
    _launch("finish", factors.dtype, len(out), factors.points, *arguments)
