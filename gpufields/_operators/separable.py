"""A field whose covariance is a product over groups of axes, and constant along the axes in no group."""

import math
from collections.abc import Callable
from dataclasses import replace

from .._arrays import Array, Precision, Shape, permuted, unpermuted
from .._arrays.ops import ArrayOps
from .._arrays.tree import static
from .._noise.stream import Given
from .components import Components
from .extra import Extra

#: Arrays of the noise's size that a factor's reference path holds at once.
_COPIES = 7


class Separable(Extra):
    """The Kronecker product of its factors' maps. The noise has an axis for each."""

    factors: tuple[Components, ...]
    #: The grid's axes: those of each factor in turn, and then the constant ones.
    order: Shape = static()
    #: The grid's, in that order. The first `varying` axes have a factor.
    shape: Shape = static()
    varying: int = static()

    @property
    def noise_size(self) -> int:
        return math.prod(each.noise_size for each in self.factors)

    @property
    def work_values(self) -> int:
        sizes = [max(each.noise_size, each.points) for each in self.factors]
        extras = (each.extra_work_values / size for each, size in zip(self.factors, sizes))
        return math.ceil((_COPIES + max(extras)) * math.prod(sizes))

    def apply(self, ops: ArrayOps, xi: Array, dtype: Precision) -> Array:
        def draw(factor: Components, rows: Array) -> Array:
            return replace(factor, dtype=dtype).reference(ops, Given(rows))

        return self._by_each(ops, draw, xi, [each.noise_size for each in self.factors])

    def covary(self, ops: ArrayOps, x: Array, dtype: Precision) -> Array:
        def covary(factor: Components, rows: Array) -> Array:
            return replace(factor, dtype=dtype).covary(ops, ops.xp.reshape(rows, (-1, *factor.shape)))

        constant = math.prod(self.shape[self.varying :])
        sums = ops.xp.sum(ops.xp.reshape(permuted(x, self.order), (x.shape[0], -1, constant)), axis=2)
        return self._by_each(ops, covary, sums, [each.points for each in self.factors])

    def _by_each(
        self, ops: ArrayOps, function: Callable[[Components, Array], Array], x: Array, inputs: list[int]
    ) -> Array:
        """The last factor first. Each then moves its axes to the front, which restores their order."""
        xp, count = ops.xp, x.shape[0]
        for factor, size in zip(reversed(self.factors), reversed(inputs)):
            values = function(factor, xp.reshape(x, (-1, size)))
            x = xp.matrix_transpose(xp.reshape(values, (count, -1, factor.points)))
        x = xp.reshape(x, (count, *self.shape[: self.varying], *[1] * (len(self.shape) - self.varying)))
        return unpermuted(xp.broadcast_to(x, (count, *self.shape)), self.order)
