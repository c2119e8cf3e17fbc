"""The power spectrum of one term of a `Family`'s model, for a batch of fields along axis 0.

The term is a sum of Gaussians. Its narrow ones are drawn on a torus, and its wide ones on the *band*, a sum
of waves at the nodes of a quadrature rule in frequency. The *power* is the variance of each wave.

A term is *aligned* if its principal axes are the grid's. Each Gaussian's spectrum is then a product of one
*table* per axis, of shape `(frequencies, Gaussians)`, and is even in each frequency, so one orthant holds it.
A rotated or compactly supported term needs an FFT of its covariance instead.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.torus_spectrum import LagFunction, spectrum, without_round_off_gradient
from ..._models.compact import CompactProfile
from ..._models.terms import Lags
from ..._support.arrays import (
    Array,
    Precision,
    Shape,
    along,
    elementwise,
    mesh,
    mirror,
    precision_of,
    safe_power,
    total,
)
from ..._support.arrays.ops import ArrayOps
from ..gaussians.parameters import Envelope, TermParameters
from ..gaussians.sums import Gaussians, GaussianSum, Ladder, Parts
from . import powers

#: One table per axis.
Tables = tuple[Array, ...]
#: Per axis, the band's non-negative frequencies and their quadrature weights.
Quadrature = tuple[tuple[Array, Array], ...]
#: The truncation radius in standard deviations, where a Gaussian is far below the round-off of an FFT.
_SUPPORT_IN_WIDTHS = 9.5
#: Gaussians that are narrower than the torus's widest by this factor are evaluated separately, at fewer lags.
_SLIM_RATIO = 4
#: The most frequencies in a table. A torus with more along any axis uses an FFT instead.
_MAX_TABLE_ROWS = 2**14


class TermPlan(NamedTuple):
    """The bounds on a term's parameters, and the rule that writes it as a sum of Gaussians."""

    envelope: Envelope
    #: `None` for a nugget or a compactly supported term.
    mixture: GaussianSum | None

    def needs_transform(self, torus: Shape) -> bool:
        """Whether the power on the torus comes from a float64 FFT of the covariance, and not from tables."""
        if self.mixture is None:
            return isinstance(self.envelope.kind, CompactProfile)
        return not self.envelope.is_aligned or max(torus) // 2 > _MAX_TABLE_ROWS


@elementwise
def _white_power(weight: Array, share: Array | float, n_frequencies: float) -> Array:
    """The power at each of `n_frequencies`, for white noise of variance `weight * share`."""
    return weight * share / n_frequencies


@dataclass(frozen=True)
class FamilyTerm:
    """A term with the parameters of each field in a batch."""

    ops: ArrayOps
    grid: Grid
    plan: TermPlan
    #: Shape `(fields, parameters)`: the packed form of `parameters`.
    rows: Array
    parameters: TermParameters
    parts: Parts

    @classmethod
    def of(cls, ops: ArrayOps, grid: Grid, plan: TermPlan, rows: Array, weight: Array | None = None) -> Self:
        """Evaluate the term's Gaussians for each row. A `weight`, if given, replaces the rows' own."""
        parameters = TermParameters.of(rows, grid.ndim)
        parameters = parameters if weight is None else parameters._replace(weight=weight)
        if plan.mixture is None:
            parts = Parts(float(plan.envelope.kind == "nugget"), None, None)
        else:
            parts = plan.mixture.parts(ops, parameters)
        return cls(ops, grid, plan, rows, parameters, parts)

    def white_power(self, torus: Shape) -> Array:
        power = _white_power(self.parameters.weight, self.parts.white, float(math.prod(torus)))
        return along(power, 0, len(torus) + 1)

    def fixed_tables(self, torus: Shape | None, quadrature: Quadrature) -> tuple[Tables, Tables]:
        """The tables for the torus and for the band. Each is empty unless all models share it."""
        envelope, (_, narrow, wide, _) = self.plan.envelope, self.parts
        on_torus: Tables = ()
        on_band: Tables = ()
        if envelope.is_aligned and envelope.fixed_ratios:
            if torus and narrow and narrow.widths.ndim == 1 and not self.plan.needs_transform(torus):
                on_torus = self._torus_tables(narrow, torus)
            if wide and wide.widths.ndim == 1:
                on_band = self._band_tables(wide, quadrature)
        return on_torus, on_band

    def torus_power(self, torus: Shape, precomputed: Tables, even: bool, dtype: Precision) -> Array | None:
        """The circulant eigenvalues divided by their number, without the white noise.

        The result covers one orthant if `even`, which means that all terms of the model are aligned, and
        otherwise the half spectrum. It is `None` if the term has no part on the torus. `precomputed` holds
        the torus's `fixed_tables`.
        """
        narrow = self.parts.narrow
        if narrow is None and not isinstance(self.plan.envelope.kind, CompactProfile):
            return None
        if narrow is None or self.plan.needs_transform(torus):
            power = self._by_transform(torus, dtype)
        elif precomputed or not powers.is_long_line(self.ops, torus):
            tables = precomputed or self._torus_tables(narrow, torus)
            power = powers.separable_sum(self.ops, self.parameters.weight * narrow.weights, tables)
        else:
            (widths,) = self._widths_in_cells(narrow)
            power = powers.line_power(self.ops, widths, self.parameters.weight * narrow.weights, torus[0])
        if self.plan.envelope.is_aligned and not even:
            for axis, size in enumerate(torus[:-1], 1):
                power = mirror(power, axis, size)
        return power

    def band_power(self, quadrature: Quadrature, precomputed: Tables, even: bool) -> Array | None:
        """The power at the band's frequencies: on one orthant if `even`, and otherwise for both signs.

        `precomputed` holds the band's `fixed_tables`. The result is `None` if the term has no wide Gaussians.
        """
        if (wide := self.parts.wide) is None:
            return None
        if not self.plan.envelope.is_aligned:
            frequencies = [powers.with_negatives(x, 0, sign=-1) for x, _ in quadrature]
            return self._rotated_power(
                wide, frequencies, [powers.with_negatives(x, 0) for _, x in quadrature]
            )
        tables = precomputed or self._band_tables(wide, quadrature)
        power = powers.separable_sum(self.ops, self.parameters.weight * wide.weights, tables)
        return power if even else unfolded_band(power)

    def _torus_tables(self, narrow: Gaussians, torus: Shape) -> Tables:
        return tuple(
            powers.torus_table(self.ops, *axis) for axis in zip(self._widths_in_cells(narrow), torus)
        )

    def _band_tables(self, wide: Gaussians, quadrature: Quadrature) -> Tables:
        return tuple(powers.band_table(x, *rule) for x, rule in zip(self._widths_in_cells(wide), quadrature))

    def _by_transform(self, torus: Shape, dtype: Precision) -> Array:
        """`_transformed_power`, computed in float64 even where JAX otherwise works in float32."""
        ops, xp = self.ops, self.ops.xp
        if not ops.traces:  # the parameters are float64 already
            return self._transformed_power(torus)

        def from_scalars(scalars: list[Array]) -> Array:
            term = self.of(ops, self.grid, self.plan, xp.stack(scalars)[None, :])
            return FamilyTerm._transformed_power(term, torus)[0, ...]

        def of_one_field(row: Array) -> Array:
            return ops.in_float64(from_scalars, [row[k] for k in range(row.shape[0])], dtype)

        return ops.vmap(of_one_field, xp.concat([self.parameters.weight, self.rows[:, 1:]], axis=1))

    def _transformed_power(self, torus: Shape) -> Array:
        """The power from an FFT of the covariance: on the half spectrum, or one orthant if aligned."""
        shares = [
            spectrum(self.ops, row, torus).values / math.prod(torus)
            for row in self._short_range_covariances()
        ]
        power = without_round_off_gradient(self.ops, total(shares + self._unaliased_power(torus)), len(torus))
        # The covariance is positive definite on the whole lattice, so only round-off is negative.
        return self.ops.xp.where(power < 0, 0.0, power)

    def plane_factor(self) -> Array:
        """The matrix from `ndim` normals to the random linear trend of a fractional term.

        The shape is `(fields, ndim, 2^ndim)`, for the trend's values at the corners of the grid.
        """
        xp, ndim = self.ops.xp, self.grid.ndim
        corners = np.array(list(itertools.product(*((0.0, n) for n in self.grid.shape)))).T
        matrix = xp.stack(
            [xp.stack(row, axis=1) for row in self.parameters.to_scaled(self.grid.spacing)], axis=1
        )
        at_corners = xp.sum(matrix[:, :, :, None] * self._constant(corners), axis=2)
        slope = safe_power(2 * self.parameters.weight * self.parts.plane, 0.5)
        return xp.reshape(slope[:, :, None] * at_corners, (-1, ndim, 2**ndim))

    def _constant(self, values: object) -> Array:
        return self.ops.constant(values, precision_of(self.rows))

    def _widths_in_cells(self, gaussians: Gaussians) -> list[Array]:
        """An aligned term's widths in cells, along each axis of the grid."""
        envelope, ndim = self.plan.envelope, self.grid.ndim
        principal = abs(np.reshape(envelope.fixed_axes or (), (ndim, ndim))).argmax(axis=1).tolist()
        ratios = envelope.fixed_ratios or [self.parameters.ratios[:, i : i + 1] for i in range(ndim)]
        return [gaussians.widths * (ratios[i] / h) for i, h in zip(principal, self.grid.spacing)]

    def _short_range_covariances(self) -> list[LagFunction]:
        """The covariances to be transformed, each as a function of the lag with a finite support.

        They are a compactly supported term as a whole, or the narrow Gaussians before `_first_unaliased`.
        """
        (envelope, mixture), parameters, spacing = self.plan, self.parameters, self.grid.spacing
        to_scaled = parameters.to_scaled(spacing)

        def truncated(distance: float, of_u: Callable[[Array], Array]) -> LagFunction:
            def covariance(lags: Lags) -> Array:
                u = powers.squared_norm(to_scaled, lags)
                return along(parameters.weight, 0, u.ndim) * of_u(u)

            support = (distance * envelope.extents(spacing)).tolist()
            return LagFunction(
                covariance, envelope.is_aligned, support, periodic=True, batch=self.rows.shape[0]
            )

        if isinstance(profile := envelope.kind, CompactProfile):
            square = parameters.length**2
            return [
                truncated(envelope.length.high, lambda u: profile.correlation(u / along(square, 0, u.ndim)))
            ]
        assert mixture and self.parts.narrow
        (widths, weights), limits = self.parts.narrow, mixture.narrow_limits[: self._first_unaliased]
        # Most of the Gaussians are far narrower than the widest, and need far fewer lags.
        is_slim, parts = limits < limits.max(initial=0) / _SLIM_RATIO, []
        for members in filter(len, (np.flatnonzero(is_slim), np.flatnonzero(~is_slim))):
            run = slice(int(members[0]), int(members[-1]) + 1)
            of_u = partial(powers.gaussian_sum, self.ops, weights[:, run], 0.5 / widths[..., run] ** 2)
            parts.append(truncated(_SUPPORT_IN_WIDTHS * limits[run].max(), of_u))
        return parts

    def _unaliased_power(self, torus: Shape) -> list[Array]:
        """The power of the narrow Gaussians from `_first_unaliased` on, in closed form; a list of 0 or 1."""
        first, narrow = self._first_unaliased, self.parts.narrow
        if first is None or narrow is None:
            return []
        per_axis = [*map(np.fft.fftfreq, torus[:-1]), np.fft.rfftfreq(torus[-1])]
        frequencies = [self._constant(2 * np.pi * x) for x in per_axis]
        weights = [self._constant([2 * np.pi / m]) for m in torus]
        gaussians = Gaussians(narrow.widths[first:], narrow.weights[:, first:])
        return [self._rotated_power(gaussians, frequencies, weights)]

    @property
    def _first_unaliased(self) -> int | None:
        """The index of the first narrow Gaussian whose spectrum is negligible at the Nyquist frequency.

        The result is `None` if there is none, or unless the term is a rotated `Ladder`.
        """
        envelope, mixture = self.plan
        if envelope.is_aligned or not isinstance(mixture, Ladder):
            return None
        is_unaliased = (
            np.pi * mixture.narrow_limits >= _SUPPORT_IN_WIDTHS * envelope.slopes(self.grid.spacing).max()
        )
        return int(is_unaliased.argmax()) if is_unaliased.any() else None

    def _rotated_power(self, gaussians: Gaussians, frequencies: list[Array], weights: list[Array]) -> Array:
        """The spectral density of rotated Gaussians on a product grid, times the quadrature weights.

        Both `frequencies` and `weights` have a vector per axis. At the scaled frequency `k`, a Gaussian has
        the density `variance (width / sqrt(2 pi))^ndim exp(-width² |k|² / 2) / cell volume`.
        """
        widths, spacing, ndim = gaussians.widths, self.grid.spacing, self.grid.ndim
        cell, variances = math.prod(spacing) ** (1 / ndim), self.parameters.weight * gaussians.weights
        peaks = variances * (widths / (cell * math.sqrt(2 * math.pi))) ** ndim
        u = powers.squared_norm(self.parameters.to_scaled_frequency(spacing), mesh(frequencies))
        return math.prod(mesh(weights), start=powers.gaussian_sum(self.ops, peaks, widths**2 / 2, u))


def unfolded_band(power: Array) -> Array:
    """Mirror one orthant onto frequencies of both signs."""
    for axis in range(1, power.ndim):
        power = powers.with_negatives(power, axis)
    return power
