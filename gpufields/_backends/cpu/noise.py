"""The noise stream fused with the amplitudes, free of branches and library calls so that it vectorises."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ..._noise import PARITY, ROTATIONS
from .jit import compiled, inlined

u32, u64 = np.uint32, np.uint64
#: A period that no counter reaches.
UNFOLDED = 2**32 - 1


@inlined
def _rounds(x0: Any, x1: Any, rotations: Any) -> Any:
    for r in rotations:
        x0 = u32(x0 + x1)
        x1 = u32(u32(u32(x1 << u32(r)) | u32(x1 >> u32(32 - r))) ^ x0)
    return x0, x1


_ODD, _EVEN = ROTATIONS[:4], ROTATIONS[4:]


@inlined
def _threefry(k0: Any, k1: Any, x0: Any, x1: Any) -> Any:
    k2 = u32(k0 ^ k1 ^ u32(PARITY))
    x0, x1 = _rounds(u32(x0 + k0), u32(x1 + k1), _ODD)
    x0, x1 = _rounds(u32(x0 + k1), u32(x1 + u32(k2 + u32(1))), _EVEN)
    x0, x1 = _rounds(u32(x0 + k2), u32(x1 + u32(k0 + u32(2))), _ODD)
    x0, x1 = _rounds(u32(x0 + k0), u32(x1 + u32(k1 + u32(3))), _EVEN)
    x0, x1 = _rounds(u32(x0 + k1), u32(x1 + u32(k2 + u32(4))), _ODD)
    return u32(x0 + k2), u32(x1 + u32(k0 + u32(5)))


@inlined
def _horner(x: Any, coefficients: Any) -> Any:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


def _polar(x0: Any, x1: Any, scale: Any) -> Any:
    """`scale` times the two normals of a block, in the precision of `scale`."""
    raise NotImplementedError("compiled code only")


@overload(_polar, jit_options={"forceinline": True, "error_model": "numpy", "fastmath": {"contract"}})
def _polar_for(x0: Any, x1: Any, scale: Any) -> Any:
    real: Any
    whole: Any
    real, whole, logs, turns = (np.float32, np.int32, 5, 5) if scale == types.float32 else (np.float64, np.int64, 10, 9)
    mantissa = np.finfo(real).nmant
    root_half = real(math.sqrt(0.5)).view(whole)
    atanh = tuple(real(-4 / (2 * k + 1)) for k in reversed(range(logs)))
    sine = tuple(real((-1) ** k / math.factorial(2 * k + 1)) for k in reversed(range(turns)))
    cosine = tuple(real((-1) ** k / math.factorial(2 * k)) for k in reversed(range(turns)))

    def polar(x0: Any, x1: Any, scale: Any) -> Any:
        # u = 2^e (1 + f) with 1 + f in [sqrt(1/2), sqrt(2)), and log(1 + f) = 2 atanh(f / (2 + f)).
        bits = real((real(x0) + real(0.5)) * real(2.0**-32)).view(whole)
        e = whole(whole(bits - root_half) >> mantissa)
        f = whole(bits - whole(e << mantissa)).view(real) - real(1)
        near_one = (real(np.int32(x0)) + real(0.5)) * real(2.0**-32)  # u - 1, before u is rounded
        f = near_one if e == 0 else f
        s = f / (real(2) + f)
        radius = scale * np.sqrt(s * _horner(s * s, atanh) - real(np.int32(e)) * real(2 * math.log(2)))
        # Reduce the angle to within an eighth of a turn, exactly, in integers.
        quarter = u32(u32(x1 + u32(2**29)) >> u32(30))
        angle = real(np.int32(x1 - u32(quarter << u32(30)))) * real(2 * math.pi / 2**32)
        sin, cos = angle * _horner(angle * angle, sine), _horner(angle * angle, cosine)
        odd = u32(quarter & u32(1)) != 0
        radius = -radius if u32(quarter & u32(2)) != 0 else radius
        return radius * (-sin if odd else cos), radius * (cos if odd else sin)

    return polar


@compiled
def fill(out: Any, scale: Any, state: Any, field: int, first: int, shift: int, stride: int, period: int) -> None:
    """Each row of `out` gets `scale` times complex normals, for consecutive fields from `field` on.

    Entry `i` is block `first + (i >> shift) * stride + i % 2^shift`. A block `k` past half the `period` is
    the conjugate of block `period - k`.
    """
    low, bits, step, size = u32(first), u32(shift & 31), u32(stride), u32(period)
    mask, middle = u32((1 << shift) - 1), u32(period if period == UNFOLDED else period // 2)
    for f in range(out.shape[0]):
        index = (u64(state[2]) << u64(32)) + u64(state[3]) + u64(field + f)
        k0, k1 = _threefry(state[0], state[1], u32(index >> u64(32)), u32(index))
        row = out[f]
        for i in range(scale.size):
            k = u32(low + u32(u32(u32(i) >> bits) * step) + u32(u32(i) & mask))
            x0, x1 = _threefry(k0, k1, u32(0), u32(size - k) if k > middle else k)
            real, imag = _polar(x0, x1, scale[i])
            row[2 * i] = real
            row[2 * i + 1] = -imag if k > middle else imag


@compiled
def gather(out: Any, amplitude: Any, rows: Any, columns: Any) -> None:
    """`out = amplitude[rows][:, columns]`."""
    for i in range(rows.size):
        source, target = amplitude[rows[i]], out[i]
        for j in range(columns.size):
            target[j] = source[columns[j]]


@compiled
def gather_line(out: Any, amplitude: Any, first: int, stride: int, period: int) -> None:
    """`out[i, j]` is the amplitude at frequency `first + i * stride + j` of a one-dimensional torus."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            k = first + i * stride + j
            out[i, j] = amplitude[u64(abs(min(k, period - k)))]
