"""Fields whose amplitudes are made from their own parameters, on the device."""

import math
from dataclasses import replace
from typing import Any, Self

from .._arrays import Array, Precision, Shape, along, itemsize, safe_power, total
from .._arrays.ops import ArrayOps
from .._arrays.tree import static, trainable
from .._backends.base import Backend, FieldMap
from .._embedding.spectrum import set_up_bytes
from .._geometry.grid import Grid
from .._models.compact import CompactProfile
from .._noise.stream import Source
from .._operators.components import Components
from .._operators.smooth import Smooth
from .._operators.torus import half, multiplicity
from .design import TermPlan
from .terms import Tables, Term, needs_transform, unfolded_band, unfolded_torus

#: Added to each power, relative to the variance, so that its square root has two finite derivatives. Even on
#: 1e9 frequencies the sum is far below the round-off of a draw.
_FLOOR = {"float32": 1e-26, "float64": 1e-60}
#: Arrays of a level's size that are alive while its amplitudes are made, and of a table's.
_POWER_COPIES, _TABLE_COPIES = 4, 6


def working_dtype(ops: ArrayOps, dtype: Precision) -> Precision:
    """Of the powers. In float32 the small ones are denormal, which is slow unless a compiler flushes them."""
    return dtype if ops.traces else ops.widest_dtype()


class Parametric(FieldMap):
    #: It has every component, with placeholders for the amplitudes: a torus, a band and a plane, if needed.
    template: Components
    #: With shape `(fields, terms, numbers)`; one row serves all fields. A row of NaN gives a field of NaN.
    rows: Array = trainable()
    #: Of the band's quadrature, from frequency 0 up. Empty without a band.
    frequencies: Tables
    weights: Tables
    #: For each term; empty unless they are the same for all models.
    torus_tables: tuple[Tables, ...]
    band_tables: tuple[Tables, ...]
    grid: Grid = static()
    terms: tuple[TermPlan, ...] = static()
    #: The most Gaussians that a level of any term has.
    most_gaussians: int = static()

    @property
    def shape(self) -> Shape:
        return self.template.shape

    @property
    def dtype(self) -> Precision:
        return self.template.dtype

    @property
    def noise_size(self) -> int:
        return self.template.noise_size

    def part(self, ops: ArrayOps, skip: Any, count: int) -> Self:
        return self if self.rows.shape[0] == 1 else replace(self, rows=ops.rows(self.rows, skip, count))

    def work_bytes(self, backend: Backend, source: Source) -> int:
        even, transforms = self._is_even, 0
        levels = [[x.shape[0] * (1 if even else 2) for x in self.weights]]
        for torus in (component.torus for component in self.template.tori):
            levels.append([m // 2 + 1 for m in torus] if even else list(half(torus)))
            if any(needs_transform(plan, torus) for plan in self.terms):
                transforms = set_up_bytes(torus, even)
        values = _POWER_COPIES * sum(map(math.prod, levels))
        for sides, held in zip(levels, (self.band_tables, self.torus_tables)):
            values += self.most_gaussians * math.prod(sides[:-1])
            if not transforms and any(plan.mixture and not tables for plan, tables in zip(self.terms, held)):
                values += _TABLE_COPIES * self.most_gaussians * sum(sides)
        amplitudes = values * itemsize(working_dtype(backend.ops, self.dtype)) + transforms
        return backend.work_bytes(self.template, source) + amplitudes

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        return backend.synthesise(self.components(backend.ops), source, out)

    def components(self, ops: ArrayOps) -> Components:
        xp, template, dtype = ops.xp, self.template, self.dtype
        # Powers are relative to each field's total weight, so that any units fit float32.
        variance = xp.sum(self.rows[:, :, 0], axis=1)
        divisor = xp.where(variance > 0, variance, 1.0)[:, None, None]
        rows = xp.concat([self.rows[:, :, :1] / divisor, self.rows[:, :, 1:]], axis=2)
        terms = [Term.of(ops, self.grid, plan, rows[:, k, :]) for k, plan in enumerate(self.terms)]
        deviation = ops.contiguous(safe_power(variance, 0.5), dtype)

        def amplitude(power: Array, scale: Array = 1.0) -> Array:
            root = xp.sqrt(ops.contiguous(power, dtype) + _FLOOR[dtype])
            return root * (along(deviation, 0, root.ndim) * scale)

        def finished(x: Array) -> Array:
            return ops.contiguous(x[0, ...] if x.shape[0] == 1 else x, dtype)

        tori, smooths = list(template.tori), list(template.smooths)
        if tori:
            torus = tori[0].torus
            on_torus = amplitude(
                self._torus_power(ops, terms, torus), multiplicity(ops, torus[-1], dtype) ** -0.5
            )
            tori[0] = replace(tori[0], amplitude=finished(on_torus))
        if self.frequencies:
            on_band = amplitude(self._band_power(terms))
            smooths[0] = with_level(
                smooths[0], amplitude=finished(unfolded_band(on_band) if self._is_even else on_band)
            )
        if template.anchored:
            planes = [term.plane_factor() for term in terms if term.parts.plane is not None]
            factor = ops.contiguous(xp.concat(planes, axis=1), dtype) * deviation[:, None, None]
            smooths[-1] = with_level(smooths[-1], factor=finished(factor))
        return replace(template, tori=tuple(tori), smooths=tuple(smooths))

    @property
    def _is_even(self) -> bool:
        """Whether one orthant holds each level's power."""
        return all(plan.envelope.is_aligned for plan in self.terms)

    def _torus_power(self, ops: ArrayOps, terms: list[Term], torus: Shape) -> Array:
        """The eigenvalues over their number."""
        dtype, shares = working_dtype(ops, self.dtype), []
        for term, tables in zip(terms, self.torus_tables):
            envelope, narrow = term.plan.envelope, term.parts.narrow
            if narrow is None and not isinstance(envelope.kind, CompactProfile):
                continue
            if narrow is None or needs_transform(term.plan, torus):
                power = term.transformed_power(torus, dtype)
            else:
                power = term.separable_power(narrow, tables or term.torus_tables(torus))
            shares.append(
                unfolded_torus(power, torus) if envelope.is_aligned and not self._is_even else power
            )
        white = total(term.white_power(torus) for term in terms)
        sides = [m // 2 + 1 for m in torus] if self._is_even else half(torus)
        return ops.xp.broadcast_to(total([white, *shares]), (white.shape[0], *sides))

    def _band_power(self, terms: list[Term]) -> Array:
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


def with_level(smooth: Smooth, **arrays: Any) -> Smooth:
    return replace(smooth, levels=(replace(smooth.levels[0], **arrays),))
