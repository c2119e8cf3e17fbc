"""Fractional Brownian fields and their increments."""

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

#: From `_FAR_LAG` on, `_FAR_TERMS` terms of a binomial series in 1 / h² reach round-off: 4^-28 is 1e-17.
_FAR_LAG, _FAR_TERMS = 4.0, 14


@dataclass(frozen=True)
class PowerProfile(Mixture):
    """ψ(u) = -u^hurst, a generalised covariance: it is a mixture up to an infinite constant."""

    hurst: Scalar

    stationary = False

    def variogram(self, u: Array) -> Array:
        if is_traced(self.hurst):
            raise TypeError("hurst can be traced only in the function of a gf.Family")
        return safe_power(u, self.hurst)

    def correlation(self, u: Array) -> Array:
        return -self.variogram(u)

    def log_correlation(self, u: Array) -> Array:
        raise TypeError("a fractional field has a variogram, but no correlation")

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        if high == math.inf:  # up to that constant
            return self.correlation(u) + self._highpass(np.zeros(1), low) - self._highpass(u, low)
        return self._highpass(u, high) - (self._highpass(u, low) if low else 0)

    def masses(self, cuts: np.ndarray) -> np.ndarray:
        return np.diff(self._highpass(np.zeros(1), cuts))

    def rule_between(self, slowest: float, fastest: float) -> Rule:
        """The trapezoid rule in log s for `dμ = H s^(-H - 1) ds / Γ(1 - H)`, fine enough for the windows.

        The first rate stands for all slower ones, whose variograms `s u` add up as a geometric series.
        """
        h, step = self.hurst, 0.6 / math.sqrt(ORDER + 25)
        rates = slowest * np.exp(step * np.arange(math.log(fastest / slowest) / step))
        weights = step * h / math.gamma(1 - h) * rates**-h
        weights[0] /= -math.expm1(-step * (1 - h))
        return Rule(rates, weights)

    def _highpass(self, u: np.ndarray, a: float | np.ndarray) -> np.ndarray:
        """ψ - L_a: the remainder of a binomial series, which is an incomplete beta function."""
        h, m = self.hurst, ORDER - 1
        leading = (u + a) ** h * np.exp(-m * np.log1p(u / a))
        trailing = m * beta(m, 1 - h) * u**h * betaincc(1 - h, m, u / (u + a))
        return power_series(h)[m] * (m - h) / h * (leading - trailing)


@dataclass(frozen=True, kw_only=True, repr=False)
class FractionalBrownian(Radial):
    """Variogram `scale * r^(2 hurst)`: self-similar fields with no sill, which are 0 at the first grid point.

    Parameters
    ----------
    hurst : float
        The Hurst exponent, with `0 < hurst < 1`. Larger is smoother.
    scale : float
        The variogram at `r = 1`. Standard one-dimensional motion has `scale=0.5`.
    length : float or sequence of float
        Divides the distance to give `r`: one value, or one for each principal axis.
    angle, rotation : optional
        The principal axes: turned by `angle` radians in 2-D, or the columns of the matrix `rotation`.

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
    """The term of fractional Gaussian noise."""

    hurst: float
    variance: Scalar

    def covariance(self, lags: Lags) -> Array:
        xp, alpha = namespace(lags[0]), 2 * self.hurst
        h = xp.abs(lags[0])
        near, far = clip(h, None, _FAR_LAG), clip(h, _FAR_LAG, None)
        direct = ((near + 1) ** alpha + safe_power(xp.abs(near - 1), alpha)) / 2 - safe_power(near, alpha)
        # The second difference cancels at long lags; its binomial series does not.
        even_terms = -power_series(alpha)[2 : 2 * _FAR_TERMS + 1 : 2]
        series = polynomial(even_terms.tolist(), far**-2) * far ** (alpha - 2)
        return self.variance * xp.where(h < _FAR_LAG, direct, series)


@dataclass(frozen=True, kw_only=True, repr=False)
class FractionalGaussianNoise(Model):
    """Unit-step increments of fractional Brownian motion, in one dimension.

    The correlation is `(|h + 1|^(2 hurst) - 2 |h|^(2 hurst) + |h - 1|^(2 hurst)) / 2`.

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
