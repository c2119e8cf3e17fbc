"""Base classes for models with geometric anisotropy: functions of the scaled distance `r`.

For a lag `h`, `r = |diag(1 / length) Rᵀ h|`, where the columns of the rotation `R` are the principal axes. An
infinite length makes the field constant along that axis (zonal anisotropy). A subclass supplies only its
*profile*, the correlation as a function of `r²`. Parameters may be traced by JAX or autograd.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, Real, RealPerAxis, Rotation
from .._support.arrays import Namespace, is_traced, namespace
from .base import Model, weight_of
from .terms import Profile, RadialTerm, Scalar

#: A rotation `R` is used as given if no entry of `RᵀR - I` exceeds this. Otherwise it is orthogonalised.
_ORTHOGONALITY_TOLERANCE = 1e-6
#: A rotation is refused if an entry of `RᵀR - I` exceeds this, which allows for rounding to three digits.
_MAX_ORTHOGONALITY_ERROR = 2e-3
#: Entries of a rotation up to this size count as 0, since cos(pi / 2) is 6e-17 in floating point. A model
#: rotated by a right angle then stays even in each coordinate, which makes its embedding cheaper.
_ROUNDED_ZERO = 4e-16


@dataclass(frozen=True, kw_only=True, repr=False)
class Radial(Model, ABC):
    """A model with lengths and a rotation. A subclass defines `_profile`, and a variance or a scale."""

    length: RealPerAxis = 1.0
    angle: Real = 0.0
    rotation: ArrayLike | Rotation | None = None

    def __post_init__(self) -> None:
        self._set(length=_checked_length(self.length), angle=checks.real_or_traced(self.angle, "angle"))
        if self.rotation is not None:
            self._set(rotation=_checked_rotation(self.rotation))
            if self._has_angle:
                raise ValueError(f"give angle or rotation, not both; got angle={self.angle} and a rotation")
        if isinstance(self.length, tuple):
            self._check_ndim(len(self.length))

    @abstractmethod
    def _profile(self) -> Profile: ...

    def _term(self, ndim: int) -> RadialTerm:
        lengths = self.length if isinstance(self.length, tuple) else (self.length,) * ndim
        axes = self._principal_axes() if isinstance(self.length, tuple) else None
        return RadialTerm(
            self, self._profile(), weight_of(self), _scaling_matrix(lengths, axes), lengths, axes
        )

    @property
    def _is_constant(self) -> bool:
        """Whether every length is infinite, so that a field has the same value everywhere."""
        return all(map(_is_infinite, self.length if isinstance(self.length, tuple) else [self.length]))

    @property
    def _has_angle(self) -> bool:
        return is_traced(self.angle) or self.angle != 0

    def _check_ndim(self, ndim: int) -> None:
        constant = sum(map(_is_infinite, self.length)) if isinstance(self.length, tuple) else 0
        super()._check_ndim(ndim - constant)
        if isinstance(self.length, tuple) and len(self.length) != ndim:
            raise ValueError(f"length has {len(self.length)} values, but the grid or lags have {ndim} axes")
        if self._has_angle and ndim != 2:
            raise ValueError(f"angle applies in 2 dimensions, not {ndim}: use rotation")
        if isinstance(self.rotation, tuple) and len(self.rotation) != ndim:
            raise ValueError(
                f"rotation must be {ndim} x {ndim}, to match length, the grid and the lags; got "
                f"{len(self.rotation)} rows"
            )

    def _principal_axes(self) -> Any:
        """The matrix whose columns are the principal axes, or `None` if they are the coordinate axes."""
        if not self._has_angle:
            return self.rotation
        xp: Namespace = namespace(self.angle) if is_traced(self.angle) else math
        cos, sin = xp.cos(self.angle), xp.sin(self.angle)
        return [[cos, -sin], [sin, cos]]


@dataclass(frozen=True, kw_only=True, repr=False)
class Stationary(Radial):
    """A radial model with the covariance `variance * correlation(r)`. A subclass defines `_profile`."""

    variance: Real = 1.0

    _traceable: ClassVar[tuple[str, ...]] = ("length", "variance", "angle")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(variance=checks.real_or_traced(self.variance, "variance", at_least=0))


def _scaling_matrix(lengths: tuple[Scalar, ...], axes: Any) -> list[list[Scalar]]:
    """The matrix `diag(1 / lengths) axesᵀ`, as nested lists. An infinite length gives a row of zeros."""
    ndim = len(lengths)
    if axes is None or (not any(map(is_traced, lengths)) and len(set(lengths)) == 1):
        return [[1 / length if i == k else 0 for k in range(ndim)] for i, length in enumerate(lengths)]
    return [[_zero_if_rounded(axes[k][i]) / length for k in range(ndim)] for i, length in enumerate(lengths)]


def _checked_length(length: Any) -> Any:
    def checked(value: Any) -> Scalar:
        return math.inf if _is_infinite(value) else checks.real_or_traced(value, "length", above=0)

    if not checks.is_sequence(length):
        return checked(length)
    if not len(length):
        raise ValueError("length must be a number, or one number per axis; got an empty sequence")
    return tuple(map(checked, length))


def _is_infinite(value: object) -> bool:
    return not (is_traced(value) or checks.is_sequence(value)) and bool(value == math.inf)


def _checked_rotation(rotation: object) -> tuple[tuple[float, ...], ...]:
    """Validate a rotation matrix or a SciPy `Rotation`, and return an orthogonal matrix as nested tuples."""
    matrix = checks.host_array(
        rotation.as_matrix() if hasattr(rotation, "as_matrix") else rotation, "rotation"
    )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"rotation must be a square matrix, got shape {matrix.shape}")
    identity = np.eye(len(matrix))
    departure = abs(matrix.T @ matrix - identity).max() if np.isfinite(matrix).all() else math.inf
    if departure > _MAX_ORTHOGONALITY_ERROR:
        raise ValueError(
            f"rotation must have orthonormal columns, to three digits, but is off by {departure:.2g}; "
            "put any scaling in length"
        )
    if departure > _ORTHOGONALITY_TOLERANCE:
        # The Newton–Schulz iteration finds the nearest orthogonal matrix, and preserves blocks of zeros.
        for _ in range(4):  # each step doubles the correct digits
            matrix = matrix @ (3 * identity - matrix.T @ matrix) / 2
    return tuple(map(tuple, matrix.tolist()))


def _zero_if_rounded(entry: Scalar) -> Scalar:
    return entry if is_traced(entry) or abs(entry) > _ROUNDED_ZERO else 0.0
