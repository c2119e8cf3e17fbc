"""A field with a separable covariance: a product of covariances on disjoint groups of axes.

Along any axis that is in no group, the field is constant.
"""

import math
from collections.abc import Iterable

from .._support.arrays import Array, Shape, permuted, unpermuted
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .algebra import covariance_matrix, transposed
from .noise.stream import Given, Source
from .operator import Operator, Steps


class Separable(Operator):
    """The Kronecker product `A_1 ⊗ A_2 ⊗ ...` of `factors`, broadcast along the constant axes.

    The noise has one axis per factor. Each factor is applied to far more rows than the compiled kernels
    accept as a batch, so it runs with the plain array operations of `Steps`.
    """

    factors: tuple[Operator, ...]
    #: The grid's axes: first those of each factor in turn, and then the constant ones.
    order: Shape = static()
    #: The number of axes that belong to a factor.
    varying: int = static()

    @property
    def noise_size(self) -> int:
        return math.prod(factor.noise_size for factor in self.factors)

    def apply(self, steps: Steps, source: Source) -> Array:
        return self._broadcast(
            steps.ops, self._kronecker_times(steps.ops, self.factors, steps.normals(source, self.noise_size))
        )

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return self._kronecker_times(
            steps.ops, map(transposed, self.factors), self._broadcast_adjoint(steps.ops, x)
        )

    def covary(self, steps: Steps, x: Array) -> Array:
        return self._broadcast(
            steps.ops,
            self._kronecker_times(
                steps.ops, map(covariance_matrix, self.factors), self._broadcast_adjoint(steps.ops, x)
            ),
        )

    def work_bytes(self, steps: Steps, source: Source) -> int:
        sizes = [max(factor.noise_size, factor.points, 1) for factor in self.factors]
        bytes_per_row = [factor.work_bytes(Steps(steps.ops), source) for factor in self.factors]
        return max(work * math.prod(sizes) // size for work, size in zip(bytes_per_row, sizes))

    def _kronecker_times(self, ops: ArrayOps, factors: Iterable[Operator], x: Array) -> Array:
        """Multiply `x` by the Kronecker product of `factors`.

        Each factor, starting with the last, acts on the last axis and then moves that axis to the front.
        """
        xp, count = ops.xp, x.shape[0]
        for factor in reversed(list(factors)):
            rows = factor.apply(Steps(ops), Given(xp.reshape(x, (-1, factor.noise_size))))
            x = xp.matrix_transpose(xp.reshape(rows, (count, -1, factor.points)))
        return xp.reshape(x, (count, -1))

    def _broadcast(self, ops: ArrayOps, x: Array) -> Array:
        """Broadcast flat values on the varying axes to the whole grid."""
        sides = [self.shape[axis] for axis in self.order]
        x = ops.xp.reshape(x, (-1, *sides[: self.varying], *[1] * (len(sides) - self.varying)))
        return unpermuted(ops.xp.broadcast_to(x, (x.shape[0], *sides)), self.order)

    def _broadcast_adjoint(self, ops: ArrayOps, x: Array) -> Array:
        """Sum over the constant axes, which is the transpose of `_broadcast`."""
        constant = math.prod(self.shape[axis] for axis in self.order[self.varying :])
        return ops.xp.sum(ops.xp.reshape(permuted(x, self.order), (x.shape[0], -1, constant)), axis=2)
