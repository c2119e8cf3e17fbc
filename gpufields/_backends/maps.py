"""The two basic things that a back end draws: random fields `mean + A xi`, and the noise `xi` itself.

Here `xi` is a vector of standard normals, and the operator `A` is a square root of the covariance matrix:
`A Aᵀ = C`. The operator that the planner has chosen for a model is called its plan.
"""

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
    """The affine map `xi -> mean + A xi` from noise to a field, where `A` is `operator`.

    Products with `Aᵀ` and `A Aᵀ` are field maps too, so that they are also chunked, compiled and
    differentiated. Their operator is an `OnFields` around the plan, their mean is 0, and their input is a
    batch of flattened fields.
    """

    operator: Operator
    #: A scalar, or an array that broadcasts to the operator's shape.
    mean: LibraryArray = 0.0
    #: The leading axis of a multivariate field's shape, `(number of variables,)`; otherwise empty.
    variables: Shape = static(default=())

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size

    @property
    def plan(self) -> Operator:
        """The operator `A` itself, even if this map multiplies by `Aᵀ` or `A Aᵀ`."""
        return self.operator.operator if isinstance(self.operator, OnFields) else self.operator

    @property
    def has_rows(self) -> bool:
        """Whether each field is conditioned on its own row of a batch of data values."""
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
    """White noise as a drawable: each "field" is a vector of `size` standard normals."""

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
