"""A field that is periodic within its layers, and has a dense factor across them for each frequency."""

import math

from .._support.arrays import Array, Shape, permuted, unpermuted
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import Operator, Steps
from .torus import from_grid, half, to_grid


class Layers(Operator):
    """At each frequency the layers have a Hermitian Toeplitz covariance `T`.

    With `J` reversing their order and `Q = (1 + i J) / sqrt(2)`, the matrix `Q* T Q` is real. So a real
    factor serves, in half the memory.
    """

    #: Its shape is `(frequencies, layers, layers)`. Noise times it, and then times `1 + i J`, is the
    #: spectrum.
    factor: Array
    #: The grid's axis across the layers, and the periods of the others.
    axis: int = static()
    torus: Shape = static()

    @property
    def noise_size(self) -> int:
        return 2 * math.prod(self.factor.shape[:2])

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, (frequencies, layers, _) = steps.ops, steps.ops.xp, self.factor.shape
        # Each field has a real and an imaginary part.
        xi = xp.reshape(steps.normals(source, self.noise_size), (-1, frequencies, layers))
        parts = xp.permute_dims(ops.matmul(xp.permute_dims(xi, (1, 0, 2)), self.factor), (1, 2, 0))
        parts = xp.reshape(parts, (-1, 2, layers, frequencies))
        real, imag = parts[:, 0, ...], parts[:, 1, ...]
        z = ops.complex(real - xp.flip(imag, axis=1), imag + xp.flip(real, axis=1))
        fields = to_grid(ops, xp.reshape(z, (-1, *half(self.torus))), self.torus, self._layer)
        return unpermuted(xp.reshape(fields, (-1, layers, *self._layer)), self._order)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, xp, (frequencies, layers, _) = steps.ops, steps.ops.xp, self.factor.shape
        z = from_grid(ops, xp.reshape(permuted(x, self._order), (-1, *self._layer)), self.torus)
        z = xp.reshape(z, (-1, layers, frequencies))
        reverse = xp.flip(z, axis=1)
        parts = xp.stack([xp.real(z) + xp.imag(reverse), xp.imag(z) - xp.real(reverse)], axis=1)
        by_frequency = xp.permute_dims(xp.reshape(parts, (-1, layers, frequencies)), (2, 1, 0))
        xi = xp.permute_dims(ops.matmul(self.factor, by_frequency), (2, 0, 1))
        return xp.reshape(xi, (x.shape[0], self.noise_size))

    @property
    def _order(self) -> Shape:
        return (self.axis, *(k for k in range(len(self.shape)) if k != self.axis))

    @property
    def _layer(self) -> Shape:
        return tuple(self.shape[k] for k in self._order[1:])
