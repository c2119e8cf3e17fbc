"""A Fourier series in sheared coordinates, in which a tilted covariance is aligned with the axes."""

import math

from .._arrays import Array, Precision, Shape, permuted, unpermuted
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node, static
from .axes import Panels
from .extra import Extra


class Shift(Node):
    """Moves a series along its axis, by a distance that depends on the position along a later one.

    `cas(w x + phase) = cas(w x) cos(phase) + cas(-w x) sin(phase)`, so each pair of coefficients turns.
    """

    #: Of the phases. They broadcast against a batch, along `axis` and the later one.
    cos: Array
    sin: Array
    axis: int = static()

    def apply(self, ops: ArrayOps, c: Array) -> Array:
        return c * self.cos - ops.xp.flip(c, axis=self.axis) * self.sin

    def adjoint(self, ops: ArrayOps, c: Array) -> Array:
        return c * self.cos + ops.xp.flip(c, axis=self.axis) * self.sin


class ShearedWaves(Extra):
    """`sum(amplitude(w) xi(w) cas(w[0] y[0]) cas(w[1] y[1]) ...)`, where `y[i]` is `x[i]` plus multiples of
    the later coordinates.

    All its members have the grid's axes in `order`. The series is summed from the last axis to the first.
    """

    amplitude: Array
    #: For each axis: from its frequencies to its points, and what those points then do to the earlier axes.
    maps: tuple[Panels, ...]
    shifts: tuple[tuple[Shift, ...], ...]
    order: Shape = static()

    @property
    def noise_size(self) -> int:
        return math.prod(self.amplitude.shape)

    @property
    def work_values(self) -> int:
        inputs, outputs = [m.inputs for m in self.maps], [m.size for m in self.maps]
        return 5 * max(math.prod(inputs[:k] + outputs[k:]) for k in range(len(self.maps) + 1))

    def apply(self, ops: ArrayOps, xi: Array, dtype: Precision) -> Array:
        c = ops.xp.reshape(xi, (xi.shape[0], *self.amplitude.shape)) * self.amplitude
        for axis in reversed(range(len(self.order))):
            c = self.maps[axis].apply(ops, c, axis + 1)
            for shift in self.shifts[axis]:
                c = shift.apply(ops, c)
        return unpermuted(c, self.order)

    def adjoint(self, ops: ArrayOps, x: Array) -> Array:
        c = permuted(x, self.order)
        for axis in range(len(self.order)):
            for shift in self.shifts[axis]:
                c = shift.adjoint(ops, c)
            c = self.maps[axis].adjoint(ops, c, axis + 1)
        return ops.xp.reshape(c * self.amplitude, (x.shape[0], self.noise_size))
