"""A matrix product that accumulates into a block while it is in cache.

BLAS will not do here: its threads ignore `workers` and spin against ours, and its rounding changes with
the batch size.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import compiled, in_threads
from .vectors import Vector

# A tile of 4 rows by 3 vectors of 32 bytes fills the 16 registers of AVX2.
_ROWS, _VECTORS, _BYTES = 4, 3, 32
#: In float32, and two tiles' worth in float64.
TILE_COLUMNS = _VECTORS * _BYTES // 4
# `b` is packed 256 rows by 10 tiles at a time: 240 KiB, which stays in a core's second cache.
_DEPTH, _TILES = 256, 10
#: Multiply-adds that repay the start of a task, and how many tasks a thread even out their finishing times.
_TASK_WORK, _TASKS_A_THREAD = 2**22, 4


@intrinsic
def _tile(typing: Any, like: Any, a: Any, b: Any, depth: Any, c: Any, stride: Any, add: Any) -> Any:
    """`c (+)= a.T @ b` at those addresses, for packed `a` and `b` of the type of `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _, a_at, b_at, inner, c_at, row_bytes, adding = args
        real, lanes = context.get_value_type(like), 8 * _BYTES // like.bitwidth
        left, right = (builder.inttoptr(address, real.as_pointer()) for address in (a_at, b_at))
        index, zero = inner.type, ir.VectorType(real, lanes)(None)
        sums = {
            (i, j): cgutils.alloca_once_value(builder, zero) for i in range(_ROWS) for j in range(_VECTORS)
        }

        def load(pointer: Any) -> Vector:
            return Vector.load(builder, pointer, real, lanes)

        with cgutils.for_range(builder, inner) as loop:
            at = builder.gep(right, [builder.mul(loop.index, index(_VECTORS * lanes))])
            columns = [load(builder.gep(at, [index(j * lanes)])) for j in range(_VECTORS)]
            at = builder.gep(left, [builder.mul(loop.index, index(_ROWS))])
            for i in range(_ROWS):
                weight = Vector.spread(builder, builder.load(builder.gep(at, [index(i)])), lanes)
                for j, column in enumerate(columns):
                    weight.call("fmuladd", column, load(sums[i, j])).store(sums[i, j])
        for (i, j), total in sums.items():
            address = builder.add(builder.add(c_at, builder.mul(row_bytes, index(i))), index(j * _BYTES))
            target = builder.inttoptr(address, real.as_pointer())
            with builder.if_then(adding):
                (load(total) + load(target)).store(total)
            load(total).store(target)

    return types.void(like, *[types.intp] * 5, types.boolean), generate


@intrinsic
def _copy_row(typing: Any, source: Any, target: Any) -> Any:
    """Copy a tile's width between two addresses."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, target = (builder.inttoptr(address, cgutils.voidptr_t) for address in args)
        Vector.load(builder, source, ir.IntType(64), _VECTORS * _BYTES // 8).store(target)

    return types.void(types.intp, types.intp), generate


@compiled
def multiply(a: Any, b: Any, c: Any, left: int, right: int, add: bool) -> None:
    """`c[..., left:right] (+)= a @ b[..., left:right]` for a matrix `a` and stacks `b` and `c`."""
    rows, inner = a.shape
    width = _VECTORS * _BYTES // a.itemsize
    packed_a = np.zeros(_ROWS * min(inner, _DEPTH), a.dtype)
    packed_b = np.zeros((_TILES, width * min(inner, _DEPTH)), a.dtype)
    edge = np.empty((_ROWS, width), a.dtype)
    # Plain addresses: each view of an array, and each `ctypes`, costs an atomic reference count.
    zero, left_at, edge_at = packed_a[0], np.intp(packed_a.ctypes.data), np.intp(edge.ctypes.data)
    packed_at, b_at, c_at = np.intp(packed_b.ctypes.data), np.intp(b.ctypes.data), np.intp(c.ctypes.data)
    for s in range(c.shape[0]):
        for j0 in range(left, right, _TILES * width):
            tiles = min(_TILES, (right - j0 + width - 1) // width)
            full = min(_TILES, (right - j0) // width)
            for k0 in range(0, inner, _DEPTH):
                depth, adding = min(_DEPTH, inner - k0), add or k0 > 0
                for k in range(depth):  # pack `b`, tile by tile
                    source = b_at + s * b.strides[0] + (k0 + k) * b.strides[1] + j0 * b.itemsize
                    target = packed_at + k * _VECTORS * _BYTES
                    for t in range(full):
                        _copy_row(source + t * _VECTORS * _BYTES, target + t * packed_b.strides[0])
                    for j in range(right - j0 - full * width if full < tiles else 0):
                        packed_b[full, k * width + j] = b[s, k0 + k, j0 + full * width + j]
                for i0 in range(0, rows, _ROWS):
                    high = min(_ROWS, rows - i0)
                    for i in range(high):  # pack `a`, transposed
                        for k in range(depth):
                            packed_a[k * _ROWS + i] = a[i0 + i, k0 + k]
                    for t in range(tiles):
                        start, right_at = j0 + t * width, packed_at + t * packed_b.strides[0]
                        wide = min(width, right - start)
                        if high == _ROWS and wide == width:
                            address = c_at + s * c.strides[0] + i0 * c.strides[1] + start * c.itemsize
                            _tile(zero, left_at, right_at, depth, address, c.strides[1], adding)
                            continue
                        # A partial tile goes through a whole one.
                        _tile(zero, left_at, right_at, depth, edge_at, edge.strides[0], False)
                        for i in range(high):
                            for j in range(wide):
                                if adding:
                                    c[s, i0 + i, start + j] += edge[i, j]
                                else:
                                    c[s, i0 + i, start + j] = edge[i, j]


def matmul(a: np.ndarray, b: np.ndarray, workers: int) -> np.ndarray:
    """A matrix times a matrix, or times a stack of them."""
    a = np.ascontiguousarray(a)
    stack = np.ascontiguousarray(b if b.ndim == 3 else b[None])
    count, rows, columns = len(stack), len(a), stack.shape[2]
    out = np.empty((count, rows, columns), a.dtype)
    tasks = min(_TASKS_A_THREAD * workers, out.size * a.shape[1] // _TASK_WORK + 1)

    def task(index: int) -> None:
        def share(size: int, unit: int) -> tuple[int, int]:
            """This task's part of `size`, in whole units."""
            step = math.ceil(size / tasks / unit) * unit
            return min(index * step, size), min((index + 1) * step, size)

        if count >= tasks:
            part = slice(*share(count, 1))
            multiply(a, stack[part], out[part], 0, columns, False)
        elif count == 1 and rows > columns:
            part = slice(*share(rows, _ROWS))
            multiply(a[part], stack, out[:, part], 0, columns, False)
        else:
            multiply(a, stack, out, *share(columns, TILE_COLUMNS), False)

    in_threads(task, tasks, workers)
    return out if b.ndim == 3 else out[0]
