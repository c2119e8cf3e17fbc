"""Fields whose amplitudes are made from their own parameters, on the device."""

import math
from dataclasses import replace
from typing import Self

from ..._domains.grid import Grid
from ..._embedding.torus_spectrum import set_up_bytes
from ..._operators.components import Components, anchored_if
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._operators.smooth import Smooth
from ..._operators.torus import Torus, multiplicity, stored_shape
from ..._support.arrays import (
    Array,
    Precision,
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
from .powers import is_long_line
from .terms import FamilyTerm, Quadrature, Tables, TermPlan, unfolded_band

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
    #: It is empty if there is no band.
    quadrature: Quadrature
    #: Each term's tables. They are empty unless they are the same for all models.
    torus_tables: tuple[Tables, ...]
    band_tables: tuple[Tables, ...]
    grid: Grid = static()
    terms: tuple[TermPlan, ...] = static()
    #: The most Gaussians that a level of any term has.
    max_gaussians: int = static()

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
        levels = [[x.shape[0] * (1 if even else 2) for x, _ in self.quadrature]]
        if self.torus:
            torus = self.torus.torus
            levels.append(list(stored_shape(torus, even)))
            if any(plan.needs_transform(torus) for plan in self.terms):
                transforms = set_up_bytes(torus, even)
        values = _POWER_COPIES * sum(map(math.prod, levels))
        tables = [self.band_tables]
        if self.torus and not is_long_line(steps.ops, self.torus.torus):
            tables.append(self.torus_tables)
        for sides, held in zip(levels, tables):
            values += self.max_gaussians * math.prod(sides[:-1])
            if not transforms and any(plan.mixture and not tables for plan, tables in zip(self.terms, held)):
                values += _TABLE_COPIES * self.max_gaussians * sum(sides)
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
            return ops.asarray(x[0, ...] if x.shape[0] == 1 else x, dtype)

        torus, band, planes, even = self.torus, self.band, self.planes, self._is_even
        if torus:
            working, pairs = working_dtype(ops, dtype), zip(terms, self.torus_tables)
            shares = [term.torus_power(torus.torus, held, even, working) for term, held in pairs]
            shape = (self.rows.shape[0], *stored_shape(torus.torus, even))
            power = total([x for x in shares if x is not None] or [ops.zeros(shape, working)])
            white = total(term.white_power(torus.torus) for term in terms)
            scale = ops.constant(multiplicity(HOST, torus.torus[-1], dtype) ** -0.5, dtype)
            torus = replace(torus, amplitude=finished(amplitude(power, white, scale)))
        if band:
            shares = [x.band_power(self.quadrature, held, even) for x, held in zip(terms, self.band_tables)]
            on_band = amplitude(total(x for x in shares if x is not None))
            band = with_scale(band, finished(unfolded_band(on_band) if even else on_band))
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
