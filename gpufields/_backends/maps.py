"""A finite field, which is a mean plus an operator times noise; and the operator's other two products."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

from .._operators.noise.stream import Source
from .._operators.operator import Operator
from .._support.arrays import Array, LibraryArray, Shape, itemsize
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .base import Backend, Drawable


class FieldMap(Drawable):
    """`mean + A xi`. No operator has a mean of its own."""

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

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return backend.work_bytes(self.operator, source)

    def chunk_bytes(self, usual: int) -> int:
        return self.operator.chunk_bytes(usual)

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        return backend.apply(self.operator.evaluated(backend.ops, self.dtype), source, self.mean, out)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        operator = self.operator.part(ops, skip, count)
        return self if operator is self.operator else replace(self, operator=operator)

    def for_all_chunks(self, ops: ArrayOps) -> Self:
        if self.operator.is_per_field:
            return self
        operator = self.operator.evaluated(ops, self.dtype)
        return self if operator is self.operator else replace(self, operator=operator)

    def transposed(self) -> FieldMap:
        """The transpose of its linear part, which takes its results as flat noise."""
        return Adjoint(self.dtype, self.operator)


class Adjoint(FieldMap):
    """`Aᵀ x`, whose noise is flat fields. So it is run in chunks, and compiled, as a draw is."""

    @property
    def shape(self) -> Shape:
        return (self.operator.noise_size,)

    @property
    def noise_size(self) -> int:
        return self.operator.points

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return super().work_bytes(backend, source) + self.operator.points * itemsize(source.dtype)

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        return backend.adjoint(*self._operands(backend, source), out)

    def transposed(self) -> FieldMap:
        return FieldMap(self.dtype, self.operator)

    def _operands(self, backend: Backend, source: Source) -> tuple[Operator, Array]:
        fields = backend.ops.xp.reshape(
            backend.normals(source, self.noise_size), (source.count, *self.operator.shape)
        )
        return self.operator.evaluated(backend.ops, self.dtype), fields


class Covariance(Adjoint):
    """`A Aᵀ x`, likewise."""

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        return backend.covary(*self._operands(backend, source), out=out)

    def transposed(self) -> FieldMap:
        return self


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
