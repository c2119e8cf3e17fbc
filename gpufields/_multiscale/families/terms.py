"""The power spectrum of one term of a `Family`'s model, for a batch of fields along axis 0.

The term is a sum of Gaussians. Its narrow ones are drawn on a torus, and its wide ones on the *band*, a sum
of waves at the nodes of a quadrature rule in frequency. The *power* is the variance of each wave.

A term is *aligned* if its principal axes are the grid's. Each Gaussian's spectrum is then a product of one
*table* per axis, of shape `(frequencies, Gaussians)`, and is even in each frequency, so one orthant holds it.
A rotated or compactly supported term needs an FFT of its covariance instead.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._embedding.torus_spectrum import LagFunction, spectrum, without_round_off_gradient
from ..._models.compact import CompactProfile
from ..._operators.torus import stored_shape
from ..._support.arrays import Array, LibraryArray, Shape, along, mesh, precision_of, total
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, static
from ..gaussians.parameters import Envelope, TermParameters
from ..gaussians.sums import Gaussians, GaussianSum, Parts
from . import powers

#: One table per axis.
Tables = tuple[Array, ...]
#: Per axis, some frequencies and their quadrature weights.
Quadrature = tuple[tuple[Array, Array], ...]
#: The truncation radius in standard deviations, where a Gaussian is far below the round-off of an FFT.
_SUPPORT_IN_WIDTHS = 9.5
#: Gaussians that are narrower than the widest by this factor are transformed separately, from fewer lags.
_SLIM_RATIO = 4
#: The most frequencies in a table. A torus with more along any axis uses an FFT instead.
_MAX_TABLE_ROWS = 2**14


class Frequencies(Node):
    """The frequencies at which all the terms give their power."""

    #: `None` if no model needs a torus.
    torus: Shape | None = static()
    #: Whether all the terms are aligned, so that no negative frequencies are needed.
    even: bool = static()
    #: Empty if no model needs a band.
    band: Quadrature


class TermPlan(Node):
    """The bounds on a term's parameters, and the rule that writes it as a sum of Gaussians."""

    envelope: Envelope = static()
    #: `None` for a nugget or a compactly supported term.
    mixture: GaussianSum | None = static()
    #: The tables of the narrow and of the wide Gaussians. Each is empty unless all models share it.
    torus_tables: Tables = ()
    band_tables: Tables = ()

    def needs_transform(self, torus: Shape) -> bool:
        """Whether the power on the torus comes from a float64 FFT of the covariance, and not from tables."""
        if self.mixture is None:
            return isinstance(self.envelope.kind, CompactProfile)
        return not self.envelope.is_aligned or max(torus) // 2 > _MAX_TABLE_ROWS


@dataclass(frozen=True)
class FamilyTerm:
    """A term with the parameters of each field in a batch."""

    ops: ArrayOps
    plan: TermPlan
    frequencies: Frequencies
    #: Shape `(fields, term parameters)`: the packed form of `parameters`.
    rows: Array
    #: Shape `(fields, 1)`: the factor on the power. It is used in place of the weight in `rows`.
    weight: LibraryArray = 1.0

    @functools.cached_property
    def parameters(self) -> TermParameters:
        return TermParameters.of(self.rows, self.plan.envelope.ndim)

    @functools.cached_property
    def parts(self) -> Parts:
        if self.plan.mixture is None:
            return Parts(float(self.plan.envelope.kind == "nugget"), None, None)
        return self.plan.mixture.parts(self.ops, self.parameters)

    def scaling(self, power: int = 1) -> Array:
        """The matrices of `TermParameters.scaling`."""
        return self.parameters.scaling(self._constant(self.plan.envelope.spacing), power)

    def with_shared_tables(self) -> TermPlan:
        """The plan, with any tables that are the same for all its models."""
        plan, torus, (_, narrow, wide, _) = self.plan, self.frequencies.torus, self.parts
        if plan.envelope.is_aligned and plan.envelope.has_fixed_ratios:
            if torus and narrow and narrow.widths.ndim == 1 and not plan.needs_transform(torus):
                plan = replace(
                    plan, torus_tables=self._tables(powers.torus_table, narrow, self._torus_rule(torus))
                )
            if wide and wide.widths.ndim == 1:
                plan = replace(plan, band_tables=self._tables(powers.band_table, wide, self.frequencies.band))
        return plan

    def band_power(self, wide: Gaussians) -> Array:
        """The power of the term's `wide` Gaussians on the band."""
        if not self.plan.envelope.is_aligned:
            return self._rotated_power(wide, self.frequencies.band)
        tables = self.plan.band_tables or self._tables(powers.band_table, wide, self.frequencies.band)
        return powers.separable_sum(self.ops, self.weight * wide.weights, tables)

    def torus_powers(self, torus: Shape) -> Iterator[Array]:
        """Yield arrays whose sum is the circulant eigenvalues over their number, without the white noise."""
        narrow, tables = self.parts.narrow, self.plan.torus_tables
        if self.plan.needs_transform(torus):
            if self.plan.mixture is None or self._n_transformed:
                yield self._by_transform(torus) * along(self.weight / math.prod(torus), 0, len(torus) + 1)
            if narrow and (unaliased := narrow.between(self._n_transformed, narrow.weights.shape[1])):
                yield self._rotated_power(unaliased, self._torus_rule(torus))
        elif narrow and not tables and powers.is_long_line(self.ops, torus):
            (widths,) = self._widths_in_cells(narrow)
            yield powers.line_power(self.ops, widths, self.weight * narrow.weights, torus[0])
        elif narrow:
            tables = tables or self._tables(powers.torus_table, narrow, self._torus_rule(torus))
            yield powers.separable_sum(self.ops, self.weight * narrow.weights, tables)

    def _constant(self, values: object) -> Array:
        return self.ops.constant(values, precision_of(self.rows))

    def _torus_rule(self, torus: Shape) -> Quadrature:
        """The frequencies of the torus, in the layout of its amplitudes, with the trapezoid rule's weight."""
        return tuple(
            (self._constant(2 * np.pi * np.fft.fftfreq(size)[:count]), self._constant([2 * np.pi / size]))
            for size, count in zip(torus, stored_shape(torus, self.frequencies.even))
        )

    def _tables(self, table: Callable[..., Array], gaussians: Gaussians, quadrature: Quadrature) -> Tables:
        """Apply `table` along each axis, to give arrays of shape `(..., frequencies, Gaussians)`."""
        return tuple(
            table(widths[..., None, :], frequencies[:, None], weights[:, None])
            for widths, (frequencies, weights) in zip(self._widths_in_cells(gaussians), quadrature)
        )

    def _widths_in_cells(self, gaussians: Gaussians) -> list[Array]:
        """An aligned term's widths in cells, along each axis of the grid."""
        if self.plan.envelope.has_fixed_ratios:
            return [gaussians.widths * extent for extent in self.plan.envelope.extents.tolist()]
        extents = self.ops.xp.sum(self.ops.xp.abs(self.scaling(power=-1)), axis=2)
        return [gaussians.widths * extents[:, k : k + 1] for k in range(extents.shape[1])]

    def _rotated_power(self, gaussians: Gaussians, quadrature: Quadrature) -> Array:
        """The spectral density of rotated Gaussians at the quadrature's frequencies, times its weights.

        At the scaled frequency `k`, a Gaussian has the density
        `variance (width / sqrt(2 pi))^ndim exp(-width² |k|² / 2) / cell volume`.
        """
        (widths, variances), ndim = gaussians, len(quadrature)
        frequencies, weights = map(mesh, zip(*quadrature))
        cell = math.prod(self.plan.envelope.spacing) ** (1 / ndim)
        peaks = self.weight * variances * (widths / (cell * math.sqrt(2 * math.pi))) ** ndim
        u = powers.squared_norm(self.scaling(power=-1), frequencies)
        return math.prod(weights, start=powers.gaussian_sum(self.ops, peaks, widths**2 / 2, u))

    @functools.cached_property
    def _n_transformed(self) -> int:
        """The number of narrow Gaussians that need the FFT.

        The wider ones are rotated and negligible at the Nyquist frequency, so `_rotated_power` serves.
        """
        assert self.plan.mixture
        (smallest, _), envelope = self.plan.mixture.narrow_limits, self.plan.envelope
        is_aliased = np.pi * smallest < _SUPPORT_IN_WIDTHS * envelope.slopes.max()
        return int(np.count_nonzero(is_aliased | envelope.is_aligned))

    def _by_transform(self, torus: Shape) -> Array:
        """`_eigenvalues`, computed in float64 even where JAX otherwise works in float32."""
        ops = self.ops
        if not ops.traces:  # the parameters are float64 already
            return self._eigenvalues(torus)

        def from_scalars(scalars: list[Array]) -> Array:
            return FamilyTerm._eigenvalues(replace(self, rows=ops.xp.stack(scalars)[None, :]), torus)[0, ...]

        def of_one_field(row: LibraryArray) -> Array:
            return ops.in_float64(from_scalars, list(row), precision_of(row))

        return ops.vmap(of_one_field, self.rows)

    def _eigenvalues(self, torus: Shape) -> Array:
        """The FFT of the correlation of a compact term, or of the first `_n_transformed` Gaussians."""
        ops, envelope, scaling = self.ops, self.plan.envelope, self.scaling()

        def transform(of_u: Callable[[Array], Array], radius: float) -> Array:
            """The FFT of a function of the squared scaled distance, truncated at the scaled `radius`."""
            row = LagFunction(
                lambda lags: of_u(powers.squared_norm(scaling, lags)),
                self.frequencies.even,
                support=(radius * envelope.extents).tolist(),
                periodic=True,
                batch=self.rows.shape[0],
            )
            return spectrum(ops, row, torus).values

        if isinstance(profile := envelope.kind, CompactProfile):
            square = self.parameters.length**2
            values = transform(
                lambda u: profile.correlation(u / along(square, 0, u.ndim)), envelope.length.high
            )
        else:
            values = total(transform(*group) for group in self._groups())
        # The covariance is positive definite on the whole lattice, so only round-off is negative.
        return ops.xp.where(values < 0, 0.0, without_round_off_gradient(ops, values, len(torus)))

    def _groups(self) -> Iterator[tuple[Callable[[Array], Array], float]]:
        """The Gaussians to be transformed, as one or two sums, each with its truncation radius."""
        assert self.plan.mixture and self.parts.narrow
        largest = self.plan.mixture.narrow_limits[1][: self._n_transformed]
        # Most of the Gaussians are far narrower than the widest, and need far fewer lags.
        n_slim = int(np.searchsorted(largest, largest[-1] / _SLIM_RATIO))
        for start, stop in (0, n_slim), (n_slim, len(largest)):
            if group := self.parts.narrow.between(start, stop):
                of_u = functools.partial(powers.gaussian_sum, self.ops, group.weights, 0.5 / group.widths**2)
                yield of_u, _SUPPORT_IN_WIDTHS * largest[stop - 1]
