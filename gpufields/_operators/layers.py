"""Circulant embedding along all axes but one, with a dense factor along the remaining axis.

The grid is viewed as a stack of *layers* across that axis. On the globe, the layers are the circles of
latitude. An FFT within the layers makes the frequencies independent, so each frequency `k` needs only a small
covariance matrix between the layers, with a real factor `L_k`. The factors are stored in strips, which can
leave out blocks of zeros.
"""

import math
from collections.abc import Iterator

from .._support.arrays import Array, Shape, itemsize, namespace, pad, permuted, total, unpermuted
from .._support.arrays.tree import Node, static
from .noise.stream import Source
from .operator import Operator, Steps
from .torus import from_grid, half, to_grid


class Strip(Node):
    """One block of `L_kᵀ`, for a range of frequencies: some consecutive layers, and the normals they use."""

    #: The entries, with shape `(frequencies, normals, layers)`.
    factor: Array
    #: The index of the first normal that the strip uses.
    first: int = static(default=0)

    @property
    def normals(self) -> slice:
        return slice(self.first, self.first + self.factor.shape[1])


class Layers(Operator):
    """The matrix `F diag(L_0, L_1, ...)`, where `F` is the inverse real FFT of each layer.

    The noise has the shape `(2, frequencies, layers)`, for its real and imaginary parts.
    """

    #: The strips for each *run*, or range of consecutive frequencies, in order of their layers. Frequencies
    #: beyond the last run have no power.
    strips: tuple[tuple[Strip, ...], ...]
    #: The axis of the grid that indexes the layers.
    axis: int = static()
    #: The period of the embedding along each of the other axes, in grid points.
    torus: Shape = static()
    #: Whether `(I + i J) L_k` takes the place of `L_k`, where `J` reverses the order of the layers. A
    #: Hermitian Toeplitz covariance `T` has such a factor, as `Q* T Q` is real for `Q = (I + i J) / sqrt(2)`.
    #: It takes half the memory of a complex one.
    is_toeplitz: bool = static(default=False)

    has_large_arrays = True

    @property
    def frequencies(self) -> int:
        return sum(run[0].factor.shape[0] for run in self.strips)

    @property
    def noise_size(self) -> int:
        return 2 * self.frequencies * self.shape[self.axis]

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, layers, frequencies = steps.ops, steps.ops.xp, self.shape[self.axis], self.frequencies
        # Each field takes two rows of `xi`: the real and the imaginary part of its noise.
        xi = xp.reshape(steps.normals(source, self.noise_size), (-1, frequencies, layers))
        runs = [
            _joined([ops.matmul(own[..., strip.normals], strip.factor) for strip in run], axis=2)
            for run, own in self._by_run(xp.permute_dims(xi, (1, 0, 2)))
        ]
        parts = xp.reshape(xp.permute_dims(_joined(runs, axis=0), (1, 2, 0)), (-1, 2, layers, frequencies))
        real, imag = parts[:, 0, ...], parts[:, 1, ...]
        if self.is_toeplitz:
            real, imag = real - xp.flip(imag, axis=1), imag + xp.flip(real, axis=1)
        z = pad(ops.complex(real, imag), 2, math.prod(half(self.torus)))
        fields = to_grid(ops, xp.reshape(z, (-1, *half(self.torus))), self.torus, self._layer_shape)
        return unpermuted(xp.reshape(fields, (-1, layers, *self._layer_shape)), self._order)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, xp, layers, frequencies = steps.ops, steps.ops.xp, self.shape[self.axis], self.frequencies
        z = from_grid(ops, xp.reshape(permuted(x, self._order), (-1, *self._layer_shape)), self.torus)
        z = xp.reshape(z, (x.shape[0], layers, -1))[..., :frequencies]
        real, imag = xp.real(z), xp.imag(z)
        if self.is_toeplitz:
            real, imag = real + xp.flip(imag, axis=1), imag - xp.flip(real, axis=1)
        parts = xp.reshape(xp.stack([real, imag], axis=1), (-1, layers, frequencies))

        def shares(run: tuple[Strip, ...], own: Array) -> Iterator[Array]:
            first = 0
            for strip in run:
                stop = first + strip.factor.shape[2]
                share = ops.matmul(strip.factor, own[:, first:stop, :])
                yield pad(pad(share, 1, strip.normals.stop, at=0), 1, layers)
                first = stop

        runs = [total(shares(*pair)) for pair in self._by_run(xp.permute_dims(parts, (2, 1, 0)))]
        return xp.reshape(xp.permute_dims(_joined(runs, axis=0), (2, 0, 1)), (x.shape[0], self.noise_size))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """Allow for FFTs of the whole torus, however few frequencies and points are kept."""
        padding = 2 * math.prod(half(self.torus)) * self.shape[self.axis] - self.noise_size
        return super().work_bytes(steps, source) + 4 * padding * itemsize(source.dtype)

    def _by_run(self, by_frequency: Array) -> Iterator[tuple[tuple[Strip, ...], Array]]:
        """Pair each run's strips with its slice of an array whose axis 0 is the frequency."""
        first = 0
        for run in self.strips:
            stop = first + run[0].factor.shape[0]
            yield run, by_frequency[first:stop, ...]
            first = stop

    @property
    def _order(self) -> Shape:
        """The permutation of the grid's axes that puts `axis` first."""
        return (self.axis, *(k for k in range(len(self.shape)) if k != self.axis))

    @property
    def _layer_shape(self) -> Shape:
        return tuple(self.shape[k] for k in self._order[1:])


def _joined(arrays: list[Array], axis: int) -> Array:
    """Concatenate the arrays. If there is only one, it is returned as it is, not copied."""
    return namespace(arrays[0]).concat(arrays, axis=axis) if len(arrays) > 1 else arrays[0]
