"""Drawing a window of an unbounded field, as equal *tiles* that each fit in the work memory.

Each term of the model is a *pyramid* of *levels* on ever coarser lattices. A level's field is its own white
noise convolved with a kernel, plus the next coarser field, interpolated by a Gaussian *blur*. The convolution
is an FFT on a torus that holds the tile and its *halo*, the margin that the kernel reaches.

The last tile along an axis may overhang the window. A tile's position is an input array, so one compiled
program serves every position.
"""

import itertools
import math
from collections.abc import Hashable, Iterator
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
from ..._support.arrays import Array, LibraryArray, Namespace, Precision, Shape, cut, flat, itemsize
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, arrays, static
from ..._support.machine.cache import CACHE, Key
from .gaussians import Blur
from .pyramids import UnboundedPlan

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

    #: The number of the pyramid, from 1, and of the level, from 0. The pair selects the level's noise.
    label: tuple[int, int]
    #: The points of this level's lattice that the tile needs.
    shape: Shape
    halo: Shape
    torus: Shape
    #: The ratio of the next level's spacing to this one's, per axis; empty for the coarsest level.
    coarsening: Shape


def boxes_of(plan: UnboundedPlan, tile: Shape) -> Iterator[Box]:
    """The boxes for a tile of that shape: pyramid by pyramid, from the finest level to the coarsest."""
    for source, (levels, steps) in enumerate(plan.pyramids, 1):
        shape = Placement(tile, steps).box
        for number, (kernel, coarsening) in enumerate(levels):
            *halo, last = kernel.halo if kernel else (0,) * len(tile)
            # Normals come in pairs along the last axis, so its halo is even, and its torus has room for an
            # odd start.
            halo.append(last + last % 2)
            torus = [sizes.at_least(max(n + 2 * h + 1, _MIN_TORUS_SIDE)) for n, h in zip(shape, halo)]
            if not any(halo):
                torus = [*shape[:-1], shape[-1] + 2 - shape[-1] % 2]
            yield Box((source, number), shape, tuple(halo), tuple(torus), coarsening)
            shape = tuple(_coarse_points(n, ratio, plan.blur) for n, ratio in zip(shape, coarsening))


def _panel_points(n: int, ratio: int) -> int:
    """The fine points per panel on an axis of `n`: a multiple of the coarsening `ratio`."""
    return ratio * math.ceil(min(n, _PANEL_POINTS) / ratio)


def _coarse_points(n: int, ratio: int, blur: Blur) -> int:
    """The number of coarse points that the blur reads for `n` fine ones, rounded up to whole panels."""
    width = _panel_points(n, ratio)
    return n if ratio == 1 else math.ceil(n / width) * width // ratio + 2 * blur.reach + 1


class AxisBlur(Node):
    """The blur from a coarse axis to a fine one, as one matrix applied to overlapping panels of inputs."""

    #: Shape `(width + ratio, inputs per panel)`. A tile uses the `width` rows that start at its phase.
    weights: Array
    #: The indices of the coarse inputs of all the panels, one panel after another.
    index: Array
    #: The number of fine points per panel.
    width: int = static()


class Stage(Node):
    """One level of a tile, on the device."""

    box: Box = static()
    #: The convolution with the kernel; `None` if the level has no kernel, or is only white noise.
    filter: Torus | None
    #: The standard deviation of a level that is only white noise; otherwise 0.
    deviation: float = static()
    #: The blur from the next level, per axis; `None` for an axis that is no coarser there.
    blurs: tuple[AxisBlur | None, ...]
    #: The flat indices of the tile's points, if this is the finest level of a sheared pyramid; else `None`.
    picks: Array | None

    def apply(
        self, backend: Backend, source: Stream, offsets: LibraryArray, coarser: Array, out: Array | None
    ) -> Array:
        """This level's field plus the blurred `coarser` field. `offsets` is its row of `tile_offsets`."""
        ops, box = backend.ops, self.box
        words, is_odd, phases = offsets[:, :2], offsets[-1, 2], offsets[:, 3]
        coarse = self._blurred(ops, phases, coarser) if box.coarsening else None
        if coarse and not self.filter:
            return coarse[0].on_grid(ops, coarse[1])
        lines = lines_around(source.state, box.label, words, box.torus, box.halo)
        if self.filter:
            return backend.filtered_noise(self.filter, lines, is_odd, coarse, source.dtype, out)
        noise = ops.rows(backend.lattice_normals(lines, source.dtype), is_odd, box.shape[-1], axis=1)
        return self.deviation * ops.xp.reshape(noise, (1, *box.shape))

    def _blurred(self, ops: ArrayOps, phases: LibraryArray, x: Array) -> tuple[Smooth, Array]:
        """The blur as a smooth component, and the values of the coarser field `x` that its panels read.

        A back end can then apply the blur while it writes the convolution.
        """
        maps: list[Panels | None] = [None] * len(self.blurs)
        for axis, (n, blur) in reversed(list(enumerate(zip(self.box.shape, self.blurs)))):
            if blur:
                x = ops.xp.take(x, blur.index, axis=axis + 1)
                weights = ops.rows(blur.weights, phases[axis], blur.width)
                maps[axis] = Panels(weights, math.ceil(n / blur.width), n)
        return Smooth(self.box.shape, (), tuple(maps)), x


def _stage_of(plan: UnboundedPlan, tile: Shape, box: Box) -> Stage:
    """Build a level's arrays on the host, in float64."""
    source, number = box.label
    levels, steps = plan.pyramids[source - 1]
    kernel, placement, torus, deviation = levels[number].kernel, Placement(tile, steps), None, 0.0
    if kernel and not any(box.halo):
        deviation = float(kernel.values.item())
    elif kernel:
        values = kernel.transform(box.torus).values
        values /= multiplicity(HOST, box.torus[-1], "float64") * math.prod(box.torus)
        # Filtering multiplies by `amplitude * |amplitude|`, so the amplitudes keep the transform's sign.
        torus = Torus(box.shape, np.copysign(np.sqrt(abs(values)), values), box.torus, kernel.even)
    blurs = tuple(_axis_blur(n, f, plan.blur) if f > 1 else None for n, f in zip(box.shape, box.coarsening))
    picks = placement.flat_index(box.shape) if number == 0 and placement.is_sheared else None
    return Stage(box, torus, deviation, blurs, picks)


def _axis_blur(n: int, ratio: int, blur: Blur) -> AxisBlur:
    width = _panel_points(n, ratio)
    inputs = np.arange(width // ratio + 2 * blur.reach + 1)
    weights = blur.weights(np.arange(width + ratio)[:, None] / ratio - (inputs - blur.reach))
    index = np.add.outer(np.arange(math.ceil(n / width)) * (width // ratio), inputs)
    return AxisBlur(weights, index.ravel(), width)


def work_bytes(backend: Backend, plan: UnboundedPlan, tile: Shape, dtype: Precision) -> int:
    """The work memory of the largest level: about two draws on its torus, and a few arrays of its size."""

    def of_box(box: Box) -> int:
        filtering = Components(box.shape, (Torus(box.shape, np.empty(0), box.torus, folded=False),))
        one_draw = backend.work_bytes(filtering, Stream.of(0, 1, dtype))
        return 2 * one_draw + _TILE_COPIES * filtering.points * itemsize(dtype)

    return max(map(of_box, boxes_of(plan, tile)), default=0)


class Tile(Drawable):
    """The operator for one tile of one field, whose seed and index come from the `Stream` given to `draw`."""

    #: The levels, in the order of `boxes_of`.
    stages: tuple[Stage, ...]
    #: The tile's position, from `tile_offsets`. It stays on the host unless JAX traces it.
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
        return sum(math.prod(stage.box.torus) for stage in self.stages)

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return self.work

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        assert isinstance(source, Stream)
        ops, shape = backend.ops, (1, *self.box)
        field: LibraryArray = None
        summed: LibraryArray = None
        for row, stage in reversed(list(enumerate(self.stages))):
            is_finest = stage.box.label[1] == 0
            target = out if is_finest and summed is None and stage.picks is None else None
            field = stage.apply(backend, source, self.offsets[row], field, target)
            if stage.picks is not None:
                field = ops.xp.reshape(ops.take_at(flat(field), stage.picks), shape)
            if is_finest:
                summed, field = field if summed is None else ops.add(summed, field, out=summed), None
        return ops.zeros(shape, self.dtype) if summed is None else summed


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
        needed = work_bytes(backend, plan, sides, dtype)
        points = max((math.prod(box.shape) for box in boxes_of(plan, sides)), default=0)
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

    def build() -> Tile:
        work = work_bytes(backend, plan, shape, dtype)
        ops.memory.require(work, f"a tile of shape {shape}", "set max_memory")
        stages = (_stage_of(plan, shape, box) for box in boxes_of(plan, shape))
        on_device = tuple(ops.placed(stage, dtype, math.prod(stage.box.shape)) for stage in stages)
        ops.settle()
        return Tile(dtype, on_device, None, shape, work)

    return CACHE.get(
        Key((key, shape, dtype), ops.identity),
        build,
        size=lambda tile: sum(math.prod(x.shape) for x in arrays(tile)) * itemsize(dtype),
    )


def tile_offsets(plan: UnboundedPlan, tile: Tile, corner: Shape) -> np.ndarray:
    """The position of each level of the tile at `corner`, with shape `(stages, ndim, 4)`.

    Entries 0 and 1 of the last axis are the counter of the first normal, from `first_words`. Entry 2 is 1 if
    the coordinate is odd, so that the level starts at the second normal of a pair. Entry 3 is the *phase*:
    the number of points from the preceding point of the coarser lattice.
    """
    rows: list[np.ndarray] = []
    for (source, number), _, halo, _, coarsening in (stage.box for stage in tile.stages):
        if number == 0:
            steps = plan.pyramids[source - 1].steps
            start = tuple((steps @ corner - Placement(tile.shape, steps).first).tolist())
        rows.append(np.c_[first_words(start, halo), np.mod(start, 2), np.mod(start, coarsening or 1)])
        start = tuple(c if f == 1 else c // f - plan.blur.reach for c, f in zip(start, coarsening))
    return np.array(rows, np.uint32).reshape(-1, len(corner), 4)


def window_offsets(plan: UnboundedPlan, window: Window, corner: Shape) -> list[np.ndarray]:
    """The `tile_offsets` of each tile, in C order, for the window that starts at `corner`."""
    corners = (tuple(c + s for c, s in zip(corner, starts)) for starts in itertools.product(*window.starts))
    return [tile_offsets(plan, window.tile, each) for each in corners]


def draw(
    backend: Backend, window: Window, offsets: LibraryArray, out: LibraryArray | None = None
) -> LibraryArray:
    """Draw the window, given its `window_offsets`."""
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
