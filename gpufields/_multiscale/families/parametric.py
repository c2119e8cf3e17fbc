"""Fields whose amplitudes are made from their own parameters, on the device."""

import math
from dataclasses import replace
from typing import Self

from ..._domains.grid import Grid
from ..._embedding.torus_spectrum import set_up_bytes
from ..._models.compact import CompactProfile
from ..._operators.components import Components, anchored_if
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._operators.smooth import Smooth
from ..._operators.torus import Torus, half, multiplicity
from ..._support.arrays import (
    Array,
    Precision,
    Shape,
    along,
    elementwise,
    itemsize,
    namespace,
    precision_of,
    safe_power,
    total,
)
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import static
from ..gaussians.sums import FractionalLadder
from . import long_lines
from .design import TermPlan
from .terms import FamilyTerm, Tables, needs_transform, unfolded_band, unfolded_torus

#: Added to each power, relative to the variance, so that its square root has two finite derivatives. Even on
#: 1e9 frequencies the sum is far below the round-off of a draw.
_FLOOR = {"float32": 1e-26, "float64": 1e-60}
#: Arrays of a level's size that are alive while its amplitudes are made, and of a table's.
_POWER_COPIES, _TABLE_COPIES = 4, 6


def working_dtype(ops: ArrayOps, dtype: Precision) -> Precision:
    """The dtype of the powers. Small ones are denormal in float32, so slow unless a compiler flushes them."""
    return dtype if ops.traces else ops.widest_dtype()


class Parametric(Operator):
    #: Each is `None` unless some model needs it. Their amplitudes are placeholders.
    torus: Torus | None
    band: Smooth | None
    planes: Smooth | None
    #: Its shape is `(fields, terms, numbers)`; one row serves all fields. A row of NaN gives a field of NaN.
    rows: Array
    #: The band's quadrature, from frequency 0 up. It is empty if there is no band.
    frequencies: Tables
    weights: Tables
    #: Each term's tables. They are empty unless they are the same for all models.
    torus_tables: tuple[Tables, ...]
    band_tables: tuple[Tables, ...]
    grid: Grid = static()
    terms: tuple[TermPlan, ...] = static()
    #: The most Gaussians that a level of any term has.
    most_gaussians: int = static()

    @property
    def noise_size(self) -> int:
        return self._joined(self.torus, self.band, self.planes).noise_size

    @property
    def is_per_field(self) -> bool:
        return bool(self.rows.shape[0] > 1)

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        return replace(self, rows=ops.rows(self.rows, skip, count)) if self.is_per_field else self

    def work_bytes(self, steps: Steps, source: Source) -> int:
        even, transforms = self._is_even, 0
        levels = [[x.shape[0] * (1 if even else 2) for x in self.weights]]
        if self.torus:
            torus = self.torus.torus
            levels.append([m // 2 + 1 for m in torus] if even else list(half(torus)))
            if any(needs_transform(plan, torus) for plan in self.terms):
                transforms = set_up_bytes(torus, even)
        values = _POWER_COPIES * sum(map(math.prod, levels))
        tables = [self.band_tables]
        if self.torus and not long_lines.takes(steps.ops, self.torus.torus):
            tables.append(self.torus_tables)
        for sides, held in zip(levels, tables):
            values += self.most_gaussians * math.prod(sides[:-1])
            if not transforms and any(plan.mixture and not tables for plan, tables in zip(self.terms, held)):
                values += _TABLE_COPIES * self.most_gaussians * sum(sides)
        amplitudes = values * itemsize(working_dtype(steps.ops, source.dtype)) + transforms
        return steps.work_bytes(self._joined(self.torus, self.band, self.planes), source) + amplitudes

    def apply(self, steps: Steps, source: Source) -> Array:
        return steps.apply(self.evaluated(steps.ops, source.dtype), source)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return steps.adjoint(self.evaluated(steps.ops, precision_of(x)), x)

    def covary(self, steps: Steps, x: Array) -> Array:
        return steps.covary(self.evaluated(steps.ops, precision_of(x)), x)

    def evaluated(self, ops: ArrayOps, dtype: Precision) -> Operator:
        xp = ops.xp
        deviation, weights = self._deviation_and_weights()
        terms = [
            FamilyTerm.of(ops, self.grid, plan, self.rows[:, k, :], weight)
            for k, (plan, weight) in enumerate(zip(self.terms, weights))
        ]

        def amplitude(power: Array, white: Array | float = 0.0, scale: Array | float = 1.0) -> Array:
            return _amplitude(power, white, along(deviation, 0, power.ndim), scale, dtype)

        def finished(x: Array) -> Array:
            return ops.contiguous(x[0, ...] if x.shape[0] == 1 else x, dtype)

        torus, band, planes = self.torus, self.band, self.planes
        if torus:
            power = self._torus_power(ops, terms, torus.torus, working_dtype(ops, dtype))
            white = total(term.white_power(torus.torus) for term in terms)
            scale = ops.constant(multiplicity(HOST, torus.torus[-1], dtype) ** -0.5, dtype)
            torus = replace(torus, amplitude=finished(amplitude(power, white, scale)))
        if band:
            on_band = amplitude(self._band_power(terms))
            band = with_scale(band, finished(unfolded_band(on_band) if self._is_even else on_band))
        if planes:
            each = [term.plane_factor() for term in terms if term.parts.plane is not None]
            factor = xp.concat(each, axis=1) * deviation[:, :, None]
            planes = with_scale(planes, finished(factor))
        return self._joined(torus, band, planes)

    def _deviation_and_weights(self) -> tuple[Array, list[Array]]:
        """Each field's standard deviation, and the terms' weights relative to it: so any units fit float32.

        A fractional term has no variance, and counts with its variogram at the cut.
        """
        weights, variograms = [self.rows[:, k, :1] for k in range(len(self.terms))], {}
        for k, (_, mixture) in enumerate(self.terms):
            if isinstance(mixture, FractionalLadder):
                hurst, length = self.rows[:, k, 1:2], self.rows[:, k, 2:3]
                variograms[k] = (mixture.cut / length) ** (2 * hurst)
                weights[k] = weights[k] * variograms[k]
        deviation, *shares = _deviation_and_shares(*weights)
        return deviation, [x / variograms[k] if k in variograms else x for k, x in enumerate(shares)]

    def _joined(self, torus: Torus | None, band: Smooth | None, planes: Smooth | None) -> Operator:
        """Only a fractional term has a plane."""
        members = tuple(member for member in (torus, band, planes) if member)
        return anchored_if(planes is not None, Components(self.shape, members))

    @property
    def _is_even(self) -> bool:
        """Whether one orthant holds each level's power."""
        return all(plan.envelope.is_aligned for plan in self.terms)

    def _torus_power(self, ops: ArrayOps, terms: list[FamilyTerm], torus: Shape, dtype: Precision) -> Array:
        """The eigenvalues over their number, without the white noise."""
        shares = []
        for term, tables in zip(terms, self.torus_tables):
            envelope, narrow = term.plan.envelope, term.parts.narrow
            if narrow is None and not isinstance(envelope.kind, CompactProfile):
                continue
            if narrow is None or needs_transform(term.plan, torus):
                power = term.transformed_power(torus, dtype)
            else:
                power = term.narrow_power(torus, tables)
            shares.append(
                unfolded_torus(power, torus) if envelope.is_aligned and not self._is_even else power
            )
        sides = [m // 2 + 1 for m in torus] if self._is_even else half(torus)
        return total(shares) if shares else ops.zeros((self.rows.shape[0], *sides), dtype)

    def _band_power(self, terms: list[FamilyTerm]) -> Array:
        shares, quadrature = [], (self.frequencies, self.weights)
        for term, tables in zip(terms, self.band_tables):
            if term.parts.wide is None:
                continue
            if term.plan.envelope.is_aligned:
                power = term.separable_power(term.parts.wide, tables or term.band_tables(*quadrature))
                shares.append(power if self._is_even else unfolded_band(power))
            else:
                shares.append(term.rotated_band_power(*quadrature))
        return total(shares)


@elementwise
def _deviation_and_shares(*weights: Array) -> tuple[Array, ...]:
    variance = total(weights)
    divisor = namespace(variance).where(variance > 0, variance, 1.0)
    return safe_power(variance, 0.5), *(weight / divisor for weight in weights)


@elementwise
def _amplitude(
    power: Array, white: Array | float, deviation: Array, scale: Array | float, dtype: Precision
) -> Array:
    xp = namespace(power)
    power, deviation = (xp.astype(x, getattr(xp, dtype), copy=False) for x in (power + white, deviation))
    return xp.astype(xp.sqrt(power + _FLOOR[dtype]) * (deviation * scale), getattr(xp, dtype), copy=False)


def with_scale(smooth: Smooth, scale: Array) -> Smooth:
    """For a smooth component of one level."""
    return replace(smooth, levels=(smooth.levels[0].with_scale(scale),))
