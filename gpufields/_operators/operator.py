"""The interface of every matrix-free linear map in the library.

An `Operator` is a matrix `A` that can compute `A xi`, `Aᵀ x` and `A Aᵀ x`. It reads its input `xi` from a
*source*, which either generates normals from a seed or wraps a given array. `Steps` runs the products, so
that a back end can substitute compiled kernels. Inputs and results are batches: axis 0 indexes the fields.
"""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._support.arrays import Array, LibraryArray, Precision, Shape, flat, itemsize, pad
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, arrays, flatten, static
from .noise.stream import Given, Source

#: The number of noise-sized arrays alive at once while array operations generate and transform the noise.
NOISE_COPIES = 7
#: The most work space to spend on drawing many fields at once, so as to read large matrices less often.
_MAX_CHUNK_BYTES = 2**29


class Scale(NamedTuple):
    """The amplitudes or matrix by which an operator multiplies its noise, shared or one per field."""

    values: LibraryArray
    #: The number of axes for one field. If `values` has one more, its axis 0 indexes the fields.
    ndim: int

    @property
    def is_per_field(self) -> bool:
        return bool(self.values.ndim > self.ndim)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Array:
        """Return the values for `count` fields after the first `skip`."""
        return ops.rows(self.values, skip, count) if self.is_per_field else self.values


class Operator(Node):
    """A matrix `A` from `noise_size` inputs to an array of `shape`.

    When the inputs are standard normals, the result is a Gaussian field with covariance matrix `A Aᵀ`. An
    operator that acts on fields, such as an observation operator, takes their flattened values as its
    "noise".
    """

    shape: Shape = static()

    #: The sort key of this operator within a sum: lower ranks take their noise first. It is not a matrix
    #: rank.
    rank: ClassVar[int] = 2
    #: Whether reading the operator's arrays is so much of a product's time that many fields should share it.
    has_large_arrays: ClassVar[bool] = False

    @property
    @abstractmethod
    def noise_size(self) -> int: ...

    @property
    def points(self) -> int:
        """The number of values in one result, which is the number of rows of `A`."""
        return math.prod(self.shape)

    @property
    def has_kernels(self) -> bool:
        """Whether NumPy and CuPy run the products as compiled kernels, which JAX and PyTorch reuse."""
        return False

    @property
    def is_identity(self) -> bool:
        return False

    @functools.cached_property
    def inner(self) -> list[Operator]:
        """The operators that this one is built from."""
        groups = (child if isinstance(child, tuple) else (child,) for child in flatten(self)[0])
        return [each for group in groups for each in group if isinstance(each, Operator)]

    @abstractmethod
    def apply(self, steps: Steps, source: Source) -> Array:
        """Return `A xi` for each field's noise, with shape `(count, *shape)`. The result may be a view."""

    @abstractmethod
    def adjoint(self, steps: Steps, x: Array) -> Array:
        """`Aᵀ x` for a batch of fields, with shape `(count, noise_size)`."""

    def covary(self, steps: Steps, x: Array) -> Array:
        """`A Aᵀ x`: the covariance matrix times a batch of fields."""
        return self.apply(steps, Given(self.adjoint(steps, x)))

    def times(self, steps: Steps, x: Array) -> Array:
        """Return `A x` for a batch of inputs, each of which is flattened. The result may be a view."""
        source = Given(flat(x))
        return steps.apply(self, source) if self.has_kernels else self.apply(steps, source)

    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array:
        """`onto + Aᵀ x`, which may overwrite `onto`. The rows of `onto` may be longer than the noise."""
        return onto + pad(steps.adjoint(self, x), 1, onto.shape[1])

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """The temporary memory that `apply` needs for one field."""
        return (NOISE_COPIES * self.noise_size + self.points) * itemsize(source.dtype)

    def chunk_bytes(self, usual: int) -> int:
        """Return the work space to allow for one chunk, the fields that are drawn together.

        A larger chunk would be no faster. `usual` is the back end's default. Large arrays are read once per
        chunk, so the chunk may be as large as they are (at 8 bytes per entry).
        """
        held = 8 * sum(math.prod(np.shape(x)) for x in arrays(self)) if self.has_large_arrays else 0
        return max(usual, min(held, _MAX_CHUNK_BYTES), *(each.chunk_bytes(usual) for each in self.inner))

    def scaled(self, ops: ArrayOps, factor: float, dtype: Precision) -> Operator:
        """Return `factor A`. `ops` and `dtype` give the device and precision of this operator's arrays."""
        return Scaled(self.shape, self, ops.asarray(np.array(factor), dtype))

    # For operators that differ from field to field

    @property
    def is_per_field(self) -> bool:
        """Whether each field of a batch has its own matrix, such as its own amplitudes."""
        return any(each.is_per_field for each in self.inner)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        """Return the operator for `count` fields after the first `skip`. Per-field operators override it."""
        assert not self.is_per_field
        return self

    def evaluated(self, ops: ArrayOps, dtype: Precision) -> Operator:
        """Return the same matrix, with any lazily defined amplitudes computed and stored."""
        return self


class Wrapper(Operator):
    """A base class for operators built on one inner `operator`, by default with the same noise."""

    operator: Operator

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return steps.work_bytes(self.operator, source) + self.points * itemsize(source.dtype)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return replace(self, operator=self.operator.part(ops, skip, count)) if self.is_per_field else self


class Scaled(Wrapper):
    """The matrix `factor A`, with one factor or one per row. The large arrays of `A` are not copied."""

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
    """Runs the products of operators on one device.

    This class uses plain array operations, and is the reference implementation. Back ends subclass it, and
    override methods with compiled kernels. A composite operator calls its members through these methods, so
    that the members benefit too. An override may write its result into `out`; always use the returned array.
    """

    def __init__(self, ops: ArrayOps) -> None:
        self.ops = ops

    def normals(self, source: Source, size: int, out: Array | None = None) -> Array:
        """Return the first `size` normals of each field, with shape `(count, size)`."""
        return source.normals(self.ops, size)

    def shared_noise(self, source: Source, size: int) -> Source:
        """Return a source of the first `size` normals, to be read by several `Torus` operators."""
        return Given(self.normals(source, size))

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        """Return `mean + A xi` in a new array, or in `out` if that is given and writable."""
        return self.ops.add(operator.apply(self, source), mean, out)

    def adjoint(self, operator: Operator, x: Array, out: Array | None = None) -> Array:
        """Return `Aᵀ x`."""
        return operator.adjoint(self, x)

    def covary(
        self, operator: Operator, x: Array, onto: Array | None = None, out: Array | None = None
    ) -> Array:
        """Return `A Aᵀ x`, plus `onto` if that is given. `onto` may be overwritten."""
        product = operator.covary(self, x)
        return product if onto is None else self.ops.add(onto, product, out=onto)

    def work_bytes(self, operator: Operator, source: Source) -> int:
        return operator.work_bytes(self, source)


def split_columns(rows: Array, sizes: Iterable[int]) -> Iterator[Array]:
    """Split `rows` into consecutive blocks of columns, with the given widths."""
    offset = 0
    for size in sizes:
        yield rows[:, offset : offset + size]
        offset += size
