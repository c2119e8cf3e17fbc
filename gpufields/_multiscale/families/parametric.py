"""The operator of a `Family`, which computes each field's amplitudes from that field's parameters.

Each term of a model is a sum of Gaussians. The narrow ones are drawn on a torus, and the wide ones on the
*band*, a sum of low-frequency waves. A fractional Brownian term also has a random linear trend, its *plane*.
The *power* of a wave is its variance, and its amplitude is the square root. All of this runs on the device,
and can be differentiated in the parameters.
"""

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

#: The amount added to each power, relative to the variance, so that its square root has two finite
#: derivatives. Even summed over 1e9 frequencies it is far below the round-off of a draw.
_POWER_FLOOR = {"float32": 1e-26, "float64": 1e-60}
#: The number of arrays of a spectrum's size that are alive while the amplitudes are computed.
_POWER_COPIES = 4
#: The number of arrays of a table's size that are alive while it is computed.
_TABLE_COPIES = 6


def working_dtype(ops: ArrayOps, dtype: Precision) -> Precision:
    """The dtype in which powers are computed.

    Small powers are denormal in float32, and so slow, unless a compiler (JAX's) flushes them to 0.
    """
    return dtype if ops.traces else ops.widest_dtype()


class Parametric(Operator):
    """The sum of a torus, a band and planes, whose amplitudes are computed from `rows` at each use."""

    #: The three components, with placeholder amplitudes. Each is `None` if no model needs it.
    torus: Torus | None
    band: Smooth | None
    planes: Smooth | None
    #: Shape `(fields, terms, term parameters)`, as `TermParameters.of` reads them. If the first axis has
    #: length 1, all fields share the parameters. A row of NaN gives a field of NaN.
    rows: Array
    #: The band's frequencies and weights per axis; empty if there is no band.
    quadrature: Quadrature
    #: Per term and axis, the 1-D spectra of the Gaussians. A term's entry is empty unless all models share
    #: it.
    torus_tables: tuple[Tables, ...]
    band_tables: tuple[Tables, ...]
    grid: Grid = static()
    terms: tuple[TermPlan, ...] = static()
    #: The largest number of Gaussians that any term has on the torus or on the band.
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
        """The work memory of a draw, plus that of computing one field's amplitudes."""
        even, transforms = self._is_even, 0
        shapes = [[x.shape[0] * (1 if even else 2) for x, _ in self.quadrature]]
        if self.torus:
            torus = self.torus.torus
            shapes.append(list(stored_shape(torus, even)))
            if any(plan.needs_transform(torus) for plan in self.terms):
                transforms = set_up_bytes(torus, even)
        values = _POWER_COPIES * sum(map(math.prod, shapes))
        tables = [self.band_tables]
        if self.torus and not is_long_line(steps.ops, self.torus.torus):
            tables.append(self.torus_tables)
        for sides, precomputed in zip(shapes, tables):
            values += self.max_gaussians * math.prod(sides[:-1])
            if not transforms and any(
                plan.mixture and not tables for plan, tables in zip(self.terms, precomputed)
            ):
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
        """The equivalent ordinary operator, with the amplitudes computed."""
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
            shares = [
                term.torus_power(torus.torus, precomputed, even, working) for term, precomputed in pairs
            ]
            shape = (self.rows.shape[0], *stored_shape(torus.torus, even))
            power = total([x for x in shares if x is not None] or [ops.zeros(shape, working)])
            white = total(term.white_power(torus.torus) for term in terms)
            scale = ops.constant(multiplicity(HOST, torus.torus[-1], dtype) ** -0.5, dtype)
            torus = replace(torus, amplitude=finished(amplitude(power, white, scale)))
        if band:
            shares = [
                x.band_power(self.quadrature, precomputed, even)
                for x, precomputed in zip(terms, self.band_tables)
            ]
            on_band = amplitude(total(x for x in shares if x is not None))
            band = with_scale(band, finished(unfolded_band(on_band) if even else on_band))
        if planes:
            each = [term.plane_factor() for term in terms if term.parts.plane is not None]
            factor = xp.concat(each, axis=1) * deviation[:, :, None]
            planes = with_scale(planes, finished(factor))
        return self._joined(torus, band, planes)

    def _deviation_and_weights(self) -> tuple[Array, list[Array]]:
        """Each field's standard deviation, and each term's weight divided by the field's variance.

        Normalising keeps the powers within the range of float32, whatever the units. A fractional term has no
        variance, so its variogram at the ladder's `cut` is used instead.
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
        """The sum of the components. With a fractional term, its value at the first point is subtracted."""
        members = tuple(member for member in (torus, band, planes) if member)
        return anchored_if(planes is not None, Components(self.shape, members))

    @property
    def _is_even(self) -> bool:
        """Whether no term is rotated, so that the power is even and one orthant of frequencies holds it."""
        return all(plan.envelope.is_aligned for plan in self.terms)


@elementwise
def _deviation_and_shares(*weights: Array) -> tuple[Array, ...]:
    """The square root of the sum of the weights, and then each weight divided by that sum."""
    variance = total(weights)
    divisor = namespace(variance).where(variance > 0, variance, 1.0)
    return safe_power(variance, 0.5), *(weight / divisor for weight in weights)


@elementwise
def _amplitude(
    power: Array, white: Array | float, deviation: Array, scale: Array | float, dtype: Precision
) -> Array:
    """`deviation * scale * sqrt(power + white + floor)`, in `dtype`."""
    xp = namespace(power)
    power, deviation = (xp.astype(x, getattr(xp, dtype), copy=False) for x in (power + white, deviation))
    return xp.astype(
        xp.sqrt(power + _POWER_FLOOR[dtype]) * (deviation * scale), getattr(xp, dtype), copy=False
    )


def with_scale(smooth: Smooth, scale: Array) -> Smooth:
    """Replace the amplitudes of a `Smooth` operator that has a single level."""
    return replace(smooth, levels=(smooth.levels[0].with_scale(scale),))
