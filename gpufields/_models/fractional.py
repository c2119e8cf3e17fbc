"""Fractional Brownian fields and their increments."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import beta, betaincc

from .. import _checks
from .._arrays import Array, clip, namespace, safe_power
from .base import Lags, Model
from .mixtures import ORDER, Mixture, power_series


@dataclass(frozen=True, kw_only=True, repr=False)
class FractionalBrownian(Mixture):
    """Variogram `scale * r^(2 hurst)`, for `0 < hurst < 1`. Fields are 0 at the first grid point.

    Standard one-dimensional motion has `scale=0.5`. `length`, `angle` and `rotation` are as for
    `Exponential`; by default `r` is the plain distance.
    """

    hurst: float
    scale: float = 1.0

    _stationary = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for value in (self.angle, *(self.length if isinstance(self.length, tuple) else [self.length])):
            _checks.real(value, "length or angle of FractionalBrownian")
        self._set(hurst=_checked_hurst(self.hurst), scale=_checks.real(self.scale, "scale", at_least=0))

    @property
    def _weight(self) -> float:
        return self.scale

    def _scaled(self, factor: Any) -> Model:
        return self._replace(scale=factor * self.scale)

    def _rise(self, u: Array) -> Array:
        return safe_power(u, self.hurst)

    def _profile(self, u: Array) -> Array:
        return -self._rise(u)  # a generalised covariance

    def _highpass(self, u: np.ndarray, a: float | np.ndarray) -> np.ndarray:
        """ψ - L_a: the remainder of a binomial series, which is an incomplete beta function."""
        h, m = self.hurst, ORDER - 1
        leading = (u + a) ** h * np.exp(-m * np.log1p(u / a))
        trailing = m * beta(m, 1 - h) * u**h * betaincc(1 - h, m, u / (u + a))
        return power_series(h)[m] * (m - h) / h * (leading - trailing)

    def _band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        if high == math.inf:  # up to an infinite constant
            return self._profile(u) + self._highpass(np.zeros(1), low) - self._highpass(u, low)
        return self._highpass(u, high) - (self._highpass(u, low) if low else 0)

    def _masses(self, cuts: np.ndarray) -> np.ndarray:
        return np.diff(self._highpass(np.zeros(1), cuts))


@dataclass(frozen=True, kw_only=True, repr=False)
class FractionalGaussianNoise(Model):
    """Unit-step increments of fractional Brownian motion, in one dimension.

    The correlation is `(|h + 1|^(2 hurst) - 2 |h|^(2 hurst) + |h - 1|^(2 hurst)) / 2`.
    """

    hurst: float
    variance: Any = 1.0

    _max_ndim = 1
    _traceable = ("variance",)

    def __post_init__(self) -> None:
        variance = _checks.real_or_traced(self.variance, "variance", at_least=0)
        self._set(hurst=_checked_hurst(self.hurst), variance=variance)

    def _covariance(self, lags: Lags) -> Array:
        xp, alpha = namespace(lags[0]), 2 * self.hurst
        h = xp.abs(lags[0])
        near, far = clip(h, None, 4.0), clip(h, 4.0, None)
        direct = ((near + 1) ** alpha + safe_power(xp.abs(near - 1), alpha)) / 2 - safe_power(near, alpha)
        # The second difference cancels at long lags; its binomial series does not.
        series, inverse_square = 0.0, far**-2
        for coefficient in power_series(alpha)[28:0:-2].tolist():
            series = series * inverse_square - coefficient
        return self.variance * xp.where(h < 4, direct, series * far ** (alpha - 2))


def _checked_hurst(hurst: float) -> float:
    hurst = _checks.real(hurst, "hurst")
    if not 0 < hurst < 1:
        raise ValueError(f"hurst must lie strictly between 0 and 1, got {hurst:g}")
    return hurst
