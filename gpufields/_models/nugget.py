"""White noise."""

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
    variance: Scalar

    def covariance(self, lags: Lags) -> Array:
        xp = namespace(lags[0])
        is_zero = functools.reduce(xp.logical_and, [lag == 0 for lag in lags])
        return self.variance * xp.astype(is_zero, lags[0].dtype)


@dataclass(frozen=True, kw_only=True, repr=False)
class Nugget(Model):
    """White noise: variation at scales below any spacing. It is part of the field, unlike measurement error.

    Parameters
    ----------
    variance : float
        The covariance at lag 0. At any other lag it is 0.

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
