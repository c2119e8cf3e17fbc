"""Fields of low rank, which reach the grid through one small matrix an axis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._arrays import Array, Shape
from .._tree import Node
from .axes import Maps, Panels, adjoint_maps, apply_maps

if TYPE_CHECKING:
    from .._backends.base import Backend


@dataclass(frozen=True, eq=False)
class Waves(Node):
    """`sum(amplitude(w) xi(w) cas(w . x))` over a box of frequencies that is symmetric about 0."""

    amplitude: Array
    maps: Maps
    #: Whether the amplitude is even in each frequency. Then products of cas have the same law.
    even: bool

    _children = ("amplitude", "maps")
    _structure = ("even",)

    @property
    def noise_size(self) -> int:
        return math.prod(self.amplitude.shape)

    def apply(self, backend: Backend, xi: Array) -> Array:
        c = backend.xp.reshape(xi, (xi.shape[0], *self.amplitude.shape)) * self.amplitude
        return apply_maps(backend, self.maps, self._separate(backend, c))

    def adjoint(self, backend: Backend, x: Array) -> Array:
        c = self._separate(backend, adjoint_maps(backend, self.maps, x)) * self.amplitude
        return backend.xp.reshape(c, (x.shape[0], self.noise_size))

    def _separate(self, backend: Backend, c: Array) -> Array:
        # 2 cas(a + b) = cas(a) (cas(b) + cas(-b)) + cas(-a) (cas(b) - cas(-b)); this map is symmetric.
        for axis in range(2, 0 if self.even else c.ndim):
            flipped = backend.xp.flip(c, axis=axis)
            c = (c + flipped + backend.xp.flip(c - flipped, axis=tuple(range(1, axis)))) / 2
        return c


@dataclass(frozen=True, eq=False)
class Dense(Node):
    """`xi @ factor`, as values on a tensor grid of the given shape."""

    factor: Array
    maps: Maps
    shape: Shape

    _children = ("factor", "maps")
    _structure = ("shape",)

    @property
    def noise_size(self) -> int:
        return int(self.factor.shape[0])

    def apply(self, backend: Backend, xi: Array) -> Array:
        values = backend.xp.reshape(backend.matmul(xi, self.factor), (xi.shape[0], *self.shape))
        return apply_maps(backend, self.maps, values)

    def adjoint(self, backend: Backend, x: Array) -> Array:
        values = adjoint_maps(backend, self.maps, x)
        return backend.matmul(backend.xp.reshape(values, (x.shape[0], math.prod(self.shape))), self.factor.T)


@dataclass(frozen=True, eq=False)
class Smooth(Node):
    """Independent levels, summed at shared nodes; `maps` interpolate from the nodes to the grid."""

    levels: tuple[Waves | Dense, ...]
    maps: Maps

    _children = ("levels", "maps")

    @property
    def noise_size(self) -> int:
        return sum(level.noise_size for level in self.levels)

    def at_nodes(self, backend: Backend, xi: Array) -> Array:
        total, offset = None, 0
        for level in self.levels:
            values = level.apply(backend, xi[:, offset : offset + level.noise_size])
            total = values if total is None else total + values
            offset += level.noise_size
        return total

    def adjoint(self, backend: Backend, x: Array) -> Array:
        """From a batch of fields on the grid back to noise."""
        nodes = adjoint_maps(backend, self.maps, x)
        return backend.xp.concat([level.adjoint(backend, nodes) for level in self.levels], axis=1)

    def apply(self, backend: Backend, xi: Array) -> Array:
        return apply_maps(backend, self.maps, self.at_nodes(backend, xi))

    def short_of_axis_0(self, backend: Backend, xi: Array) -> tuple[Array, Array]:
        """For a kernel that does the last, largest product itself, where axis 0 has `Panels`.

        Returns their matrix, and what it multiplies, with shape `(fields, panels, order, other points)`.
        """
        first = self.maps[0]
        assert isinstance(first, Panels)
        nodes = apply_maps(backend, (None, *self.maps[1:]), self.at_nodes(backend, xi))
        return first.matrix, backend.xp.reshape(nodes, (xi.shape[0], first.count, first.matrix.shape[1], -1))
