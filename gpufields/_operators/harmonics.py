"""Spherical harmonic synthesis: an isotropic field on the sphere from its angular power spectrum `C_l`.

The field is `Σ_lm sqrt(C_l) xi_lm Y_lm`. The sum is taken in stages: over degrees `l` on each *ring* (circle
of latitude), and then over orders `m` along each ring. The result may then be upsampled.
Each stage is an `Operator`, so it reads its input with `steps.normals`, although that is not noise.
"""

import itertools
import math
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, flat, itemsize, pad, precision_of
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import Operator, Steps, split_columns
from .torus import multiplicity, to_grid

#: The number of arrays the size of the largest stage's result that are alive at once.
_STAGE_COPIES = 4


class Harmonics(Operator):
    """The matrix `Y diag(sqrt(C_l))`, where `Y` holds the spherical harmonics at the field's points."""

    #: `sqrt(C_l)`, with one column per degree, and either one row or one row per field of the batch.
    amplitudes: Array
    #: The degree of each coefficient.
    degrees: Array
    #: The factors of `Y`, in the order in which they act. They do not depend on the spectrum.
    stages: tuple[Operator, ...]
    #: The number of unused normals at the end. Normals are generated in pairs, and in a sum of models the
    #: next term must start with a new pair.
    padding: int = static(default=0)

    has_large_arrays = True

    @property
    def noise_size(self) -> int:
        return int(self.degrees.shape[0]) + self.padding

    def apply(self, steps: Steps, source: Source) -> Array:
        x = self._scaled(steps, steps.normals(source, self.degrees.shape[0]))
        for stage in self.stages:
            x = stage.times(steps, x)
        return steps.ops.xp.reshape(x, (source.count, *self.shape))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        for stage in reversed(self.stages):
            x = steps.adjoint(stage, steps.ops.xp.reshape(x, (x.shape[0], *stage.shape)))
        return pad(self._scaled(steps, x), 1, self.noise_size)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return _STAGE_COPIES * max(stage.points for stage in self.stages) * itemsize(source.dtype) + max(
            steps.work_bytes(stage, source) if stage.has_kernels else 0 for stage in self.stages
        )

    @property
    def is_per_field(self) -> bool:
        return bool(self.amplitudes.shape[0] > 1)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return replace(self, amplitudes=ops.rows(self.amplitudes, skip, count)) if self.is_per_field else self

    def _scaled(self, steps: Steps, coefficients: Array) -> Array:
        return coefficients * steps.ops.xp.take(self.amplitudes, self.degrees, axis=1)


class Legendre(Operator):
    """The Legendre transform `y[m, ring] = Σ_l P_lm(ring) c[l, m]`, with shape `(2, orders, rings)`.

    The first axis has two independent sets of coefficients, such as those of the cosines and of the sines.
    The rings are the northern latitudes, followed by their mirror images, where the terms with odd `l - m`
    change sign. The input has one block of shape `(2, *table.shape[:2])` per table.
    """

    #: The associated Legendre functions `P_lm`, in one table per range of orders. Axis 0 lists the orders
    #: twice: for even `l - m`, and then for odd. Axis 1 has the degrees. Axis 2 has the northern rings,
    #: except those near the pole where the whole table is negligible.
    tables: tuple[Array, ...]

    @property
    def noise_size(self) -> int:
        return sum(self._input_sizes)

    def apply(self, steps: Steps, source: Source) -> Array:
        xp, inputs = (
            steps.ops.xp,
            list(split_columns(steps.normals(source, self.noise_size), self._input_sizes)),
        )

        def sum_over_degrees(ops: ArrayOps, run: int) -> Array:
            table, orders = self.tables[run], self.tables[run].shape[0] // 2
            sums = ops.matmul(
                xp.permute_dims(xp.reshape(inputs[run], (-1, *table.shape[:2])), (1, 0, 2)), table
            )
            even, odd = (xp.permute_dims(x, (1, 0, 2)) for x in (sums[:orders, ...], sums[orders:, ...]))
            polar = ops.zeros((*even.shape[:2], self.shape[2] // 2 - table.shape[2]), source.dtype)
            return xp.concat([even + odd, polar, even - odd, polar], axis=2)

        values = steps.ops.by_runs(
            sum_over_degrees, self._runs, (2 * source.count, *self.shape[1:]), source.dtype
        )
        return xp.reshape(values, (source.count, *self.shape))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        xp, count, runs = steps.ops.xp, x.shape[0], []
        x = xp.reshape(x, (-1, self.shape[1], 2, self.shape[2] // 2))
        for table, orders in zip(self.tables, self._runs):
            north, south = (x[:, orders, side, : table.shape[2]] for side in (0, 1))
            by_parity = xp.permute_dims(xp.concat([north + south, north - south], axis=1), (1, 2, 0))
            runs.append(
                xp.reshape(xp.permute_dims(steps.ops.matmul(table, by_parity), (2, 0, 1)), (count, -1))
            )
        return xp.concat(runs, axis=1)

    @property
    def _runs(self) -> list[slice]:
        """The range of orders that each table covers."""
        stops = itertools.accumulate((table.shape[0] // 2 for table in self.tables), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(stops)))

    @property
    def _input_sizes(self) -> list[int]:
        return [2 * math.prod(table.shape[:2]) for table in self.tables]


class AlongRings(Operator):
    """The Fourier series in longitude on each ring, `Σ_m (a_m cos(m φ) + b_m sin(m φ))`.

    The input is the result of `Legendre`, with shape `(2, orders, rings)`. Its two sets of coefficients are
    combined into `a_m` and `b_m` by `weights`. The result has the shape `(meridians, rings)`.
    """

    #: The shape of this array selects the algorithm. A direct sum has `(meridians, 2 * orders)`: the cosines,
    #: and then the sines. An FFT has `(2, 2, orders)`: the `mixing` argument of `ArrayOps.irfft_of_parts`.
    weights: Array
    orders: int = static()

    @property
    def noise_size(self) -> int:
        return 2 * self.orders * self.shape[1]

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, x, (meridians, rings) = steps.ops, steps.normals(source, self.noise_size), self.shape
        if self.weights.ndim == 2:
            return ops.matmul(self.weights, ops.xp.reshape(x, (-1, 2 * self.orders, rings)))
        return ops.irfft_of_parts(ops.xp.reshape(x, (-1, 2, self.orders, rings)), self.weights, meridians)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, xp, meridians = steps.ops, steps.ops.xp, self.shape[0]
        if self.weights.ndim == 2:
            return flat(ops.matmul(self.weights.T, x))
        z = ops.transforms.rfft(x, meridians, 1)[:, None, : self.orders, :]
        weights = (self.weights * multiplicity(ops, meridians, precision_of(x))[: self.orders])[..., None]
        return flat(xp.real(z) * weights[0, ...] + xp.imag(z) * weights[1, ...])


class Upsampled(Operator):
    """Fourier interpolation of periodic lines: an FFT, times `gains`, zero-padded and inverted.

    The shape of the result is `(lines, new samples per period)`.
    """

    #: The factor for each wavenumber from 0 up. The last is below both the old and the new Nyquist
    #: wavenumber.
    gains: Array
    #: The number of samples per period in the input.
    samples: int = static()

    @property
    def noise_size(self) -> int:
        return self.shape[0] * self.samples

    def apply(self, steps: Steps, source: Source) -> Array:
        lines = self._resampled(
            steps.ops, steps.normals(source, self.noise_size), self.samples, self.shape[1]
        )
        return steps.ops.xp.reshape(lines, (-1, *self.shape))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return steps.ops.xp.reshape(
            self._resampled(steps.ops, x, self.shape[1], self.samples), (-1, self.noise_size)
        )

    def _resampled(self, ops: ArrayOps, x: Array, old: int, new: int) -> Array:
        z = ops.transforms.rfft(ops.xp.reshape(x, (-1, old)), old, 1)[:, : self.gains.shape[0]] * self.gains
        return to_grid(ops, pad(z, 1, new // 2 + 1), (new,), (new,))
