"""Fractional Brownian fields, and fractional Gaussian noise, which is their increments in one dimension.

Below, `H` is the Hurst exponent and `u` the squared scaled distance. The variogram `u^H` is a mixture of
Gaussian variograms, `∫ (1 - exp(-s u)) dμ(s)` with `dμ = H s^(-H - 1) ds / Γ(1 - H)`. So it can be split by
scale as in `mixture.py`, where `L_a` is the long-range part at the cut `a`, a squared length.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import beta, betaincc

from .._support.arguments import checks
from .._support.arguments.types import Real
from .._support.arrays import Array, clip, is_traced, namespace, polynomial, safe_power
from .base import Model
from .mixture import ORDER, Mixture, Rule, power_series
from .radial import Radial
from .terms import Lags, Scalar, Term

#: From this lag `h` on, the covariance of fractional Gaussian noise is summed as a binomial series in 1 / h².
_MIN_SERIES_LAG = 4.0
#: The number of terms of that series. They reach round-off, since 4^-28 is 1e-17.
_SERIES_TERMS = 14


@dataclass(frozen=True)
class PowerProfile(Mixture):
    """The generalised covariance ψ(u) = -u^H. It is a mixture of Gaussians up to an infinite constant."""

    hurst: Scalar

    stationary = False

    def variogram(self, u: Array) -> Array:
        if is_traced(self.hurst):
            raise TypeError("hurst can be traced only in the function of a gf.Family: give a plain number")
        return safe_power(u, self.hurst)

    def correlation(self, u: Array) -> Array:
        return -self.variogram(u)

    def log_correlation(self, u: Array) -> Array:
        raise TypeError("a fractional field has a variogram, but no correlation")

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        """The part `L_low(u) - L_high(u)` of ψ between two cuts, where `L_0` is ψ and `L_inf` is 0."""
        if high == math.inf:  # L_low(u) - L_low(0), since only differences of L_low matter
            return self.correlation(u) + self._highpass(np.zeros(1), low) - self._highpass(u, low)
        return self._highpass(u, high) - (self._highpass(u, low) if low else 0)

    def masses(self, cuts: np.ndarray) -> np.ndarray:
        """The variance of the part between each pair of consecutive cuts, which must increase."""
        return np.diff(self._highpass(np.zeros(1), cuts))

    def rule_between(self, slowest: float, fastest: float) -> Rule:
        """The trapezoid rule in log s for μ, from the rate `slowest` to `fastest`.

        The step resolves the window `Q(ORDER, s a)` of a cut. The first weight also accounts for all smaller
        rates, whose variograms are close to `s u` and so add up as a geometric series.
        """
        h, step = self.hurst, 0.6 / math.sqrt(ORDER + 25)
        rates = slowest * np.exp(step * np.arange(math.log(fastest / slowest) / step))
        weights = step * h / math.gamma(1 - h) * rates**-h
        weights[0] /= -math.expm1(-step * (1 - h))
        return Rule(rates, weights)

    def _highpass(self, u: np.ndarray, a: float | np.ndarray) -> np.ndarray:
        """The short-range part `ψ(u) - L_a(u)`.

        This is the remainder of a binomial series, written with the incomplete beta function.
        """
        h, m = self.hurst, ORDER - 1
        leading = (u + a) ** h * np.exp(-m * np.log1p(u / a))
        trailing = m * beta(m, 1 - h) * u**h * betaincc(1 - h, m, u / (u + a))
        return power_series(h)[m] * (m - h) / h * (leading - trailing)


@dataclass(frozen=True, kw_only=True, repr=False)
class FractionalBrownian(Radial):
    """Fractional Brownian fields, with the semivariogram `scale * r^(2 hurst)`.

    The fields are self-similar and have stationary increments, but no sill and no stationary covariance. They
    are 0 at the first grid point.

    Parameters
    ----------
    hurst : float
        The Hurst exponent, with `0 < hurst < 1`. Larger values give smoother fields.
    scale : float
        The variogram at `r = 1`. Standard fractional Brownian motion has `scale=0.5`.
    length : float or sequence of float
        The length scale, or one per principal axis. `r` is the distance measured in these lengths.
    angle, rotation : optional
        The orientation of the principal axes: an angle in radians in 2-D, or a matrix with them as columns.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.FractionalBrownian(hurst=0.25, scale=2).variogram([[1], [9]])
    array([2., 6.])
    """

    hurst: Real
    scale: Real = 1.0

    _traceable = ("length", "angle", "hurst", "scale")
    _weight_keyword = "scale"
    _why_no_factor = "has no stationary covariance"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._is_constant:
            raise ValueError(
                "length must be finite on some axis, or FractionalBrownian would be 0 everywhere"
            )
        hurst = checks.real_or_traced(self.hurst, "hurst")
        scale = checks.real_or_traced(self.scale, "scale", at_least=0)
        self._set(hurst=hurst if is_traced(hurst) else _checked_hurst(hurst), scale=scale)

    def _profile(self) -> PowerProfile:
        return PowerProfile(self.hurst)


@dataclass(frozen=True, eq=False)
class IncrementTerm(Term):
    """The covariance of `FractionalGaussianNoise`, which is a second difference of `|h|^(2 hurst) / 2`."""

    hurst: float
    variance: Scalar

    def covariance(self, lags: Lags) -> Array:
        xp, alpha = namespace(lags[0]), 2 * self.hurst
        h = xp.abs(lags[0])
        near, far = clip(h, None, _MIN_SERIES_LAG), clip(h, _MIN_SERIES_LAG, None)
        direct = ((near + 1) ** alpha + safe_power(xp.abs(near - 1), alpha)) / 2 - safe_power(near, alpha)
        # The second difference loses digits by cancellation at long lags. Its binomial series does not.
        even_terms = -power_series(alpha)[2 : 2 * _SERIES_TERMS + 1 : 2]
        series = polynomial(even_terms.tolist(), far**-2) * far ** (alpha - 2)
        return self.variance * xp.where(h < _MIN_SERIES_LAG, direct, series)


@dataclass(frozen=True, kw_only=True, repr=False)
class FractionalGaussianNoise(Model):
    """Fractional Gaussian noise: the unit-step increments of fractional Brownian motion, in one dimension.

    The correlation at lag `h` is `(|h + 1|^(2 hurst) - 2 |h|^(2 hurst) + |h - 1|^(2 hurst)) / 2`.

    Parameters
    ----------
    hurst : float
        The Hurst exponent, with `0 < hurst < 1`. At 0.5 the increments are independent.
    variance : float
        The covariance at lag 0.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.FractionalGaussianNoise(hurst=0.75).covariance([[0], [1]]).round(4)
    array([1.    , 0.4142])
    """

    hurst: float
    variance: Real = 1.0

    _max_ndim = 1
    _traceable = ("variance",)

    def __post_init__(self) -> None:
        variance = checks.real_or_traced(self.variance, "variance", at_least=0)
        self._set(hurst=_checked_hurst(self.hurst), variance=variance)

    def _term(self, ndim: int) -> IncrementTerm:
        return IncrementTerm(self, self.hurst, self.variance)


def _checked_hurst(hurst: float) -> float:
    hurst = checks.real(hurst, "hurst")
    if not 0 < hurst < 1:
        raise ValueError(f"hurst must lie strictly between 0 and 1, got {hurst:g}")
    return hurst
