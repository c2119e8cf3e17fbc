"""A finite field, which is a mean plus an operator times noise."""

from dataclasses import replace
from typing import Self

from .._operators.algebra import OnFields
from .._operators.noise.stream import Source
from .._operators.operator import Operator
from .._support.arrays import Array, LibraryArray, Shape, itemsize
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .base import Backend, Drawable


class FieldMap(Drawable):
    """`mean + A xi`, as the back ends draw it: in chunks, compiled, and with derivatives.

    `A` may be a plan's transpose or its covariance matrix. Then the mean is 0, and `xi` holds flat fields.
    """

    operator: Operator
    #: A scalar, or an array that broadcasts to the operator's shape.
    mean: LibraryArray = 0.0
    #: What a field's shape starts with if there are several variables.
    variables: Shape = static(default=())

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size

    @property
    def plan(self) -> Operator:
        """The operator that the kernels see: without any transpose or covariance around it."""
        return self.operator.operator if isinstance(self.operator, OnFields) else self.operator

    @property
    def has_rows(self) -> bool:
        """Whether each field has data of its own, as in a posterior for a batch of values."""
        return False

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return backend.work_bytes(self.operator, source)

    def chunk_bytes(self, usual: int) -> int:
        return self.operator.chunk_bytes(usual)

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        operator = self.operator.evaluated(backend.ops, self.dtype)
        if isinstance(operator, OnFields):
            return operator.apply(backend, source, out)
        return backend.apply(operator, source, self.mean, out)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        operator = self.operator.part(ops, skip, count)
        return self if operator is self.operator else replace(self, operator=operator)

    def for_all_chunks(self, ops: ArrayOps) -> Self:
        if self.operator.is_per_field:
            return self
        operator = self.operator.evaluated(ops, self.dtype)
        return self if operator is self.operator else replace(self, operator=operator)


class Normals(Drawable):
    """The first normals of each field."""

    size: int = static()

    @property
    def shape(self) -> Shape:
        return (self.size,)

    @property
    def noise_size(self) -> int:
        return self.size

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return (backend.noise_copies - 1) * self.size * itemsize(self.dtype)

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        return backend.normals(source, self.size, out)
