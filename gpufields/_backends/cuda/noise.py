"""Noise on the device: the kernels that make a seed's normals, and the arguments that pass noise on."""

import cupy
import numpy as np

from ..._operators.noise.lattice import NoiseLines, Run
from ..._operators.noise.stream import Stream, blocks_for
from ..._support.arrays import LibraryArray, Precision
from .launch import NULL, launch, u32, u64

#: A thread makes several blocks of two normals, to share out the cost of the field's key.
BLOCKS_PER_THREAD = 8


def _joined(words: np.ndarray) -> np.uint64:
    high, low = words.tolist()
    return u64(high << 32 | low)


def seed_arguments(stream: Stream) -> list[object]:
    """The kernel parameters that common.cu calls `SEEDS`."""
    state = stream.state
    if isinstance(state, cupy.ndarray):  # a JAX program's seeds are known only on the device
        return [cupy.ascontiguousarray(state), u32(state.shape[-1] * (state.ndim - 1)), NULL, NULL]
    return [NULL, u32(0), _joined(state[:2]), _joined(state[2:])]


def row_arguments(xi: LibraryArray) -> list[LibraryArray]:
    """Rows of noise, and the values from one row to the next. A step back wraps, as the kernel's sum does."""
    return [xi, u64(xi.strides[0] // xi.itemsize % 2**64)]


def with_unit_stride(x: LibraryArray) -> LibraryArray:
    """`x`, copied only if the values along its last axis are not adjacent."""
    return x if x.strides[-1] == x.itemsize else cupy.ascontiguousarray(x)


def normals(stream: Stream, size: int, scale: LibraryArray | None = None) -> LibraryArray:
    """The first normals, with shape `(count, size)`; times a vector `scale`, if that is given."""
    blocks, wanted = blocks_for(stream.offset, size)
    out = cupy.empty((stream.count, 2 * len(blocks)), stream.dtype)
    scaling = [NULL if scale is None else scale, u32(wanted.start), u64(size)]
    arguments = [out, *seed_arguments(stream), u32(blocks.start), u32(len(blocks)), *scaling]
    launch("normals", stream.dtype, stream.count, len(blocks) / BLOCKS_PER_THREAD, arguments)
    return out[:, wanted]


def lines(noise: NoiseLines, dtype: Precision) -> LibraryArray:
    """As `NoiseLines.normals`."""
    keys, count = NULL, 1

    def step(kernel: str, out: LibraryArray, run: Run) -> LibraryArray:
        size, counter = (
            count * run.steps,
            [_joined(run.first), u32(run.steps), u32(run.period), u32(run.shift)],
        )
        launch(kernel, dtype, 1, size, [out, u32(size), keys, _joined(np.ravel(noise.root)), *counter])
        return out

    for run in noise.across:
        keys = step("line_keys", cupy.empty((count * run.steps, 2), "uint32"), run)
        count *= run.steps
    return step("lines", cupy.empty((count, 2 * noise.along.steps), dtype), noise.along)
