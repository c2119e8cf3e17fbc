"""A box of the lattice, to be drawn at once. Where it lies is an input, so one program serves every place."""

import math
from typing import NamedTuple, Self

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
from ..._support.arrays import Array, LibraryArray, Precision, Shape, itemsize
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, static
from .gaussians import Blur
from .pyramids import Level, UnboundedPlan

#: Points of a panel of the blur, and the least side of a torus, from which all fast sizes are even.
_PANEL, _LEAST_SIDE = 64, 16
#: Arrays of a tile's size that are alive at once, beside what its filter takes.
_COPIES = 4


class Box(NamedTuple):
    """The sizes of one level of a tile."""

    level: Level
    #: The source of its noise and its number, as `lines_around` takes them.
    label: tuple[int, int]
    shape: Shape
    halo: Shape
    torus: Shape


def boxes_of(design: UnboundedPlan, shape: Shape) -> list[list[Box]]:
    """The boxes of each pyramid, from the finest level up."""
    pyramids = []
    for source, (levels, steps) in enumerate(design.pyramids, 1):
        boxes, own = [], Placement(shape, steps).box
        for number, level in enumerate(levels):
            *halo, last = level.kernel.halo if level.kernel else (0,) * len(shape)
            halo.append(last + last % 2)
            torus = [sizes.at_least(max(n + 2 * h + 1, _LEAST_SIDE)) for n, h in zip(own, halo)]
            if not any(halo):
                torus = [*own[:-1], own[-1] + 2 - own[-1] % 2]
            boxes.append(Box(level, (source, number), own, tuple(halo), tuple(torus)))
            own = tuple(_inputs(n, f, design.blur) for n, f in zip(own, level.coarsening or ()))
        pyramids.append(boxes)
    return pyramids


def _panel(n: int, ratio: int) -> int:
    return ratio * math.ceil(min(n, _PANEL) / ratio)


def _inputs(n: int, ratio: int, blur: Blur) -> int:
    """The coarse points that the blur reads for `n` fine ones, in whole panels."""
    width = _panel(n, ratio)
    return n if ratio == 1 else math.ceil(n / width) * width // ratio + 2 * blur.reach + 1


class Corner(NamedTuple):
    """Where one level of a tile starts, with a row for each axis."""

    #: Its two `first_words`.
    words: LibraryArray
    #: Whether its coordinate is odd, so that it starts at the second normal of a pair.
    is_odd: LibraryArray
    #: How many points it lies beyond the last point of the coarser lattice.
    phase: LibraryArray

    @classmethod
    def unpacked(cls, rows: Array) -> Self:
        return cls(rows[:, :2], rows[:, 2], rows[:, 3])


def place(design: UnboundedPlan, pyramids: list[list[Box]], corner: Shape, shape: Shape) -> np.ndarray:
    """The `Corner` of each level, packed in one array so that a compiled program has one input for them."""
    rows: list[np.ndarray] = []
    for boxes, (_, steps) in zip(pyramids, design.pyramids):
        own = tuple((steps @ corner - Placement(shape, steps).first).tolist())
        for box in boxes:
            coarsening = box.level.coarsening or (1,) * len(own)
            corner_of_level = Corner(first_words(own, box.halo), np.mod(own, 2), np.mod(own, coarsening))
            rows.append(np.column_stack(corner_of_level))
            own = tuple(c if f == 1 else c // f - design.blur.reach for c, f in zip(own, coarsening))
    return np.array(rows, np.uint32).reshape(-1, len(corner), 4)


class AxisBlur(Node):
    """The blur from a coarse axis to a fine one, as panels whose inputs overlap."""

    #: The matrix from a panel's inputs to its points, and to as many more as the phase can skip.
    weights: Array
    #: The inputs of each panel in turn.
    index: Array
    width: int = static()
    size: int = static()

    def panels(self, ops: ArrayOps, phase: Array) -> Panels:
        return Panels(ops.rows(self.weights, phase, self.width), math.ceil(self.size / self.width), self.size)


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
        state: Array,
        corner: Corner,
        coarser: Array | None,
        dtype: Precision,
        out: Array | None,
    ) -> Array:
        ops, is_odd = backend.ops, corner.is_odd[-1]
        coarse = None if coarser is None else self._blurring(ops, corner, coarser)
        if coarse and not self.filter:
            return coarse[0].on_grid(ops, coarse[1])
        lines = lines_around(state, self.label, corner.words, self.torus, self.halo)
        if self.filter:
            return backend.filtered_noise(self.filter, lines, is_odd, coarse, dtype, out)
        noise = ops.columns(backend.lattice_normals(lines, dtype), is_odd, self.shape[-1])
        return self.deviation * ops.xp.reshape(noise, (1, *self.shape))

    def _blurring(self, ops: ArrayOps, corner: Corner, x: Array) -> tuple[Smooth, Array]:
        """The blur, done along all axes but the last, which a kernel can do as it writes."""
        maps: list[Panels | None] = [None] * len(self.shape)
        for axis in reversed(range(len(self.shape))):
            if blur := self.blurs[axis]:
                x, panels = ops.xp.take(x, blur.index, axis=axis + 1), blur.panels(ops, corner.phase[axis])
                if axis == len(self.shape) - 1:
                    maps[axis] = panels
                else:
                    x = panels.apply(ops, x, axis + 1)
        return Smooth(self.shape, (), tuple(maps)), x


def stage_of(box: Box, blur: Blur) -> Stage:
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
    return AxisBlur(weights, index.ravel(), width, n)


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
    #: What `place` returns. It stays on the host unless it is traced.
    place: LibraryArray
    box: Shape = static()
    work: int = static()

    most_fields = 1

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
                corner = Corner.unpacked(self.place[first + number])
                own = stages[number].apply(backend, source.state, corner, own, self.dtype, target)
            if picks is not None:
                own = xp.reshape(xp.take(xp.reshape(own, (1, -1)), picks, axis=1), (1, *self.box))
            fields = own if fields is None else backend.ops.add(fields, own, out=fields)
            first += len(stages)
        return fields
