"""The generalised Cauchy model, which has separate parameters for roughness and for long-range decay."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._support.arguments import checks
from .._support.arrays import Array, namespace, safe_power
from .mixture import ORDER, Rule, TaylorMixture, power_series
from .powered import checked_alpha
from .radial import Stationary
from .stable import stable_rule


@dataclass(frozen=True)
class CauchyProfile(TaylorMixture):
    """The correlation ψ(u) = (1 + u^(alpha / 2))^(-beta / alpha) of the squared scaled distance `u`.

    It is a mixture of Gaussians. `rule` and `taylor` let `mixture.py` split it into short and long ranges.
    """

    alpha: float
    beta: float

    @property
    def is_analytic(self) -> bool:
        return self.alpha == 2

    def log_correlation(self, u: Array) -> Array:
        return -self.beta / self.alpha * namespace(u).log1p(safe_power(u, self.alpha / 2))

    def rule(self, periodic_axes: int = 0) -> Rule | None:
        """Rates and weights with ψ(u) = sum(weights * exp(-rates * u)), or `None` if impractical."""
        return stable_rule(self.alpha / 2, self.beta / self.alpha, periodic_axes)

    def taylor(self, b: np.ndarray) -> np.ndarray:
        """The Taylor coefficients of ψ(b (1 - x)) in x, with shape `(ORDER, len(b))`."""
        # J. C. P. Miller's recurrence for a power of a power series. Its terms are all positive here.
        share = 1 / (1 + b ** (-self.alpha / 2))
        series = power_series(self.alpha / 2)
        g = np.empty((ORDER, len(b)))
        g[0] = self.correlation(b)
        for k in range(1, ORDER):
            j = np.arange(k, 0, -1)
            weights = (k - j + j * self.beta / self.alpha) * series[j]
            g[k] = share / k * np.einsum("j,jn->n", weights, g[:k])
        return g


@dataclass(frozen=True, kw_only=True, repr=False)
class Cauchy(Stationary):
    """The generalised Cauchy model, with the correlation `(1 + r^alpha)^(-beta / alpha)`.

    The correlation decays as a power of the distance, so the model can describe long-range dependence.

    Parameters
    ----------
    alpha : float
        The exponent at short distances, with `0 < alpha <= 2`. Smaller values give rougher fields.
    beta : float
        The exponent at long distances, with `beta > 0`. The correlation decays as `r^-beta`.
    length : float or sequence of float
        The length scale, or one per principal axis. `r` is the distance measured in these lengths.
    variance : float
        The covariance at lag 0.
    angle, rotation : optional
        The orientation of the principal axes: an angle in radians in 2-D, or a matrix with them as columns.

    References
    ----------
    - Gneiting and Schlather (2004), Stochastic models that separate fractal dimension and the Hurst effect.
      SIAM Review 46, 269–282.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Cauchy(alpha=2, beta=2).covariance([[1], [3]]).round(4)
    array([0.5, 0.1])
    """

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(alpha=checked_alpha(self.alpha), beta=checks.real(self.beta, "beta", above=0))

    def _profile(self) -> CauchyProfile:
        return CauchyProfile(self.alpha, self.beta)
