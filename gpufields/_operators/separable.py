"""A field whose covariance is a product over groups of axes, and constant along the axes in no group."""

import math
from collections.abc import Iterable

from .._support.arrays import Array, Shape, permuted, unpermuted
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .algebra import covariance_matrix, transposed
from .noise.stream import Given, Source
from .operator import Operator, Steps


class Separable(Operator):
    """The Kronecker product of its factors. The noise has an axis for each.

    A factor is applied to far more rows than a tuned kernel takes fields, so it runs by the reference steps.
    """

    factors: tuple[Operator, ...]
    #: The grid's axes: those of each factor in turn, and then the constant ones.
    order: Shape = static()
    #: How many of them have a factor.
    varying: int = static()

    @property
    def noise_size(self) -> int:
        return math.prod(factor.noise_size for factor in self.factors)

    def apply(self, steps: Steps, source: Source) -> Array:
        return self._spread(
            steps.ops, self._by_each(steps.ops, self.factors, steps.normals(source, self.noise_size))
        )

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return self._by_each(steps.ops, map(transposed, self.factors), self._summed(steps.ops, x))

    def covary(self, steps: Steps, x: Array) -> Array:
        return self._spread(
            steps.ops,
            self._by_each(steps.ops, map(covariance_matrix, self.factors), self._summed(steps.ops, x)),
        )

    def work_bytes(self, steps: Steps, source: Source) -> int:
        sizes = [max(factor.noise_size, factor.points, 1) for factor in self.factors]
        a_row = [factor.work_bytes(Steps(steps.ops), source) for factor in self.factors]
        return max(work * math.prod(sizes) // size for work, size in zip(a_row, sizes))

    def _by_each(self, ops: ArrayOps, factors: Iterable[Operator], x: Array) -> Array:
        """The Kronecker product times `x`. Each factor, from the last, moves its axis to the front."""
        xp, count = ops.xp, x.shape[0]
        for factor in reversed(list(factors)):
            rows = factor.apply(Steps(ops), Given(xp.reshape(x, (-1, factor.noise_size))))
            x = xp.matrix_transpose(xp.reshape(rows, (count, -1, factor.points)))
        return xp.reshape(x, (count, -1))

    def _spread(self, ops: ArrayOps, x: Array) -> Array:
        """Broadcast flat values on the varying axes to the whole grid."""
        sides = [self.shape[axis] for axis in self.order]
        x = ops.xp.reshape(x, (-1, *sides[: self.varying], *[1] * (len(sides) - self.varying)))
        return unpermuted(ops.xp.broadcast_to(x, (x.shape[0], *sides)), self.order)

    def _summed(self, ops: ArrayOps, x: Array) -> Array:
        """The transpose of `_spread`."""
        constant = math.prod(self.shape[axis] for axis in self.order[self.varying :])
        return ops.xp.sum(ops.xp.reshape(permuted(x, self.order), (x.shape[0], -1, constant)), axis=2)
