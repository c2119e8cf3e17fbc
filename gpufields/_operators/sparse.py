"""Sparse matrices, from noise or from a lattice to scattered points."""

import math

from .._support.arrays import Array, Shape, itemsize, precision_of
from .._support.arrays.stencils import TAPS, Stencils
from .._support.arrays.tree import Node, static
from .noise.stream import Source
from .operator import NOISE_COPIES, Operator, Steps
from .smooth import share_out


class Rows(Node):
    """Rows with equally many entries. Both arrays have the shape `(rows, entries)`."""

    columns: Array
    weights: Array


class Sparse(Operator):
    """A square matrix, whose rows come in groups by their length."""

    groups: tuple[Rows, ...]

    has_kernels = True

    @property
    def noise_size(self) -> int:
        return self.points

    def apply(self, steps: Steps, source: Source) -> Array:
        xi = steps.normals(source, self.noise_size)
        return steps.ops.xp.concat(
            [steps.ops.sparse_times(rows.columns, rows.weights, xi) for rows in self.groups], axis=1
        )

    def adjoint(self, steps: Steps, x: Array) -> Array:
        xi = steps.ops.zeros((x.shape[0], self.noise_size), precision_of(x))
        for rows, share in zip(self.groups, share_out(x, (rows.columns.shape[0] for rows in self.groups))):
            xi = steps.ops.sparse_add(xi, rows.columns, rows.weights, share)
        return xi

    def work_bytes(self, steps: Steps, source: Source) -> int:
        entries = max(math.prod(rows.columns.shape) for rows in self.groups)
        return (NOISE_COPIES * self.points + steps.ops.sparse_copies * entries) * itemsize(source.dtype)


class Interpolation(Operator):
    """It takes the flat values of a lattice as its noise."""

    #: These three mean what they do in `Stencils`.
    first: Array
    weights: Array
    lattice: Shape = static()

    has_kernels = True

    @property
    def noise_size(self) -> int:
        return math.prod(self.lattice)

    def apply(self, steps: Steps, source: Source) -> Array:
        return steps.ops.read_stencils(self._stencils, steps.normals(source, self.noise_size))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        zeros = steps.ops.zeros((x.shape[0], self.noise_size), precision_of(x))
        return steps.ops.add_stencils(zeros, self._stencils, x)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return (1 + 2 * steps.ops.sparse_copies * TAPS) * self.points * itemsize(source.dtype)

    @property
    def _stencils(self) -> Stencils:
        return Stencils(self.first, self.weights, self.lattice)
