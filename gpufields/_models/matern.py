"""The Matérn model of any order, without Bessel functions.

With G a Gamma(nu) variable, ψ(u) = E exp(-nu u / (2 G)). The trapezoid rule in x = log(G / nu) converges
geometrically and has positive weights, so nothing overflows or cancels, however large `nu` is.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from .. import _checks
from .._arrays import Array, clip, namespace, safe_power
from .mixtures import ORDER, Mixture, window
from .radial import Stationary
from .table import LogTable

_SMALLEST = 1e-34  # the table's least u; below it the variogram follows its leading power
_CLOSED_FORMS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0)}  # times exp(-z); highest power first


@dataclass(frozen=True, kw_only=True, repr=False)
class Matern(Stationary, Mixture):
    """Correlation `2^(1-nu) / Γ(nu) z^nu K_nu(z)` with `z = sqrt(2 nu) r`, for any `nu > 0`.

    Other keywords as for `Exponential`, which is `nu = 0.5`.

    Examples
    --------
    >>> Matern(nu=1.5, length=10).covariance([[0, 0], [6, 8]]).round(4)
    array([1.    , 0.4834])
    """

    nu: float

    _least_mass = 1e-22  # no band is found by subtraction

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(nu=_checks.real(self.nu, "nu", above=0))

    def _log_profile(self, u: Array) -> Array:
        xp, table = namespace(u), _table(self.nu)
        log = -xp.exp(table(u))
        tiny = u < table.low
        shrink = safe_power(xp.where(tiny, u, 0.0) / table.low, min(self.nu, 1.0))
        log = xp.where(tiny, xp.log1p(xp.expm1(log) * shrink), log)
        return xp.where(u > table.high, -math.inf, log)

    def _profile(self, u: Array) -> Array:
        xp = namespace(u)
        if self.nu not in _CLOSED_FORMS:
            return xp.exp(self._log_profile(u))
        z = clip(safe_power(2 * self.nu * u, 0.5), None, 1e3)
        first, *rest = _CLOSED_FORMS[self.nu]
        return functools.reduce(lambda total, c: total * z + c, rest, first) * xp.exp(-z)

    def _rise(self, u: Array) -> Array:
        return -namespace(u).expm1(self._log_profile(u))

    def _band(self, u: np.ndarray, low: float, high: float) -> np.ndarray:
        # Beyond this rate a Gaussian counts at lag 0 alone, and the window is constant.
        fastest = max(50 / u[u > 0].min(initial=math.inf), 4 * ORDER / (low or high))
        rates, log_weights, rest = _rule(self.nu, 0.6 / math.sqrt(self.nu + ORDER + 25), fastest, depth=80)
        weights = np.exp(log_weights) * window(rates, low, high)
        keep = weights > 1e-25 * weights.max()
        values = np.einsum("ij,j->i", np.exp(-np.outer(u, rates[keep])), weights[keep])
        return values if low else values + rest * (u == 0)

    def _masses(self, cuts: np.ndarray) -> np.ndarray:
        step = 0.6 / math.sqrt(self.nu + ORDER + 25)
        rates, log_weights, _ = _rule(self.nu, step, 4 * ORDER / cuts[0], depth=80)
        return np.diff(gammainc(ORDER, np.outer(cuts, rates)), axis=0) @ np.exp(log_weights)


def _rule(nu: float, step: float, fastest: float, depth: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Rates and log weights of the mixture, and the weight left for rates beyond `fastest`.

    Nodes whose weight is below exp(-depth) are left out.
    """
    width = math.sqrt(2 * depth / nu)
    right = min(width, math.log(2 + 2 * depth / nu))
    left = min(-math.log(2 * fastest), -45 - math.log(nu))
    reaches_tail = left > -width - depth / nu
    x = step * np.arange(math.floor(max(left, -width - depth / nu) / step), math.ceil(right / step) + 1)
    series = -(x**2) * np.polyval([1 / math.factorial(k) for k in range(12, 1, -1)], x)
    log_weights = nu * np.where(abs(x) < 0.1, series, x - np.expm1(x))
    # Where exp(x) is negligible, the weights form a geometric series.
    rest = math.exp(log_weights[0]) / math.expm1(nu * step) if reaches_tail else 0.0
    total = np.exp(log_weights).sum() + rest
    return np.exp(-x) / 2, log_weights - math.log(total), rest / total


@functools.lru_cache(maxsize=64)
def _table(nu: float) -> LogTable:
    """log(-log ψ): nearly linear in log u at both ends, it keeps both ψ and 1 - ψ relatively accurate."""

    def function(u: np.ndarray) -> np.ndarray:
        rates, log_weights, rest = _rule(nu, 0.5 / math.sqrt(nu + 9), 50 / u.min(), depth=130)
        rise = rest - np.einsum("ij,j->i", np.expm1(-np.outer(u, rates)), np.exp(log_weights))
        far = rise > 0.5
        decay = -np.log1p(-np.where(far, 0, rise))
        for block in np.array_split(np.flatnonzero(far), max(1, far.sum() // 100)):
            decay[block] = -_log_tail(nu, u[block])
        return np.log(decay)

    return LogTable(function, _SMALLEST, 1600 + 4e5 / nu)  # ψ underflows from there on


def _log_tail(nu: float, u: np.ndarray) -> np.ndarray:
    z = math.sqrt(2 * nu * u.max())
    rates, log_weights, _ = _rule(nu, 0.5 / math.sqrt(nu + z + 9), (z + 60) / u.min(), depth=z + 130)
    exponents = log_weights - np.outer(u, rates)
    peak = exponents.max(axis=1)
    return peak + np.log(np.exp(exponents - peak[:, None]).sum(axis=1))
