"""The operator of circulant embedding: noise times the square root of a spectrum, an FFT, and a crop.

The *torus* is the periodic grid in which the grid is embedded, and `torus` arguments give its shape. Fields
are real, so only the *half spectrum* is used, as in `rfftn`. FFTs are unnormalised in both directions.
"""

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
    flat,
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
    """Return the shape of the half spectrum, as `rfftn` would give it."""
    return (*torus[:-1], torus[-1] // 2 + 1)


def stored_shape(torus: Shape, folded: bool) -> Shape:
    """Return the shape of one field's amplitudes: the half spectrum, or one orthant if `folded`."""
    return tuple(size // 2 + 1 for size in torus) if folded else half(torus)


def multiplicity(ops: ArrayOps, size: int, dtype: Precision) -> LibraryArray:
    """Count the frequencies `±k` for each `k` in `0 .. size // 2`: 1 at zero and at Nyquist, otherwise 2."""
    k = ops.arange(0, size // 2 + 1, "int32")
    has_conjugate = (k > 0) & (k < (size + 1) // 2)
    return 1 + ops.xp.astype(has_conjugate, ops.dtype(dtype))


def amplitude(ops: ArrayOps, eigenvalues: Array, torus: Shape, dtype: Precision = "float64") -> Array:
    """Return `sqrt(eigenvalues / (multiplicity * torus points))`, the amplitudes of a `Torus`.

    Negative eigenvalues are treated as 0. The caller must account for the error.
    """
    divisor = multiplicity(HOST, torus[-1], "float64") * float(math.prod(torus))
    return _root_of_ratio(eigenvalues, ops.asarray(divisor), dtype)


@elementwise
def _root_of_ratio(x: Array, divisor: Array, dtype: Precision) -> Array:
    xp = namespace(x)
    return xp.astype(safe_power(x / divisor, 0.5), getattr(xp, dtype), copy=False)


class Torus(Operator):
    """The matrix `R F diag(amplitude)`, where `F` is the inverse real FFT and `R` crops to `shape`.

    The noise is one complex normal per entry of the half spectrum, in C order, as interleaved real and
    imaginary parts. Where the last frequency is zero or Nyquist, only the Hermitian part of the noise reaches
    the field, which halves its power. The function `amplitude` compensates for that.
    """

    #: The amplitudes, with shape `stored_shape(torus, folded)`. An extra leading axis gives each field of a
    #: batch its own.
    amplitude: Array
    torus: Shape = static()
    #: Whether the spectrum is even along each axis, so that only frequencies `0 .. size // 2` are stored.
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
        ops, z = steps.ops, flat(from_grid(steps.ops, x, self.torus) * self.unfolded())
        return ops.interleave(ops.xp.real(z), ops.xp.imag(z))

    def covary(self, steps: Steps, x: Array) -> Array:
        """Multiply by the circulant covariance matrix, and crop. `x` may be as large as the torus.

        A negative amplitude stands for a negative eigenvalue, so a `Torus` can apply any symmetric filter.
        """
        ops, amplitude = steps.ops, self.unfolded()
        power = amplitude * ops.xp.abs(amplitude) * multiplicity(ops, self.torus[-1], precision_of(x))
        return to_grid(ops, to_spectra(ops, x, self.torus) * power, self.torus, self.shape)


def from_grid(ops: ArrayOps, fields: Array, torus: Shape) -> Array:
    """Apply the transpose of `to_grid`: the FFT, with entries doubled if they also stand for a conjugate."""
    return to_spectra(ops, fields, torus) * multiplicity(ops, torus[-1], precision_of(fields))


def to_spectra(ops: ArrayOps, fields: Array, torus: Shape) -> Array:
    """Return the half spectra of a batch of fields, after padding them with zeros to the torus."""
    last = len(torus)
    z = ops.transforms.rfft(fields, torus[-1], last)
    for axis in range(last - 1, 0, -1):
        z = ops.transforms.fft(z, torus[axis - 1], axis)
    return z


def to_grid(ops: ArrayOps, z: Array, torus: Shape, shape: Shape) -> Array:
    """Invert a batch of half spectra, and crop to `shape`. Each axis is cropped before the next FFT."""
    if (fields := ops.transforms.cropped_irfftn(z, torus, shape)) is not None:
        return fields
    xp, last = ops.xp, len(torus)
    for axis in range(1, last):
        z = cut(ops.transforms.ifft(z, axis), axis, 0, shape[axis - 1])
    # cuFFT's real inverse is undefined unless the zero and Nyquist terms are exactly real.
    real, imag = xp.real(z), xp.imag(z)
    z = ops.complex(real, imag * (multiplicity(ops, torus[-1], precision_of(real)) - 1))
    return cut(ops.transforms.irfft(z, torus[-1], last), last, 0, shape[-1])
