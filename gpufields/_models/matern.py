"""The Matérn model of any order `nu`, evaluated without Bessel functions.

With `u` the squared scaled distance and G a Gamma(nu) variable, the correlation is ψ(u) = E exp(-s u), a
mixture of Gaussians with the *rates* s = nu / (2 G). The trapezoid rule in x = log(G / nu) converges
geometrically and has positive weights, so nothing overflows or cancels, however large `nu` is. The result is
kept in an interpolation table, which any array library can evaluate.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._support.arguments import checks
from .._support.arguments.types import Real
from .._support.arrays import Array, clip, is_traced, namespace, polynomial, safe_power
from .mixture import ORDER, VANISHED, Mixture, Rule
from .radial import Stationary
from .table import LogTable
from .terms import Scalar

#: For these `nu`, ψ is exp(-z) times a polynomial in z = sqrt(2 nu u), listed with its constant term first.
_CLOSED_FORMS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}
#: The smallest `u` in the table. Below it, 1 - ψ is extrapolated in proportion to u^min(nu, 1).
_MIN_TABLE_U = 1e-34
#: exp(-x) underflows once x exceeds this.
_UNDERFLOW = 1e3
#: The rule of `band_rule` drops weights below exp(-_BAND_DEPTH).
_BAND_DEPTH = 80
#: The table's rule drops weights below exp(-_TABLE_DEPTH). It keeps more, to give a small relative error.
_TABLE_DEPTH = 130
#: The number of the table's pieces that are fitted together, when first needed. A grid needs few such blocks.
_TABLE_BLOCK = 9


@dataclass(frozen=True)
class MaternProfile(Mixture):
    """The Matérn correlation ψ(u). `band_rule` serves to split it by scale, as `mixture.py` describes."""

    nu: Scalar

    least_mass = 1e-22  # below the default, since these variances come from quadrature and do not cancel

    def log_correlation(self, u: Array) -> Array:
        if is_traced(self.nu):
            raise TypeError("nu can be traced only in the function of a gf.Family: give a plain number here")
        xp, table = namespace(u), _table(self.nu)
        log = -xp.exp(table(u))
        is_tiny = u < table.low
        shrink = safe_power(xp.where(is_tiny, u, 0.0) / table.low, min(self.nu, 1.0))
        log = xp.where(is_tiny, xp.log1p(xp.expm1(log) * shrink), log)
        return xp.where(u > table.high, -math.inf, log)

    def correlation(self, u: Array) -> Array:
        if is_traced(self.nu) or self.nu not in _CLOSED_FORMS:
            return super().correlation(u)
        z = clip(safe_power(2 * self.nu * u, 0.5), None, _UNDERFLOW)
        return polynomial(_CLOSED_FORMS[self.nu], z) * namespace(u).exp(-z)

    def rule(self, periodic_axes: int = 0) -> Rule:
        return _rule(self.nu, _table_step(self.nu + periodic_axes), VANISHED / _MIN_TABLE_U, _TABLE_DEPTH)

    def band_rule(self, fastest: float) -> Rule:
        # The integrand is about 1 / sqrt(nu + ORDER) wide. This step is exact to round-off for any `nu`.
        return _rule(self.nu, 0.6 / math.sqrt(self.nu + ORDER + 25), fastest, _BAND_DEPTH)


@dataclass(frozen=True, kw_only=True, repr=False)
class Matern(Stationary):
    """The Matérn model, whose parameter `nu` sets the smoothness of the fields.

    The correlation is `2^(1-nu) / Γ(nu) z^nu K_nu(z)` with `z = sqrt(2 nu) r`. Here `K_nu` is the modified
    Bessel function of the second kind, and `r` is the distance divided by `length`.

    Parameters
    ----------
    nu : float
        The smoothness, above 0. Fields have derivatives of every order below `nu`. The value 0.5 gives
        `Exponential`.
    length : float or sequence of float
        The length scale, or one per principal axis. `r` is the distance measured in these lengths.
    variance : float
        The covariance at lag 0.
    angle, rotation : optional
        The orientation of the principal axes: an angle in radians in 2-D, or a matrix with them as columns.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Matern(nu=1.5, length=10).covariance([[0, 0], [6, 8]]).round(4)
    array([1.    , 0.4834])
    """

    nu: Real

    _traceable = ("length", "variance", "angle", "nu")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(nu=checks.real_or_traced(self.nu, "nu", above=0))

    def _profile(self) -> MaternProfile:
        return MaternProfile(self.nu)


def _rule(nu: float, step: float, fastest: float, depth: float) -> Rule:
    """The rule of `_log_rule`, with the weight of all the omitted fast rates placed at the rate `fastest`."""
    rates, log_weights, rest = _log_rule(nu, step, fastest, depth)
    return Rule(np.append(fastest, rates), np.append(rest, np.exp(log_weights)))


def _log_rule(nu: float, step: float, fastest: float, depth: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The trapezoid rule with spacing `step` in x, where the density is proportional to exp(nu (x - e^x)).

    Return the rates exp(-x) / 2, the logarithms of their weights, and the total weight of the faster rates
    that were omitted. The rates reach at least `fastest`, unless the weights fall below exp(-depth) first.
    """
    width = math.sqrt(2 * depth / nu)
    right = min(width, math.log(2 + 2 * depth / nu))
    # The rule extends left until nu exp(x) < exp(-45). From there, the weights form a geometric series.
    left = min(-math.log(2 * fastest), -45 - math.log(nu))
    negligible_from = -width - depth / nu
    x = step * np.arange(math.floor(max(left, negligible_from) / step), math.ceil(right / step) + 1)
    # x - expm1(x) loses digits by cancellation near 0, so its Taylor series is used there.
    series = -(x**2) * np.polyval([1 / math.factorial(k) for k in range(12, 1, -1)], x)
    log_weights = nu * np.where(abs(x) < 0.1, series, x - np.expm1(x))
    rest = math.exp(log_weights[0]) / math.expm1(nu * step) if left > negligible_from else 0.0
    total = np.exp(log_weights).sum() + rest
    return np.exp(-x) / 2, log_weights - math.log(total), rest / total


def _table_step(sharpness: float) -> float:
    """The trapezoid step that is exact to round-off for an integrand about `1 / sqrt(sharpness)` wide."""
    return 0.5 / math.sqrt(sharpness + 9)


@functools.lru_cache(maxsize=64)
def _table(nu: float) -> LogTable:
    """A table of log(-log ψ), which is nearly linear in log u at both ends.

    Both ψ and 1 - ψ can be recovered from it with a small relative error.
    """

    def function(u: np.ndarray) -> np.ndarray:
        """Compute log(-log ψ) for one block of the table, with a rule fine enough for its largest `u`."""
        rates, log_weights, rest = _log_rule(nu, _table_step(nu), VANISHED / u.min(), _TABLE_DEPTH)
        variogram = rest - np.einsum("ij,j->i", np.expm1(-np.outer(u, rates)), np.exp(log_weights))
        is_far = variogram > 0.5
        decay = -np.log1p(-np.where(is_far, 0, variogram))
        if is_far.any():
            decay[is_far] = -_log_tail(nu, u[is_far])
        return np.log(decay)

    return LogTable(function, _MIN_TABLE_U, 1600 + 4e5 / nu, _TABLE_BLOCK)  # ψ underflows at larger u


def _log_tail(nu: float, u: np.ndarray) -> np.ndarray:
    """Compute log ψ(u) at long distances by log-sum-exp.

    There ψ is about exp(-z), so the rule must keep weights that are smaller by that factor.
    """
    z = math.sqrt(2 * nu * u.max())
    rates, log_weights, _ = _log_rule(nu, _table_step(nu + z), (z + 60) / u.min(), z + _TABLE_DEPTH)
    matters = rates * u.min() < z + _TABLE_DEPTH
    exponents = log_weights[matters] - np.outer(u, rates[matters])
    peak = exponents.max(axis=1)
    return peak + np.log(np.exp(exponents - peak[:, None]).sum(axis=1))
