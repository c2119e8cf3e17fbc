"""Drawing a window of an unbounded field, as equal *tiles* that each fit in the work memory.

Each term of the model is a *pyramid* of *levels* on ever coarser lattices. A level's field is its own white
noise convolved with a kernel, plus the next coarser field, interpolated by a Gaussian *blur*. The convolution
is an FFT on a torus that holds the tile and its *halo*, the margin that the kernel reaches.

The last tile along an axis may overhang the window. A tile's position is an input array, so one compiled
program serves every position.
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

#: The blur is applied to *panels* of about this many fine points, all with the same matrix.
_PANEL_POINTS = 64
#: The shortest side of a torus. From this size on, all fast FFT sizes are even.
_MIN_TORUS_SIDE = 16
#: The number of arrays of a tile's size that are alive at once, beside the work memory of its FFTs.
_TILE_COPIES = 4
#: The most points in a tile. A larger one is no faster.
_MAX_TILE_POINTS = 2**24
#: A side of this length or less is never halved, even if the tile exceeds `max_memory`.
_MIN_TILE_SIDE = 16


class Box(NamedTuple):
    """The sizes of one level of a tile."""

    level: Level
    #: The number of the pyramid, from 1, and of the level, from 0. The pair selects the level's noise.
    label: tuple[int, int]
    #: The points of this level's lattice that the tile needs.
    shape: Shape
    halo: Shape
    torus: Shape


def boxes_of(plan: UnboundedPlan, shape: Shape) -> list[list[Box]]:
    """The boxes of each pyramid for a tile of that `shape`, from the finest level to the coarsest."""
    pyramids = []
    for source, (levels, steps) in enumerate(plan.pyramids, 1):
        boxes, level_shape = [], Placement(shape, steps).box
        for number, level in enumerate(levels):
            *halo, last = level.kernel.halo if level.kernel else (0,) * len(shape)
            # Normals come in pairs along the last axis, so its halo is even, and its torus has room for an
            # odd start.
            halo.append(last + last % 2)
            torus = [sizes.at_least(max(n + 2 * h + 1, _MIN_TORUS_SIDE)) for n, h in zip(level_shape, halo)]
            if not any(halo):
                torus = [*level_shape[:-1], level_shape[-1] + 2 - level_shape[-1] % 2]
            boxes.append(Box(level, (source, number), level_shape, tuple(halo), tuple(torus)))
            level_shape = tuple(
                _coarse_points(n, f, plan.blur) for n, f in zip(level_shape, level.coarsening or ())
            )
        pyramids.append(boxes)
    return pyramids


def _panel_points(n: int, ratio: int) -> int:
    """The fine points per panel on an axis of `n`: a multiple of the coarsening `ratio`."""
    return ratio * math.ceil(min(n, _PANEL_POINTS) / ratio)


def _coarse_points(n: int, ratio: int, blur: Blur) -> int:
    """The number of coarse points that the blur reads for `n` fine ones, rounded up to whole panels."""
    width = _panel_points(n, ratio)
    return n if ratio == 1 else math.ceil(n / width) * width // ratio + 2 * blur.reach + 1


def _level_offsets(plan: UnboundedPlan, pyramids: list[list[Box]], corner: Shape, shape: Shape) -> np.ndarray:
    """The position of each level of the tile at `corner`, with shape `(levels of all pyramids, ndim, 4)`.

    Entries 0 and 1 of the last axis are the counter of the first normal, from `first_words`. Entry 2 is 1 if
    the coordinate is odd, so that the level starts at the second normal of a pair. Entry 3 is the *phase*:
    the number of points from the preceding point of the coarser lattice.
    """
    rows: list[np.ndarray] = []
    for boxes, (_, steps) in zip(pyramids, plan.pyramids):
        start = tuple((steps @ corner - Placement(shape, steps).first).tolist())
        for box in boxes:
            coarsening = box.level.coarsening or (1,) * len(start)
            rows.append(np.c_[first_words(start, box.halo), np.mod(start, 2), np.mod(start, coarsening)])
            start = tuple(c if f == 1 else c // f - plan.blur.reach for c, f in zip(start, coarsening))
    return np.array(rows, np.uint32).reshape(-1, len(corner), 4)


class AxisBlur(Node):
    """The blur from a coarse axis to a fine one, as one matrix applied to overlapping panels of inputs."""

    #: Shape `(width + ratio, inputs per panel)`. A tile uses the `width` rows that start at its phase.
    weights: Array
    #: The indices of the coarse inputs of all the panels, one panel after another.
    index: Array
    #: The number of fine points per panel.
    width: int = static()


class Stage(Node):
    """One level of a tile, on the device. `label`, `shape`, `halo` and `torus` are those of its `Box`."""

    #: The convolution with the kernel; `None` if the level has no kernel, or is only white noise.
    filter: Torus | None
    #: The standard deviation of a level that is only white noise; otherwise 0.
    deviation: float = static()
    #: The blur from the next level, per axis; `None` for an axis that is no coarser there.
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
        """This level's field plus the blurred `coarser` field. `offsets` is its row of `_level_offsets`."""
        ops, words, is_odd, phases = backend.ops, offsets[:, :2], offsets[-1, 2], offsets[:, 3]
        coarse = None if coarser is None else self._blur_leading_axes(ops, phases, coarser)
        if coarse and not self.filter:
            return coarse[0].on_grid(ops, coarse[1])
        lines = lines_around(source.state, self.label, words, self.torus, self.halo)
        if self.filter:
            return backend.filtered_noise(self.filter, lines, is_odd, coarse, source.dtype, out)
        noise = ops.rows(backend.lattice_normals(lines, source.dtype), is_odd, self.shape[-1], axis=1)
        return self.deviation * ops.xp.reshape(noise, (1, *self.shape))

    def _blur_leading_axes(self, ops: ArrayOps, phases: LibraryArray, x: Array) -> tuple[Smooth, Array]:
        """Blur `x` along all axes but the last, and return the last axis's operator with the result.

        A back end can then apply that operator while it writes the convolution.
        """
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
    """Build a level's arrays on the host, in float64."""
    kernel, torus, deviation = box.level.kernel, None, 0.0
    if kernel and not any(box.halo):
        deviation = float(kernel.values.item())
    elif kernel:
        values = kernel.transform(box.torus).values
        values /= multiplicity(HOST, box.torus[-1], "float64") * math.prod(box.torus)
        # Filtering multiplies by `amplitude * |amplitude|`, so the amplitudes keep the transform's sign.
        torus = Torus(box.shape, np.copysign(np.sqrt(abs(values)), values), box.torus, kernel.even)
    blurs = tuple(
        _axis_blur(n, f, blur) if f > 1 else None for n, f in zip(box.shape, box.level.coarsening or ())
    )
    return Stage(torus, deviation, blurs, box.label, box.shape, box.halo, box.torus)


def _axis_blur(n: int, ratio: int, blur: Blur) -> AxisBlur:
    width = _panel_points(n, ratio)
    inputs = np.arange(width // ratio + 2 * blur.reach + 1)
    weights = blur.weights(np.arange(width + ratio)[:, None] / ratio - (inputs - blur.reach))
    index = np.add.outer(np.arange(math.ceil(n / width)) * (width // ratio), inputs)
    return AxisBlur(weights, index.ravel(), width)


def work_bytes(backend: Backend, pyramids: list[list[Box]], dtype: Precision) -> int:
    """The work memory of the largest level: about two draws on its torus, and a few arrays of its size."""

    def of_box(box: Box) -> int:
        filtering = Components(box.shape, (Torus(box.shape, np.empty(0), box.torus, folded=False),))
        one_draw = backend.work_bytes(filtering, Stream.of(0, 1, dtype))
        return 2 * one_draw + _TILE_COPIES * filtering.points * itemsize(dtype)

    return max((of_box(box) for boxes in pyramids for box in boxes), default=0)


class Tile(Drawable):
    """The operator for one tile of one field, whose seed and index come from the `Stream` given to `draw`."""

    #: The stages of each pyramid, from the finest level to the coarsest.
    stages: tuple[tuple[Stage, ...], ...]
    #: Per pyramid, the flat indices of the tile's points in its finest level; `None` unless that is sheared.
    picks: tuple[Array | None, ...]
    #: The tile's position, from `_level_offsets`. It stays on the host unless JAX traces it.
    offsets: LibraryArray
    #: The tile's shape.
    box: Shape = static()
    #: The work memory in bytes.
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
        summed: LibraryArray = None
        for stages, picks in zip(self.stages, self.picks):
            field: LibraryArray = None
            for number in reversed(range(len(stages))):
                target = out if number == 0 and summed is None and picks is None else None
                field = stages[number].apply(backend, source, self.offsets[first + number], field, target)
            if picks is not None:
                field = xp.reshape(xp.take(xp.reshape(field, (1, -1)), picks, axis=1), (1, *self.box))
            summed = field if summed is None else backend.ops.add(summed, field, out=summed)
            first += len(stages)
        return summed


class Window(Node):
    """A box of one field, to be covered with copies of a tile."""

    #: The tile, without `offsets`.
    tile: Tile
    #: The `Stream.state` that holds the field's seed and index.
    state: Array
    shape: Shape = static()

    @property
    def starts(self) -> list[range]:
        """The first index of each tile in the window, per axis."""
        return [range(0, n, side) for n, side in zip(self.shape, self.tile.shape)]


def tile_shape(
    backend: Backend, plan: UnboundedPlan, shape: Shape, dtype: Precision, max_memory: int | None
) -> Shape:
    """The window's `shape`, with the longest side halved until a tile is within the size limits."""
    counts = [1] * len(shape)
    while True:
        sides = tuple(math.ceil(n / count) for n, count in zip(shape, counts))
        pyramids = boxes_of(plan, sides)
        needed = work_bytes(backend, pyramids, dtype)
        points = max((math.prod(boxes[0].shape) for boxes in pyramids), default=0)
        if points <= _MAX_TILE_POINTS and needed <= (max_memory or math.inf):
            return sides
        if max(sides) <= _MIN_TILE_SIDE:
            raise MemoryError(
                f"the smallest tile, with its halo, needs {needed} bytes: raise max_memory={max_memory}"
            )
        counts[sides.index(max(sides))] *= 2


def tile_of(backend: Backend, plan: UnboundedPlan, key: Hashable, shape: Shape, dtype: Precision) -> Tile:
    """Build the tile on the device, or fetch it from the cache, in which `key` identifies the plan."""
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
    """The `_level_offsets` of each tile, in C order, for the window that starts at `corner`."""
    pyramids = boxes_of(plan, window.tile.shape)
    corners = (tuple(c + s for c, s in zip(corner, starts)) for starts in itertools.product(*window.starts))
    return np.array([_level_offsets(plan, pyramids, each, window.tile.shape) for each in corners])


def draw(
    backend: Backend, window: Window, offsets: LibraryArray, out: LibraryArray | None = None
) -> LibraryArray:
    """Draw the window, given its `tile_offsets`."""
    ops, stream, sides = backend.ops, Stream(window.state, 1, window.tile.dtype), window.tile.shape

    tiles = [replace(window.tile, offsets=each) for each in offsets]
    if ops.traces:  # JAX's arrays cannot be written to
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
    """Concatenate the tiles, which are in C order, and crop the overhang."""
    for axis, starts in reversed(list(enumerate(window.starts))):
        runs = (tiles[first : first + len(starts)] for first in range(0, len(tiles), len(starts)))
        tiles = [
            run[0] if len(run) == 1 else cut(xp.concat(run, axis=axis), axis, 0, starts.stop) for run in runs
        ]
    return tiles[0]
