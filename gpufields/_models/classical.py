"""The geostatistical models that are not mixtures of Gaussians."""

import functools
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._arrays import Array, clip, namespace, safe_power
from .base import Lags, Model
from .radial import Stationary


class _Compact(Stationary):
    """`(1 - r)^power` times a polynomial below 1, then 0."""

    _support = 1.0
    _max_ndim = 3

    @property
    def _form(self) -> tuple[int, tuple[float, ...]]:
        """The power, and the polynomial from its highest term down."""
        raise NotImplementedError

    def _profile(self, u: Array) -> Array:
        r = clip(safe_power(u, 0.5), None, 1.0)
        power, polynomial = self._form
        return (1 - r) ** power * functools.reduce(lambda total, c: total * r + c, polynomial)


@dataclass(frozen=True, kw_only=True, repr=False)
class Spherical(_Compact):
    """Correlation `1 - 1.5 r + 0.5 r³` below 1, then 0; up to 3 dimensions. Keywords as for `Exponential`."""

    _form = (2, (0.5, 1.0))


@dataclass(frozen=True, kw_only=True, repr=False)
class Cubic(_Compact):
    """Correlation `1 - 7 r² + 8.75 r³ - 3.5 r⁵ + 0.75 r⁷` below 1, then 0; up to 3 dimensions.

    Keywords as for `Exponential`.
    """

    _form = (4, (0.75, 3.0, 4.0, 1.0))


@dataclass(frozen=True, kw_only=True, repr=False)
class Wendland(_Compact):
    """Wendland's functions for up to 3 dimensions, 0 from `r = 1` on. Other keywords as for `Exponential`.

    For `smoothness` 0 to 3 they are `(1 - r)²`, `(1 - r)⁴ (4 r + 1)`, `(1 - r)⁶ (35 r² + 18 r + 3) / 3` and
    `(1 - r)⁸ (32 r³ + 25 r² + 8 r + 1)`.
    """

    smoothness: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(smoothness=_checks.integer(self.smoothness, "smoothness"))
        if self.smoothness > 3:
            raise ValueError(f"smoothness must be 0, 1, 2 or 3, got {self.smoothness}")

    @property
    def _form(self) -> tuple[int, tuple[float, ...]]:
        polynomials = (1.0,), (4.0, 1.0), (35 / 3, 6.0, 1.0), (32.0, 25.0, 8.0, 1.0)
        return 2 * self.smoothness + 2, polynomials[self.smoothness]


@dataclass(frozen=True, kw_only=True, repr=False)
class HoleEffect(Stationary):
    """Correlation `sin(r) / r`; up to 3 dimensions. Keywords as for `Exponential`."""

    _max_ndim = 3

    def _profile(self, u: Array) -> Array:
        xp = namespace(u)
        r = xp.sqrt(xp.where(u == 0, 1.0, u))
        return xp.where(u == 0, 1.0, xp.sin(r) / r)

    def _envelope(self, u: Array) -> Array:
        return clip(u, 1.0, None) ** -0.5


@dataclass(frozen=True, kw_only=True, repr=False)
class Nugget(Model):
    """White noise: covariance `variance` at lag 0, and 0 elsewhere."""

    variance: Any = 1.0

    _traceable = ("variance",)

    def __post_init__(self) -> None:
        self._set(variance=_checks.real_or_traced(self.variance, "variance", at_least=0))

    def _covariance(self, lags: Lags) -> Array:
        xp = namespace(lags[0])
        zero = functools.reduce(xp.logical_and, [lag == 0 for lag in lags])
        return self.variance * xp.astype(zero, lags[0].dtype)
