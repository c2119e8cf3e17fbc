"""The parameters of a model's terms as a table, and bounds on those parameters over many models.

A *term* is one independent summand of a model. Its row in the table is
`[weight, smoothness, d lengths, d x d principal axes]`, for `d` dimensions. A `Family` makes one plan for
every row within an `Envelope`, and then needs only the rows to draw a batch of fields.
"""

import functools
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
from ..._support.arrays import Array, LibraryArray, clip, elementwise, flat, like, namespace, total

#: The part of a term that may not vary: "nugget", "matern" or "fractional" (Brownian); or for any other model
#: its profile, which is its correlation as a function of the squared scaled distance.
Kind = str | Profile
#: The exponential profile, which is treated as a Matérn with `nu = 0.5`.
_EXPONENTIAL = PoweredProfile(exponent=0.5)
#: The factor by which each range is widened, since a parameter may peak between the models that were sampled.
_MARGIN = 1.02
#: The relative difference below which two parameters count as equal, by the bytes of their float type.
ROUND_OFF_BY_ITEMSIZE = {8: 1e-12, 4: 1e-5}


def read_terms(model: object, ndim: int) -> tuple[list[Kind], list[list[Scalar]]]:
    """The kind of each term of the model, and its row of parameters, which JAX or autograd may trace."""
    if not isinstance(model, Model):
        raise TypeError(f"function must return a model, such as gf.Matern(...); got {type(model).__name__}")
    kinds, rows = zip(*(_read_term(term, ndim) for term in terms_of(model, ndim)))
    return list(kinds), list(rows)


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
    """One term's parameters for a batch of fields."""

    #: Shape `(fields, 1)`: the variance, or the scale of a fractional term.
    weight: LibraryArray
    #: Shape `(fields, 1)`: Matérn's `nu` or the Hurst exponent; 1 for other kinds.
    smoothness: LibraryArray
    #: Shape `(fields, 1)`: the geometric mean of the principal lengths.
    length: LibraryArray
    #: Shape `(fields, d)`: each principal length divided by `length`.
    ratios: LibraryArray
    #: Shape `(fields, d, d)`: the principal axes as columns.
    axes: LibraryArray

    @classmethod
    def of(cls, rows: Array, ndim: int) -> Self:
        """Unpack the term's `rows`, of shape `(fields, 2 + d + d²)`."""
        lengths = rows[:, 2 : 2 + ndim]
        length, ratios = _mean_and_ratios(lengths, *(lengths[:, k : k + 1] for k in range(ndim)))
        axes = namespace(rows).reshape(rows[:, 2 + ndim :], (-1, ndim, ndim))
        return cls(rows[:, :1], rows[:, 1:2], length[:, :1], ratios, axes)

    def scaling(self, spacing: Array, power: int = 1) -> LibraryArray:
        """The matrix `M` for which the term is isotropic, with `length`, in `lag @ M`. Lags are in cells.

        The shape is `(fields, d, d)`. With `power=-1` it is the inverse transpose, which scales a frequency.
        """
        return self.axes * (spacing[:, None] / self.ratios[:, None, :]) ** power


@elementwise
def _mean_and_ratios(lengths: Array, *columns: Array) -> tuple[Array, Array]:
    """The geometric mean of the `columns` of `lengths`, and the ratio of each length to that mean.

    Dividing by the first length beforehand gives equal lengths a ratio of exactly 1.
    """
    xp, first = namespace(lengths), columns[0]
    mean = xp.exp(total(xp.log(column / first) for column in columns) / len(columns))
    return first * mean, lengths / first / mean


class Range(NamedTuple):
    """A closed interval."""

    low: float
    high: float

    @classmethod
    def around(cls, values: np.ndarray) -> Self:
        return cls(float(values.min()) / _MARGIN, float(values.max()) * _MARGIN)

    def holds(self, values: Array) -> LibraryArray:
        return (values >= self.low) & (values <= self.high)


@dataclass(frozen=True)
class Envelope:
    """Bounds on one term's parameters, on a grid. The weight is unbounded, since it only scales the error."""

    kind: Kind
    smoothness: Range
    length: Range
    #: The range of each ratio of lengths. It is a single value if all models have the same ratios.
    ratios: tuple[Range, ...]
    #: The same for each entry of the matrix of principal axes. If the axes vary, they may have any direction.
    axes: tuple[Range, ...]
    spacing: tuple[float, ...]

    @classmethod
    def around(cls, kind: Kind, rows: np.ndarray, spacing: tuple[float, ...]) -> Self:
        """The bounds of a sample of the term's rows, with a margin."""

        def if_fixed(values: np.ndarray) -> list[Range]:
            is_fixed = _are_between(values, values[0], values[0]).all()
            return [Range(x, x) for x in values[0].tolist()] if is_fixed else []

        parameters = TermParameters.of(rows, len(spacing))
        smoothness = Range.around(parameters.smoothness)
        if kind == "fractional":
            # The margin is on 1 - H, so that the Hurst exponent stays below 1.
            smoothness = Range(smoothness.low, 1 - (1 - float(parameters.smoothness.max())) / _MARGIN)
        ratios = if_fixed(parameters.ratios) or map(Range.around, parameters.ratios.T)
        axes = if_fixed(flat(parameters.axes)) or [Range(-1.0, 1.0)] * len(spacing) ** 2
        return cls(kind, smoothness, Range.around(parameters.length), tuple(ratios), tuple(axes), spacing)

    def holds(self, rows: Array) -> LibraryArray:
        """Whether each of the term's rows is within the bounds."""
        xp, (weight, smoothness, length, ratios, axes) = namespace(rows), TermParameters.of(rows, self.ndim)
        low, high = (like(ends, rows) for ends in zip(*self.ratios, *self.axes))
        checks = [
            (weight >= 0)
            & xp.isfinite(weight)
            & self.smoothness.holds(smoothness)
            & self.length.holds(length),
            _are_between(xp.concat([ratios, flat(axes)], axis=1), low, high),
        ]
        return xp.all(xp.concat(checks, axis=1), axis=1)

    @property
    def ndim(self) -> int:
        return len(self.spacing)

    @functools.cached_property
    def has_fixed_ratios(self) -> bool:
        return all(ratio.low == ratio.high for ratio in self.ratios)

    @functools.cached_property
    def is_aligned(self) -> bool:
        """Whether the principal axes are always the grid's, in any order."""
        return sum(abs(x.high) > ROUND_OFF_BY_ITEMSIZE[8] for x in self.axes) == self.ndim

    @functools.cached_property
    def extents(self) -> np.ndarray:
        """Per grid axis, the largest half-width in cells of the ellipsoid of scaled radius 1."""
        return self._half_widths([ratio.high for ratio in self.ratios]) / self.spacing

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """Per grid axis, the largest scaled distance between neighbouring grid points."""
        return self._half_widths([1 / ratio.low for ratio in self.ratios]) * self.spacing

    def _half_widths(self, semi_axes: list[float]) -> np.ndarray:
        """Per grid axis, the largest half-width of an ellipsoid with these semi-axes."""
        axes = np.reshape([entry.high for entry in self.axes], (self.ndim, self.ndim))
        return np.minimum(np.linalg.norm(axes * semi_axes, axis=1), max(semi_axes))


def _are_between(values: Array, low: Array, high: Array) -> LibraryArray:
    """Whether the ratios or direction cosines `values` are between those bounds, up to round-off."""
    slack = ROUND_OFF_BY_ITEMSIZE[values.dtype.itemsize] * clip(high, 1.0, None)
    return (values >= low - slack) & (values <= high + slack)
