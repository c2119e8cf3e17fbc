"""Multivariate circulant embedding: several correlated fields on one periodic grid, the torus.

The fields are the variables of a cross-spectrum, or the layers of a grid that is thin along some axes.
"""

import math

from .._support.arrays import Array, Precision, Shape, flat, itemsize, precision_of
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .factored import unit_torus
from .noise.stream import Given, Source
from .operator import Operator, Steps
from .torus import half


class CrossSpectrum(Operator):
    """The matrix `(I ⊗ F) M`: field `i` has the spectrum `Σ_j M[j, i, k] xi[j, k]` at frequency `k`.

    `xi` is complex white noise, `M[:, :, k]` is a factor of the cross-spectral matrix, and `F` is the inverse
    real FFT followed by cropping. The last axes of `shape` are spatial, and the earlier ones index the
    variables. The noise is ordered by `j`, and within each `j` as in `Torus`.
    """

    #: The real part of `M`, with shape `(noises, variables, *half spectrum)`.
    real: Array
    #: The imaginary part of `M`, or `None` if `M` is real.
    imag: Array | None
    torus: Shape = static()

    has_large_arrays = True

    @property
    def noise_size(self) -> int:
        return 2 * self.real.shape[0] * math.prod(half(self.torus))

    def apply(self, steps: Steps, source: Source) -> Array:
        xp, transform = steps.ops.xp, self._transform(steps.ops, source.dtype)
        spectra = self._mixed(steps.ops, steps.normals(source, self.noise_size), is_adjoint=False)
        fields = steps.apply(transform, Given(xp.reshape(spectra, (-1, transform.noise_size))))
        return xp.reshape(fields, (-1, *self.shape))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        xp, transform = steps.ops.xp, self._transform(steps.ops, precision_of(x))
        spectra = steps.adjoint(transform, xp.reshape(x, (-1, *transform.shape)))
        return xp.reshape(self._mixed(steps.ops, spectra, is_adjoint=True), (x.shape[0], self.noise_size))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """The noise and three partial sums of the spectra (four if complex), plus the FFTs' work space."""
        transform, variables = self._transform(steps.ops, source.dtype), self.real.shape[1]
        values = variables * transform.noise_size * (4 if self.imag is None else 5) + self.points
        return values * itemsize(source.dtype) + variables * steps.work_bytes(transform, source)

    def _transform(self, ops: ArrayOps, dtype: Precision) -> Operator:
        return unit_torus(ops, self.shape[-len(self.torus) :], self.torus, dtype)

    def _mixed(self, ops: ArrayOps, spectra: Array, is_adjoint: bool) -> Array:
        """Multiply each frequency's complex vector by its matrix, or by the conjugate transpose.

        Complex numbers are stored as interleaved real and imaginary parts.
        """
        xp = ops.xp

        def times(matrices: Array) -> Array:
            matrices = xp.reshape(matrices, (*matrices.shape[:2], -1))
            matrices = xp.permute_dims(matrices, (1, 0, 2)) if is_adjoint else matrices
            return ops.mix(matrices, xp.reshape(spectra, (-1, matrices.shape[0], matrices.shape[2], 2)))

        if self.imag is None:
            return times(self.real)
        a, b = (flat(times(part)) for part in (self.real, self.imag))
        if is_adjoint:
            return ops.interleave(a[:, ::2] + b[:, 1::2], a[:, 1::2] - b[:, ::2])
        return ops.interleave(a[:, ::2] - b[:, 1::2], a[:, 1::2] + b[:, ::2])
