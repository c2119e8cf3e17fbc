"""Fields of low rank, which reach the grid through one small matrix an axis."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

from .._support.arrays import Array, Shape, total
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, static
from .axes import Maps, Panels, adjoint_maps, apply_maps
from .noise.stream import Source
from .operator import Operator, Scale, Steps


class Waves(Node):
    """`sum(amplitude(w) xi(w) cas(w . x))` over a box of frequencies that is symmetric about 0."""

    #: It may have a leading axis, with an entry for each field of a batch.
    amplitude: Array
    maps: Maps
    #: Whether the amplitude is even in each frequency. Then products of cas have the same law.
    even: bool = static()

    @property
    def shape(self) -> Shape:
        return tuple(self.amplitude.shape[-len(self.maps) :])

    @property
    def noise_size(self) -> int:
        return math.prod(self.shape)

    @property
    def scale(self) -> Scale:
        return Scale(self.amplitude, len(self.maps))

    def with_scale(self, amplitude: Array) -> Self:
        return replace(self, amplitude=amplitude)

    def apply(self, ops: ArrayOps, xi: Array) -> Array:
        scaled = ops.xp.reshape(xi, (xi.shape[0], *self.shape)) * self.amplitude
        return apply_maps(ops, self.maps, self.coefficients(ops, scaled))

    def coefficients(self, ops: ArrayOps, scaled: Array) -> Array:
        """What the maps take, from noise that the amplitudes have multiplied."""
        return self._separate(ops, ops.xp.reshape(scaled, (scaled.shape[0], *self.shape)))

    def adjoint(self, ops: ArrayOps, x: Array) -> Array:
        c = self._separate(ops, adjoint_maps(ops, self.maps, x)) * self.amplitude
        return ops.xp.reshape(c, (x.shape[0], self.noise_size))

    def _separate(self, ops: ArrayOps, c: Array) -> Array:
        """Turn coefficients of `cas(w . x)` into those of one cas an axis. The map is its own adjoint."""
        if self.even:
            return c
        for axis in range(2, c.ndim):
            # 2 cas(a + b) = cas(a) (cas(b) + cas(-b)) + cas(-a) (cas(b) - cas(-b))
            flipped = ops.xp.flip(c, axis=axis)
            c = (c + flipped + ops.xp.flip(c - flipped, axis=tuple(range(1, axis)))) / 2
        return c


class Dense(Node):
    """`xi @ factor`, as values on a tensor grid of the given shape."""

    #: It may have a leading axis, with an entry for each field of a batch.
    factor: Array
    maps: Maps
    shape: Shape = static()

    @property
    def noise_size(self) -> int:
        return int(self.factor.shape[-2])

    @property
    def scale(self) -> Scale:
        return Scale(self.factor, 2)

    def with_scale(self, factor: Array) -> Self:
        return replace(self, factor=factor)

    def apply(self, ops: ArrayOps, xi: Array) -> Array:
        return apply_maps(ops, self.maps, self.coefficients(ops, xi))

    def coefficients(self, ops: ArrayOps, xi: Array) -> Array:
        """What the maps take."""
        values = ops.matmul(xi if self.factor.ndim == 2 else xi[:, None, :], self.factor)
        return ops.xp.reshape(values, (xi.shape[0], *self.shape))

    def adjoint(self, ops: ArrayOps, x: Array) -> Array:
        xp, count = ops.xp, x.shape[0]
        rows = (count, -1) if self.factor.ndim == 2 else (count, 1, -1)
        values = xp.reshape(adjoint_maps(ops, self.maps, x), rows)
        return xp.reshape(ops.matmul(values, xp.matrix_transpose(self.factor)), (count, self.noise_size))


class LastProduct(NamedTuple):
    """A smooth field that still wants interpolating along one axis. A kernel does that as it writes."""

    #: The matrix from a panel's nodes to its points.
    weights: Array
    #: Its shape is `(fields times the earlier axes, panels, nodes of a panel, points of the later axes)`.
    nodes: Array


class Smooth(Operator):
    """Independent levels, summed at shared nodes; `maps` interpolate from the nodes to the grid."""

    levels: tuple[Waves | Dense, ...]
    maps: Maps

    rank = 1

    @functools.cached_property
    def noise_size(self) -> int:
        return sum(level.noise_size for level in self.levels)

    def apply(self, steps: Steps, source: Source) -> Array:
        return self.on_grid(steps.ops, self.at_nodes(steps.ops, steps.normals(source, self.noise_size)))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        nodes = adjoint_maps(steps.ops, self.maps, x)
        return steps.ops.xp.concat([level.adjoint(steps.ops, nodes) for level in self.levels], axis=1)

    @property
    def is_per_field(self) -> bool:
        return any(level.scale.is_per_field for level in self.levels)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        if not self.is_per_field:
            return self
        return replace(
            self, levels=tuple(level.with_scale(level.scale.part(ops, skip, count)) for level in self.levels)
        )

    def at_nodes(self, ops: ArrayOps, xi: Array) -> Array:
        shares = share_out(xi, (level.noise_size for level in self.levels))
        return total(level.apply(ops, share) for level, share in zip(self.levels, shares))

    def on_grid(self, ops: ArrayOps, at_nodes: Array) -> Array:
        return apply_maps(ops, self.maps, at_nodes)

    def all_but_last_product(self, ops: ArrayOps, at_nodes: Array, axis: int) -> LastProduct:
        """`on_grid`, short of its largest step, along that axis of the grid, which must have `Panels`."""
        panels = self.maps[axis]
        assert isinstance(panels, Panels)
        nodes = apply_maps(ops, (*self.maps[:axis], None, *self.maps[axis + 1 :]), at_nodes)
        shape = (math.prod(nodes.shape[: axis + 1]), panels.count, panels.matrix.shape[1], -1)
        return LastProduct(panels.matrix, ops.xp.reshape(nodes, shape))


def share_out(xi: Array, sizes: Iterable[int]) -> Iterator[Array]:
    """Consecutive runs of columns."""
    offset = 0
    for size in sizes:
        yield xi[:, offset : offset + size]
        offset += size
