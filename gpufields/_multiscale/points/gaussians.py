"""A sum of Gaussians in one scaled distance, which can be cut into a wide part and a narrow one."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._models.mixture import Mixture, Rule, window
from ..._models.table import LogTable
from ..._models.terms import RadialTerm
from ..._support.arrays import Array, LibraryArray, namespace

#: Tables start at this share of the narrowest squared width, or else at the second number.
_FLAT, _SMALLEST = 1e-17, 1e-100
#: exp(-this) is 0 beside any variance.
_VANISHED = 100


@dataclass(frozen=True, eq=False)
class Gaussians:
    """The sum of `weights * exp(-rates * u)`, for the squared scaled distance `u`. The rates rise."""

    rates: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.rates)

    def __getitem__(self, part: slice) -> Self:
        return type(self)(self.rates[part], self.weights[part])

    @property
    def widths(self) -> np.ndarray:
        return np.sqrt(0.5 / self.rates)

    @property
    def variance(self) -> float:
        return float(self.weights.sum())

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j->i", np.exp(-np.outer(u, self.rates)), self.weights)

    def tabulated(self, u: Array) -> LibraryArray:
        """The same values, far sooner."""
        return namespace(u).where(u == 0, self.variance, self._table(u))

    def reach(self, level: float) -> float:
        """The distance at which the sum has fallen to that level."""
        if self.variance <= level:
            return 0.0
        distances = self.widths[0] * math.sqrt(2 * _VANISHED) / 1.02 ** np.arange(500)
        return float(distances[self(distances**2) <= level][-1])

    def as_term(self, ndim: int) -> RadialTerm:
        profile = _Profile(type(self)(self.rates, self.weights / self.variance))
        return RadialTerm("the wide part", profile, self.variance, np.eye(ndim).tolist(), (1.0,) * ndim, None)

    @functools.cached_property
    def _table(self) -> LogTable:
        low = max(_FLAT / self.rates[-1], _SMALLEST)
        return LogTable(self, low, max(_VANISHED / self.rates[0], low))


@dataclass(frozen=True, eq=False)
class _Profile(Mixture):
    gaussians: Gaussians

    least_mass = 1e-22  # no band is found by subtraction

    def correlation(self, u: Array) -> LibraryArray:
        return self.gaussians.tabulated(u)

    def variogram(self, u: Array) -> LibraryArray:
        rates, weights = self.rule()
        return -np.expm1(-np.multiply.outer(np.asarray(u), rates)) @ weights

    def log_correlation(self, u: Array) -> LibraryArray:
        return np.log(np.maximum(self.correlation(u), np.finfo(float).tiny))

    def rule(self, periodic_axes: int = 0) -> Rule:
        return Rule(self.gaussians.rates, self.gaussians.weights)

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        rates, weights = self.rule()
        weights = weights * window(rates, low, high)
        counts = weights > self.least_mass * 1e-3
        return Gaussians(rates[counts], weights[counts])(u)
