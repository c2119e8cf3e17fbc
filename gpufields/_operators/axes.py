"""Linear maps along one axis of an array, and their Kronecker products.

The smooth parts of a field are computed from few coefficients, and expanded to the grid one axis at a time,
by interpolation (`Panels`) or by a Fourier series (`Hartley`). Axis 0 of every array indexes the fields.
"""

import math
from collections.abc import Sequence
from typing import Self

from .._support.arrays import Array, LibraryArray, along, cut, pad
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, static


class Panels(Node):
    """The block-diagonal matrix with `count` copies of `matrix`, cut to its first `size` rows.

    Typically the axis is divided into `count` equal intervals, the *panels*, and `matrix` interpolates from a
    panel's Chebyshev nodes to its grid points.
    """

    matrix: Array
    count: int = static()
    size: int = static()

    @classmethod
    def single(cls, matrix: Array) -> Self:
        return cls(matrix, 1, matrix.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.count * self.matrix.shape[1])

    def apply(self, ops: ArrayOps, x: Array, axis: int) -> Array:
        return cut(along_axis(ops, self.matrix, x, axis), axis, 0, self.size)

    def adjoint(self, ops: ArrayOps, x: Array, axis: int) -> Array:
        rest = self.size % self.matrix.shape[0]
        parts = (
            [along_axis(ops, self.matrix.T, cut(x, axis, 0, self.size - rest), axis)]
            if rest < self.size
            else []
        )
        if rest:  # a short last panel has a product of its own, since padding it would copy all of `x`
            parts.append(
                along_axis(ops, self.matrix[:rest, :].T, cut(x, axis, self.size - rest, self.size), axis)
            )
        return pad(parts[0] if len(parts) == 1 else ops.xp.concat(parts, axis=axis), axis, self.inputs)


def along_axis(ops: ArrayOps, matrix: Array, x: Array, axis: int) -> LibraryArray:
    """Multiply `x` by `matrix` along `axis`.

    If the axis is several times as long as a row of the matrix, each consecutive segment is multiplied.
    """
    xp, (rows, columns) = ops.xp, matrix.shape
    runs = x.shape[axis] // columns
    before, after = math.prod(x.shape[:axis]) * runs, math.prod(x.shape[axis + 1 :])
    if after == 1:  # one large product rather than many with a single column
        y = ops.matmul(xp.reshape(x, (before, columns)), matrix.T)
    else:
        y = ops.matmul(matrix, xp.reshape(x, (before, columns, after)))
    return xp.reshape(y, (*x.shape[:axis], runs * rows, *x.shape[axis + 1 :]))


class Hartley(Node):
    """The Hartley series `y[j] = sum_k c[k] cas(2 pi k j / period)`, summed by FFT.

    Here `cas = cos + sin`. The inputs are `c[-top], ..., c[top]`, and the results are the `size` values from
    `j = first` on.
    """

    top: int = static()
    period: int = static()
    size: int = static()
    first: int = static(default=0)

    @property
    def inputs(self) -> int:
        return 2 * self.top + 1

    def apply(self, ops: ArrayOps, x: Array, axis: int) -> Array:
        xp = ops.xp
        positive = cut(x, axis, self.top, None)
        negative = xp.flip(cut(x, axis, 0, self.top + 1), axis=axis)
        real, imag = (positive + negative) / 2, (negative - positive) / 2
        if 2 * self.top == self.period:  # k = top and k = -top are the same, real, Nyquist term
            is_nyquist = along(ops.arange(0, self.top + 1, "int32"), axis, x.ndim) == self.top
            real, imag = xp.where(is_nyquist, 2 * real, real), xp.where(is_nyquist, 0.0, imag)
        values = ops.transforms.irfft(ops.complex(real, imag), self.period, axis)
        return cut(values, axis, self.first, self.first + self.size)

    def adjoint(self, ops: ArrayOps, x: Array, axis: int) -> Array:
        xp, x = ops.xp, pad(x, axis, self.first + self.size, at=0)
        z = cut(ops.transforms.rfft(x, self.period, axis), axis, 0, self.top + 1)
        negative = xp.flip(cut(xp.real(z) + xp.imag(z), axis, 1, None), axis=axis)
        return xp.concat([negative, xp.real(z) - xp.imag(z)], axis=axis)


AxisMap = Panels | Hartley
#: A Kronecker product, as one map per axis of a field. `None` is the identity.
Maps = tuple[AxisMap | None, ...]


def _cheapest_order(maps: Maps) -> list[tuple[int, AxisMap]]:
    """Return `(axis of the batch, map)` pairs, with the maps that enlarge the array least first.

    Among equal maps, later axes come first.
    """

    def priority(axis: int, axis_map: AxisMap) -> tuple[float, int]:
        return axis_map.size / axis_map.inputs, -axis

    present = [(axis, axis_map) for axis, axis_map in enumerate(maps, 1) if axis_map is not None]
    return sorted(present, key=lambda pair: priority(*pair))


def apply_maps(ops: ArrayOps, maps: Maps, x: Array) -> LibraryArray:
    """Multiply each field of `x` by the Kronecker product of `maps`."""
    for axis, axis_map in _cheapest_order(maps):
        x = axis_map.apply(ops, x, axis)
    return x


def adjoint_maps(ops: ArrayOps, maps: Maps, x: Array) -> Array:
    """Multiply each field of `x` by the transpose of the Kronecker product of `maps`."""
    for axis, axis_map in reversed(_cheapest_order(maps)):
        x = axis_map.adjoint(ops, x, axis)
    return x


def along_each_axis(ops: ArrayOps, matrices: Sequence[Array | None], x: Array) -> LibraryArray:
    """Multiply axis `i + 1` of `x` by `matrices[i]`, for each matrix that is not `None`."""
    return apply_maps(ops, tuple(None if matrix is None else Panels.single(matrix) for matrix in matrices), x)
