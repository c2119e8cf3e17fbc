"""The fused steps of a draw, as calls of the kernels."""

import math
from typing import Any

import cupy
import numpy as np

from ..._arrays import Array, Precision, Shape
from ..._components.factors import Factors
from ..._components.smooth import LastProduct
from ..._components.torus import Torus, half
from ..._noise.stream import Stream
from .launch import MOST_FIELDS, TILE, launch

u32, u64 = np.uint32, np.uint64
_NULL = u64(0)
#: A thread makes several entries of noise, to share out the cost of the field's key.
_ENTRIES = 8


def _seed_and_start(stream: Stream) -> tuple[np.uint64, np.uint64]:
    seed_high, seed_low, start_high, start_low = stream.state.tolist()
    return u64(seed_high << 32 | seed_low), u64(start_high << 32 | start_low)


def normals(stream: Stream, blocks: range, dtype: Precision) -> Array:
    """Those blocks of each field's noise, with shape `(count, 2 * len(blocks))`."""
    out = cupy.empty((stream.count, 2 * len(blocks)), dtype)
    for field in range(0, stream.count, MOST_FIELDS):
        part = stream.part(field, min(MOST_FIELDS, stream.count - field))
        arguments = [out[field:], *_seed_and_start(part), u32(blocks.start), u32(len(blocks))]
        launch("normals", dtype, part.count, len(blocks) / _ENTRIES, arguments)
    return out


def spectrum(torus: Torus, stream: Stream, dtype: Precision) -> Array:
    """Noise times amplitude, as half spectra that are Hermitian to the bit."""
    entries = half(torus.torus)
    out = cupy.empty((stream.count, *entries), np.result_type(dtype, 1j))
    missing_axes = (1,) * (3 - len(torus.torus))
    sides = [u32(m) for m in missing_axes + torus.torus]
    stride = u64(torus.amplitude[0].size if torus.is_per_field else 0)
    arguments = [out, torus.amplitude, *_seed_and_start(stream), *sides, u32(torus.folded), stride]
    launch("spectrum", dtype, stream.count, math.prod(entries) / _ENTRIES, arguments)
    return out


def finish(factors: Factors, on_torus: Array, others: Array, product: LastProduct | None, out: Array) -> None:
    """`out` becomes the sum of the cropped torus, `others`, the product and the mean. Any may be `None`."""
    n0, n1, n2 = _as_three_axes(factors.shape, filler=1)
    if product is None:
        panels, width, order = 1, n0, 0
        smooth = [_NULL, _NULL]
    else:
        panels, (width, order) = product.nodes.shape[1], product.weights.shape
        smooth = [cupy.ascontiguousarray(product.nodes), product.weights]
    real = np.dtype(factors.dtype).type
    has_trend = isinstance(factors.mean, cupy.ndarray)
    mean = [factors.mean, real(0)] if has_trend else [_NULL, real(factors.mean or 0)]

    arguments = [out, u32(n0), u32(n1), u32(n2), *_with_strides(on_torus), *_with_strides(others)]
    arguments += [*smooth, u32(panels), u32(width), u32(order), *mean, u32(factors.anchored)]
    tiles = panels * math.ceil(width / TILE)
    launch("finish", factors.dtype, len(out), tiles * n1 * n2, arguments)


def _as_three_axes(values: Shape, filler: int) -> Shape:
    """One value for each of three axes. A line lies along the last; otherwise axis 0 stays first."""
    if len(values) == 1:
        return filler, filler, values[0]
    if len(values) == 2:
        return values[0], filler, values[1]
    return values


def _with_strides(fields: Array) -> list[Any]:
    """The pointer, and the values from one field, one index of axis 0 and one of axis 1 to the next."""
    if fields is None:
        return [_NULL] * 4
    if fields.strides[-1] != fields.itemsize:
        fields = cupy.ascontiguousarray(fields)
    by_field, *within = (stride // fields.itemsize for stride in fields.strides)
    by_axis_0, by_axis_1, _ = _as_three_axes(tuple(within), filler=0)
    return [fields, u64(by_field), u64(by_axis_0), u64(by_axis_1)]
