"""Models that are functions of a scaled, rotated distance."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .. import _checks
from .._arrays import Array, is_traced, namespace
from .base import Lags, Model

#: How far from orthogonal a rotation is used as it is, and how far rounding to three digits can take it.
_ORTHOGONAL, _ROUNDED = 1e-6, 2e-3


def squared_distance(matrix: Any, lags: Lags) -> Array:
    """`|matrix @ lag|²`. Zero entries are skipped, so a diagonal matrix costs one full-size pass."""
    rows = ([t * lag for t, lag in zip(row, lags) if is_traced(t) or t != 0] for row in matrix)
    squares = [sum(row[1:], row[0]) ** 2 for row in rows if row]
    return sum(squares[1:], squares[0])


@dataclass(frozen=True, kw_only=True, repr=False)
class Radial(Model):
    """A function of `u = r²`, the squared scaled distance. Subclasses define it for unit variance."""

    length: Any = 1.0
    angle: Any = 0.0
    rotation: Any = None

    #: The scaled distance from which the correlation is exactly 0.
    _support: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        if _checks.is_sequence(self.length):
            length: Any = tuple(_checks.real_or_traced(v, "length", above=0) for v in self.length)
            if not length:
                raise ValueError("length must be a number, or one number an axis; got an empty sequence")
        else:
            length = _checks.real_or_traced(self.length, "length", above=0)
        self._set(length=length, angle=_checks.real_or_traced(self.angle, "angle"))
        if self.rotation is not None:
            self._set(rotation=_orthogonal(self.rotation))
            if self._turned:
                raise ValueError("give angle or rotation, not both")
        if isinstance(length, tuple):
            self._check_ndim(len(length))

    @property
    def _weight(self) -> Any:
        """What multiplies the unit profile."""
        raise NotImplementedError

    def _profile(self, u: Array) -> Array:
        """The correlation."""
        raise NotImplementedError

    def _rise(self, u: Array) -> Array:
        """`_profile(0) - _profile(u)`, to full relative accuracy where a subclass can give it."""
        return 1 - self._profile(u)

    def _envelope(self, u: Array) -> Array:
        """A bound on the size of the correlation from `u` on."""
        return self._profile(u)

    @property
    def _turned(self) -> bool:
        return is_traced(self.angle) or self.angle != 0

    def _check_ndim(self, ndim: int) -> None:
        super()._check_ndim(ndim)
        if isinstance(self.length, tuple) and len(self.length) != ndim:
            raise ValueError(f"length has {len(self.length)} values, but the grid or lags have {ndim} axes")
        if self._turned and ndim != 2:
            raise ValueError(f"angle applies in 2 dimensions, not {ndim}: use rotation")
        if self.rotation is not None and len(self.rotation) != ndim:
            raise ValueError(f"rotation must be {ndim} x {ndim}, to match length, the grid and the lags")

    def _matrix(self, ndim: int) -> list[list[Any]]:
        """The map from a lag to scaled principal coordinates."""
        lengths = self.length if isinstance(self.length, tuple) else (self.length,) * ndim
        isotropic = not any(map(is_traced, lengths)) and len(set(lengths)) == 1
        if isotropic or not isinstance(self.length, tuple) or not (self._turned or self.rotation):
            return [[1 / length if i == k else 0 for k in range(ndim)] for i, length in enumerate(lengths)]
        axes = self.rotation
        if self._turned:
            library = namespace(self.angle) if is_traced(self.angle) else math
            cos, sin = library.cos(self.angle), library.sin(self.angle)
            axes = [[cos, -sin], [sin, cos]]
        return [[_snap(axes[k][i]) / length for k in range(ndim)] for i, length in enumerate(lengths)]

    def _is_even(self, ndim: int) -> bool:
        return all(sum(is_traced(t) or t != 0 for t in row) == 1 for row in self._matrix(ndim))

    def _covariance(self, lags: Lags) -> Array:
        return self._weight * self._profile(squared_distance(self._matrix(len(lags)), lags))

    def _variogram(self, lags: Lags) -> Array:
        return self._weight * self._rise(squared_distance(self._matrix(len(lags)), lags))


@dataclass(frozen=True, kw_only=True, repr=False)
class Stationary(Radial):
    """A radial model with a variance."""

    variance: Any = 1.0

    _traceable = ("length", "variance", "angle")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(variance=_checks.real_or_traced(self.variance, "variance", at_least=0))

    @property
    def _weight(self) -> Any:
        return self.variance


def _snap(entry: Any) -> Any:
    # cos(pi / 2) is 6e-17 in floating point; a quarter turn should leave the covariance even.
    return entry if is_traced(entry) or abs(entry) > 4e-16 else 0.0


def _orthogonal(rotation: Any) -> tuple[tuple[float, ...], ...]:
    matrix = _checks.host_array(rotation, "rotation")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"rotation must be a square matrix, got shape {matrix.shape}")
    identity = np.eye(len(matrix))
    departure = abs(matrix.T @ matrix - identity).max() if np.isfinite(matrix).all() else math.inf
    if departure > _ROUNDED:
        raise ValueError("rotation must have orthonormal columns, to three digits; put any scaling in length")
    # The Newton–Schulz iteration finds the nearest orthogonal matrix, and keeps separate axes apart.
    for _ in range(4 if departure > _ORTHOGONAL else 0):
        matrix = matrix @ (3 * identity - matrix.T @ matrix) / 2
    return tuple(map(tuple, matrix.tolist()))
