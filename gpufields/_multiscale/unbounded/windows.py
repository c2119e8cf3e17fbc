"""A window of an unbounded field, drawn as equal tiles that each fit the work space.

The last tile along an axis may overhang the window. Where a tile lies is an input, so one program serves
every position.
"""

import itertools
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backends.base import Backend, Drawable
from ..._embedding import sizes
from ..._embedding.lattices import Placement
from ..._operators.axes import Panels
from ..._operators.components import Components
from ..._operators.noise.lattice import first_words, lines_around
from ..._operators.noise.stream import Source, Stream
from ..._operators.smooth import Smooth
from ..._operators.torus import Torus, multiplicity
from ..._support.arrays import Array, LibraryArray, Namespace, Precision, Shape, cut, itemsize
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, arrays, map_arrays, static
from ..._support.machine.cache import CACHE, Key
from .gaussians import Blur
from .pyramids import Level, UnboundedPlan

#: Points of a panel of the blur, and the least side of a torus, from which all fast sizes are even.
_PANEL, _MIN_TORUS_SIDE = 64, 16
#: Arrays of a tile's size that are alive at once, beside what its filter takes.
_COPIES = 4
#: Points of a tile, beyond which a larger one is no faster; and the side below which none is cut.
_MAX_TILE_POINTS, _MIN_TILE_SIDE = 2**24, 16


class Box(NamedTuple):
    """The sizes of one level of a tile."""

    level: Level
    #: The source of its noise and its number, as `lines_around` takes them.
    label: tuple[int, int]
    shape: Shape
    halo: Shape
    torus: Shape


def boxes_of(plan: UnboundedPlan, shape: Shape) -> list[list[Box]]:
    """The boxes of each pyramid, from the finest level up."""
    pyramids = []
    for source, (levels, steps) in enumerate(plan.pyramids, 1):
        boxes, own = [], Placement(shape, steps).box
        for number, level in enumerate(levels):
            *halo, last = level.kernel.halo if level.kernel else (0,) * len(shape)
            halo.append(last + last % 2)
            torus = [sizes.at_least(max(n + 2 * h + 1, _MIN_TORUS_SIDE)) for n, h in zip(own, halo)]
            if not any(halo):
                torus = [*own[:-1], own[-1] + 2 - own[-1] % 2]
            boxes.append(Box(level, (source, number), own, tuple(halo), tuple(torus)))
            own = tuple(_inputs(n, f, plan.blur) for n, f in zip(own, level.coarsening or ()))
        pyramids.append(boxes)
    return pyramids


def _panel(n: int, ratio: int) -> int:
    return ratio * math.ceil(min(n, _PANEL) / ratio)


def _inputs(n: int, ratio: int, blur: Blur) -> int:
    """The coarse points that the blur reads for `n` fine ones, in whole panels."""
    width = _panel(n, ratio)
    return n if ratio == 1 else math.ceil(n / width) * width // ratio + 2 * blur.reach + 1


def _level_offsets(plan: UnboundedPlan, pyramids: list[list[Box]], corner: Shape, shape: Shape) -> np.ndarray:
    """Where each level of a tile starts, in one array so that a compiled program has one input for it.

    Each level has a row for each axis. A row holds the two `first_words`; then whether the coordinate is odd,
    so that it starts at the second normal of a pair; and then the phase, which is how many points it lies
    beyond the last point of the coarser lattice.
    """
    rows: list[np.ndarray] = []
    for boxes, (_, steps) in zip(pyramids, plan.pyramids):
        own = tuple((steps @ corner - Placement(shape, steps).first).tolist())
        for box in boxes:
            coarsening = box.level.coarsening or (1,) * len(own)
            rows.append(np.c_[first_words(own, box.halo), np.mod(own, 2), np.mod(own, coarsening)])
            own = tuple(c if f == 1 else c // f - plan.blur.reach for c, f in zip(own, coarsening))
    return np.array(rows, np.uint32).reshape(-1, len(corner), 4)


class AxisBlur(Node):
    """The blur from a coarse axis to a fine one, as panels whose inputs overlap."""

    #: The matrix from a panel's inputs to its points, and to as many more as the phase can skip.
    weights: Array
    #: The inputs of each panel in turn.
    index: Array
    #: The points of a panel.
    width: int = static()


class Stage(Node):
    """One level of a tile, on the device."""

    #: The kernel as a filter; or the deviation of white noise; or neither.
    filter: Torus | None
    deviation: float = static()
    #: The blurs from the next level; `None` for an axis that is no coarser there.
    blurs: tuple[AxisBlur | None, ...]
    label: tuple[int, int] = static()
    shape: Shape = static()
    halo: Shape = static()
    torus: Shape = static()

    def apply(
        self,
        backend: Backend,
        source: Stream,
        offsets: LibraryArray,
        coarser: Array | None,
        out: Array | None,
    ) -> Array:
        """This level's field plus the blur of the `coarser` one. `place` is its entry of `_place`."""
        ops, words, is_odd, phases = backend.ops, offsets[:, :2], offsets[-1, 2], offsets[:, 3]
        coarse = None if coarser is None else self._blurring(ops, phases, coarser)
        if coarse and not self.filter:
            return coarse[0].on_grid(ops, coarse[1])
        lines = lines_around(source.state, self.label, words, self.torus, self.halo)
        if self.filter:
            return backend.filtered_noise(self.filter, lines, is_odd, coarse, source.dtype, out)
        noise = ops.rows(backend.lattice_normals(lines, source.dtype), is_odd, self.shape[-1], axis=1)
        return self.deviation * ops.xp.reshape(noise, (1, *self.shape))

    def _blurring(self, ops: ArrayOps, phases: LibraryArray, x: Array) -> tuple[Smooth, Array]:
        """The blur, done along all axes but the last, which a kernel can do as it writes."""
        maps: list[Panels | None] = [None] * len(self.shape)
        for axis, n in reversed(list(enumerate(self.shape))):
            if blur := self.blurs[axis]:
                x = ops.xp.take(x, blur.index, axis=axis + 1)
                panels = Panels(
                    ops.rows(blur.weights, phases[axis], blur.width), math.ceil(n / blur.width), n
                )
                if axis == len(self.shape) - 1:
                    maps[axis] = panels
                else:
                    x = panels.apply(ops, x, axis + 1)
        return Smooth(self.shape, (), tuple(maps)), x


def _stage_of(box: Box, blur: Blur) -> Stage:
    """The stage, in float64, on the host."""
    kernel, torus, deviation = box.level.kernel, None, 0.0
    if kernel and not any(box.halo):
        deviation = float(kernel.values.item())
    elif kernel:
        values = kernel.transform(box.torus).values
        values /= multiplicity(HOST, box.torus[-1], "float64") * math.prod(box.torus)
        torus = Torus(box.shape, np.copysign(np.sqrt(abs(values)), values), box.torus, kernel.even)
    blurs = tuple(
        _axis_blur(n, f, blur) if f > 1 else None for n, f in zip(box.shape, box.level.coarsening or ())
    )
    return Stage(torus, deviation, blurs, box.label, box.shape, box.halo, box.torus)


def _axis_blur(n: int, ratio: int, blur: Blur) -> AxisBlur:
    width = _panel(n, ratio)
    inputs = np.arange(width // ratio + 2 * blur.reach + 1)
    weights = blur.weights(np.arange(width + ratio)[:, None] / ratio - (inputs - blur.reach))
    index = np.add.outer(np.arange(math.ceil(n / width)) * (width // ratio), inputs)
    return AxisBlur(weights, index.ravel(), width)


def work_bytes(backend: Backend, pyramids: list[list[Box]], dtype: Precision) -> int:
    """The memory of the largest level: about two draws on its torus, and some arrays of its size."""

    def of_box(box: Box) -> int:
        filtering = Components(box.shape, (Torus(box.shape, np.empty(0), box.torus, folded=False),))
        one_draw = backend.work_bytes(filtering, Stream.of(0, 1, dtype))
        return 2 * one_draw + _COPIES * filtering.points * itemsize(dtype)

    return max((of_box(box) for boxes in pyramids for box in boxes), default=0)


class Tile(Drawable):
    """It gives one field, of the seed and index with which its source starts."""

    #: The stages of each pyramid, from the finest level up.
    stages: tuple[tuple[Stage, ...], ...]
    #: For each pyramid on a sheared lattice, the tile's points in its finest level; or `None`.
    picks: tuple[Array | None, ...]
    #: What `_place` returns. It stays on the host unless it is traced.
    offsets: LibraryArray
    box: Shape = static()
    work: int = static()

    max_fields = 1

    @property
    def shape(self) -> Shape:
        return self.box

    @property
    def noise_size(self) -> int:
        return sum(math.prod(stage.torus) for stages in self.stages for stage in stages)

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return self.work

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        assert isinstance(source, Stream)
        if not self.stages:
            return backend.ops.zeros((1, *self.box), self.dtype)
        xp, first = backend.ops.xp, 0
        fields: LibraryArray = None
        for stages, picks in zip(self.stages, self.picks):
            own: LibraryArray = None
            for number in reversed(range(len(stages))):
                target = out if number == 0 and fields is None and picks is None else None
                own = stages[number].apply(backend, source, self.offsets[first + number], own, target)
            if picks is not None:
                own = xp.reshape(xp.take(xp.reshape(own, (1, -1)), picks, axis=1), (1, *self.box))
            fields = own if fields is None else backend.ops.add(fields, own, out=fields)
            first += len(stages)
        return fields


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
    backend: Backend, plan: UnboundedPlan, shape: Shape, dtype: Precision, max_memory: int | None
) -> Shape:
    """Its longest side is halved until it fits."""
    counts = [1] * len(shape)
    while True:
        sides = tuple(math.ceil(n / count) for n, count in zip(shape, counts))
        pyramids = boxes_of(plan, sides)
        needed = work_bytes(backend, pyramids, dtype)
        points = max((math.prod(boxes[0].shape) for boxes in pyramids), default=0)
        if points <= _MAX_TILE_POINTS and needed <= (max_memory or math.inf):
            return sides
        if max(sides) <= _MIN_TILE_SIDE:
            raise MemoryError(f"a tile with its halo needs {needed} bytes: raise max_memory={max_memory}")
        counts[sides.index(max(sides))] *= 2


def tile_of(backend: Backend, plan: UnboundedPlan, key: Hashable, shape: Shape, dtype: Precision) -> Tile:
    """The tile on the device, through the cache. `key` stands for the design."""
    ops = backend.ops

    def on_device(x: Array) -> Array:
        return ops.asarray(x, "int32" if x.dtype.kind == "i" else dtype)

    def build() -> Tile:
        pyramids = boxes_of(plan, shape)
        work = work_bytes(backend, pyramids, dtype)
        ops.memory.require(work, f"a tile of shape {shape}", "set max_memory")
        stages = tuple(
            tuple(map_arrays(on_device, _stage_of(box, plan.blur)) for box in boxes) for boxes in pyramids
        )
        placements = [Placement(shape, pyramid.steps) for pyramid in plan.pyramids]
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


def tile_offsets(plan: UnboundedPlan, window: Window, corner: Shape) -> np.ndarray:
    """The place of each tile of the window that starts at `corner`, in C order."""
    pyramids = boxes_of(plan, window.tile.shape)
    corners = (tuple(c + s for c, s in zip(corner, starts)) for starts in itertools.product(*window.starts))
    return np.array([_level_offsets(plan, pyramids, each, window.tile.shape) for each in corners])


def draw(
    backend: Backend, window: Window, offsets: LibraryArray, out: LibraryArray | None = None
) -> LibraryArray:
    """The window whose tiles have those places."""
    ops, stream, sides = backend.ops, Stream(window.state, 1, window.tile.dtype), window.tile.shape

    tiles = [replace(window.tile, offsets=own) for own in offsets]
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
