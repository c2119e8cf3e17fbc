"""The operator of a `Family`, which computes each field's amplitudes from that field's parameters.

Each term of a model is a sum of Gaussians. The narrow ones are drawn on a torus, and the wide ones on the
*band*, a sum of low-frequency waves. A fractional Brownian term also has a random linear trend, its *plane*.
The *power* of a wave is its variance, and its amplitude is the square root. All of this runs on the device,
and can be differentiated in the parameters.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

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
    cut,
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
from ..gaussians.parameters import TermParameters
from ..gaussians.sums import FractionalLadder
from .powers import is_long_line
from .terms import FamilyTerm, Frequencies, TermPlan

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
    terms: tuple[TermPlan, ...]
    frequencies: Frequencies
    #: Shape `(fields, terms, term parameters)`, as `TermParameters.of` reads them. If the first axis has
    #: length 1, all fields share the parameters. A row of NaN gives a field of NaN.
    rows: Array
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
        torus, even, band = self.frequencies.torus, self.frequencies.even, self.frequencies.band
        mixtures = [plan for plan in self.terms if plan.mixture and plan.envelope.is_aligned]
        size = steps.work_bytes(self._joined(self.torus, self.band, self.planes), source)
        values = self._work_values([x.shape[0] for x, _ in band], any(not x.band_tables for x in mixtures))
        if torus:
            makes_tables = any(not (x.torus_tables or x.needs_transform(torus)) for x in mixtures)
            sides = stored_shape(torus, even)
            values += self._work_values(sides, makes_tables and not is_long_line(steps.ops, torus))
            size += set_up_bytes(torus, even) if any(x.needs_transform(torus) for x in self.terms) else 0
        return size + values * itemsize(working_dtype(steps.ops, source.dtype))

    def _work_values(self, sides: Sequence[int], makes_tables: bool) -> int:
        """The number of temporary values for one field's powers at a box of frequencies."""
        tables = _TABLE_COPIES * sum(sides) if makes_tables else 0
        return _POWER_COPIES * math.prod(sides) + self.max_gaussians * (math.prod(sides[:-1]) + tables)

    def apply(self, steps: Steps, source: Source) -> Array:
        return steps.apply(self.evaluated(steps.ops, source.dtype), source)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return steps.adjoint(self.evaluated(steps.ops, precision_of(x)), x)

    def covary(self, steps: Steps, x: Array) -> Array:
        return steps.covary(self.evaluated(steps.ops, precision_of(x)), x)

    def evaluated(self, ops: ArrayOps, dtype: Precision) -> Operator:
        """The equivalent ordinary operator, with the amplitudes computed."""
        # The weights are divided by each field's variance, to keep the powers within the range of float32.
        deviation, *shares = _deviation_and_shares(*map(self._weight, range(len(self.terms))))
        terms = [
            FamilyTerm(ops, plan, self.frequencies, self.rows[:, k, :], shares[k])
            for k, plan in enumerate(self.terms)
        ]

        def amplitude(power: Array, white: Array | float = 0.0, scale: Array | float = 1.0) -> Array:
            return _amplitude(power, white, along(deviation, 0, power.ndim), scale, dtype)

        def finished(x: Array) -> Array:
            return ops.asarray(x[0, ...] if x.shape[0] == 1 else x, dtype)

        torus, band, planes = self.torus, self.band, self.planes
        if torus:
            sides, shape = torus.torus, (self.rows.shape[0], *stored_shape(torus.torus, torus.folded))
            powers = [power for term in terms for power in term.torus_powers(sides)]
            power = total(powers or [ops.zeros(shape, precision_of(self.rows))])
            white = total(_white_power(x.weight, x.parts.white, float(math.prod(sides))) for x in terms)
            scale = ops.constant(multiplicity(HOST, sides[-1], dtype) ** -0.5, dtype)
            torus = replace(torus, amplitude=finished(amplitude(power, along(white, 0, power.ndim), scale)))
        if band:
            on_band = amplitude(total(term.band_power(term.parts.wide) for term in terms if term.parts.wide))
            band = with_scale(band, finished(_with_negatives(on_band) if self.frequencies.even else on_band))
        if planes:
            slopes = [_plane_slopes(term) for term in terms if term.parts.plane is not None]
            corners = planes.levels[0].scale.values[: len(self.shape), :]
            at_corners = ops.xp.sum(ops.xp.concat(slopes, axis=2)[..., None] * corners[:, None, :], axis=1)
            planes = with_scale(planes, finished(at_corners * deviation[:, :, None]))
        return self._joined(torus, band, planes)

    def _weight(self, k: int) -> Array:
        """The variance of term `k`. A fractional term has none, so this is its variogram at the `cut`."""
        weight, mixture = self.rows[:, k, :1], self.terms[k].mixture
        if not isinstance(mixture, FractionalLadder):
            return weight
        parameters = TermParameters.of(self.rows[:, k, :], len(self.shape))
        return weight * (mixture.cut / parameters.length) ** (2 * parameters.smoothness)

    def _joined(self, torus: Torus | None, band: Smooth | None, planes: Smooth | None) -> Operator:
        """The sum of the components. With a fractional term, its value at the first point is subtracted."""
        members = tuple(member for member in (torus, band, planes) if member)
        return anchored_if(planes is not None, Components(self.shape, members))


@elementwise
def _deviation_and_shares(*weights: Array) -> tuple[Array, ...]:
    """The square root of the sum of the weights, and then each weight divided by that sum."""
    variance = total(weights)
    divisor = namespace(variance).where(variance > 0, variance, 1.0)
    return safe_power(variance, 0.5), *(weight / divisor for weight in weights)


@elementwise
def _white_power(weight: Array, share: Array | float, n_frequencies: float) -> Array:
    """The power at each of `n_frequencies`, for white noise of variance `weight * share`."""
    return weight * share / n_frequencies


@elementwise
def _amplitude(
    power: Array, white: Array | float, deviation: Array, scale: Array | float, dtype: Precision
) -> Array:
    """`deviation * scale * sqrt(power + white + floor)`, in `dtype`."""
    xp, real = namespace(power), getattr(namespace(power), dtype)
    power, deviation = (xp.astype(x, real, copy=False) for x in (power + white, deviation))
    return xp.astype(xp.sqrt(power + _POWER_FLOOR[dtype]) * (deviation * scale), real, copy=False)


def _with_negatives(x: Array) -> Array:
    """Mirror each field's values on one orthant onto frequencies of both signs."""
    xp = namespace(x)
    for axis in range(1, x.ndim):
        x = xp.concat([xp.flip(cut(x, axis, 1, None), axis=axis), x], axis=axis)
    return x


def _plane_slopes(term: FamilyTerm) -> Array:
    """The matrix, per field, from `ndim` normals to the gradient of a fractional term's plane, per cell."""
    return safe_power(2 * term.weight * term.parts.plane, 0.5)[:, :, None] * term.scaling()


def with_scale(smooth: Smooth, scale: Array) -> Smooth:
    """Replace the amplitudes of a `Smooth` operator that has a single level."""
    return replace(smooth, levels=(smooth.levels[0].with_scale(scale),))
