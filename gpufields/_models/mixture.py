"""Correlations that are scale mixtures of Gaussians, and so can be split into short and long ranges.

With `u` the squared scaled distance, such a correlation is ψ(u) = ∫ exp(-s u) dμ(s), for a positive measure μ
on the *rates* `s`. Its low-pass part at a *cut* `a`, which is a squared length, is

    L_a(u) = ∫ exp(-s u) Q(m, s a) dμ(s).

Q is the regularised upper incomplete gamma function, and `m` is `ORDER`. This window keeps the rates below
about `m / a`. A *band* is the difference of the low-passes at two cuts. Each band is a valid covariance, so
it can be drawn as an independent field. docs/split.md derives this.
"""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc

from .._support.arrays import Array, LibraryArray, namespace
from .terms import Profile

#: The order `m` of the window Q(m, s a). A larger order makes the cut sharper.
ORDER = 64
#: The window Q(m, s a) is 0 to round-off once `s a` exceeds this.
_PAST_CUT = 4 * ORDER
#: The window Q(m, s a) is within 1e-52 of 1 while `s a` is below this.
_BEFORE_CUT = 4
#: The exponent `x` beyond which exp(-x) is far below round-off.
VANISHED = 50


def window(s: np.ndarray, low: float, high: float) -> np.ndarray:
    """The weight Q(m, s low) - Q(m, s high) of the rate `s` in the band between two cuts.

    Of two equivalent formulas, each rate uses the one that does not cancel.
    """
    from_below = gammainc(ORDER, s * high) - gammainc(ORDER, s * low)
    from_above = gammaincc(ORDER, s * low) - gammaincc(ORDER, s * high)
    return np.where(s * low < ORDER, from_below, from_above)


def power_series(exponent: float) -> np.ndarray:
    """The first `ORDER` Taylor coefficients of 1 - (1 - x)^exponent. None is negative if exponent <= 1."""
    k = np.arange(ORDER - 1)
    return np.concatenate([[0.0], -np.cumprod((k - exponent) / (k + 1))])


class Rule(NamedTuple):
    """A quadrature rule for μ: the correlation equals `sum(weights * exp(-rates * u))` to round-off."""

    rates: np.ndarray
    weights: np.ndarray


class Mixture(Profile):
    """A correlation that is a mixture of Gaussians. A subclass defines `log_correlation` and `rule`.

    That is enough for `method="split"`, `Family` and `Unbounded` to draw it. The bands are by default sums
    over the rule. A subclass that knows them in closed form overrides `band` and `masses`, or derives from
    `TaylorMixture`.
    """

    #: The smallest result of `masses` that can be trusted. In general they are differences of numbers up to
    #: 1.
    least_mass: ClassVar[float] = 4e-15

    @abstractmethod
    def log_correlation(self, u: Array) -> LibraryArray: ...

    def correlation(self, u: Array) -> LibraryArray:
        return namespace(u).exp(self.log_correlation(u))

    def variogram(self, u: Array) -> LibraryArray:
        return -namespace(u).expm1(self.log_correlation(u))

    def rule(self, periodic_axes: int = 0) -> Rule | None:
        """A quadrature rule for μ, or `None` if none is known.

        Summing the periodic images of a wide Gaussian multiplies its variance by its width along each of
        `periodic_axes` axes. The weights must be accurate enough to allow for that.
        """
        return None

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        """The band L_low(u) - L_high(u) at a vector `u`, for cuts `low < high`. L_0 is ψ and L_inf is 0."""
        # Beyond this rate, a Gaussian is negligible at every non-zero `u`, and the window is constant.
        rates, weights = self.band_rule(
            max(VANISHED / u[u > 0].min(initial=math.inf), _PAST_CUT / (low or high))
        )
        weights = weights * window(rates, low, high)
        matters = weights > 1e-25 * weights.max()
        return np.einsum("ij,j->i", np.exp(-np.outer(u, rates[matters])), weights[matters])

    def masses(self, cuts: np.ndarray) -> np.ndarray:
        """The variance of the band between each pair of consecutive cuts, which must increase."""
        rates, weights = self.band_rule(_PAST_CUT / cuts[0])
        products = np.outer(cuts, rates)
        high_pass, is_near = (products >= _PAST_CUT) * 1.0, (products > _BEFORE_CUT) & (products < _PAST_CUT)
        high_pass[is_near] = gammainc(ORDER, products[is_near])
        return np.diff(high_pass, axis=0) @ weights

    def band_rule(self, fastest: float) -> Rule:
        """A rule fine enough to integrate `window`. Rates beyond `fastest` may be merged into that one."""
        rule = self.rule()
        assert rule, "a Mixture must define rule(), or override band() and masses()"
        return rule


class TaylorMixture(Mixture):
    """A mixture whose derivatives are known, so that its bands need no quadrature.

    The low-pass is a Taylor polynomial: L_a(u) is the sum of (-a)^k ψ⁽ᵏ⁾(u + a) / k! over k < m.
    """

    @abstractmethod
    def taylor(self, b: np.ndarray) -> np.ndarray:
        """The Taylor coefficients of ψ(b (1 - x)) in x, with shape `(ORDER, len(b))`.

        Row `k` is (-b)^k ψ⁽ᵏ⁾(b) / k!.
        """

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        upper = self._lowpass(u, low) if low else self.correlation(u)
        return upper - self._lowpass(u, high) if high < math.inf else upper

    def masses(self, cuts: np.ndarray) -> np.ndarray:
        return -np.diff(self._lowpass(np.zeros_like(cuts), cuts))

    def _lowpass(self, u: np.ndarray, a: float | np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(a / (u + a), self.taylor(u + a), tensor=False)
