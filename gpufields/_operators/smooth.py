"""Fields of low rank, which reach the grid through one small matrix an axis."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, Precision, flat, total
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, map_arrays, static
from .axes import Maps, Panels, adjoint_maps, apply_maps
from .matrix import Matrix
from .noise.stream import Given, Source
from .operator import Operator, Scale, Steps, split_columns


def separated(ops: ArrayOps, c: Array) -> Array:
    """Turn coefficients of `cas(w . x)` into those of one cas per axis. The map is its own adjoint."""
    for axis in range(2, c.ndim):
        # 2 cas(a + b) = cas(a) (cas(b) + cas(-b)) + cas(-a) (cas(b) - cas(-b))
        flipped = ops.xp.flip(c, axis=axis)
        c = (c + flipped + ops.xp.flip(c - flipped, axis=tuple(range(1, axis)))) / 2
    return c


class Waves(Operator):
    """The coefficients of `sum(amplitude(w) xi(w) cas(w . x))`, in a basis with one cas per axis.

    The frequencies `w` fill a box of `shape` that is symmetric about 0.
    """

    #: It may have a leading axis, with an entry for each field of a batch.
    amplitude: Array
    #: Whether the amplitude is even in each frequency. Then products of cas have the same distribution.
    even: bool = static()

    @property
    def noise_size(self) -> int:
        return self.points

    def apply(self, steps: Steps, source: Source) -> Array:
        xi = steps.ops.xp.reshape(steps.normals(source, self.points), (source.count, *self.shape))
        return self.separated(steps.ops, xi * self.amplitude)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return flat(self.separated(steps.ops, x) * self.amplitude)

    def separated(self, ops: ArrayOps, c: Array) -> Array:
        return c if self.even else separated(ops, c)


class LayeredWaves(Waves):
    """Waves whose first axes count the layers of a thin grid, which each frequency mixes by a matrix.

    `amplitude` has the shape `(layers, layers, *frequencies)`. Reversing the order of the layers takes the
    part that reversing a frequency has in `separated`.
    """

    def apply(self, steps: Steps, source: Source) -> Array:
        c = self._mixed(steps.ops, self.amplitude, steps.normals(source, self.points))
        return steps.ops.xp.reshape(self.separated(steps.ops, c), (source.count, *self.shape))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        xp, matrices = steps.ops.xp, self.amplitude
        c = self.separated(steps.ops, xp.reshape(x, (x.shape[0], *matrices.shape[1:])))
        return flat(self._mixed(steps.ops, xp.permute_dims(matrices, (1, 0, *range(2, matrices.ndim))), c))

    def _mixed(self, ops: ArrayOps, matrices: Array, x: Array) -> Array:
        xp, layers, count = ops.xp, matrices.shape[0], x.shape[0]
        x = xp.reshape(x, (count, layers, self.points // layers, 1))
        return xp.reshape(
            ops.mix(xp.reshape(matrices, (layers, layers, -1)), x), (count, *matrices.shape[1:])
        )


class Level(Node):
    """One term of a `Smooth`: random coefficients, and the maps from them to the nodes."""

    coefficients: Waves | Matrix
    maps: Maps

    @property
    def scale(self) -> Scale:
        own = self.coefficients
        if isinstance(own, Matrix):
            return Scale(own.factor, 2)
        return Scale(own.amplitude, own.amplitude.ndim if isinstance(own, LayeredWaves) else len(own.shape))

    def with_scale(self, scale: Array) -> Self:
        return replace(self, coefficients=map_arrays(lambda _: scale, self.coefficients))


class Smooth(Operator):
    """Independent levels, summed at shared nodes; `maps` interpolate from the nodes to the grid."""

    levels: tuple[Level, ...]
    maps: Maps

    rank = 1

    @functools.cached_property
    def noise_size(self) -> int:
        return sum(level.coefficients.noise_size for level in self.levels)

    def apply(self, steps: Steps, source: Source) -> Array:
        return self.on_grid(steps.ops, self.at_nodes(steps.ops, steps.normals(source, self.noise_size)))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        nodes = adjoint_maps(steps.ops, self.maps, x)
        shares = (x.coefficients.adjoint(steps, adjoint_maps(steps.ops, x.maps, nodes)) for x in self.levels)
        return steps.ops.xp.concat(list(shares), axis=1)

    @property
    def is_per_field(self) -> bool:
        return any(level.scale.is_per_field for level in self.levels)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        if not self.is_per_field:
            return self
        return replace(
            self, levels=tuple(level.with_scale(level.scale.part(ops, skip, count)) for level in self.levels)
        )

    def scaled(self, ops: ArrayOps, factor: float, dtype: Precision) -> Self:
        return replace(self, levels=tuple(x.with_scale(x.scale.values * factor) for x in self.levels))

    def at_nodes(self, ops: ArrayOps, xi: Array) -> Array:
        steps = Steps(ops)
        return total(
            apply_maps(ops, level.maps, level.coefficients.apply(steps, Given(share)))
            for level, share in self.with_shares(xi)
        )

    def with_shares(self, xi: Array) -> Iterator[tuple[Level, Array]]:
        """Each level, with its columns of the noise."""
        return zip(self.levels, split_columns(xi, (level.coefficients.noise_size for level in self.levels)))

    def on_grid(self, ops: ArrayOps, at_nodes: Array) -> Array:
        return apply_maps(ops, self.maps, at_nodes)

    def all_but_last_product(self, ops: ArrayOps, at_nodes: Array, axis: int) -> Array:
        """`on_grid`, short of its largest step, along that axis of the grid, which must have `Panels`.

        The result has the shape `(fields times the earlier axes, panels, nodes per panel, later points)`.
        """
        panels = self.maps[axis]
        assert isinstance(panels, Panels)
        nodes = apply_maps(ops, (*self.maps[:axis], None, *self.maps[axis + 1 :]), at_nodes)
        shape = (math.prod(nodes.shape[: axis + 1]), panels.count, panels.matrix.shape[1], -1)
        return ops.xp.reshape(nodes, shape)
