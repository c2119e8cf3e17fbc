"""A Fourier series in sheared coordinates, in which a tilted covariance is aligned with the axes."""

import math

from .._support.arrays import Array, Shape, itemsize, permuted, unpermuted
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, static
from .axes import Panels
from .noise.stream import Source
from .operator import Operator, Steps


class Shift(Node):
    """Moves a series along its axis, by a distance that depends on the position along a later one.

    `cas(w x + phase) = cas(w x) cos(phase) + cas(-w x) sin(phase)`, so each pair of coefficients turns.
    """

    #: The cosines and sines of the phases. They broadcast against a batch, along `axis` and the later one.
    cos: Array
    sin: Array
    axis: int = static()

    def apply(self, ops: ArrayOps, c: Array) -> Array:
        return c * self.cos - ops.xp.flip(c, axis=self.axis) * self.sin

    def adjoint(self, ops: ArrayOps, c: Array) -> Array:
        return c * self.cos + ops.xp.flip(c, axis=self.axis) * self.sin


class ShearedWaves(Operator):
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

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """A shift holds five arrays of its size at once."""
        inputs, outputs = [m.inputs for m in self.maps], [m.size for m in self.maps]
        largest = max(math.prod(inputs[:k] + outputs[k:]) for k in range(len(self.maps) + 1))
        return (self.noise_size + 5 * largest) * itemsize(source.dtype)

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xi = steps.ops, steps.normals(source, self.noise_size)
        c = ops.xp.reshape(xi, (source.count, *self.amplitude.shape)) * self.amplitude
        for axis in reversed(range(len(self.order))):
            c = self.maps[axis].apply(ops, c, axis + 1)
            for shift in self.shifts[axis]:
                c = shift.apply(ops, c)
        return unpermuted(c, self.order)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, c = steps.ops, permuted(x, self.order)
        for axis in range(len(self.order)):
            for shift in self.shifts[axis]:
                c = shift.adjoint(ops, c)
            c = self.maps[axis].adjoint(ops, c, axis + 1)
        return ops.xp.reshape(c * self.amplitude, (x.shape[0], self.noise_size))
