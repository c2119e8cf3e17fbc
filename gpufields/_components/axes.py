"""Linear maps along one axis, and their tensor products."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._arrays import Array, along, cut, pad
from .._tree import Node

if TYPE_CHECKING:
    from .._backends.base import Backend


@dataclass(frozen=True, eq=False)
class Panels(Node):
    """One matrix applied to each of `count` consecutive panels; the first `size` results are kept."""

    matrix: Array
    count: int
    size: int

    _children = ("matrix",)
    _structure = ("count", "size")

    @classmethod
    def single(cls, matrix: Array) -> Panels:
        return cls(matrix, 1, matrix.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.count * self.matrix.shape[1])

    def apply(self, backend: Backend, x: Array, axis: int) -> Array:
        return cut(self._multiply(backend, self.matrix, x, axis), axis, 0, self.size)

    def adjoint(self, backend: Backend, x: Array, axis: int) -> Array:
        return self._multiply(backend, self.matrix.T, pad(x, axis, self.count * self.matrix.shape[0]), axis)

    def _multiply(self, backend: Backend, matrix: Array, x: Array, axis: int) -> Array:
        xp, (rows, columns) = backend.xp, matrix.shape
        before, after = math.prod(x.shape[:axis]) * self.count, math.prod(x.shape[axis + 1 :])
        if after == 1:
            y = backend.matmul(xp.reshape(x, (before, columns)), matrix.T)
        else:
            y = backend.matmul(matrix, xp.reshape(x, (before, columns, after)))
        return xp.reshape(y, (*x.shape[:axis], self.count * rows, *x.shape[axis + 1 :]))


@dataclass(frozen=True, eq=False)
class Hartley(Node):
    """`sum(c[k] cas(2 pi k j / period) for k in -top .. top)` at `j < size`, by FFT; cas is cos + sin."""

    top: int
    period: int
    size: int

    _structure = ("top", "period", "size")

    @property
    def inputs(self) -> int:
        return 2 * self.top + 1

    def apply(self, backend: Backend, x: Array, axis: int) -> Array:
        xp = backend.xp
        up, down = cut(x, axis, self.top, None), xp.flip(cut(x, axis, 0, self.top + 1), axis=axis)
        real, imag = (up + down) / 2, (down - up) / 2
        if 2 * self.top == self.period:  # both ends are the one real Nyquist term
            k = along(backend.arange(0, self.top + 1, "int32"), axis, x.ndim)
            real, imag = xp.where(k == self.top, 2 * real, real), xp.where(k == self.top, 0.0, imag)
        return cut(backend.irfft(backend.complex(real, imag), self.period, axis), axis, 0, self.size)

    def adjoint(self, backend: Backend, x: Array, axis: int) -> Array:
        xp = backend.xp
        z = cut(backend.rfft(x, self.period, axis), axis, 0, self.top + 1)
        down = xp.flip(cut(xp.real(z) + xp.imag(z), axis, 1, None), axis=axis)
        return xp.concat([down, xp.real(z) - xp.imag(z)], axis=axis)


#: One map an axis of a field; `None` is the identity.
Maps = tuple[Panels | Hartley | None, ...]


def in_order(maps: Maps) -> list[tuple[int, Panels | Hartley]]:
    """The maps with their axis in a batch. Those that grow the array least come first, axis 1 last."""
    present = [(k + 1, m) for k, m in enumerate(maps) if m is not None]
    return sorted(present, key=lambda item: (item[1].size / item[1].inputs, -item[0]))


def apply_maps(backend: Backend, maps: Maps, x: Array) -> Array:
    for axis, along_axis in in_order(maps):
        x = along_axis.apply(backend, x, axis)
    return x


def adjoint_maps(backend: Backend, maps: Maps, x: Array) -> Array:
    for axis, along_axis in reversed(in_order(maps)):
        x = along_axis.adjoint(backend, x, axis)
    return x
