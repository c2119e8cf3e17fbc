"""Operators that hold their entries: dense and sparse matrices."""

import math
from abc import abstractmethod
from typing import Self

import numpy as np

from .._support.arrays import Array, Shape, flat, itemsize, precision_of
from .._support.arrays.ops import ArrayOps
from .._support.arrays.stencils import TAPS, Stencils
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import NOISE_COPIES, Operator, Steps, shared_chunk_bytes


class Matrix(Operator):
    """A dense matrix: the values are `xi @ factor`."""

    #: A row per input and a column per value. A leading axis gives each field of a batch its own matrix.
    factor: Array

    @classmethod
    def of(cls, factor: Array) -> Self:
        return cls((factor.shape[-1],), factor)

    @property
    def noise_size(self) -> int:
        return int(self.factor.shape[-2])

    def apply(self, steps: Steps, source: Source) -> Array:
        values = _rows_times(steps.ops, steps.normals(source, self.noise_size), self.factor)
        return steps.ops.xp.reshape(values, (source.count, *self.shape))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return flat(_rows_times(steps.ops, flat(x), steps.ops.xp.matrix_transpose(self.factor)))

    def chunk_bytes(self, usual: int) -> int:
        return shared_chunk_bytes(self, usual)


def _rows_times(ops: ArrayOps, rows: Array, matrices: Array) -> Array:
    """Each row times one matrix, or times its own matrix in a stack."""
    return ops.matmul(rows if matrices.ndim == 2 else rows[:, None, :], matrices)


class SparseOperator(Operator):
    """A matrix whose values each depend on few inputs. Its transpose adds to an array in place."""

    #: The number of columns.
    inputs: int = static()

    @property
    def noise_size(self) -> int:
        return self.inputs

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return self.add_adjoint(steps, x, steps.ops.zeros((x.shape[0], self.inputs), precision_of(x)))

    @abstractmethod
    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array: ...


class Selection(SparseOperator):
    """Rows of the identity matrix. They may repeat."""

    #: For each value, the input that it equals.
    index: Array

    @classmethod
    def of(cls, index: np.ndarray, inputs: int) -> Self:
        return cls(index.shape, inputs, index.ravel())

    def apply(self, steps: Steps, source: Source) -> Array:
        values = steps.ops.take_at(steps.normals(source, self.inputs), self.index)
        return steps.ops.xp.reshape(values, (source.count, *self.shape))

    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array:
        return steps.ops.add_at(onto, self.index, flat(x))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return self.points * itemsize(source.dtype)


class SparseMatrix(SparseOperator):
    """A matrix with equally many entries in each row: the ELLPACK format. Stack several for other rows."""

    #: Both have the shape `(rows, entries)`.
    columns: Array
    weights: Array

    has_kernels = True

    @classmethod
    def of(cls, columns: Array, weights: Array, inputs: int) -> Self:
        return cls(columns.shape[:1], inputs, columns, weights)

    def apply(self, steps: Steps, source: Source) -> Array:
        return steps.ops.sparse_times(self.columns, self.weights, steps.normals(source, self.inputs))

    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array:
        return steps.ops.sparse_add(onto, self.columns, self.weights, x)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        products = steps.ops.sparse_copies * math.prod(self.columns.shape)
        return (NOISE_COPIES * self.inputs + products) * itemsize(source.dtype)


class Interpolation(SparseOperator):
    """Tensor-product interpolation from the flat values of a lattice to scattered points."""

    #: These three are the fields of `Stencils`.
    first: Array
    weights: Array
    lattice: Shape = static()

    has_kernels = True

    def apply(self, steps: Steps, source: Source) -> Array:
        return steps.ops.read_stencils(self._stencils, steps.normals(source, self.inputs))

    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array:
        return steps.ops.add_stencils(onto, self._stencils, x)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return (1 + 2 * steps.ops.sparse_copies * TAPS) * self.points * itemsize(source.dtype)

    @property
    def _stencils(self) -> Stencils:
        return Stencils(self.first, self.weights, self.lattice)
