"""The powered exponential family, from the exponential to the Gaussian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._support.arguments import checks
from .._support.arrays import Array, safe_power
from .mixture import ORDER, Rule, TaylorMixture, power_series, window
from .radial import Stationary
from .stable import stable_rule


@dataclass(frozen=True)
class PoweredProfile(TaylorMixture):
    """exp(-u^exponent)."""

    exponent: float

    @property
    def is_analytic(self) -> bool:
        return self.exponent == 1

    def log_correlation(self, u: Array) -> Array:
        return -u if self.exponent == 1 else -safe_power(u, self.exponent)

    def rule(self, periodic_axes: int = 0) -> Rule | None:
        if self.exponent == 1:
            return Rule(np.ones(1), np.ones(1))
        return stable_rule(self.exponent, None, periodic_axes)

    def taylor(self, b: np.ndarray) -> np.ndarray:
        # The exponential of a power series. Every term is positive, so the recurrence is stable.
        scale = b**self.exponent
        slopes = np.arange(ORDER) * power_series(self.exponent)
        g = np.empty((ORDER, len(b)))
        g[0] = np.exp(-scale)
        for k in range(1, ORDER):
            g[k] = scale / k * np.einsum("j,jn->n", slopes[k:0:-1], g[:k])
        return g

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        if self.exponent == 1:  # μ is a point mass
            return np.exp(-u) * window(np.ones(1), low, high)
        return super().band(u, low, high)


GAUSSIAN = PoweredProfile(exponent=1.0)


@dataclass(frozen=True, kw_only=True, repr=False)
class Exponential(Stationary):
    """Correlation `exp(-r)`: continuous but rough fields.

    Parameters
    ----------
    length : float or sequence of float
        Divides the distance to give `r`: one value, or one for each principal axis.
    variance : float
        The covariance at lag 0.
    angle : float
        In two dimensions, the turn in radians of the first length's axis from axis 0 toward axis 1.
    rotation : (d, d) array or scipy.spatial.transform.Rotation, optional
        In any dimension, the principal axes as columns.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Exponential(length=(20, 4), angle=0.5236).covariance([[7, 4], [7, -4]]).round(4)
    array([0.6682, 0.1733])
    """

    def _profile(self) -> PoweredProfile:
        return PoweredProfile(exponent=0.5)


@dataclass(frozen=True, kw_only=True, repr=False)
class Gaussian(Stationary):
    """Correlation `exp(-r²)`: infinitely smooth fields.

    Parameters
    ----------
    length : float or sequence of float
        Divides the distance to give `r`: one value, or one for each principal axis.
    variance : float
        The covariance at lag 0.
    angle, rotation : optional
        The principal axes: turned by `angle` radians in 2-D, or the columns of the matrix `rotation`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Gaussian(length=10).covariance([[5], [10]]).round(4)
    array([0.7788, 0.3679])
    """

    def _profile(self) -> PoweredProfile:
        return GAUSSIAN


@dataclass(frozen=True, kw_only=True, repr=False)
class PoweredExponential(Stationary):
    """Correlation `exp(-r^alpha)`, also called the stable model.

    Parameters
    ----------
    alpha : float
        The roughness, with `0 < alpha <= 2`: 1 is `Exponential` and 2 is `Gaussian`.
    length : float or sequence of float
        Divides the distance to give `r`: one value, or one for each principal axis.
    variance : float
        The covariance at lag 0.
    angle, rotation : optional
        The principal axes: turned by `angle` radians in 2-D, or the columns of the matrix `rotation`.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.PoweredExponential(alpha=0.5).covariance([[1], [4]]).round(4)
    array([0.3679, 0.1353])
    """

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(alpha=checked_alpha(self.alpha))

    def _profile(self) -> PoweredProfile:
        return PoweredProfile(exponent=self.alpha / 2)


def checked_alpha(alpha: float) -> float:
    alpha = checks.real(alpha, "alpha", above=0)
    if alpha > 2:
        raise ValueError(f"alpha must be at most 2 for the covariance to be valid, got {alpha:g}")
    return alpha
