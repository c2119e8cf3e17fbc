"""A model as its kinds of term and a table of their parameters, and bounds on those for many models."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._models.base import Model, terms_of
from ..._models.compact import CompactProfile
from ..._models.coregional import Structure
from ..._models.fractional import PowerProfile
from ..._models.matern import MaternProfile
from ..._models.mixture import Mixture
from ..._models.nugget import NuggetTerm
from ..._models.powered import PoweredProfile
from ..._models.terms import Profile, RadialTerm, Scalar, Term
from ..._support.arrays import Array, LibraryArray, clip, elementwise, like, namespace, total

#: "nugget", "matern" or "fractional"; or else the profile itself, all of which is fixed.
Kind = str | Profile
_EXPONENTIAL = PoweredProfile(exponent=0.5)
#: A function may peak between trials, so each range is widened by this factor.
_MARGIN = 1.02
#: Numbers with a smaller relative difference count as equal: in float64, and in float32.
ROUND_OFF_BY_ITEMSIZE = {8: 1e-12, 4: 1e-5}


def read_terms(model: object, ndim: int) -> tuple[tuple[Kind, ...], list[list[Scalar]]]:
    """The kind of each term, and a row of its numbers as `Numbers` reads them. They may be traced."""
    if not isinstance(model, Model):
        raise TypeError(f"function must return a model, such as gf.Matern(...); got {type(model).__name__}")
    kinds, rows = zip(*(_read_term(term, ndim) for term in terms_of(model, ndim)))
    return kinds, list(rows)


def _read_term(term: Term, ndim: int) -> tuple[Kind, list[Scalar]]:
    identity = [float(i == j) for i in range(ndim) for j in range(ndim)]
    if isinstance(term, NuggetTerm):
        return "nugget", [term.variance, 1.0, *[1.0] * ndim, *identity]
    if isinstance(term, Structure):
        raise ValueError("a Family does not yet take several variables: make a Sampler for each model")
    if isinstance(term, RadialTerm) and term.is_zonal:
        raise ValueError(
            "a Family cannot hold length=inf: make a Sampler for each model, or a Family on fewer axes"
        )
    kind: Kind
    profile = term.profile if isinstance(term, RadialTerm) else None
    if isinstance(profile, MaternProfile):
        kind, smoothness = "matern", profile.nu
    elif isinstance(profile, PowerProfile):
        kind, smoothness = "fractional", profile.hurst
    elif profile == _EXPONENTIAL:
        kind, smoothness = "matern", 0.5
    elif isinstance(profile, Mixture | CompactProfile):
        kind, smoothness = profile, 1.0
    else:
        raise ValueError(
            f"a Family cannot hold {type(term.model).__name__}, which is neither a mixture of Gaussians nor "
            "compactly supported: make a Sampler for each model"
        )
    assert isinstance(term, RadialTerm)
    axes = identity if term.axes is None else [entry for row in term.axes for entry in row]
    return kind, [term.weight, smoothness, *term.lengths, *axes]


class TermParameters(NamedTuple):
    """One term's parameters. The first axis of each counts fields."""

    #: Its shape is `(fields, 1)`: the variance or scale; `nu` or the Hurst exponent; the lengths' geometric
    #: mean.
    weight: LibraryArray
    smoothness: LibraryArray
    length: LibraryArray
    #: Its shape is `(fields, d)`: each principal length over `length`.
    ratios: LibraryArray
    #: Its shape is `(fields, d, d)`: the principal axes as columns.
    axes: LibraryArray

    @classmethod
    def of(cls, rows: Array, ndim: int) -> Self:
        lengths = rows[:, 2 : 2 + ndim]
        length, ratios = _mean_and_ratios(lengths, *(lengths[:, k : k + 1] for k in range(ndim)))
        axes = namespace(rows).reshape(rows[:, 2 + ndim :], (-1, ndim, ndim))
        return cls(rows[:, :1], rows[:, 1:2], length[:, :1], ratios, axes)

    def to_scaled(self, spacing: tuple[float, ...]) -> list[list[Array]]:
        """The map from a lag in cells to coordinates in which the term is isotropic, with `length`."""
        return [
            [self.axes[:, a, i] * h / self.ratios[:, i] for a, h in enumerate(spacing)]
            for i in range(len(spacing))
        ]

    def to_scaled_frequency(self, spacing: tuple[float, ...]) -> list[list[Array]]:
        """The same for a frequency in radians a cell."""
        return [
            [self.axes[:, a, i] / h * self.ratios[:, i] for a, h in enumerate(spacing)]
            for i in range(len(spacing))
        ]


@elementwise
def _mean_and_ratios(lengths: Array, *columns: Array) -> tuple[Array, Array]:
    """Through the first length, so that equal ones have ratios of exactly 1."""
    xp, first = namespace(lengths), columns[0]
    mean = xp.exp(total(xp.log(column / first) for column in columns) / len(columns))
    return first * mean, lengths / first / mean


class Range(NamedTuple):
    low: float
    high: float

    @classmethod
    def around(cls, values: np.ndarray) -> Self:
        return cls(float(values.min()) / _MARGIN, float(values.max()) * _MARGIN)

    def holds(self, values: Array) -> LibraryArray:
        return (values >= self.low) & (values <= self.high)


@dataclass(frozen=True)
class Envelope:
    """Bounds on one term's `Numbers`. Its weight is free, since it only scales the error."""

    kind: Kind
    smoothness: Range
    length: Range
    ratios: tuple[Range, ...]
    #: Those that are the same for all models; else `None`. The axes are flat.
    fixed_ratios: tuple[float, ...] | None
    fixed_axes: tuple[float, ...] | None

    @classmethod
    def around(cls, kind: Kind, parameters: TermParameters) -> Self:
        def if_fixed(values: np.ndarray) -> tuple[float, ...] | None:
            rows = values.reshape(len(values), -1)
            return tuple(rows[0].tolist()) if _are_same(rows, rows[0]).all() else None

        smoothness = Range.around(parameters.smoothness)
        if kind == "fractional":
            smoothness = Range(smoothness.low, 1 - (1 - float(parameters.smoothness.max())) / _MARGIN)
        fixed_ratios = if_fixed(parameters.ratios)
        ratios = (
            [Range(r, r) for r in fixed_ratios] if fixed_ratios else map(Range.around, parameters.ratios.T)
        )
        return cls(
            kind,
            smoothness,
            Range.around(parameters.length),
            tuple(ratios),
            fixed_ratios,
            if_fixed(parameters.axes),
        )

    def holds(self, parameters: TermParameters) -> LibraryArray:
        """Whether each field's numbers are within the bounds."""
        xp = namespace(parameters.weight)
        weight = parameters.weight
        checks = [
            (weight >= 0) & xp.isfinite(weight),
            self.smoothness.holds(parameters.smoothness),
            self.length.holds(parameters.length),
        ]
        if self.fixed_ratios:
            checks.append(_are_same(parameters.ratios, like(self.fixed_ratios, weight)))
        else:
            checks += [ratio.holds(parameters.ratios[:, i : i + 1]) for i, ratio in enumerate(self.ratios)]
        if self.fixed_axes:
            checks.append(
                _are_same(xp.reshape(parameters.axes, (weight.shape[0], -1)), like(self.fixed_axes, weight))
            )
        return xp.all(xp.concat(checks, axis=1), axis=1)

    @property
    def is_aligned(self) -> bool:
        """Whether the principal axes are always the grid's, in any order."""
        return self.fixed_axes is not None and bool(
            (np.abs(self.fixed_axes) > ROUND_OFF_BY_ITEMSIZE[8]).sum() == len(self.ratios)
        )

    def extents(self, spacing: tuple[float, ...]) -> np.ndarray:
        """The most cells that a scaled distance of 1 spans along each axis."""
        return self._longest([ratio.high for ratio in self.ratios]) / spacing

    def slopes(self, spacing: tuple[float, ...]) -> np.ndarray:
        """The largest scaled distance that a cell spans along each axis."""
        return self._longest([1 / ratio.low for ratio in self.ratios]) * spacing

    def _longest(self, along_principal_axes: list[float]) -> np.ndarray:
        ndim = len(self.ratios)
        if self.fixed_axes is None:
            return np.full(ndim, max(along_principal_axes))
        return np.linalg.norm(np.reshape(self.fixed_axes, (ndim, ndim)) * along_principal_axes, axis=1)


def _are_same(values: Array, planned: Array) -> LibraryArray:
    xp = namespace(values)
    return xp.abs(values - planned) <= ROUND_OFF_BY_ITEMSIZE[values.dtype.itemsize] * clip(
        xp.abs(planned), 1.0, None
    )
