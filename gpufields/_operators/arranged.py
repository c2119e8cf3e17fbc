"""Operators that are made of others: their values picked, listed in turn, or fed to another."""

from .._support.arrays import Array, itemsize, pad, precision_of
from .components import Components
from .noise.stream import Given, Source
from .operator import Operator, Steps
from .smooth import share_out


class Gathered(Operator):
    """Each value is one of another operator's, so repeated places have equal values."""

    operator: Operator
    #: For each value, its flat position among those.
    index: Array

    @property
    def noise_size(self) -> int:
        """It is even, since a torus that comes later in a sum must start on a whole block of two normals."""
        return self.operator.noise_size + self.operator.noise_size % 2

    def apply(self, steps: Steps, source: Source) -> Array:
        return self._gathered(steps, steps.apply(self.operator, source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return pad(steps.adjoint(self.operator, self._scattered(steps, x)), 1, self.noise_size)

    def covary(self, steps: Steps, x: Array) -> Array:
        return self._gathered(steps, steps.covary(self.operator, self._scattered(steps, x)))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        values = self.operator.points + self.points
        return steps.work_bytes(self.operator, source) + values * itemsize(source.dtype)

    def chunk_bytes(self, usual: int) -> int:
        return self.operator.chunk_bytes(usual)

    def _gathered(self, steps: Steps, values: Array) -> Array:
        xp = steps.ops.xp
        rows = xp.reshape(values, (-1, self.operator.points))
        return xp.reshape(xp.take(rows, self.index, axis=1), (-1, *self.shape))

    def _scattered(self, steps: Steps, x: Array) -> Array:
        ops, count = steps.ops, x.shape[0]
        zeros = ops.zeros((count, self.operator.points), precision_of(x))
        sums = ops.add_at(zeros, self.index, ops.xp.reshape(x, (count, self.points)))
        return ops.xp.reshape(sums, (count, *self.operator.shape))


class Concatenated(Operator):
    """Independent vectors, one after another. Each takes the next run of the noise."""

    members: tuple[Operator, ...]

    @property
    def noise_size(self) -> int:
        return sum(member.noise_size for member in self.members)

    def apply(self, steps: Steps, source: Source) -> Array:
        pairs = Components(self.shape, self.members).with_sources(source)
        return steps.ops.xp.concat([steps.apply(member, own) for member, own in pairs], axis=1)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        shares = share_out(x, (member.points for member in self.members))
        return steps.ops.xp.concat([steps.adjoint(*pair) for pair in zip(self.members, shares)], axis=1)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        largest = max(steps.work_bytes(member, source) for member in self.members)
        return largest + 2 * self.points * itemsize(source.dtype)


class Composed(Operator):
    """The outer operator takes the inner one's fields as its noise."""

    outer: Operator
    inner: Operator

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size

    def apply(self, steps: Steps, source: Source) -> Array:
        return self._outward(steps, steps.apply(self.inner, source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return steps.adjoint(self.inner, self._inward(steps, x))

    def covary(self, steps: Steps, x: Array) -> Array:
        return self._outward(steps, steps.covary(self.inner, self._inward(steps, x)))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        largest = max(steps.work_bytes(each, source) for each in (self.inner, self.outer))
        return largest + 2 * self.inner.points * itemsize(source.dtype)

    def _outward(self, steps: Steps, fields: Array) -> Array:
        return steps.apply(self.outer, Given(steps.ops.xp.reshape(fields, (-1, self.inner.points))))

    def _inward(self, steps: Steps, x: Array) -> Array:
        return steps.ops.xp.reshape(steps.adjoint(self.outer, x), (-1, *self.inner.shape))
