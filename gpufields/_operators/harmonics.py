"""The synthesis of a field from its spherical harmonic coefficients, and the stages of that transform."""

import itertools
import math
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, flat, itemsize, pad, precision_of
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import Operator, Steps, shared_chunk_bytes, split_columns
from .torus import multiplicity, to_grid

#: Arrays of the largest stage's size that are alive at once.
_STAGE_COPIES = 4


class Harmonics(Operator):
    """`Y diag(sqrt(C_l))`, where `Y` holds the harmonics at the field's points and is a product of stages."""

    #: `sqrt(C_l)`, with a column per degree. It has one row, or one for each field of a batch.
    amplitudes: Array
    #: The degree of each coefficient.
    degrees: Array
    #: The factors of `Y`, in the order in which they act. They do not depend on the spectrum.
    stages: tuple[Operator, ...]
    #: Unused normals after the coefficients, so that the next member of a sum starts on a block of two.
    padding: int = static(default=0)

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

    def chunk_bytes(self, usual: int) -> int:
        return shared_chunk_bytes(self, usual)

    @property
    def is_per_field(self) -> bool:
        return bool(self.amplitudes.shape[0] > 1)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return replace(self, amplitudes=ops.rows(self.amplitudes, skip, count)) if self.is_per_field else self

    def _scaled(self, steps: Steps, coefficients: Array) -> Array:
        return coefficients * steps.ops.xp.take(self.amplitudes, self.degrees, axis=1)


class Legendre(Operator):
    """The sum over degrees, for each order `m`. Its shape is `(2, orders, rings)`.

    The first axis has two independent sets of coefficients, such as those of the cosines and of the sines.
    The rings are some northern latitudes and then their mirror images, where the terms with odd `l - m`
    change sign. Each table takes inputs of shape `(2, *table.shape[:2])` in turn.
    """

    #: The associated Legendre functions, for each run of orders. Axis 0 lists the orders for even `l - m`,
    #: and again for odd; axis 1 the degrees; axis 2 the northern rings, without negligible polar ones.
    tables: tuple[Array, ...]

    @property
    def noise_size(self) -> int:
        return sum(self._input_sizes)

    def apply(self, steps: Steps, source: Source) -> Array:
        xp, inputs = (
            steps.ops.xp,
            list(split_columns(steps.normals(source, self.noise_size), self._input_sizes)),
        )

        def of_run(ops: ArrayOps, run: int) -> Array:
            table, orders = self.tables[run], self.tables[run].shape[0] // 2
            sums = ops.matmul(
                xp.permute_dims(xp.reshape(inputs[run], (-1, *table.shape[:2])), (1, 0, 2)), table
            )
            even, odd = (xp.permute_dims(x, (1, 0, 2)) for x in (sums[:orders, ...], sums[orders:, ...]))
            polar = ops.zeros((*even.shape[:2], self.shape[2] // 2 - table.shape[2]), source.dtype)
            return xp.concat([even + odd, polar, even - odd, polar], axis=2)

        values = steps.ops.by_runs(of_run, self._runs, (2 * source.count, *self.shape[1:]), source.dtype)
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
        """The orders of each table."""
        stops = itertools.accumulate((table.shape[0] // 2 for table in self.tables), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(stops)))

    @property
    def _input_sizes(self) -> list[int]:
        return [2 * math.prod(table.shape[:2]) for table in self.tables]


class AlongRings(Operator):
    """The sum over orders: from the values of `Legendre` to those on `(meridians, rings)`."""

    #: For a sum by the FFT, the `mixing` of `ArrayOps.irfft_of_parts`, with shape `(2, 2, orders)`. For a
    #: direct sum, the cosines and then the sines, with shape `(meridians, 2 * orders)`.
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
    """Periodic lines, filtered and resampled by the FFT. Its shape is `(lines, new samples per period)`."""

    #: The factor on each wavenumber from 0 on. They stop short of either Nyquist wavenumber.
    gains: Array
    #: The samples per period of the inputs.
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
