"""A window as equal tiles, each within the work space. The last along an axis may overhang it."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..._backends.base import Backend
from ..._embedding.lattices import Placement
from ..._operators.noise.stream import Stream
from ..._support.arrays import Array, LibraryArray, Namespace, Precision, Shape, cut, itemsize
from ..._support.arrays.tree import Node, arrays, map_arrays, static
from ..._support.machine.cache import CACHE, Key
from .pyramids import UnboundedPlan
from .tiles import Tile, boxes_of, place, stage_of, work_bytes

#: Points of a tile, beyond which a larger one is no faster; and the side below which none is cut.
_MOST_POINTS, _LEAST_SIDE = 2**24, 16


class Window(Node):
    #: The tile, which has no place yet.
    tile: Tile
    #: A stream's.
    state: Array
    shape: Shape = static()

    @property
    def starts(self) -> list[range]:
        """Where the tiles start, along each axis."""
        return [range(0, n, side) for n, side in zip(self.shape, self.tile.shape)]


def tile_shape(
    backend: Backend, design: UnboundedPlan, shape: Shape, dtype: Precision, max_memory: int | None
) -> Shape:
    """Its longest side is halved until it fits."""
    counts = [1] * len(shape)
    while True:
        sides = tuple(math.ceil(n / count) for n, count in zip(shape, counts))
        pyramids = boxes_of(design, sides)
        needed = work_bytes(backend, pyramids, dtype)
        points = max((math.prod(boxes[0].shape) for boxes in pyramids), default=0)
        if points <= _MOST_POINTS and needed <= (max_memory or math.inf):
            return sides
        if max(sides) <= _LEAST_SIDE:
            raise MemoryError(f"a tile with its halo needs {needed} bytes: raise max_memory={max_memory}")
        counts[sides.index(max(sides))] *= 2


def tile_of(backend: Backend, design: UnboundedPlan, key: Hashable, shape: Shape, dtype: Precision) -> Tile:
    """The tile on the device, through the cache. `key` stands for the design."""
    ops = backend.ops

    def on_device(x: Array) -> Array:
        return ops.asarray(x, "int32" if x.dtype.kind == "i" else dtype)

    def build() -> Tile:
        pyramids = boxes_of(design, shape)
        work = work_bytes(backend, pyramids, dtype)
        ops.memory.require(work, f"a tile of shape {shape}", "set max_memory")
        stages = tuple(
            tuple(map_arrays(on_device, stage_of(box, design.blur)) for box in boxes) for boxes in pyramids
        )
        placements = [Placement(shape, pyramid.steps) for pyramid in design.pyramids]
        picks = tuple(
            on_device(each.flat_index(each.box)) if each.is_sheared else None for each in placements
        )
        ops.settle()
        return Tile(dtype, stages, picks, None, shape, work)

    return CACHE.get(
        Key((key, shape, dtype), ops.identity),
        build=lambda: ops.memory.recovering(build),
        size=lambda tile: sum(math.prod(x.shape) for x in arrays(tile)) * itemsize(dtype),
    )


def places(design: UnboundedPlan, window: Window, corner: Shape) -> np.ndarray:
    """That of each tile, in C order."""
    pyramids = boxes_of(design, window.tile.shape)
    corners = (tuple(c + s for c, s in zip(corner, starts)) for starts in itertools.product(*window.starts))
    return np.array([place(design, pyramids, each, window.tile.shape) for each in corners])


def draw(
    backend: Backend, window: Window, places: LibraryArray, out: LibraryArray | None = None
) -> LibraryArray:
    """The window whose tiles have those places."""
    ops, stream, sides = backend.ops, Stream(window.state, 1, window.tile.dtype), window.tile.shape

    tiles = [replace(window.tile, place=own) for own in places]
    if ops.traces:  # its arrays cannot be written to
        return _joined(ops.xp, [backend.draw_shaped(tile, stream, None, sides) for tile in tiles], window)
    out = ops.empty(window.shape, window.tile.dtype) if out is None else out
    if sides == window.shape:
        backend.draw(tiles[0], stream, None, ops.xp.reshape(out, (1, *sides)))
        return out
    buffer = ops.empty((1, *sides), window.tile.dtype)
    for tile, starts in zip(tiles, itertools.product(*window.starts)):
        kept = [min(side, n - start) for side, n, start in zip(sides, window.shape, starts)]
        where = tuple(slice(start, start + n) for start, n in zip(starts, kept))
        out[where] = backend.draw(tile, stream, None, buffer)[(0, *(slice(0, n) for n in kept))]
    return out


def _joined(xp: Namespace, tiles: list[Array], window: Window) -> Array:
    for axis, starts in reversed(list(enumerate(window.starts))):
        runs = (tiles[first : first + len(starts)] for first in range(0, len(tiles), len(starts)))
        tiles = [
            run[0] if len(run) == 1 else cut(xp.concat(run, axis=axis), axis, 0, starts.stop) for run in runs
        ]
    return tiles[0]
