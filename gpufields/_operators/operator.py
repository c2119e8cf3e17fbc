"""The one interface of all linear maps. Axis 0 of every array counts the fields of a batch."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._support.arrays import Array, LibraryArray, Precision, Shape, flat, itemsize, pad
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, arrays, static
from .noise.stream import Given, Source

#: Arrays of the noise's size that are alive at once while array operations make it and transform it.
NOISE_COPIES = 7
#: Sharing large matrices among more fields is not worth more work space than this.
_MAX_CHUNK_BYTES = 2**29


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
    """A matrix `A`, from `noise_size` inputs to values of `shape`.

    The inputs of a plan are standard normals, so its fields have the covariance matrix `A Aᵀ`. An operator
    that acts on fields, such as an observation, takes their flat values in place of the noise.
    """

    shape: Shape = static()

    #: In a sum, those of lower rank take their noise first.
    rank: ClassVar[int] = 2

    @property
    @abstractmethod
    def noise_size(self) -> int: ...

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def has_kernels(self) -> bool:
        """Whether its array operations are tuned kernels on NumPy and CuPy, which JAX and PyTorch borrow."""
        return False

    @property
    def is_identity(self) -> bool:
        return False

    @abstractmethod
    def apply(self, steps: Steps, source: Source) -> Array:
        """`A xi` for each field's noise, with shape `(count, *shape)`. It may be a view."""

    @abstractmethod
    def adjoint(self, steps: Steps, x: Array) -> Array:
        """`Aᵀ x` for a batch of fields, with shape `(count, noise_size)`."""

    def covary(self, steps: Steps, x: Array) -> Array:
        """`A Aᵀ x`: the covariance matrix times a batch of fields."""
        return self.apply(steps, Given(self.adjoint(steps, x)))

    def times(self, steps: Steps, x: Array) -> Array:
        """`A x` for a batch of inputs of any shape. It may be a view."""
        source = Given(flat(x))
        return steps.apply(self, source) if self.has_kernels else self.apply(steps, source)

    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array:
        """`onto + Aᵀ x`, which may overwrite `onto`. The rows of `onto` may be longer than the noise."""
        return onto + pad(steps.adjoint(self, x), 1, onto.shape[1])

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """The temporary memory that `apply` needs for one field."""
        return (NOISE_COPIES * self.noise_size + self.points) * itemsize(source.dtype)

    def chunk_bytes(self, usual: int) -> int:
        """The temporaries beyond which a larger batch is no faster, given the back end's usual figure."""
        return usual

    def scaled(self, ops: ArrayOps, factor: float, dtype: Precision) -> Operator:
        """`factor` times this operator, whose arrays are on that device and in that precision."""
        return Scaled(self.shape, self, ops.asarray(np.array(factor), dtype))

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


class Wrapper(Operator):
    """An operator that is built on one other, and by default takes the same noise."""

    operator: Operator

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return steps.work_bytes(self.operator, source) + self.points * itemsize(source.dtype)

    def chunk_bytes(self, usual: int) -> int:
        return self.operator.chunk_bytes(usual)

    @property
    def is_per_field(self) -> bool:
        return self.operator.is_per_field

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return replace(self, operator=self.operator.part(ops, skip, count)) if self.is_per_field else self


class Scaled(Wrapper):
    """A number times an operator. It shares the operator's arrays, which may be large."""

    factor: Array

    @property
    def has_kernels(self) -> bool:
        return self.operator.has_kernels

    def apply(self, steps: Steps, source: Source) -> Array:
        return self.operator.apply(steps, source) * self.factor

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return self.operator.adjoint(steps, x * self.factor)

    def covary(self, steps: Steps, x: Array) -> Array:
        return self.operator.covary(steps, x * self.factor) * self.factor


class Steps:
    """How operators run on a device. This is the reference path, whose steps a back end may tune.

    An operator that is made of others runs them through these, so that they get the tuned steps.
    """

    def __init__(self, ops: ArrayOps) -> None:
        self.ops = ops

    def normals(self, source: Source, size: int, out: Array | None = None) -> Array:
        """The first normals of each field, with shape `(count, size)`. A tuned step may write into `out`."""
        return source.normals(self.ops, size)

    def shared_noise(self, source: Source, size: int) -> Source:
        """The first normals, for several tori that all read them."""
        return Given(self.normals(source, size))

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


def shared_chunk_bytes(operator: Operator, usual: int) -> int:
    """`chunk_bytes` of an operator with large arrays, which are read once per chunk whatever its size."""
    held = 8 * sum(math.prod(x.shape) for x in arrays(operator))
    return max(usual, min(held, _MAX_CHUNK_BYTES))


def split_columns(rows: Array, sizes: Iterable[int]) -> Iterator[Array]:
    """Split the columns into consecutive runs of those sizes."""
    offset = 0
    for size in sizes:
        yield rows[:, offset : offset + size]
        offset += size
