"""Models that are mixtures of Gaussians, ψ(u) = ∫ exp(-s u) dμ(s), and so can be split by scale."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammainc, gammaincc

from .. import _checks
from .._arrays import Array, namespace, safe_power
from .radial import Radial, Stationary

#: `m` of the low-pass window Q(m, s a). The larger it is, the sharper the cut.
ORDER = 64


def window(s: np.ndarray, low: float, high: float) -> np.ndarray:
    """Q(m, s low) - Q(m, s high), without cancellation."""
    below = gammainc(ORDER, s * high) - gammainc(ORDER, s * low)
    return np.where(s * low < ORDER, below, gammaincc(ORDER, s * low) - gammaincc(ORDER, s * high))


def power_series(exponent: float) -> np.ndarray:
    """The first `ORDER` Taylor coefficients of 1 - (1 - x)^exponent; none is negative."""
    k = np.arange(ORDER - 1)
    return np.concatenate([[0.0], -np.cumprod((k - exponent) / (k + 1))])


class Mixture(Radial):
    """A mixture of Gaussians. A subclass gives `_taylor`, or `_band` and `_masses` from μ itself."""

    #: Below this, `_masses` may be round-off.
    _least_mass: ClassVar[float] = 4e-15

    def _taylor(self, b: np.ndarray) -> np.ndarray:
        """Row `k` is (-b)^k ψ⁽ᵏ⁾(b) / k!, the coefficient of x^k in ψ(b (1 - x))."""
        raise NotImplementedError

    def _lowpass(self, u: np.ndarray, a: float | np.ndarray) -> np.ndarray:
        """L_a(u) = ∫ exp(-s u) Q(m, s a) dμ(s)."""
        return np.polynomial.polynomial.polyval(a / (u + a), self._taylor(u + a), tensor=False)

    def _band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        """L_low(u) - L_high(u) for a vector `u`, where L_0 is ψ and L_inf is 0."""
        upper = self._lowpass(u, low) if low else self._profile(u)
        return upper - self._lowpass(u, high) if high < math.inf else upper

    def _masses(self, cuts: np.ndarray) -> np.ndarray:
        """The variance of each band between rising cuts."""
        return -np.diff(self._lowpass(np.zeros_like(cuts), cuts))


class _Powered(Stationary, Mixture):
    """exp(-u^`_exponent`)."""

    @property
    def _exponent(self) -> float:
        raise NotImplementedError

    def _log_profile(self, u: Array) -> Array:
        return -u if self._exponent == 1 else -safe_power(u, self._exponent)

    def _profile(self, u: Array) -> Array:
        return namespace(u).exp(self._log_profile(u))

    def _rise(self, u: Array) -> Array:
        return -namespace(u).expm1(self._log_profile(u))

    def _taylor(self, b: np.ndarray) -> np.ndarray:
        # The exponential of a power series. Every term is positive, so the recurrence is stable.
        scale = b**self._exponent
        slopes = np.arange(ORDER) * power_series(self._exponent)
        g = np.empty((ORDER, len(b)))
        g[0] = np.exp(-scale)
        for k in range(1, ORDER):
            g[k] = scale / k * np.einsum("j,jn->n", slopes[k:0:-1], g[:k])
        return g

    def _band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        if self._exponent == 1:  # μ is a point mass
            return np.exp(-u) * window(np.ones(1), low, high)
        return super()._band(u, low, high)


@dataclass(frozen=True, kw_only=True, repr=False)
class Exponential(_Powered):
    """Correlation `exp(-r)`.

    Parameters
    ----------
    length : float or sequence of float
        What distances are divided by to give `r`: one value, or one for each principal axis.
    variance : float
        The covariance at lag 0.
    angle : float
        In two dimensions, the turn in radians of the first length's axis from axis 0 toward axis 1.
    rotation : (d, d) array, optional
        In any dimension, the principal axes as columns.
    """

    _exponent = 0.5


@dataclass(frozen=True, kw_only=True, repr=False)
class Gaussian(_Powered):
    """Correlation `exp(-r²)`. Keywords as for `Exponential`."""

    _exponent = 1.0


@dataclass(frozen=True, kw_only=True, repr=False)
class PoweredExponential(_Powered):
    """Correlation `exp(-r^alpha)`, for `0 < alpha <= 2`. Other keywords as for `Exponential`."""

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(alpha=_checked_alpha(self.alpha))

    @property
    def _exponent(self) -> float:
        return self.alpha / 2


@dataclass(frozen=True, kw_only=True, repr=False)
class Cauchy(Stationary, Mixture):
    """Correlation `(1 + r^alpha)^(-beta / alpha)`, for `0 < alpha <= 2` and `beta > 0`.

    Other keywords as for `Exponential`.
    """

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(alpha=_checked_alpha(self.alpha), beta=_checks.real(self.beta, "beta", above=0))

    def _log_profile(self, u: Array) -> Array:
        return -self.beta / self.alpha * namespace(u).log1p(safe_power(u, self.alpha / 2))

    def _profile(self, u: Array) -> Array:
        return namespace(u).exp(self._log_profile(u))

    def _rise(self, u: Array) -> Array:
        return -namespace(u).expm1(self._log_profile(u))

    def _taylor(self, b: np.ndarray) -> np.ndarray:
        # A negative power of a power series (J. C. P. Miller's recurrence), again with positive terms.
        share = 1 / (1 + b ** (-self.alpha / 2))
        series = power_series(self.alpha / 2)
        g = np.empty((ORDER, len(b)))
        g[0] = self._profile(b)
        for k in range(1, ORDER):
            j = np.arange(k, 0, -1)
            g[k] = share / k * np.einsum("j,jn->n", (k - j + j * self.beta / self.alpha) * series[j], g[:k])
        return g


def _checked_alpha(alpha: float) -> float:
    alpha = _checks.real(alpha, "alpha", above=0)
    if alpha > 2:
        raise ValueError(f"alpha must be at most 2 for the covariance to be valid, got {alpha:g}")
    return alpha
