"""A stationary field on a torus, cropped to the grid."""

import functools
import math
from dataclasses import replace

from .._arrays import Array, Precision, Shape, cut, mirror
from .._arrays.host import HOST
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node, static, trainable
from .._noise.stream import Source


def half(torus: Shape) -> Shape:
    """The shape of a real transform's spectrum."""
    return (*torus[:-1], torus[-1] // 2 + 1)


def multiplicity(ops: ArrayOps, size: int, dtype: Precision) -> Array:
    """How many frequencies each of `0 .. size // 2` stands for: 1 at zero and at Nyquist, else 2."""
    k = ops.arange(0, size // 2 + 1, "int32")
    has_twin = (k > 0) & (k < (size + 1) // 2)
    return 1 + ops.xp.astype(has_twin, ops.dtype(dtype))


def amplitude(ops: ArrayOps, eigenvalues: Array, torus: Shape, dtype: Precision = "float64") -> Array:
    """From eigenvalues on the half spectrum. Negative ones count as 0: the caller accounts for them."""
    divisor = multiplicity(HOST, torus[-1], "float64") * float(math.prod(torus))
    return ops.root_of_ratio(eigenvalues, ops.asarray(divisor), dtype)


class Torus(Node):
    """Amplitudes times one complex normal for each entry of the half spectrum, in C order.

    Only the Hermitian part of the zero and Nyquist planes reaches the field, which halves their power.
    """

    #: On the half spectrum; if `folded`, on frequencies `0 .. m // 2` of every axis. It may have a
    #: leading axis, with an entry for each field of a batch.
    amplitude: Array = trainable()
    torus: Shape = static()
    #: Of the grid.
    shape: Shape = static()
    #: Whether the spectrum is even in each frequency, so that one orthant of it is stored.
    folded: bool = static()
    #: Whether the amplitudes were computed from traced model parameters.
    traced: bool = static(default=False)

    @property
    def _is_trained(self) -> bool:
        return self.traced

    @functools.cached_property
    def noise_size(self) -> int:
        return 2 * math.prod(half(self.torus))

    @property
    def is_per_field(self) -> bool:
        return bool(self.amplitude.ndim > len(self.torus))

    def of_field(self, index: int) -> "Torus":
        return replace(self, amplitude=self.amplitude[index, ...]) if self.is_per_field else self

    def unfolded(self) -> Array:
        """The amplitudes on the whole half spectrum."""
        amplitude = self.amplitude
        if self.folded:
            for axis, size in enumerate(self.torus[:-1], int(self.is_per_field)):
                amplitude = mirror(amplitude, axis, size)
        return amplitude

    def apply(self, ops: ArrayOps, source: Source, offset: int, dtype: Precision) -> Array:
        """A batch of fields, from the source's normals from `offset` on."""
        real, imag = source.pairs(ops, offset, half(self.torus), dtype)
        amplitude = self.unfolded()
        return to_grid(ops, ops.complex(real * amplitude, imag * amplitude), self.torus, self.shape, dtype)

    def covary(self, ops: ArrayOps, x: Array, dtype: Precision) -> Array:
        """The component's covariance matrix times a batch of fields, which may fill the whole torus.

        A negative amplitude stands for a negative eigenvalue, so that any symmetric filter is a `Torus`.
        """
        amplitude = self.unfolded()
        power = amplitude * ops.xp.abs(amplitude) * multiplicity(ops, self.torus[-1], dtype)
        return to_grid(ops, to_spectra(ops, x, self.torus) * power, self.torus, self.shape, dtype)


def to_spectra(ops: ArrayOps, fields: Array, torus: Shape) -> Array:
    """The half spectra of a batch of fields, padded with zeros to the torus."""
    last = len(torus)
    z = ops.transforms.rfft(fields, torus[-1], last)
    for axis in range(last - 1, 0, -1):
        z = ops.transforms.fft(z, torus[axis - 1], axis)
    return z


def to_grid(ops: ArrayOps, z: Array, torus: Shape, shape: Shape, dtype: Precision) -> Array:
    """The way back. Each axis is cropped as soon as it is transformed, which spares the later ones work."""
    xp, last = ops.xp, len(torus)
    for axis in range(1, last):
        z = cut(ops.transforms.ifft(z, axis), axis, 0, shape[axis - 1])
    # cuFFT's real inverse is undefined unless the zero and Nyquist terms are exactly real.
    has_twin = multiplicity(ops, torus[-1], dtype) - 1
    z = ops.complex(xp.real(z), xp.imag(z) * has_twin)
    return cut(ops.transforms.irfft(z, torus[-1], last), last, 0, shape[-1])
