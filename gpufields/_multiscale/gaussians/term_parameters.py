"""A model as its kinds of term, which a family fixes, and a table of numbers, which may vary."""

import functools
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
from ..._support.arrays import Array, LibraryArray, elementwise, namespace, total

#: "nugget", "matern" or "fractional"; or else the profile itself, all of which is fixed.
Kind = str | Profile
_EXPONENTIAL = PoweredProfile(exponent=0.5)


def read(model: object, ndim: int) -> tuple[tuple[Kind, ...], list[list[Scalar]]]:
    """The kind of each term, and a row of its numbers as `Numbers` reads them. They may be traced."""
    if not isinstance(model, Model):
        raise TypeError(f"function must return a model, such as gf.Matern(...); got {type(model).__name__}")
    kinds, rows = zip(*(_read_term(term, ndim) for term in terms_of(model, ndim)))
    return kinds, list(rows)


def _read_term(term: Term, ndim: int) -> tuple[Kind, list[Scalar]]:
    if isinstance(term, NuggetTerm):
        return "nugget", [term.variance, 1.0, *[1.0] * ndim, *_identity(ndim)]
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
    axes = _identity(ndim) if term.axes is None else [entry for row in term.axes for entry in row]
    return kind, [term.weight, smoothness, *term.lengths, *axes]


@functools.cache
def _identity(ndim: int) -> list[float]:
    return list(np.eye(ndim).ravel().tolist())


class Numbers(NamedTuple):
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
