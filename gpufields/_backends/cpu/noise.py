"""The noise stream fused with the amplitudes: no branch, no library call, and 16 blocks at a time."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._arrays import Precision
from ..._noise.stream import Stream
from ..._noise.threefry import threefry, turn_series
from .jit import BLOCK, compiled, in_threads
from .vectors import I32, Vector

# Two AVX2 registers a value hide some of the latency of Threefry; more would spill.
_LANES = 16
#: A period that no counter reaches.
_NO_PERIOD = 2**32 - 1
#: As `fill`'s shift, this puts all entries in one row.
_ONE_ROW = 31


def _box_muller(x0: Vector, x1: Vector, scale: Vector) -> tuple[Vector, Vector]:
    """`threefry.box_muller` times `scale`, with a logarithm that is made of vector instructions."""
    real = scale.element
    single = isinstance(real, ir.FloatType)
    whole = I32 if single else ir.IntType(64)
    mantissa = 23 if single else 52
    log_terms = 5 if single else 10  # of the series of atanh, to reach round-off
    one, root_half = np.array([1, 0.5**0.5], "f" if single else "d").view("u4" if single else "u8").tolist()

    # u = 2^-e (1 + f) with 1 + f in [sqrt(1/2), sqrt(2)), and log(1 + f) = 2 atanh(f / (2 + f)).
    bits = ((x0.convert("uitofp", real) + 0.5) * 2.0**-32).convert("bitcast", whole) + (one - root_half)
    f = ((bits & (2**mantissa - 1)) + root_half).convert("bitcast", real) - 1.0
    e = (bits.like(one >> mantissa) - (bits >> mantissa)).convert("trunc", I32)
    if single:  # u - 1, before u is rounded
        f = e.where("==", 0, (x0.convert("sitofp", real) + 0.5) * 2.0**-32, f)
    s = f / (f + 2.0)
    series = (s * s).polynomial([-4 / (2 * k + 1) for k in range(log_terms)])
    energy = s.call("fmuladd", series, e.convert("sitofp", real) * (2 * math.log(2)))  # -2 log u
    radius = scale * energy.call("sqrt")

    # Reduce the angle to within an eighth of a turn, exactly, in integers.
    quarter = (x1 + 2**29) >> 30
    angle = (x1 - (quarter << 30)).convert("sitofp", real) * (2 * math.pi / 2**32)
    cos, sin = map((angle * angle).polynomial, turn_series("float32" if single else "float64"))
    sin *= angle
    radius = (quarter & 2).where("==", 0, radius, -radius)
    odd = quarter & 1
    return radius * odd.where("==", 0, cos, -sin), radius * odd.where("==", 0, sin, cos)


@intrinsic
def _field_key(typing: Any, k0: Any, k1: Any, high: Any, low: Any) -> Any:
    """Threefry of one counter."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        key = threefry(*(Vector.spread(builder, word, 1) for word in args))
        return context.make_tuple(
            builder, signature.return_type, [builder.extract_element(k.value, I32(0)) for k in key]
        )

    return types.UniTuple(types.uint32, 2)(*[types.uint32] * 4), generate


@intrinsic
def _lanes(
    typing: Any,
    out: Any,
    scale: Any,
    at: Any,
    k0: Any,
    k1: Any,
    index: Any,
    first: Any,
    shift: Any,
    stride: Any,
    period: Any,
) -> Any:
    """Entries `index` onward of `fill`, from `scale[at:]` to `out[2 * at:]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, source = (context.make_array(t)(context, builder, a).data for t, a in zip((out, scale), args))
        at, *words = args[2:]
        k0, k1, index, first, shift, stride, period = (Vector.spread(builder, x, _LANES) for x in words)
        index += Vector(builder, index.value.type(list(range(_LANES))))
        row = index >> shift
        k = first + row * stride + (index - (row << shift))
        middle = period.where("==", _NO_PERIOD, period, period >> 1)
        x0, x1 = threefry(k0, k1, k.like(0), k.where(">", middle, period - k, k))
        amplitude = Vector.load(
            builder, builder.gep(source, [at]), context.get_value_type(scale.dtype), _LANES
        )
        real, imag = _box_muller(x0, x1, amplitude)
        interleaved = [i // 2 + i % 2 * _LANES for i in range(2 * _LANES)]
        pairs = real.shuffle(k.where(">", middle, -imag, imag), interleaved)
        pairs.store(builder.gep(target, [builder.add(at, at)]))

    return types.void(out, scale, types.intp, *[types.uint32] * 7), generate


@compiled
def fill(
    out: Any, scale: Any, state: Any, field: int, first: int, shift: int, stride: int, period: int
) -> None:
    """Each row of `out` gets `scale` times complex normals, for consecutive fields from `field` on.

    Entry `i` is block `first + (i >> shift) * stride + i % 2^shift`. A block `k` past half the `period` is
    the conjugate of block `period - k`.
    """
    whole = scale.size - scale.size % _LANES
    last_scale, last = np.zeros(_LANES, scale.dtype), np.empty(2 * _LANES, scale.dtype)
    for i in range(whole, scale.size):
        last_scale[i - whole] = scale[i]
    for f in range(out.shape[0]):
        index = (np.uint64(state[2]) << np.uint64(32)) + np.uint64(state[3]) + np.uint64(field + f)
        k0, k1 = _field_key(state[0], state[1], index >> np.uint64(32), index)
        row = out[f]
        for i in range(0, whole, _LANES):
            _lanes(row, scale, i, k0, k1, i, first, shift, stride, period)
        if whole < scale.size:
            _lanes(last, last_scale, 0, k0, k1, whole, first, shift, stride, period)
            for i in range(2 * whole, row.size):
                row[i] = last[i - 2 * whole]


def fill_rows(out: np.ndarray, scale: np.ndarray, stream: Stream, field: int, first: int) -> None:
    """Each real row of `out` gets `scale` times a field's blocks from `first` on; row 0 is `field`."""
    fill(out, scale, stream.state, field, first, _ONE_ROW, 0, _NO_PERIOD)


def fill_columns(
    block: np.ndarray,
    scale: np.ndarray,
    stream: Stream,
    field: int,
    column: int,
    stride: int,
    period: int = _NO_PERIOD,
) -> None:
    """A complex block, whose width is a power of two, of a field's noise as a matrix `stride` wide."""
    shift = block.shape[1].bit_length() - 1
    fill(
        block.reshape(1, -1).view(scale.dtype),
        scale.ravel(),
        stream.state,
        field,
        column,
        shift,
        stride,
        period,
    )


def normals(stream: Stream, blocks: range, dtype: Precision, workers: int) -> np.ndarray:
    """Those blocks of each field's noise, with shape `(count, 2 * len(blocks))`."""
    size = len(blocks)
    out = np.empty((stream.count, 2 * size), dtype)
    ones = np.ones(min(size, BLOCK), dtype)
    fields_a_task = max(1, BLOCK // max(size, 1))
    tasks_a_field = math.ceil(size / BLOCK)

    def task(index: int) -> None:
        field, at = index // tasks_a_field * fields_a_task, index % tasks_a_field * BLOCK
        part = out[field : field + fields_a_task, 2 * at : 2 * (at + BLOCK)]
        fill_rows(part, ones[: size - at], stream, field, blocks.start + at)

    in_threads(task, math.ceil(stream.count / fields_a_task) * tasks_a_field, workers)
    return out
