"""Generates standard normals on the GPU, and builds the kernel arguments that describe noise.

The generator is counter-based: Threefry turns a key and a counter into 64 bits, from which the Box-Muller
transform makes a "block" of two normals. The kernels are in common.cu and draw.cu.
"""

import cupy
import numpy as np

from ..._operators.noise.lattice import NoiseLines
from ..._operators.noise.stream import Stream, blocks_for
from ..._support.arrays import LibraryArray, Precision
from .launch import NULL, launch, u32, u64

#: The noise blocks per thread. Generating several spreads the cost of computing the field's key.
BLOCKS_PER_THREAD = 8


def _as_uint64(words: np.ndarray) -> np.uint64:
    """Join a high and a low 32-bit word."""
    high, low = words.tolist()
    return u64(high << 32 | low)


def seed_arguments(stream: Stream) -> list[object]:
    """The kernel arguments that common.cu calls `SEEDS`, and the index of the stream's first block."""
    state, first_block = stream.state, u32(stream.offset // 2)
    if isinstance(state, cupy.ndarray):  # a JAX program's seeds are known only on the device
        return [cupy.ascontiguousarray(state), u32(4 if state.ndim == 2 else 0), NULL, NULL, first_block]
    return [NULL, u32(0), _as_uint64(state[:2]), _as_uint64(state[2:]), first_block]


def row_arguments(xi: LibraryArray) -> list[LibraryArray]:
    """The kernel arguments for a matrix: the array, and its stride between rows in elements.

    A negative stride is passed modulo 2**64, which is correct in the kernel's unsigned arithmetic.
    """
    return [xi, u64(xi.strides[0] // xi.itemsize % 2**64)]


def with_unit_stride(x: LibraryArray) -> LibraryArray:
    """`x`, copied only if the values along its last axis are not adjacent."""
    return x if x.strides[-1] == x.itemsize else cupy.ascontiguousarray(x)


def normals(stream: Stream, size: int, scale: LibraryArray | None = None) -> LibraryArray:
    """Generate the stream's next `size` normals per field, with shape `(count, size)`.

    If `scale` is given, its `size` entries multiply the normals of each field.
    """
    blocks, wanted = blocks_for(stream.offset, size)
    out = cupy.empty((stream.count, 2 * len(blocks)), stream.dtype)
    scaling = [NULL if scale is None else scale, u32(wanted.start), u64(size)]
    arguments = [out, *seed_arguments(stream), u32(len(blocks)), *scaling]
    launch("normals", stream.dtype, stream.count, len(blocks) / BLOCKS_PER_THREAD, arguments)
    return out[:, wanted]


def lines(noise: NoiseLines, dtype: Precision) -> LibraryArray:
    """Generate the white noise of an unbounded field on lines of the integer lattice, one row per line.

    This matches `NoiseLines.normals`. One launch per leading axis hashes that coordinate into each line's
    key, and a last launch generates the normals along the lines.
    """
    keys, count, root = NULL, 1, _as_uint64(np.ravel(noise.root))
    for axis, run in enumerate((*noise.across, noise.along)):
        is_last, count = axis == len(noise.across), count * run.steps
        out = cupy.empty((count, 2), dtype if is_last else "uint32")
        counter = _as_uint64(run.first), u32(run.steps), u32(run.period), u32(run.shift)
        launch("lines" if is_last else "line_keys", dtype, 1, count, [out, u32(count), keys, root, *counter])
        keys = out
    return out.reshape(-1, 2 * noise.along.steps)
