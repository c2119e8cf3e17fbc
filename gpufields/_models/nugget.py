"""The nugget model: white noise, whose covariance is 0 at every lag but 0."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from .._support.arguments import checks
from .._support.arguments.types import Real
from .._support.arrays import Array, namespace
from .base import Model
from .terms import Lags, Scalar, Term


@dataclass(frozen=True, eq=False)
class NuggetTerm(Term):
    """The covariance of a `Nugget`: `variance` where the lag is exactly 0 along every axis."""

    variance: Scalar

    def covariance(self, lags: Lags) -> Array:
        xp = namespace(lags[0])
        is_zero = functools.reduce(xp.logical_and, [lag == 0 for lag in lags])
        return self.variance * xp.astype(is_zero, lags[0].dtype)


@dataclass(frozen=True, kw_only=True, repr=False)
class Nugget(Model):
    """White noise, with the covariance `variance` at lag 0, and 0 at any other lag.

    It represents variation at scales below the spacing of the points. Unlike measurement error, it is part of
    the field.

    Parameters
    ----------
    variance : float
        The covariance at lag 0.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Nugget(variance=0.1).covariance([[0], [1e-9]])
    array([0.1, 0. ])
    """

    variance: Real = 1.0

    _traceable = ("variance",)

    def __post_init__(self) -> None:
        self._set(variance=checks.real_or_traced(self.variance, "variance", at_least=0))

    def _term(self, ndim: int) -> NuggetTerm:
        return NuggetTerm(self, self.variance)
