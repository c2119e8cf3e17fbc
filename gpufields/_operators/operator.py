"""The interface of every linear map from noise to fields. Axis 0 of every array counts fields."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

from .._support.arrays import Array, LibraryArray, Precision, Shape, itemsize
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, static
from .noise.stream import Given, Source

#: Arrays of the noise's size that are alive at once while array operations make it and transform it.
NOISE_COPIES = 7
#: Sharing large matrices among more fields is not worth more work space than this.
MAX_CHUNK_BYTES = 2**29


class Scale(NamedTuple):
    """The array by which a component multiplies its noise. A leading axis gives each field its own."""

    values: LibraryArray
    #: How many axes it has for one field.
    ndim: int

    @property
    def is_per_field(self) -> bool:
        return bool(self.values.ndim > self.ndim)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Array:
        return ops.rows(self.values, skip, count) if self.is_per_field else self.values


class Operator(Node):
    """A matrix `A`, from `noise_size` standard normals to one field of `shape`."""

    shape: Shape = static()

    #: In a sum, those of lower rank take their noise first.
    rank: ClassVar[int] = 2
    #: Whether its array operations are tuned kernels on NumPy and CuPy, so that JAX and PyTorch borrow those.
    has_kernels: ClassVar[bool] = False

    @property
    @abstractmethod
    def noise_size(self) -> int: ...

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def apply(self, steps: Steps, source: Source) -> Array:
        """`A xi` for each field's noise, with shape `(count, *shape)`. It may be a view."""

    @abstractmethod
    def adjoint(self, steps: Steps, x: Array) -> Array:
        """`Aᵀ x` for a batch of fields, with shape `(count, noise_size)`."""

    def covary(self, steps: Steps, x: Array) -> Array:
        """`A Aᵀ x`: the covariance matrix times a batch of fields."""
        return self.apply(steps, Given(self.adjoint(steps, x)))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """The temporary memory that `apply` needs for one field."""
        return (NOISE_COPIES * self.noise_size + self.points) * itemsize(source.dtype)

    def chunk_bytes(self, usual: int) -> int:
        """The temporaries beyond which a larger batch is no faster, given the back end's usual figure."""
        return usual

    # For operators that differ from field to field

    @property
    def is_per_field(self) -> bool:
        return False

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        """The operator for `count` fields after the first `skip`."""
        return self

    def evaluated(self, ops: ArrayOps, dtype: Precision) -> Operator:
        """The same operator, with any amplitudes that it makes on demand."""
        return self


class Steps:
    """How operators run on a device. This is the reference path, whose steps a back end may tune.

    An operator that is made of others runs them through these, so that they get the tuned steps.
    """

    def __init__(self, ops: ArrayOps) -> None:
        self.ops = ops

    def normals(self, source: Source, size: int, out: Array | None = None) -> Array:
        """The first normals of each field, with shape `(count, size)`. A tuned step may write into `out`."""
        return source.normals(self.ops, size)

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        """`mean + A xi` in an array of its own; which is `out`, if that is given and can be written to."""
        return self.ops.add(operator.apply(self, source), mean, out)

    def adjoint(self, operator: Operator, x: Array, out: Array | None = None) -> Array:
        """`Aᵀ x`. A tuned step may write it into `out`."""
        return operator.adjoint(self, x)

    def covary(
        self, operator: Operator, x: Array, onto: Array | None = None, out: Array | None = None
    ) -> Array:
        """`A Aᵀ x`, plus `onto`. A tuned step may write it into `out`, or else over `onto`."""
        product = operator.covary(self, x)
        return product if onto is None else self.ops.add(onto, product, out=onto)

    def work_bytes(self, operator: Operator, source: Source) -> int:
        return operator.work_bytes(self, source)
