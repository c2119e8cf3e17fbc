"""The hole effect: a correlation that oscillates."""

from __future__ import annotations

from dataclasses import dataclass

from .._support.arrays import Array, LibraryArray, clip, namespace
from .radial import Stationary
from .terms import Profile


class HoleProfile(Profile):
    """It has no frequency above 1."""

    @property
    def is_analytic(self) -> bool:
        return True

    def correlation(self, u: Array) -> LibraryArray:
        xp = namespace(u)
        r = xp.sqrt(xp.where(u == 0, 1.0, u))
        return xp.where(u == 0, 1.0, xp.sin(r) / r)

    def envelope(self, u: Array) -> LibraryArray:
        return clip(u, 1.0, None) ** -0.5


@dataclass(frozen=True, kw_only=True, repr=False)
class HoleEffect(Stationary):
    """Correlation `sin(r) / r`; up to 3 dimensions. The wavelength is `2 pi` lengths.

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
    >>> gf.HoleEffect().covariance([[1], [4.5]]).round(4)
    array([ 0.8415, -0.2172])
    """

    _max_ndim = 3

    def _profile(self) -> Profile:
        return HoleProfile()
