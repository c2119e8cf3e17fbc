"""One term's share of each component, for a batch of fields. Axis 0 of every result counts them."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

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
    mirror,
    precision_of,
    safe_power,
    total,
)
from ..._support.arrays.ops import ArrayOps
from ..gaussians.sums import Gaussians, Ladder, Parts
from ..gaussians.term_parameters import Numbers
from . import long_lines, powers
from .design import TermPlan

#: One for each axis.
Tables = tuple[Array, ...]
#: At this many standard deviations, a Gaussian is far below the round-off of a transform.
_SUPPORT = 9.5
#: A Gaussian this many times narrower than the widest on the torus is summed apart from it.
_SLIM = 4
#: A term that needs larger tables than this takes a transform instead.
_MOST_TABLE_ROWS = 2**14


def needs_transform(plan: TermPlan, torus: Shape) -> bool:
    """Whether the term's power on the torus comes from its covariance, in float64, and not from tables."""
    if plan.mixture is None:
        return isinstance(plan.envelope.kind, CompactProfile)
    return not plan.envelope.is_aligned or max(torus) // 2 > _MOST_TABLE_ROWS


@elementwise
def _white_power(weight: Array, share: Array | float, frequencies: float) -> Array:
    return weight * share / frequencies


@dataclass(frozen=True)
class FamilyTerm:
    ops: ArrayOps
    grid: Grid
    plan: TermPlan
    #: Its shape is `(fields, numbers)`.
    rows: Array
    numbers: Numbers
    parts: Parts

    @classmethod
    def of(cls, ops: ArrayOps, grid: Grid, plan: TermPlan, rows: Array, weight: Array | None = None) -> Self:
        """A `weight` takes the place of that in the rows."""
        numbers = Numbers.of(rows, grid.ndim)
        numbers = numbers if weight is None else numbers._replace(weight=weight)
        if plan.mixture is None:
            parts = Parts(float(plan.envelope.kind == "nugget"), None, None)
        else:
            parts = plan.mixture.parts(ops, numbers)
        return cls(ops, grid, plan, rows, numbers, parts)

    def white_power(self, torus: Shape) -> Array:
        return along(
            _white_power(self.numbers.weight, self.parts.white, float(math.prod(torus))), 0, len(torus) + 1
        )

    def torus_tables(self, torus: Shape) -> Tables:
        assert self.parts.narrow
        widths = self._in_cells(self.parts.narrow)
        return tuple(powers.torus_table(self.ops, *axis) for axis in zip(widths, torus))

    def band_tables(self, frequencies: Tables, weights: Tables) -> Tables:
        assert self.parts.wide
        return tuple(map(powers.band_table, self._in_cells(self.parts.wide), frequencies, weights))

    def separable_power(self, gaussians: Gaussians, tables: Tables) -> Array:
        """The power of Gaussians along the grid's axes, on one orthant."""
        return powers.separable_sum(self.ops, self.numbers.weight * gaussians.weights, tables)

    def narrow_power(self, torus: Shape, held: Tables) -> Array:
        """`separable_power` on the torus. `held` has the tables, if they are the same for all models."""
        narrow = self.parts.narrow
        assert narrow
        if held or not long_lines.takes(self.ops, torus):
            return self.separable_power(narrow, held or self.torus_tables(torus))
        (widths,) = self._in_cells(narrow)
        return long_lines.line_power(self.ops, widths, self.numbers.weight * narrow.weights, torus[0])

    def rotated_band_power(self, frequencies: Tables, weights: Tables) -> Array:
        """The band's power for turned Gaussians, on frequencies of both signs."""
        assert self.parts.wide
        return self._rotated_power(
            self.parts.wide,
            [powers.with_negatives(x, 0, sign=-1) for x in frequencies],
            [powers.with_negatives(x, 0) for x in weights],
        )

    def transformed_power(self, torus: Shape, dtype: Precision) -> Array:
        """On the half spectrum; on one orthant of it, if the term is aligned."""
        ops, xp = self.ops, self.ops.xp
        if not ops.traces:  # so the numbers are float64 already
            return self._transformed_power(torus)

        def from_scalars(scalars: list[Array]) -> Array:
            term = self.of(ops, self.grid, self.plan, xp.stack(scalars)[None, :])
            return FamilyTerm._transformed_power(term, torus)[0, ...]

        def of_one_field(row: Array) -> Array:
            return ops.in_float64(from_scalars, [row[k] for k in range(row.shape[0])], dtype)

        return ops.vmap(of_one_field, xp.concat([self.numbers.weight, self.rows[:, 1:]], axis=1))

    def _transformed_power(self, torus: Shape) -> Array:
        shares = [
            spectrum(self.ops, row, torus).values / math.prod(torus) for row in self._near_covariances()
        ]
        power = without_round_off_gradient(self.ops, total(shares + self._unaliased_power(torus)), len(torus))
        # The covariance is positive definite on the whole lattice, so only round-off is negative.
        return self.ops.xp.where(power < 0, 0.0, power)

    def plane_factor(self) -> Array:
        """The matrix from one normal an axis to the random plane's values at the grid's corners."""
        xp, ndim = self.ops.xp, self.grid.ndim
        corners = np.array(list(itertools.product(*((0.0, n) for n in self.grid.shape)))).T
        matrix = xp.stack(
            [xp.stack(row, axis=1) for row in self.numbers.to_scaled(self.grid.spacing)], axis=1
        )
        at_corners = xp.sum(matrix[:, :, :, None] * self._constant(corners), axis=2)
        slope = safe_power(2 * self.numbers.weight * self.parts.plane, 0.5)
        return xp.reshape(slope[:, :, None] * at_corners, (-1, ndim, 2**ndim))

    def _constant(self, values: object) -> Array:
        return self.ops.constant(values, precision_of(self.rows))

    def _in_cells(self, gaussians: Gaussians) -> list[Array]:
        """An aligned term's widths along each axis of the grid."""
        envelope, ndim = self.plan.envelope, self.grid.ndim
        principal = abs(np.reshape(envelope.fixed_axes or (), (ndim, ndim))).argmax(axis=1).tolist()
        ratios = envelope.fixed_ratios or [self.numbers.ratios[:, i : i + 1] for i in range(ndim)]
        return [gaussians.widths * (ratios[i] / h) for i, h in zip(principal, self.grid.spacing)]

    def _near_covariances(self) -> list[LagFunction]:
        """The parts that the torus holds beside the white noise."""
        (envelope, mixture), numbers, spacing = self.plan, self.numbers, self.grid.spacing
        to_scaled = numbers.to_scaled(spacing)

        def within(distance: float, of_u: Callable[[Array], Array]) -> LagFunction:
            def covariance(lags: Lags) -> Array:
                u = powers.squared_norm(to_scaled, lags)
                return along(numbers.weight, 0, u.ndim) * of_u(u)

            support = (distance * envelope.extents(spacing)).tolist()
            return LagFunction(
                covariance, envelope.is_aligned, support, periodic=True, batch=self.rows.shape[0]
            )

        if isinstance(profile := envelope.kind, CompactProfile):
            square = numbers.length**2
            return [within(envelope.length.high, lambda u: profile.correlation(u / along(square, 0, u.ndim)))]
        assert mixture and self.parts.narrow
        (widths, weights), limits = self.parts.narrow, mixture.narrow_limits[: self._first_unaliased]
        # Most of the Gaussians are far narrower than the widest, and need far fewer lags.
        is_slim, parts = limits < limits.max(initial=0) / _SLIM, []
        for members in filter(len, (np.flatnonzero(is_slim), np.flatnonzero(~is_slim))):
            run = slice(int(members[0]), int(members[-1]) + 1)
            of_u = partial(powers.gaussian_sum, self.ops, weights[:, run], 0.5 / widths[..., run] ** 2)
            parts.append(within(_SUPPORT * limits[run].max(), of_u))
        return parts

    def _unaliased_power(self, torus: Shape) -> list[Array]:
        """The rest of the torus's power, if any: the spectrum of such Gaussians is known."""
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
        """The first narrow rung of a rotated ladder whose spectrum ends before the Nyquist frequency."""
        envelope, mixture = self.plan
        if envelope.is_aligned or not isinstance(mixture, Ladder):
            return None
        is_unaliased = np.pi * mixture.narrow_limits >= _SUPPORT * envelope.slopes(self.grid.spacing).max()
        return int(is_unaliased.argmax()) if is_unaliased.any() else None

    def _rotated_power(self, gaussians: Gaussians, frequencies: list[Array], weights: list[Array]) -> Array:
        spacing, scaled = (
            self.grid.spacing,
            Gaussians(gaussians.widths, self.numbers.weight * gaussians.weights),
        )
        matrix = self.numbers.to_scaled_frequency(spacing)
        return powers.rotated_sum(self.ops, scaled, matrix, spacing, frequencies, weights)


def unfolded_torus(power: Array, torus: Shape) -> Array:
    """Mirror one orthant onto the half spectrum."""
    for axis, size in enumerate(torus[:-1], 1):
        power = mirror(power, axis, size)
    return power


def unfolded_band(power: Array) -> Array:
    """Mirror one orthant onto frequencies of both signs."""
    for axis in range(1, power.ndim):
        power = powers.with_negatives(power, axis)
    return power
