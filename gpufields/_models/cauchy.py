"""The generalised Cauchy model, whose roughness and tail are set apart."""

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
    alpha: float
    beta: float

    @property
    def is_analytic(self) -> bool:
        return self.alpha == 2

    def log_correlation(self, u: Array) -> Array:
        return -self.beta / self.alpha * namespace(u).log1p(safe_power(u, self.alpha / 2))

    def rule(self, periodic_axes: int = 0) -> Rule | None:
        return stable_rule(self.alpha / 2, self.beta / self.alpha, periodic_axes)

    def taylor(self, b: np.ndarray) -> np.ndarray:
        # A negative power of a power series (J. C. P. Miller's recurrence), with positive terms only.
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
    """Correlation `(1 + r^alpha)^(-beta / alpha)`: fields with long memory.

    Parameters
    ----------
    alpha : float
        The roughness, with `0 < alpha <= 2`.
    beta : float
        The tail falls as `r^-beta`, with `beta > 0`.
    length : float or sequence of float
        Divides the distance to give `r`: one value, or one for each principal axis.
    variance : float
        The covariance at lag 0.
    angle, rotation : optional
        The principal axes: turned by `angle` radians in 2-D, or the columns of the matrix `rotation`.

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
