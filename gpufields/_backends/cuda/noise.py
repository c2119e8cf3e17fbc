"""The noise stream, as calls of the kernels in draw.cu."""

import cupy
import numpy as np

from ..._arrays import LibraryArray, Precision
from ..._arrays.host import HOST
from ..._noise.lattice import NoiseLines, Run
from ..._noise.stream import Stream, blocks_for
from .launch import MOST_FIELDS, NULL, launch, u32, u64

#: A thread makes several blocks of two normals, to share out the cost of the field's key.
BLOCKS_PER_THREAD = 8


def _joined(words: np.ndarray) -> np.uint64:
    high, low = words.tolist()
    return u64(high << 32 | low)


def seed_arguments(stream: Stream) -> tuple[np.uint64, np.uint64]:
    return _joined(stream.state[:2]), _joined(stream.state[2:])


def normals(stream: Stream, size: int, scale: LibraryArray | None = None) -> LibraryArray:
    """The first normals, with shape `(count, size)`; times a vector `scale`, if that is given."""
    dtype, (blocks, wanted) = stream.dtype, blocks_for(stream.offset, size)
    out = cupy.empty((stream.count, 2 * len(blocks)), dtype)
    scaling = [NULL if scale is None else scale, u32(wanted.start), u64(size)]
    for field in range(0, stream.count, MOST_FIELDS):
        part = stream.part(HOST, field, min(MOST_FIELDS, stream.count - field))
        arguments = [out[field:], *seed_arguments(part), u32(blocks.start), u32(len(blocks)), *scaling]
        launch("normals", dtype, part.count, len(blocks) / BLOCKS_PER_THREAD, arguments)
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
