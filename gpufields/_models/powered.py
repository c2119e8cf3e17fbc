"""The powered exponential models `exp(-r^alpha)`, which include the exponential and the Gaussian.

All are mixtures of Gaussians, so `mixture.py` can split them into short and long ranges.
"""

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
    """The correlation ψ(u) = exp(-u^exponent) of the squared scaled distance `u`. `exponent` is alpha / 2."""

    exponent: float

    @property
    def is_analytic(self) -> bool:
        return self.exponent == 1

    def log_correlation(self, u: Array) -> Array:
        return -u if self.exponent == 1 else -safe_power(u, self.exponent)

    def rule(self, periodic_axes: int = 0) -> Rule | None:
        """Rates and weights with ψ(u) = sum(weights * exp(-rates * u)), or `None` if impractical."""
        if self.exponent == 1:
            return Rule(np.ones(1), np.ones(1))
        return stable_rule(self.exponent, None, periodic_axes)

    def taylor(self, b: np.ndarray) -> np.ndarray:
        """The Taylor coefficients of ψ(b (1 - x)) in x, with shape `(ORDER, len(b))`."""
        # The recurrence for the exponential of a power series. It is stable, since every term is positive.
        scale = b**self.exponent
        slopes = np.arange(ORDER) * power_series(self.exponent)
        g = np.empty((ORDER, len(b)))
        g[0] = np.exp(-scale)
        for k in range(1, ORDER):
            g[k] = scale / k * np.einsum("j,jn->n", slopes[k:0:-1], g[:k])
        return g

    def band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        """The part of ψ between the scales (cuts) `low` and `high`, as `Mixture.band` defines it."""
        if self.exponent == 1:  # the mixture is a single Gaussian, of rate 1
            return np.exp(-u) * window(np.ones(1), low, high)
        return super().band(u, low, high)


GAUSSIAN = PoweredProfile(exponent=1.0)


@dataclass(frozen=True, kw_only=True, repr=False)
class Exponential(Stationary):
    """The exponential model, with the correlation `exp(-r)`. Fields are continuous but not differentiable.

    Parameters
    ----------
    length : float or sequence of float
        The length scale, or one per principal axis. `r` is the distance measured in these lengths.
    variance : float
        The covariance at lag 0.
    angle : float
        In two dimensions, the rotation of the first principal axis from axis 0 toward axis 1, in radians.
    rotation : (d, d) array or scipy.spatial.transform.Rotation, optional
        In any dimension, a matrix whose columns are the principal axes. Give either this or `angle`.

    See Also
    --------
    orientation : Builds `rotation` from an azimuth, dip and rake.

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
    """The Gaussian model, with the correlation `exp(-r²)`. Fields are infinitely differentiable.

    Parameters
    ----------
    length : float or sequence of float
        The length scale, or one per principal axis. `r` is the distance measured in these lengths.
    variance : float
        The covariance at lag 0.
    angle, rotation : optional
        The orientation of the principal axes: an angle in radians in 2-D, or a matrix with them as columns.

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
    """The powered exponential or stable model, with the correlation `exp(-r^alpha)`.

    Parameters
    ----------
    alpha : float
        The exponent, with `0 < alpha <= 2`. Smaller values give rougher fields. The value 1 gives
        `Exponential`, and 2 gives `Gaussian`.
    length : float or sequence of float
        The length scale, or one per principal axis. `r` is the distance measured in these lengths.
    variance : float
        The covariance at lag 0.
    angle, rotation : optional
        The orientation of the principal axes: an angle in radians in 2-D, or a matrix with them as columns.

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
