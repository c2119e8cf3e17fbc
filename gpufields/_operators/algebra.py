"""Matrix algebra on operators: products, transposes, and stacked and block-diagonal matrices.

No matrix is formed. Each class computes its products from those of its members (see `operator.py`).
"""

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
        return pad(steps.adjoint(self.operator, self._outer_adjoint(steps, x)), 1, self.noise_size)

    def covary(self, steps: Steps, x: Array) -> Array:
        return self.outer.times(steps, steps.covary(self.operator, self._outer_adjoint(steps, x)))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        largest = max(steps.work_bytes(each, source) for each in (self.operator, self.outer))
        return largest + (self.operator.points + self.points) * itemsize(source.dtype)

    def _outer_adjoint(self, steps: Steps, x: Array) -> Array:
        """Return `Bᵀ x`, reshaped as a batch of results of `A`."""
        return steps.ops.xp.reshape(steps.adjoint(self.outer, x), (x.shape[0], *self.operator.shape))


def composed(outer: Operator | None, inner: Operator) -> Operator:
    """Return the matrix product `outer @ inner`. `None` stands for the identity."""
    if outer is None:
        return inner
    return outer if inner.is_identity else Composed(outer.shape, inner, outer)


class Gathered(Composed):
    """The product `S A`, where `S` selects values. Its noise is padded, so it can be a member of a sum."""

    outer: Selection

    @property
    def noise_size(self) -> int:
        """Round up to an even size: normals come in pairs, and a `Torus` later in a sum must start on one."""
        return self.operator.noise_size + self.operator.noise_size % 2


class Permuted(Wrapper):
    """The matrix `P A`, where `P` permutes the axes of the fields of `operator` to give `shape`."""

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
    """Return a C-contiguous array. Flattening a transposed view copies it, in every array library."""
    return namespace(fields).reshape(flat(fields), fields.shape)


class OnFields(Wrapper):
    """A base class for matrices whose inputs are flattened fields of `operator`, rather than normals."""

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
        """Read the inputs from `source`, as a batch of fields."""
        return steps.ops.xp.reshape(
            steps.normals(source, self.noise_size), (source.count, *self.operator.shape)
        )


class Transposed(OnFields):
    """The matrix `Aᵀ`, where `A` is `operator`."""

    def apply(self, steps: Steps, source: Source, out: Array | None = None) -> Array:
        return steps.adjoint(self.operator, self._fields(steps, source), out)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return flat(self.operator.times(steps, x))


class CovarianceMatrix(OnFields):
    """The matrix `A Aᵀ`, where `A` is `operator`."""

    def apply(self, steps: Steps, source: Source, out: Array | None = None) -> Array:
        return steps.covary(self.operator, self._fields(steps, source), out=out)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return flat(steps.covary(self.operator, x))


def transposed(operator: Operator) -> Operator:
    """Return `Aᵀ`, using `(Aᵀ)ᵀ = A` and the symmetry of a `CovarianceMatrix`."""
    if isinstance(operator, OnFields):
        return operator.operator if isinstance(operator, Transposed) else operator
    return Transposed((operator.noise_size,), operator)


def covariance_matrix(operator: Operator) -> Operator:
    return CovarianceMatrix(operator.shape, operator)


class Stacked(Operator):
    """The block column `[A_1; A_2; ...]`: the members' flattened values, all from the same noise.

    A member with fewer inputs than the others reads the first ones.
    """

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


class Concatenated(Operator):
    """The block-diagonal matrix `diag(A_1, A_2, ...)`: independent random vectors, joined end to end."""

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
