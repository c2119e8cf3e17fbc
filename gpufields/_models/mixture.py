"""Profiles that are mixtures of Gaussians, ψ(u) = ∫ exp(-s u) dμ(s), and so can be split by scale.

The low-pass at a *cut* `a` is L_a(u) = ∫ exp(-s u) Q(m, s a) dμ(s), where Q is the regularised upper
incomplete gamma function. It keeps the rates `s` below about `m / a`. docs/split.md derives it.
"""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc

from .._support.arrays import Array, LibraryArray, namespace
from .terms import Profile

#: `m` of the low-pass window Q(m, s a). The larger it is, the sharper the cut.
ORDER = 64
#: The window Q(m, s a) is 0 to round-off once `s a` exceeds this.
_PAST_CUT = 4 * ORDER
#: The window is within 1e-52 of 1 while `s a` is below this.
_BEFORE_CUT = 4
#: exp(-x) is far below round-off once x exceeds this.
VANISHED = 50


def window(s: np.ndarray, low: float, high: float) -> np.ndarray:
    """Q(m, s low) - Q(m, s high), without cancellation."""
    from_below = gammainc(ORDER, s * high) - gammainc(ORDER, s * low)
    from_above = gammaincc(ORDER, s * low) - gammaincc(ORDER, s * high)
    return np.where(s * low < ORDER, from_below, from_above)


def power_series(exponent: float) -> np.ndarray:
    """The first `ORDER` Taylor coefficients of 1 - (1 - x)^exponent; none is negative."""
    k = np.arange(ORDER - 1)
    return np.concatenate([[0.0], -np.cumprod((k - exponent) / (k + 1))])


class Rule(NamedTuple):
    """A correlation as the sum of `weights * exp(-rates * u)`, to round-off."""

    rates: np.ndarray
    weights: np.ndarray


class Mixture(Profile):
    """With `log_correlation` and `rule`, a subclass has the split, families and unbounded fields.

    The split needs the low-passes of μ, which by default are sums over the rule. A subclass that knows them
    in closed form overrides `band` and `masses`, or derives from `TaylorMixture`.
    """

    #: Below this, `masses` may be round-off: they are differences of numbers up to 1.
    least_mass: ClassVar[float] = 4e-15

    @abstractmethod
    def log_correlation(self, u: Array) -> LibraryArray: ...

    def correlation(self, u: Array) -> LibraryArray:
        return namespace(u).exp(self.log_correlation(u))

    def variogram(self, u: Array) -> LibraryArray:
        return -namespace(u).expm1(self.log_correlation(u))

    def rule(self, periodic_axes: int = 0) -> Rule | None:
        """A quadrature of μ, if one is known.

        The periodic images of a wide Gaussian multiply its variance by its width along each periodic axis.
        The weights are accurate enough to bear that.
        """
        return None

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        """L_low(u) - L_high(u) for a vector `u`, where L_0 is ψ and L_inf is 0."""
        # Beyond this rate a Gaussian counts at lag 0 alone, and the window is constant.
        rates, weights = self.band_rule(
            max(VANISHED / u[u > 0].min(initial=math.inf), _PAST_CUT / (low or high))
        )
        weights = weights * window(rates, low, high)
        counts = weights > 1e-25 * weights.max()
        return np.einsum("ij,j->i", np.exp(-np.outer(u, rates[counts])), weights[counts])

    def masses(self, cuts: np.ndarray) -> np.ndarray:
        """The variance of each band between rising cuts."""
        rates, weights = self.band_rule(_PAST_CUT / cuts[0])
        products = np.outer(cuts, rates)
        high_pass, is_near = (products >= _PAST_CUT) * 1.0, (products > _BEFORE_CUT) & (products < _PAST_CUT)
        high_pass[is_near] = gammainc(ORDER, products[is_near])
        return np.diff(high_pass, axis=0) @ weights

    def band_rule(self, fastest: float) -> Rule:
        """A quadrature that resolves the windows. Rates beyond `fastest` may be merged into that one."""
        rule = self.rule()
        assert rule, "a mixture gives its rule, or its own bands"
        return rule


class TaylorMixture(Mixture):
    """The low-pass is a Taylor polynomial of ψ, so it needs no quadrature."""

    @abstractmethod
    def taylor(self, b: np.ndarray) -> np.ndarray:
        """Row `k` is (-b)^k ψ⁽ᵏ⁾(b) / k!, the coefficient of x^k in ψ(b (1 - x))."""

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        upper = self._lowpass(u, low) if low else self.correlation(u)
        return upper - self._lowpass(u, high) if high < math.inf else upper

    def masses(self, cuts: np.ndarray) -> np.ndarray:
        return -np.diff(self._lowpass(np.zeros_like(cuts), cuts))

    def _lowpass(self, u: np.ndarray, a: float | np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(a / (u + a), self.taylor(u + a), tensor=False)
