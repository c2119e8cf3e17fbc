"""The smooth, long-range part of a field, which has low rank and needs no FFT of the full grid.

It is a sum of independent *levels*, each a short random Fourier series or a small dense factor. The levels
are summed at a few shared *nodes* (Chebyshev points), and the sum is interpolated to the grid one axis at a
time. Series are in the Hartley basis, `cas = cos + sin`.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, Precision, flat, total
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, map_arrays, static
from .axes import Maps, adjoint_maps, apply_maps
from .matrix import Matrix
from .noise.stream import Given, Source
from .operator import Operator, Scale, Steps, split_columns


def separated(ops: ArrayOps, c: Array) -> Array:
    """Convert coefficients of `cas(w · x)` to coefficients of `cas(w[0] x[0]) cas(w[1] x[1]) ...`.

    The series can then be summed one axis at a time. Axis 0 of `c` indexes the fields, and the other axes
    have frequencies that are symmetric about 0. The map is its own transpose.
    """
    for axis in range(2, c.ndim):
        # 2 cas(a + b) = cas(a) (cas(b) + cas(-b)) + cas(-a) (cas(b) - cas(-b))
        flipped = ops.xp.flip(c, axis=axis)
        c = (c + flipped + ops.xp.flip(c - flipped, axis=tuple(range(1, axis)))) / 2
    return c


class Waves(Operator):
    """The matrix `S diag(amplitude)`, where `S` is the change of basis of `separated`.

    It gives the coefficients of `Σ_w amplitude(w) xi(w) cas(w · x)`. The frequencies `w` fill a box of
    `shape` that is symmetric about 0.
    """

    #: The amplitudes, with shape `shape`, or `(fields, *shape)` if each field of a batch has its own.
    amplitude: Array
    #: Whether the amplitude is even in each frequency. `S` then leaves the distribution unchanged, and is
    #: skipped.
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
    """`Waves` for a thin grid, with one matrix across the layers per frequency in place of an amplitude.

    The first axes of `shape` index the layers, and `amplitude` has the shape
    `(layers, layers, *frequencies)`. `separated` treats the layers as one more axis, and reverses their order
    where it would negate a frequency.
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
    """One independent term of a `Smooth`: random coefficients, and the maps from them to the nodes."""

    coefficients: Waves | Matrix
    maps: Maps

    @property
    def scale(self) -> Scale:
        """The array that multiplies this level's noise: its amplitudes, or its dense factor."""
        own = self.coefficients
        if isinstance(own, Matrix):
            return Scale(own.factor, 2)
        return Scale(own.amplitude, own.amplitude.ndim if isinstance(own, LayeredWaves) else len(own.shape))

    def with_scale(self, scale: Array) -> Self:
        return replace(self, coefficients=map_arrays(lambda _: scale, self.coefficients))


class Smooth(Operator):
    """The matrix `M [M_1 C_1, M_2 C_2, ...]`: independent levels, summed at nodes and then interpolated.

    `C_i` and `M_i` are the `coefficients` and `maps` of level `i`. `M` is the Kronecker product of `maps`,
    from the nodes to the grid.
    """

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
        """Return the sum of the levels at the nodes, for noise of shape `(count, noise_size)`."""
        steps = Steps(ops)
        return total(
            apply_maps(ops, level.maps, level.coefficients.apply(steps, Given(share)))
            for level, share in self.with_shares(xi)
        )

    def with_shares(self, xi: Array) -> Iterator[tuple[Level, Array]]:
        """Pair each level with its columns of the noise."""
        return zip(self.levels, split_columns(xi, (level.coefficients.noise_size for level in self.levels)))

    def on_grid(self, ops: ArrayOps, at_nodes: Array) -> Array:
        return apply_maps(ops, self.maps, at_nodes)
