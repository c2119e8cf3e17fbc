"""Generates standard normals on the GPU, and builds the kernel arguments that describe noise.

The generator is counter-based: Threefry turns a key and a counter into 64 bits, from which the Box-Muller
transform makes a "block" of two normals. The kernels are in common.cu and draw.cu.
"""

import cupy
import numpy as np

from ..._operators.noise.lattice import NoiseLines, Run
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
    """The kernel arguments `states, state_stride, seed, start`, which common.cu calls `SEEDS`."""
    state = stream.state
    if isinstance(state, cupy.ndarray):  # a JAX program's seeds are known only on the device
        return [cupy.ascontiguousarray(state), u32(state.shape[-1] * (state.ndim - 1)), NULL, NULL]
    return [NULL, u32(0), _as_uint64(state[:2]), _as_uint64(state[2:])]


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
    arguments = [out, *seed_arguments(stream), u32(blocks.start), u32(len(blocks)), *scaling]
    launch("normals", stream.dtype, stream.count, len(blocks) / BLOCKS_PER_THREAD, arguments)
    return out[:, wanted]


def lines(noise: NoiseLines, dtype: Precision) -> LibraryArray:
    """Generate the white noise of an unbounded field on lines of the integer lattice, one row per line.

    This matches `NoiseLines.normals`. One launch per leading axis hashes that coordinate into each line's
    key, and a last launch generates the normals along the lines.
    """
    keys, count = NULL, 1

    def run_kernel(kernel: str, out: LibraryArray, run: Run) -> LibraryArray:
        size, counter = (
            count * run.steps,
            [_as_uint64(run.first), u32(run.steps), u32(run.period), u32(run.shift)],
        )
        launch(kernel, dtype, 1, size, [out, u32(size), keys, _as_uint64(np.ravel(noise.root)), *counter])
        return out

    for run in noise.across:
        keys = run_kernel("line_keys", cupy.empty((count * run.steps, 2), "uint32"), run)
        count *= run.steps
    return run_kernel("lines", cupy.empty((count, 2 * noise.along.steps), dtype), noise.along)
