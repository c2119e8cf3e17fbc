"""A rotation matrix from the azimuth, dip and rake that geologists use to describe anisotropy."""

from __future__ import annotations

import numpy as np
from scipy.special import cosdg, sindg

from .._support.arguments import checks


def orientation(azimuth: float, dip: float | None = None, rake: float = 0) -> np.ndarray:
    """Build a model's `rotation` matrix from angles in degrees, with the conventions of GSLIB and gstat.

    The grid's axes point east, north and up. The first principal axis, which has the first `length`, is `(sin
    azimuth cos dip, cos azimuth cos dip, sin dip)`. With no rake, the second is horizontal and points to the
    left of the first.

    Parameters
    ----------
    azimuth : float
        The bearing of the first principal axis, clockwise from north.
    dip : float, optional
        The angle of the first axis above the horizontal. Layers that descend toward the azimuth have a
        negative dip. If it is omitted, the matrix is for two dimensions.
    rake : float
        A rotation about the first axis, which lifts the second toward the third.

    Returns
    -------
    numpy.ndarray
        A matrix of shape `(2, 2)` or `(3, 3)`, whose columns are the principal axes.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.orientation(30, dip=-3)[:, 0].round(3)
    array([ 0.499,  0.865, -0.052])
    >>> layers = gf.Exponential(length=(1000, 400, 5), rotation=gf.orientation(30, dip=-3))
    """
    azimuth, rake = checks.real(azimuth, "azimuth"), checks.real(rake, "rake")
    if dip is None and rake:
        raise ValueError("rake applies in 3 dimensions: give dip as well, or dip=0 for horizontal layers")
    slope = 0.0 if dip is None else checks.real(dip, "dip")
    # sindg and cosdg are exact at right angles, so a model aligned with the grid keeps its symmetry.
    ahead, left = np.array([[sindg(azimuth), cosdg(azimuth), 0], [-cosdg(azimuth), sindg(azimuth), 0]])
    first, third = _rotated(ahead, np.array([0.0, 0.0, 1.0]), slope)
    matrix = np.column_stack([first, *_rotated(left, third, rake)]) + 0.0  # no negative zeros
    return matrix[:2, :2] if dip is None else matrix


def _rotated(a: np.ndarray, b: np.ndarray, degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """Rotate the perpendicular unit vectors `a` and `b` in their plane, from `a` toward `b`."""
    cos, sin = cosdg(degrees), sindg(degrees)
    return cos * a + sin * b, cos * b - sin * a
