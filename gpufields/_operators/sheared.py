"""A random Fourier series for a covariance whose anisotropy is rotated relative to the grid.

A shear of the coordinates aligns the covariance with the axes, so that a small box of frequencies holds its
spectrum. The series is in the Hartley basis, `cas = cos + sin`.
"""

import math

from .._support.arrays import Array, Shape, itemsize, permuted, unpermuted
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, static
from .axes import Panels
from .noise.stream import Source
from .operator import Operator, Steps


class Shift(Node):
    """Translates a Hartley series along `axis`, by a distance that depends on a later coordinate.

    `cas(w x + phase) = cas(w x) cos(phase) + cas(-w x) sin(phase)`, so the coefficients of `w` and `-w` are
    rotated into each other.
    """

    #: The cosines and sines of the phases. They vary along `axis` and the later axis, and broadcast against a
    #: batch.
    cos: Array
    sin: Array
    axis: int = static()

    def apply(self, ops: ArrayOps, c: Array) -> Array:
        return c * self.cos - ops.xp.flip(c, axis=self.axis) * self.sin

    def adjoint(self, ops: ArrayOps, c: Array) -> Array:
        return c * self.cos + ops.xp.flip(c, axis=self.axis) * self.sin


class ShearedWaves(Operator):
    """The matrix from `xi` to `Σ_w amplitude(w) xi(w) cas(w[0] y[0]) cas(w[1] y[1]) ...`.

    The sheared coordinate `y[i]` is `x[i]` plus multiples of the later coordinates. The series is summed from
    the last axis to the first.
    """

    amplitude: Array
    #: The map from frequencies to grid points, along each axis.
    maps: tuple[Panels, ...]
    #: The shifts of earlier axes that depend on each axis. They are applied once that axis has been summed.
    shifts: tuple[tuple[Shift, ...], ...]
    #: The order in which the attributes above list the grid's axes.
    order: Shape = static()

    @property
    def noise_size(self) -> int:
        return math.prod(self.amplitude.shape)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """The noise, plus five copies of the largest partial sum, which a `Shift` holds at once."""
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
