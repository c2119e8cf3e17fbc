"""Operators that store their entries: dense matrices, sparse matrices and interpolation weights."""

import math
from abc import abstractmethod
from typing import Self

import numpy as np

from .._support.arrays import Array, Shape, flat, itemsize, precision_of
from .._support.arrays.ops import ArrayOps
from .._support.arrays.stencils import TAPS, Stencils
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import NOISE_COPIES, Operator, Steps


class Matrix(Operator):
    """The dense matrix `factorᵀ`: the values are `xi @ factor`."""

    #: An array of shape `(inputs, values)`, or `(fields, inputs, values)` for one matrix per field.
    factor: Array

    has_large_arrays = True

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


def _rows_times(ops: ArrayOps, rows: Array, matrices: Array) -> Array:
    """Multiply each row by the one matrix, or by its own matrix in a stack."""
    return ops.matmul(rows if matrices.ndim == 2 else rows[:, None, :], matrices)


class SparseOperator(Operator):
    """A base class for sparse matrices. Subclasses implement `Aᵀ x` as a scatter-add, in `add_adjoint`."""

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
    """The matrix of `y = x[index]`: rows of the identity matrix, which may repeat."""

    #: The index of the input that each value copies.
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
    """A sparse matrix in ELLPACK format: `y[i] = Σ_j weights[i, j] x[columns[i, j]]`.

    Every row has the same number of entries. Use `Stacked` to combine blocks of rows of different lengths.
    """

    #: The column of each entry. This array and `weights` have the shape `(rows, entries per row)`.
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
        entries = math.prod(self.columns.shape)
        # A matrix with fewer entries than columns reads a field that exists, and generates no noise.
        noise = NOISE_COPIES * min(self.inputs, entries)
        return (noise + steps.ops.sparse_copies * entries) * itemsize(source.dtype)


class Interpolation(SparseOperator):
    """Tensor-product interpolation from the flattened values on a regular lattice to scattered points.

    Each row of the matrix is a product of one-dimensional weights, on a box of `TAPS` points per axis.
    """

    #: The flat index in the lattice of the first corner of each point's box.
    first: Array
    #: The one-dimensional weights, with shape `(axes, points, TAPS)`.
    weights: Array
    #: The shape of the lattice.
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
