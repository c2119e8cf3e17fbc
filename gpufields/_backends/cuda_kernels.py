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
_NULL = u64(0)
#: CUDA's limit on the second dimension of a launch, which counts fields.
MOST_FIELDS = 65535
#: The kernels index within one field in 32 bits.
MOST_POINTS = 2**32 - 1
_THREADS, _ENTRIES = 256, 8  # a thread makes several entries, to share out the cost of the field's key
_TILE = 8


def source(dtype: str) -> str:
    text = resources.files(__package__).joinpath("kernels.cu").read_text()
    return f"typedef {'float' if dtype == 'float32' else 'double'} Real;\n#define TILE {_TILE}\n{text}"


@functools.cache
def _kernel(name: str, dtype: str) -> Any:
    return cupy.RawKernel(source(dtype), f"gpufields_{name}", options=("--std=c++17",))


def _launch(name: str, dtype: str, fields: int, threads: float, *arguments: Any) -> None:
    _kernel(name, dtype)((math.ceil(threads / _THREADS), fields), (_THREADS,), arguments)


def _seed_and_start(stream: Stream) -> tuple[Any, Any]:
    a, b, c, d = stream.state.tolist()
    return u64(a << 32 | b), u64(c << 32 | d)


def normals(stream: Stream, first: int, blocks: int, dtype: str) -> Array:
    out = cupy.empty((stream.count, 2 * blocks), dtype)
    for field in range(0, stream.count, MOST_FIELDS):
        part = stream.part(field, min(MOST_FIELDS, stream.count - field))
        _launch(
            "normals",
            dtype,
            part.count,
            blocks / _ENTRIES,
            out[field:],
            *_seed_and_start(part),
            u32(first),
            u32(blocks),
        )
    return out


def spectrum(torus: Torus, stream: Stream, dtype: str) -> Array:
    out = cupy.empty((stream.count, *half(torus.torus)), np.result_type(dtype, 1j))
    layout = map(u32, (1, 1, *torus.torus, torus.folded)[-4:])
    _launch(
        "spectrum",
        dtype,
        stream.count,
        torus.noise_size / 2 / _ENTRIES,
        out,
        torus.amplitude,
        *_seed_and_start(stream),
        *layout,
    )
    return out


def _three(values: Shape, filler: int) -> Shape:
    """One value for each of three axes. A line lies along the last; otherwise axis 0 stays first."""
    return (filler, filler, *values) if len(values) == 1 else (values[0], *(filler, *values[1:])[-2:])


def finish(
    factors: Factors, torus: Array, others: Array, pending: tuple[Array, Array] | None, out: Array
) -> None:
    """`out` becomes the sum. `pending` is a result of `Smooth.short_of_axis_0`."""

    def strided(x: Array) -> list[Any]:
        if x is None:
            return [_NULL] * 4
        x = x if x.strides[-1] == x.itemsize else cupy.ascontiguousarray(x)
        return [x, *(u64(s // x.itemsize) for s in (x.strides[0], *_three(x.strides[1:], 0)[:2]))]

    real, (n0, n1, n2) = np.dtype(factors.dtype).type, _three(factors.shape, 1)
    panels, width, order = (pending[1].shape[1], *pending[0].shape) if pending else (1, n0, 0)
    smooth = (cupy.ascontiguousarray(pending[1]), pending[0]) if pending else (_NULL, _NULL)
    has_trend = isinstance(factors.mean, cupy.ndarray)
    mean = (factors.mean, real(0)) if has_trend else (_NULL, real(factors.mean or 0))
    arguments = [out, u32(n0), u32(n1), u32(n2), *strided(torus), *strided(others), *smooth]
    arguments += [u32(panels), u32(width), u32(order), *mean, u32(factors.anchored)]
    _launch("finish", factors.dtype, len(out), panels * math.ceil(width / _TILE) * n1 * n2, *arguments)
