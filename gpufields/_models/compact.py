"""Compactly supported models, whose correlation is exactly 0 from the scaled distance `r = 1` on."""

from __future__ import annotations

from dataclasses import dataclass

from .._support.arguments import checks
from .._support.arrays import Array, clip, polynomial, safe_power
from .radial import Stationary
from .terms import Profile


@dataclass(frozen=True)
class CompactProfile(Profile):
    """The correlation `(1 - r)^power * p(r)` for `r = sqrt(u) < 1`, and 0 beyond, with a polynomial `p`."""

    power: int
    #: The coefficients of `p`, with the constant term first.
    coefficients: tuple[float, ...]

    support = 1.0

    def correlation(self, u: Array) -> Array:
        r = clip(safe_power(u, 0.5), None, 1.0)
        return (1 - r) ** self.power * polynomial(self.coefficients, r)


#: Wendland's functions, indexed by `smoothness`.
_WENDLAND = (
    CompactProfile(2, (1.0,)),
    CompactProfile(4, (1.0, 4.0)),
    CompactProfile(6, (1.0, 6.0, 35 / 3)),
    CompactProfile(8, (1.0, 8.0, 25.0, 32.0)),
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Spherical(Stationary):
    """The spherical model, with the correlation `1 - 1.5 r + 0.5 r³` for `r < 1`, and 0 beyond.

    `length` is the range. The model is valid in up to 3 dimensions.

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
    >>> gf.Spherical(length=10).covariance([[5], [10]])
    array([0.3125, 0.    ])
    """

    _max_ndim = 3

    def _profile(self) -> Profile:
        return CompactProfile(2, (1.0, 0.5))


@dataclass(frozen=True, kw_only=True, repr=False)
class Cubic(Stationary):
    """The cubic model, with the correlation `1 - 7 r² + 8.75 r³ - 3.5 r⁵ + 0.75 r⁷` for `r < 1`, else 0.

    `length` is the range. Fields are once differentiable. The model is valid in up to 3 dimensions.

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
    >>> gf.Cubic(length=10).covariance([[5], [10]]).round(4)
    array([0.2402, 0.    ])
    """

    _max_ndim = 3

    def _profile(self) -> Profile:
        return CompactProfile(4, (1.0, 4.0, 3.0, 0.75))


@dataclass(frozen=True, kw_only=True, repr=False)
class Wendland(Stationary):
    """Wendland's models, whose correlations are polynomials for `r < 1`, and 0 beyond.

    `length` is the range. The models are valid in up to 3 dimensions.

    Parameters
    ----------
    smoothness : {0, 1, 2, 3}
        The number of times that the fields are differentiable.
    length : float or sequence of float
        The length scale, or one per principal axis. `r` is the distance measured in these lengths.
    variance : float
        The covariance at lag 0.
    angle, rotation : optional
        The orientation of the principal axes: an angle in radians in 2-D, or a matrix with them as columns.

    Notes
    -----
    For `smoothness` 0 to 3, the correlations are `(1 - r)²`, `(1 - r)⁴ (4 r + 1)`, `(1 - r)⁶ (35 r² + 18 r +
    3) / 3` and `(1 - r)⁸ (32 r³ + 25 r² + 8 r + 1)`.

    References
    ----------
    - Wendland (1995), Piecewise polynomial, positive definite and compactly supported radial functions of
      minimal degree. Advances in Computational Mathematics 4, 389–396.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.Wendland(smoothness=1, length=10).covariance([[5], [10]])
    array([0.1875, 0.    ])
    """

    smoothness: int = 1

    _max_ndim = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(smoothness=checks.integer(self.smoothness, "smoothness"))
        if self.smoothness >= len(_WENDLAND):
            raise ValueError(f"smoothness must be 0, 1, 2 or 3, got {self.smoothness}")

    def _profile(self) -> Profile:
        return _WENDLAND[self.smoothness]
