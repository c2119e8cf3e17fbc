"""Copies between blocks and large arrays, in the orders that NumPy does slowly."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import compiled
from .vectors import I32

u64 = np.uint64
#: Rows to prefetch ahead, about a memory access's worth: the hardware does not prefetch across pages.
_AHEAD = 24
#: Bytes in a cache line, and in the start of a run after which the hardware takes over.
_LINE, _RUN_START = 64, 2048


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    """Start loading an address into every cache. A bad address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, all_levels, as_data = I32(0), I32(3), I32(1)
        builder.call(
            function, [builder.inttoptr(args[0], cgutils.voidptr_t), for_reading, all_levels, as_data]
        )

    return types.void(types.intp), generate


@compiled
def gather(out: Any, amplitude: Any, columns: Any) -> None:
    """`out = amplitude[:, columns]`, mirrored down the rows if `out` has more of them."""
    rows, stored, width = len(out), len(amplitude), u64(columns.size)
    base = np.intp(amplitude.ctypes.data)
    for i in range(stored):
        ahead = base + (i + _AHEAD) * amplitude.strides[0]
        _prefetch(ahead + np.intp(columns[0]) * amplitude.itemsize)
        _prefetch(ahead + np.intp(columns[-1]) * amplitude.itemsize)
        twin = u64(rows - i if i and rows - i >= stored else i)
        for j in range(width):
            out[twin, j] = out[u64(i), j] = amplitude[u64(i), columns[j]]


@compiled
def gather_line(out: Any, amplitude: Any, first: int, stride: int, period: int) -> None:
    """`out[i, j]` is the amplitude at frequency `first + i * stride + j` of a one-dimensional torus."""
    base = np.intp(amplitude.ctypes.data)
    for i in range(out.shape[0]):
        ahead = first + (i + _AHEAD) * stride
        _prefetch(base + abs(min(ahead, period - ahead)) * amplitude.itemsize)
        for j in range(out.shape[1]):
            k = first + i * stride + j
            out[i, j] = amplitude[u64(abs(min(k, period - k)))]


@compiled
def join_blocks(out: Any, blocks: Any, first: int) -> None:
    """`out[i] = blocks[:, first + i].ravel()`, as far as `out` is wide. Items are 8 bytes."""
    count, _, width = blocks.shape
    rows, columns = out.shape
    base = np.intp(blocks.ctypes.data)
    for b in range(count):
        ahead = base + (b + 2) * blocks.strides[0] + first * blocks.strides[1]
        for byte in range(0, min(rows * width * 8, _RUN_START), _LINE):
            _prefetch(ahead + byte)
        at = u64(b * width)
        for i in range(rows):
            for j in range(u64(min(width, columns - b * width))):
                out[u64(i), at + j] = blocks[u64(b), u64(first + i), j]
