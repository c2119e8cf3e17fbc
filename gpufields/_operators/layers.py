"""Circulant embedding along all axes but one, with a dense factor along the remaining axis.

The grid is viewed as a stack of *layers* across that axis. An FFT within the layers makes the frequencies
independent, so each needs only a small covariance matrix between the layers.
"""

import math

from .._support.arrays import Array, Shape, permuted, unpermuted
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import Operator, Steps
from .torus import from_grid, half, to_grid


class Layers(Operator):
    """The matrix `F (I + i J) L`: a real factor `L` per frequency, then the inverse FFT `F` of each layer.

    At each frequency, the layers have a Hermitian Toeplitz covariance `T`. Let `J` reverse their order, and
    `Q = (I + i J) / sqrt(2)`. Then `Q* T Q` is real, so its factor takes half the memory of a factor of `T`.
    """

    #: `Lᵀ` for each frequency, with shape `(frequencies, layers, layers)`.
    factor: Array
    #: The axis of the grid that indexes the layers.
    axis: int = static()
    #: The period of the embedding along each of the other axes, in grid points.
    torus: Shape = static()

    @property
    def noise_size(self) -> int:
        return 2 * math.prod(self.factor.shape[:2])

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, (frequencies, layers, _) = steps.ops, steps.ops.xp, self.factor.shape
        # Each field takes two rows of `xi`: the real and the imaginary part of its noise.
        xi = xp.reshape(steps.normals(source, self.noise_size), (-1, frequencies, layers))
        parts = xp.permute_dims(ops.matmul(xp.permute_dims(xi, (1, 0, 2)), self.factor), (1, 2, 0))
        parts = xp.reshape(parts, (-1, 2, layers, frequencies))
        real, imag = parts[:, 0, ...], parts[:, 1, ...]
        z = ops.complex(real - xp.flip(imag, axis=1), imag + xp.flip(real, axis=1))
        fields = to_grid(ops, xp.reshape(z, (-1, *half(self.torus))), self.torus, self._layer_shape)
        return unpermuted(xp.reshape(fields, (-1, layers, *self._layer_shape)), self._order)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, xp, (frequencies, layers, _) = steps.ops, steps.ops.xp, self.factor.shape
        z = from_grid(ops, xp.reshape(permuted(x, self._order), (-1, *self._layer_shape)), self.torus)
        z = xp.reshape(z, (-1, layers, frequencies))
        reverse = xp.flip(z, axis=1)
        parts = xp.stack([xp.real(z) + xp.imag(reverse), xp.imag(z) - xp.real(reverse)], axis=1)
        by_frequency = xp.permute_dims(xp.reshape(parts, (-1, layers, frequencies)), (2, 1, 0))
        xi = xp.permute_dims(ops.matmul(self.factor, by_frequency), (2, 0, 1))
        return xp.reshape(xi, (x.shape[0], self.noise_size))

    @property
    def _order(self) -> Shape:
        """The permutation of the grid's axes that puts `axis` first."""
        return (self.axis, *(k for k in range(len(self.shape)) if k != self.axis))

    @property
    def _layer_shape(self) -> Shape:
        return tuple(self.shape[k] for k in self._order[1:])
