"""A field that is periodic within its layers, and has a dense factor across them for each frequency."""

import math

from .._arrays import Array, Precision, Shape, permuted, unpermuted
from .._arrays.ops import ArrayOps
from .._arrays.tree import static
from .extra import Extra
from .torus import half, multiplicity, to_grid, to_spectra


class Layers(Extra):
    """At each frequency the layers have a Hermitian Toeplitz covariance `T`.

    With `J` reversing their order and `Q = (1 + i J) / sqrt(2)`, the matrix `Q* T Q` is real. So a real
    factor serves, in half the memory.
    """

    #: With shape `(frequencies, layers, layers)`. Noise times it, and then times `1 + i J`, is the spectrum.
    factor: Array
    #: The grid's axis across the layers. `torus` and `shape` have the others.
    axis: int = static()
    torus: Shape = static()
    shape: Shape = static()

    @property
    def noise_size(self) -> int:
        return 2 * math.prod(self.factor.shape[:2])

    @property
    def work_values(self) -> int:
        return 7 * self.noise_size

    def apply(self, ops: ArrayOps, xi: Array, dtype: Precision) -> Array:
        xp, (frequencies, layers, _) = ops.xp, self.factor.shape
        by_frequency = xp.permute_dims(xp.reshape(xi, (-1, frequencies, layers)), (1, 0, 2))
        return self._from_noise(ops, by_frequency, dtype)

    def covary(self, ops: ArrayOps, x: Array, dtype: Precision) -> Array:
        xp, (frequencies, layers, _) = ops.xp, self.factor.shape
        z = to_spectra(ops, xp.reshape(permuted(x, self._order), (-1, *self.shape)), self.torus)
        z = xp.reshape(z * multiplicity(ops, self.torus[-1], dtype), (-1, layers, frequencies))
        reverse = xp.flip(z, axis=1)
        parts = xp.stack([xp.real(z) + xp.imag(reverse), xp.imag(z) - xp.real(reverse)], axis=1)
        by_frequency = xp.permute_dims(xp.reshape(parts, (-1, layers, frequencies)), (2, 1, 0))
        return self._from_noise(ops, xp.matrix_transpose(ops.matmul(self.factor, by_frequency)), dtype)

    def _from_noise(self, ops: ArrayOps, xi: Array, dtype: Precision) -> Array:
        """`xi` has shape `(frequencies, 2 * fields, layers)`: a real and an imaginary part for each field."""
        xp, (frequencies, layers, _) = ops.xp, self.factor.shape
        parts = xp.permute_dims(ops.matmul(xi, self.factor), (1, 2, 0))
        parts = xp.reshape(parts, (-1, 2, layers, frequencies))
        real, imag = parts[:, 0, ...], parts[:, 1, ...]
        z = ops.complex(real - xp.flip(imag, axis=1), imag + xp.flip(real, axis=1))
        fields = to_grid(ops, xp.reshape(z, (-1, *half(self.torus))), self.torus, self.shape, dtype)
        return unpermuted(xp.reshape(fields, (-1, layers, *self.shape)), self._order)

    @property
    def _order(self) -> Shape:
        return (self.axis, *(k for k in range(len(self.shape) + 1) if k != self.axis))
