"""A stationary field on a torus, cropped to the grid."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._arrays import Array, Shape, cut, mirror, safe_power
from .._tree import Node

if TYPE_CHECKING:
    from .._backends.base import Backend
    from .._noise import Source


def half(torus: Shape) -> Shape:
    """The shape of a real transform's spectrum."""
    return (*torus[:-1], torus[-1] // 2 + 1)


def multiplicity(backend: Backend, size: int, dtype: str) -> Array:
    """How many frequencies each of `0 .. size // 2` stands for: 1 at zero and at Nyquist, else 2."""
    k = backend.arange(0, size // 2 + 1, "int32")
    return 1 + backend.xp.astype((k > 0) & (k < (size + 1) // 2), backend.dtype(dtype))


def amplitude(backend: Backend, eigenvalues: Array, torus: Shape) -> Array:
    """From eigenvalues on the half spectrum. Negative ones count as 0: the caller accounts for them."""
    return safe_power(
        eigenvalues / (multiplicity(backend, torus[-1], "float64") * float(math.prod(torus))), 0.5
    )


@dataclass(frozen=True, eq=False)
class Torus(Node):
    """Amplitudes times one complex normal for each entry of the half spectrum, in C order.

    Only the Hermitian part of the zero and Nyquist planes reaches the field, which halves their power.
    """

    #: On the half spectrum; if `folded`, on frequencies `0 .. m // 2` of every axis.
    amplitude: Array
    torus: Shape
    shape: Shape
    folded: bool

    _children = ("amplitude",)
    _structure = ("torus", "shape", "folded")

    @property
    def noise_size(self) -> int:
        return 2 * math.prod(half(self.torus))

    def unfolded(self) -> Array:
        amplitude = self.amplitude
        for axis, size in enumerate(self.torus[:-1] if self.folded else ()):
            amplitude = mirror(amplitude, axis, size)
        return amplitude

    def apply(self, backend: Backend, source: Source, offset: int, dtype: str) -> Array:
        real, imag = source.pairs(backend, offset, half(self.torus), dtype)
        amplitude = self.unfolded()
        return self._invert(backend, backend.complex(real * amplitude, imag * amplitude), dtype)

    def covary(self, backend: Backend, x: Array, dtype: str) -> Array:
        """The component's covariance matrix times a batch of fields."""
        z = backend.rfft(x, self.torus[-1], len(self.torus))
        for axis in range(len(self.torus) - 1, 0, -1):
            z = backend.fft(z, self.torus[axis - 1], axis)
        power = self.unfolded() ** 2 * multiplicity(backend, self.torus[-1], dtype)
        return self._invert(backend, z * power, dtype)

    def _invert(self, backend: Backend, z: Array, dtype: str) -> Array:
        xp, last = backend.xp, len(self.torus)
        for axis in range(1, last):
            z = cut(backend.ifft(z, axis), axis, 0, self.shape[axis - 1])
        # cuFFT's real inverse is undefined unless the zero and Nyquist terms are exactly real.
        z = backend.complex(xp.real(z), xp.imag(z) * (multiplicity(backend, self.torus[-1], dtype) - 1))
        return cut(backend.irfft(z, self.torus[-1], last), last, 0, self.shape[-1])
