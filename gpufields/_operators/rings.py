"""A field on a longitude-latitude grid whose covariance is stationary in longitude.

An FFT along each *ring* (circle of latitude) makes the zonal wavenumbers independent. Each wavenumber `m`
then has a covariance matrix between the rings, with a triangular factor `L_m`. The factors are stored in
strips, which leave out blocks of zeros.
"""

from .._support.arrays import Array, itemsize, pad, total
from .._support.arrays.tree import Node, static
from .noise.stream import Source
from .operator import Operator, Steps
from .torus import from_grid, to_grid


class Strip(Node):
    """One block of `L_mᵀ`, for a range of wavenumbers: some consecutive rings, and the normals they use."""

    #: The entries, with shape `(wavenumbers, normals, rings)`.
    factor: Array
    #: The index of the first normal that the strip uses.
    first: int = static()

    @property
    def normals(self) -> slice:
        return slice(self.first, self.first + self.factor.shape[1])


class Rings(Operator):
    """The matrix `F diag(L_0, L_1, ...)`, where `F` is the inverse real FFT along each ring.

    The result has the shape `(meridians, rings)`. The noise has the shape `(2, wavenumbers, rings)`, for its
    real and imaginary parts.
    """

    #: The strips for each *run*, or range of consecutive wavenumbers, in order of their rings. Wavenumbers
    #: beyond the last run have no power.
    strips: tuple[tuple[Strip, ...], ...]
    #: The length of the FFT: the number of meridians in one period.
    torus: int = static()

    has_large_arrays = True

    @property
    def wavenumbers(self) -> int:
        return sum(run[0].factor.shape[0] for run in self.strips)

    @property
    def noise_size(self) -> int:
        return 2 * self.wavenumbers * self.shape[1]

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, (meridians, rings) = steps.ops, steps.ops.xp, self.shape
        xi = xp.reshape(steps.normals(source, self.noise_size), (-1, self.wavenumbers, rings))
        runs = [
            xp.concat([ops.matmul(own[..., strip.normals], strip.factor) for strip in run], axis=2)
            for run, own in self._by_run(xp.permute_dims(xi, (1, 0, 2)))
        ]
        parts = xp.reshape(
            xp.permute_dims(xp.concat(runs, axis=0), (1, 2, 0)), (-1, 2, rings, self.wavenumbers)
        )
        z = xp.reshape(ops.complex(parts[:, 0, ...], parts[:, 1, ...]), (-1, self.wavenumbers))
        fields = to_grid(ops, pad(z, 1, self.torus // 2 + 1), (self.torus,), (meridians,))
        return xp.permute_dims(xp.reshape(fields, (-1, rings, meridians)), (0, 2, 1))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, xp, (meridians, rings) = steps.ops, steps.ops.xp, self.shape
        z = from_grid(ops, xp.reshape(xp.permute_dims(x, (0, 2, 1)), (-1, meridians)), (self.torus,))
        z = xp.reshape(z[:, : self.wavenumbers], (-1, rings, self.wavenumbers))
        parts = xp.reshape(xp.stack([xp.real(z), xp.imag(z)], axis=1), (-1, rings, self.wavenumbers))

        def adjoint_of_run(run: tuple[Strip, ...], own: Array) -> Array:
            shares, first = [], 0
            for strip in run:
                stop = first + strip.factor.shape[2]
                share = ops.matmul(strip.factor, own[:, first:stop, :])
                shares.append(pad(pad(share, 1, strip.normals.stop, at=0), 1, rings))
                first = stop
            return total(shares)

        xi = xp.concat(
            [adjoint_of_run(*pair) for pair in self._by_run(xp.permute_dims(parts, (2, 1, 0)))], axis=0
        )
        return xp.reshape(xp.permute_dims(xi, (2, 0, 1)), (x.shape[0], self.noise_size))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """Allow for FFTs of the full period, however few wavenumbers and meridians are kept."""
        return super().work_bytes(steps, source) + 4 * self.torus * self.shape[1] * itemsize(source.dtype)

    def _by_run(self, by_wavenumber: Array) -> list[tuple[tuple[Strip, ...], Array]]:
        """Pair each run's strips with its slice of an array whose axis 0 is the wavenumber."""
        pairs, first = [], 0
        for run in self.strips:
            stop = first + run[0].factor.shape[0]
            pairs.append((run, by_wavenumber[first:stop, ...]))
            first = stop
        return pairs
