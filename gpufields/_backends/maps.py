"""A finite field: a mean, plus an operator times noise."""

from dataclasses import replace
from typing import Self

from .._arrays import Array, LibraryArray, Shape
from .._arrays.ops import ArrayOps
from .._arrays.tree import static, trainable
from .._noise.stream import Source
from .._operators.operator import Operator
from .base import Backend, Drawable


class FieldMap(Drawable):
    """`mean + A xi`. No operator has a mean of its own."""

    operator: Operator
    #: A scalar, or an array that broadcasts to the operator's shape.
    mean: LibraryArray = trainable(default=0.0)
    #: What a field's shape starts with if there are several variables.
    variables: Shape = static(default=())
    #: Whether no gradient reaches the mean when the map is an argument of a JAX transform.
    is_mean_fixed: bool = static(default=False)

    @property
    def _is_trained(self) -> bool:
        return not self.is_mean_fixed

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return backend.work_bytes(self.operator, source)

    def draw(self, backend: Backend, source: Source, out: Array | None = None) -> Array:
        return backend.apply(self.operator.evaluated(backend.ops, self.dtype), source, self.mean, out)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        operator = self.operator.part(ops, skip, count)
        return self if operator is self.operator else replace(self, operator=operator)
