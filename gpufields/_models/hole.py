"""The hole-effect (cardinal sine) model, whose correlation oscillates about 0 as it decays."""

from __future__ import annotations

from dataclasses import dataclass

from .._support.arrays import Array, LibraryArray, clip, namespace
from .radial import Stationary
from .terms import Profile


class HoleProfile(Profile):
    """The correlation sin(r) / r with `r = sqrt(u)`. Its spectrum is 0 above the angular frequency 1."""

    @property
    def is_analytic(self) -> bool:
        return True

    def correlation(self, u: Array) -> LibraryArray:
        xp = namespace(u)
        r = xp.sqrt(xp.where(u == 0, 1.0, u))
        return xp.where(u == 0, 1.0, xp.sin(r) / r)

    def envelope(self, u: Array) -> LibraryArray:
        """The bound `min(1, 1 / r)` on the absolute correlation at distances from `r` on."""
        return clip(u, 1.0, None) ** -0.5


@dataclass(frozen=True, kw_only=True, repr=False)
class HoleEffect(Stationary):
    """The hole-effect model, with the oscillating correlation `sin(r) / r`.

    The wavelength is `2 pi length`. The model is valid in up to 3 dimensions.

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
    >>> gf.HoleEffect().covariance([[1], [4.5]]).round(4)
    array([ 0.8415, -0.2172])
    """

    _max_ndim = 3

    def _profile(self) -> Profile:
        return HoleProfile()
