"""A stationary field on a torus, cropped to the grid."""

import functools
import math
from dataclasses import replace
from typing import Self

from .._support.arrays import (
    Array,
    LibraryArray,
    Precision,
    Shape,
    cut,
    elementwise,
    mirror,
    namespace,
    precision_of,
    safe_power,
)
from .._support.arrays.host import HOST
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import Operator, Scale, Steps


def half(torus: Shape) -> Shape:
    """The shape of a real transform's spectrum."""
    return (*torus[:-1], torus[-1] // 2 + 1)


def stored_shape(torus: Shape, folded: bool) -> Shape:
    """The shape of one field's amplitudes: the half spectrum, or one orthant of it if they are `folded`."""
    return tuple(size // 2 + 1 for size in torus) if folded else half(torus)


def multiplicity(ops: ArrayOps, size: int, dtype: Precision) -> LibraryArray:
    """How many frequencies each of `0 .. size // 2` stands for: 1 at zero and at Nyquist, else 2."""
    k = ops.arange(0, size // 2 + 1, "int32")
    has_twin = (k > 0) & (k < (size + 1) // 2)
    return 1 + ops.xp.astype(has_twin, ops.dtype(dtype))


def amplitude(ops: ArrayOps, eigenvalues: Array, torus: Shape, dtype: Precision = "float64") -> Array:
    """The amplitudes on the half spectrum. Negative eigenvalues count as 0: the caller accounts for them."""
    divisor = multiplicity(HOST, torus[-1], "float64") * float(math.prod(torus))
    return _root_of_ratio(eigenvalues, ops.asarray(divisor), dtype)


@elementwise
def _root_of_ratio(x: Array, divisor: Array, dtype: Precision) -> Array:
    xp = namespace(x)
    return xp.astype(safe_power(x / divisor, 0.5), getattr(xp, dtype), copy=False)


class Torus(Operator):
    """Amplitudes times one complex normal for each entry of the half spectrum, in C order.

    Only the Hermitian part of the zero and Nyquist planes reaches the field, which halves their power.
    """

    #: On the half spectrum; if `folded`, on frequencies `0 .. m // 2` of every axis. It may have a
    #: leading axis, with an entry for each field of a batch.
    amplitude: Array
    torus: Shape = static()
    #: Whether the spectrum is even in each frequency, so that one orthant of it is stored.
    folded: bool = static()

    rank = 0

    @functools.cached_property
    def noise_size(self) -> int:
        return 2 * math.prod(half(self.torus))

    @property
    def scale(self) -> Scale:
        return Scale(self.amplitude, len(self.torus))

    @property
    def is_per_field(self) -> bool:
        return self.scale.is_per_field

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return replace(self, amplitude=ops.rows(self.amplitude, skip, count)) if self.is_per_field else self

    def scaled(self, ops: ArrayOps, factor: float, dtype: Precision) -> Self:
        return replace(self, amplitude=self.amplitude * factor)

    def unfolded(self) -> Array:
        """The amplitudes on the whole half spectrum."""
        amplitude = self.amplitude
        if self.folded:
            for axis, size in enumerate(self.torus[:-1], int(self.is_per_field)):
                amplitude = mirror(amplitude, axis, size)
        return amplitude

    def apply(self, steps: Steps, source: Source) -> Array:
        real, imag = source.pairs(steps.ops, half(self.torus))
        amplitude = self.unfolded()
        return to_grid(
            steps.ops, steps.ops.complex(real * amplitude, imag * amplitude), self.torus, self.shape
        )

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return as_noise(steps.ops, from_grid(steps.ops, x, self.torus) * self.unfolded(), x.shape[0])

    def covary(self, steps: Steps, x: Array) -> Array:
        """`x` may fill the whole torus.

        A negative amplitude stands for a negative eigenvalue, so that any symmetric filter is a `Torus`.
        """
        ops, amplitude = steps.ops, self.unfolded()
        power = amplitude * ops.xp.abs(amplitude) * multiplicity(ops, self.torus[-1], precision_of(x))
        return to_grid(ops, to_spectra(ops, x, self.torus) * power, self.torus, self.shape)


def as_noise(ops: ArrayOps, z: Array, count: int) -> Array:
    """A row for each of `count` fields, with the real and the imaginary part of each entry in turn."""
    rows = ops.xp.reshape(z, (count, -1))
    return ops.interleave(ops.xp.real(rows), ops.xp.imag(rows))


def from_grid(ops: ArrayOps, fields: Array, torus: Shape) -> Array:
    """The transpose of `to_grid`, in which each entry of a half spectrum also stands for its twin."""
    return to_spectra(ops, fields, torus) * multiplicity(ops, torus[-1], precision_of(fields))


def to_spectra(ops: ArrayOps, fields: Array, torus: Shape) -> Array:
    """The half spectra of a batch of fields, padded with zeros to the torus."""
    last = len(torus)
    z = ops.transforms.rfft(fields, torus[-1], last)
    for axis in range(last - 1, 0, -1):
        z = ops.transforms.fft(z, torus[axis - 1], axis)
    return z


def to_grid(ops: ArrayOps, z: Array, torus: Shape, shape: Shape) -> Array:
    """Fields from their half spectra. Each axis is cropped before the next one is transformed."""
    if (fields := ops.transforms.cropped_irfftn(z, torus, shape)) is not None:
        return fields
    xp, last = ops.xp, len(torus)
    for axis in range(1, last):
        z = cut(ops.transforms.ifft(z, axis), axis, 0, shape[axis - 1])
    # cuFFT's real inverse is undefined unless the zero and Nyquist terms are exactly real.
    real, imag = xp.real(z), xp.imag(z)
    z = ops.complex(real, imag * (multiplicity(ops, torus[-1], precision_of(real)) - 1))
    return cut(ops.transforms.irfft(z, torus[-1], last), last, 0, shape[-1])
