"""A sum of Gaussians in one scaled distance, which can be cut into a wide part and a narrow one."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._models.mixture import Mixture, Rule, window
from ..._models.table import LogTable
from ..._models.terms import RadialTerm, Term
from ..._support.arrays import Array, LibraryArray, namespace

#: Tables start at this share of the narrowest squared width, but not below `_SMALLEST`.
_FLAT, _SMALLEST = 1e-17, 1e-100
#: exp(-this) is 0 beside any variance.
_VANISHED = 100
#: A rule's tails with this share of the variance are left out.
_TAIL = 1e-17


@dataclass(frozen=True, eq=False)
class Gaussians(Mixture):
    """The sum of `weights * exp(-rates * u)`, for the squared scaled distance `u`. The rates rise."""

    rates: np.ndarray
    weights: np.ndarray

    least_mass = 1e-22  # no band is found by subtraction

    @classmethod
    def of(cls, terms: list[RadialTerm]) -> Self:
        """The sum of mixtures whose ellipsoids have one shape, in the scaled distance of the first."""
        rules = [(rule, term) for term in terms if (rule := rule_of(term))]
        unit = np.linalg.norm(terms[0].matrix)
        rates = np.concatenate([rule.rates * (np.linalg.norm(x.matrix) / unit) ** 2 for rule, x in rules])
        weights = np.concatenate([rule.weights * term.weight for rule, term in rules])
        order = np.argsort(rates, kind="stable")
        rates, weights, least = rates[order], weights[order], _TAIL * weights.sum()
        counts = (weights.cumsum() > least) & (weights[::-1].cumsum()[::-1] > least) & (weights > 0)
        return cls(rates[counts], weights[counts])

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

    def correlation(self, u: Array) -> LibraryArray:
        """The same values from a table, which is far quicker. They are a correlation if `variance` is 1."""
        return namespace(u).where(u == 0, self.variance, self._table(u))

    def variogram(self, u: Array) -> LibraryArray:
        return -np.expm1(-np.multiply.outer(np.asarray(u), self.rates)) @ self.weights

    def log_correlation(self, u: Array) -> LibraryArray:
        return np.log(np.maximum(self.correlation(u), np.finfo(float).tiny))

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        weights = self.weights * window(self.rates, low, high)
        counts = weights > self.least_mass * 1e-3
        return Gaussians(self.rates[counts], weights[counts])(u)

    def rule(self, periodic_axes: int = 0) -> Rule:
        return Rule(self.rates, self.weights)

    def reach(self, level: float) -> float:
        """The distance at which the sum has fallen to that level."""
        if self.variance <= level:
            return 0.0
        distances = self.widths[0] * math.sqrt(2 * _VANISHED) / 1.02 ** np.arange(500)
        return float(distances[self(distances**2) <= level][-1])

    @functools.cached_property
    def _table(self) -> LogTable:
        low = max(_FLAT / self.rates[-1], _SMALLEST)
        return LogTable(self, low, max(_VANISHED / self.rates[0], low))


def rule_of(term: Term) -> Rule | None:
    """The quadrature that writes the term as a sum of Gaussians, if it has one."""
    return term.profile.rule() if isinstance(term, RadialTerm) and isinstance(term.profile, Mixture) else None
