"""Products, stacks and transposes of operators."""

from abc import abstractmethod
from dataclasses import replace

from .._support.arrays import (
    Array,
    Precision,
    Shape,
    flat,
    itemsize,
    namespace,
    pad,
    permuted,
    precision_of,
    unpermuted,
)
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .components import Components
from .matrix import Selection
from .noise.stream import Given, Source
from .operator import Operator, Steps, Wrapper, split_columns


class Composed(Wrapper):
    """The product `B A`, where `A` is `operator` and `B` is `outer`."""

    outer: Operator

    def apply(self, steps: Steps, source: Source) -> Array:
        return self.outer.times(steps, steps.apply(self.operator, source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return pad(steps.adjoint(self.operator, self._inward(steps, x)), 1, self.noise_size)

    def covary(self, steps: Steps, x: Array) -> Array:
        return self.outer.times(steps, steps.covary(self.operator, self._inward(steps, x)))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        largest = max(steps.work_bytes(each, source) for each in (self.operator, self.outer))
        return largest + (self.operator.points + self.points) * itemsize(source.dtype)

    def _inward(self, steps: Steps, x: Array) -> Array:
        return steps.ops.xp.reshape(steps.adjoint(self.outer, x), (x.shape[0], *self.operator.shape))


def composed(outer: Operator | None, inner: Operator) -> Operator:
    """The matrix product of the two. `None` stands for the identity."""
    if outer is None:
        return inner
    return outer if inner.is_identity else Composed(outer.shape, inner, outer)


class Gathered(Composed):
    """A selection of an operator's values, as a member of a sum."""

    outer: Selection

    @property
    def noise_size(self) -> int:
        """An even number, since a torus later in the sum must start on a whole block of two normals."""
        return self.operator.noise_size + self.operator.noise_size % 2


class Permuted(Wrapper):
    """An operator whose fields have their axes in another order, transposed to `shape`."""

    #: The axis of `shape` that each of the operator's axes becomes.
    order: Shape = static()

    @property
    def has_kernels(self) -> bool:
        return True

    def apply(self, steps: Steps, source: Source) -> Array:
        return _in_c_order(unpermuted(steps.apply(self.operator, source), self.order))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return steps.adjoint(self.operator, _in_c_order(permuted(x, self.order)))

    def covary(self, steps: Steps, x: Array) -> Array:
        product = steps.covary(self.operator, _in_c_order(permuted(x, self.order)))
        return _in_c_order(unpermuted(product, self.order))


def _in_c_order(fields: Array) -> Array:
    """Flattening a transposed view copies it, in every library."""
    return namespace(fields).reshape(flat(fields), fields.shape)


class OnFields(Wrapper):
    """A matrix whose inputs are the flat fields of another operator. Its `apply` can write into `out`."""

    @property
    def noise_size(self) -> int:
        return self.operator.points

    @abstractmethod
    def apply(self, steps: Steps, source: Source, out: Array | None = None) -> Array: ...

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return steps.work_bytes(self.operator, source) + self.noise_size * itemsize(source.dtype)

    def evaluated(self, ops: ArrayOps, dtype: Precision) -> Operator:
        operator = self.operator.evaluated(ops, dtype)
        return self if operator is self.operator else replace(self, operator=operator)

    def _fields(self, steps: Steps, source: Source) -> Array:
        return steps.ops.xp.reshape(
            steps.normals(source, self.noise_size), (source.count, *self.operator.shape)
        )


class Transposed(OnFields):
    """`Aᵀ`."""

    def apply(self, steps: Steps, source: Source, out: Array | None = None) -> Array:
        return steps.adjoint(self.operator, self._fields(steps, source), out)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return flat(self.operator.times(steps, x))


class CovarianceMatrix(OnFields):
    """`A Aᵀ`."""

    def apply(self, steps: Steps, source: Source, out: Array | None = None) -> Array:
        return steps.covary(self.operator, self._fields(steps, source), out=out)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return flat(steps.covary(self.operator, x))


def transposed(operator: Operator) -> Operator:
    if isinstance(operator, OnFields):
        return operator.operator if isinstance(operator, Transposed) else operator
    return Transposed((operator.noise_size,), operator)


def covariance_matrix(operator: Operator) -> Operator:
    return CovarianceMatrix(operator.shape, operator)


class Stacked(Operator):
    """Matrices one above another: the flat values of each member in turn, all from the same noise."""

    members: tuple[Operator, ...]

    @classmethod
    def of(cls, *members: Operator) -> Operator:
        return cls((sum(member.points for member in members),), members) if members[1:] else members[0]

    @property
    def noise_size(self) -> int:
        return max(member.noise_size for member in self.members)

    @property
    def has_kernels(self) -> bool:
        return all(member.has_kernels for member in self.members)

    def apply(self, steps: Steps, source: Source) -> Array:
        shared = Given(steps.normals(source, self.noise_size))
        return steps.ops.xp.concat([flat(member.apply(steps, shared)) for member in self.members], axis=1)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        xi = steps.ops.zeros((x.shape[0], self.noise_size), precision_of(x))
        for member, share in zip(self.members, split_columns(x, (member.points for member in self.members))):
            xi = member.add_adjoint(steps, steps.ops.xp.reshape(share, (x.shape[0], *member.shape)), xi)
        return xi

    def work_bytes(self, steps: Steps, source: Source) -> int:
        largest = max(steps.work_bytes(member, source) for member in self.members)
        return largest + (self.noise_size + self.points) * itemsize(source.dtype)

    def chunk_bytes(self, usual: int) -> int:
        return max(member.chunk_bytes(usual) for member in self.members)


class Concatenated(Operator):
    """A block-diagonal matrix: independent vectors in turn, each from the next run of the noise."""

    members: tuple[Operator, ...]

    @property
    def noise_size(self) -> int:
        return sum(member.noise_size for member in self.members)

    def apply(self, steps: Steps, source: Source) -> Array:
        pairs = Components(self.shape, self.members).with_sources(source)
        return steps.ops.xp.concat([steps.apply(member, own) for member, own in pairs], axis=1)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        shares = split_columns(x, (member.points for member in self.members))
        return steps.ops.xp.concat([steps.adjoint(*pair) for pair in zip(self.members, shares)], axis=1)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        largest = max(steps.work_bytes(member, source) for member in self.members)
        return largest + 2 * self.points * itemsize(source.dtype)
