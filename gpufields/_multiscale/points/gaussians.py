"""A covariance as a finite sum of Gaussians, which slicing divides into a wide part and a narrow part."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._models.mixture import Mixture, Rule, window
from ..._models.table import LogTable
from ..._models.terms import RadialTerm, Term
from ..._support.arrays import Array, LibraryArray, namespace

#: The lookup table starts where the narrowest Gaussian has `rate * u` equal to this, and so is still 1.
_TABLE_START = 1e-17
#: The lowest `u` at which the table may start.
_MIN_TABLE_U = 1e-100
#: An exponent `x` for which `exp(-x)` is negligible beside any variance.
_NEGLIGIBLE_EXPONENT = 100
#: The widest and the narrowest Gaussians are dropped up to this share of the variance at each end.
_TAIL_SHARE = 1e-17


@dataclass(frozen=True, eq=False)
class Gaussians(Mixture):
    """`Σ weights * exp(-rates * u)`, where `u` is the squared scaled distance. The widest comes first."""

    rates: np.ndarray
    weights: np.ndarray

    least_mass = 1e-22  # `band` subtracts nothing, so even tiny variances are accurate

    @classmethod
    def of(cls, terms: list[RadialTerm]) -> Self:
        """The sum of terms that have the same anisotropy, in the scaled distance of the first term."""
        rules = [(rule, term) for term in terms if (rule := rule_of(term))]
        unit = np.linalg.norm(terms[0].matrix)
        rates = np.concatenate([rule.rates * (np.linalg.norm(x.matrix) / unit) ** 2 for rule, x in rules])
        weights = np.concatenate([rule.weights * term.weight for rule, term in rules])
        order = np.argsort(rates, kind="stable")
        rates, weights, tail_variance = rates[order], weights[order], _TAIL_SHARE * weights.sum()
        is_kept = (
            (weights.cumsum() > tail_variance)
            & (weights[::-1].cumsum()[::-1] > tail_variance)
            & (weights > 0)
        )
        return cls(rates[is_kept], weights[is_kept])

    def __len__(self) -> int:
        return len(self.rates)

    def __getitem__(self, part: slice) -> Self:
        return type(self)(self.rates[part], self.weights[part])

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation of each Gaussian, as a scaled distance."""
        return np.sqrt(0.5 / self.rates)

    @property
    def variance(self) -> float:
        return float(self.weights.sum())

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j->i", np.exp(-np.outer(u, self.rates)), self.weights)

    def correlation(self, u: Array) -> LibraryArray:
        """The sum, from a lookup table, which is far quicker than a call. It is not divided by `variance`."""
        return namespace(u).where(u == 0, self.variance, self._table(u))

    def variogram(self, u: Array) -> LibraryArray:
        return -np.expm1(-np.multiply.outer(np.asarray(u), self.rates)) @ self.weights

    def log_correlation(self, u: Array) -> LibraryArray:
        return np.log(np.maximum(self.correlation(u), np.finfo(float).tiny))

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        """The part of the sum between two scales, as defined by `Mixture.band`."""
        weights = self.weights * window(self.rates, low, high)
        is_kept = weights > self.least_mass * 1e-3
        return Gaussians(self.rates[is_kept], weights[is_kept])(u)

    def rule(self, periodic_axes: int = 0) -> Rule:
        return Rule(self.rates, self.weights)

    def reach(self, threshold: float) -> float:
        """The truncation radius: the scaled distance, within 2%, where the sum decays to `threshold`."""
        if self.variance <= threshold:
            return 0.0
        distances = self.widths[0] * math.sqrt(2 * _NEGLIGIBLE_EXPONENT) / 1.02 ** np.arange(500)
        return float(distances[self(distances**2) <= threshold][-1])

    @functools.cached_property
    def _table(self) -> LogTable:
        low = max(_TABLE_START / self.rates[-1], _MIN_TABLE_U)
        return LogTable(self, low, max(_NEGLIGIBLE_EXPONENT / self.rates[0], low))


def rule_of(term: Term) -> Rule | None:
    """The quadrature that writes the term as a sum of Gaussians, if it has one."""
    return term.profile.rule() if isinstance(term, RadialTerm) and isinstance(term.profile, Mixture) else None
