"""A matrix product that accumulates into a block while it is in cache.

BLAS will not do here: its threads ignore `workers` and spin against ours, and its rounding changes with
the batch size.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import compiled

# A tile of 4 rows by 3 vectors of 32 bytes fills the 16 registers of AVX2.
_ROWS, _VECTORS, _BYTES = 4, 3, 32
_DEPTH, _TILES = 256, 10


@intrinsic
def _tile(typing: Any, a: Any, b: Any, depth: Any, c: Any, stride: Any, add: Any) -> Any:
    """`c (+)= a.T @ b` for packed `a` and `b`. `c` is an address, and `stride` is in bytes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        scalar, bits = context.get_value_type(a.dtype), a.dtype.bitwidth
        lanes = 8 * _BYTES // bits
        vector = ir.VectorType(scalar, lanes)
        kind = ir.FunctionType(vector, [vector] * 3)
        fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{lanes}f{bits}")
        left, right = (context.make_array(a)(context, builder, arg).data for arg in args[:2])
        index, zero = (lambda n: context.get_constant(types.intp, n)), ir.Constant(vector, None)
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(_VECTORS)] for _ in range(_ROWS)]
        with cgutils.for_range(builder, args[2]) as loop:
            at = builder.gep(right, [builder.mul(loop.index, index(_VECTORS * lanes))])
            pointers = (builder.gep(at, [index(j * lanes)]) for j in range(_VECTORS))
            columns = [builder.load(builder.bitcast(p, vector.as_pointer()), align=1, typ=vector) for p in pointers]
            at = builder.gep(left, [builder.mul(loop.index, index(_ROWS))])
            for i, row in enumerate(sums):
                one = builder.insert_element(zero, builder.load(builder.gep(at, [index(i)])), index(0))
                spread = builder.shuffle_vector(one, zero, ir.Constant(ir.VectorType(ir.IntType(32), lanes), None))
                for total, column in zip(row, columns):
                    builder.store(builder.call(fma, [spread, column, builder.load(total)]), total)
        for i, row in enumerate(sums):
            for j, total in enumerate(row):
                address = builder.add(builder.add(args[3], builder.mul(args[4], index(i))), index(j * _BYTES))
                target = builder.inttoptr(address, vector.as_pointer())
                with builder.if_then(args[5]):
                    builder.store(builder.fadd(builder.load(total), builder.load(target, align=1, typ=vector)), total)
                builder.store(builder.load(total), target, align=1)

    return types.void(a, b, types.intp, types.intp, types.intp, types.boolean), generate


@compiled
def multiply(a: Any, b: Any, c: Any, left: int, right: int, add: bool) -> None:
    """`c[..., left:right] (+)= a @ b[..., left:right]` for a matrix `a` and stacks `b` and `c`."""
    rows, inner = a.shape
    width = _VECTORS * _BYTES // a.itemsize
    packed_a = np.zeros(_ROWS * min(inner, _DEPTH), a.dtype)
    packed_b = np.zeros((_TILES, width * min(inner, _DEPTH)), a.dtype)
    edge = np.empty((_ROWS, width), a.dtype)
    for s in range(c.shape[0]):
        for j0 in range(left, right, _TILES * width):
            tiles = min(_TILES, (right - j0 + width - 1) // width)
            for k0 in range(0, inner, _DEPTH):
                depth, adding = min(_DEPTH, inner - k0), add or k0 > 0
                for k in range(depth):
                    for t in range(tiles):
                        at, to = np.uint64(j0 + t * width), np.uint64(k * width)
                        for j in range(np.uint64(min(width, right - j0 - t * width))):
                            packed_b[t, to + j] = b[s, k0 + k, at + j]
                for i0 in range(0, rows, _ROWS):
                    high = min(_ROWS, rows - i0)
                    for i in range(high):
                        for k in range(depth):
                            packed_a[k * _ROWS + i] = a[i0 + i, k0 + k]
                    for t in range(tiles):
                        start = j0 + t * width
                        wide = min(width, right - start)
                        if high == _ROWS and wide == width:
                            address = c.ctypes.data + s * c.strides[0] + i0 * c.strides[1] + start * c.itemsize
                            _tile(packed_a, packed_b[t], depth, np.intp(address), c.strides[1], adding)
                            continue
                        _tile(packed_a, packed_b[t], depth, np.intp(edge.ctypes.data), edge.strides[0], False)
                        for i in range(high):
                            for j in range(wide):
                                if adding:
                                    c[s, i0 + i, start + j] += edge[i, j]
                                else:
                                    c[s, i0 + i, start + j] = edge[i, j]
