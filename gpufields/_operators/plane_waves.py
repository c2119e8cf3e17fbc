"""A sum of random plane waves with unevenly spaced frequencies, evaluated on a grid by a non-uniform FFT."""

import math

from .._support.arrays import Array, itemsize, total
from .axes import Maps, adjoint_maps, apply_maps
from .matrix import Interpolation
from .noise.stream import Given, Source
from .operator import Operator, Steps
from .smooth import separated


class PlaneWaves(Operator):
    """The matrix from normals `(xi, eta)` to `Σ_w amplitude(w) (xi(w) cos(w · x) + eta(w) sin(w · x))`.

    Each wave is spread by a kernel over the nearest frequencies of a regular lattice. The lattice's series is
    then summed one axis at a time, in the Hartley basis `cas = cos + sin`. Spreading multiplies the field by
    the Fourier transform of the kernel, which `gains` divide out.
    """

    #: Each wave's matrix from `(xi, eta)` to the coefficients of `cas(w · x)` and `cas(-w · x)`, including
    #: its amplitude. The shape is `(2 normals, 2 signs, waves)`.
    mixing: Array
    #: The transpose of the spreading. Its lattice of frequencies is symmetric about 0.
    interpolation: Interpolation
    #: The map from lattice frequencies to grid points, along each axis.
    maps: Maps
    #: The reciprocal of the kernel's transform, as one factor per axis that broadcasts against a field.
    gains: tuple[Array, ...]

    has_kernels = True

    @property
    def noise_size(self) -> int:
        return 2 * self.interpolation.points

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """An allowance for spreading, four copies of the noise, and ten of the largest partial sum."""
        largest = math.prod(map(max, self.interpolation.lattice, self.shape))
        sums = 2 * self.interpolation.work_bytes(steps, source)
        return sums + (4 * self.noise_size + 10 * largest) * itemsize(source.dtype)

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, lattice = steps.ops, steps.ops.xp, self.interpolation.lattice
        pairs = xp.reshape(steps.normals(source, self.noise_size), (source.count, 1, -1, 2))
        by_sign = total(self.mixing[k, ...] * pairs[..., k] for k in range(2))
        spread = self.interpolation.adjoint(steps, xp.reshape(by_sign, (2 * source.count, -1)))
        spread = xp.reshape(spread, (source.count, 2, -1))
        coefficients = xp.reshape(spread[:, 0, :] + xp.flip(spread[:, 1, :], axis=1), (-1, *lattice))
        return math.prod(self.gains, start=apply_maps(ops, self.maps, separated(ops, coefficients)))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, xp, count = steps.ops, steps.ops.xp, x.shape[0]
        coefficients = separated(ops, adjoint_maps(ops, self.maps, math.prod(self.gains, start=x)))
        rows = xp.reshape(coefficients, (count, -1))
        spread = xp.reshape(xp.stack([rows, xp.flip(rows, axis=1)], axis=1), (2 * count, -1))
        by_sign = xp.reshape(self.interpolation.apply(steps, Given(spread)), (count, 2, -1))
        return ops.interleave(*(xp.sum(self.mixing[k, ...] * by_sign, axis=1) for k in range(2)))
