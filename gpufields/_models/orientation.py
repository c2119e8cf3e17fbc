"""Principal axes from the angles that geologists give."""

from __future__ import annotations

import numpy as np
from scipy.special import cosdg, sindg

from .._support.arguments import checks


def orientation(azimuth: float, dip: float | None = None, rake: float = 0) -> np.ndarray:
    """A matrix for a model's `rotation`, from degrees as in GSLIB and gstat.

    The grid's axes point east, north and up. The first principal axis, which has the first `length`, is
    `(sin azimuth cos dip, cos azimuth cos dip, sin dip)`. With no rake the second is level, and to its left.

    Parameters
    ----------
    azimuth : float
        Clockwise from north.
    dip : float, optional
        Up from the horizontal, so that layers which descend toward the azimuth have a negative dip. Without
        it the matrix is for two dimensions.
    rake : float
        A turn about the first axis, which lifts the second toward the third.

    Returns
    -------
    numpy.ndarray
        With shape `(2, 2)` or `(3, 3)`, and the principal axes as its columns.

    Examples
    --------
    >>> import gpufields as gf
    >>> gf.orientation(30, dip=-3)[:, 0].round(3)
    array([ 0.499,  0.865, -0.052])
    >>> layers = gf.Exponential(length=(1000, 400, 5), rotation=gf.orientation(30, dip=-3))
    """
    azimuth, rake = checks.real(azimuth, "azimuth"), checks.real(rake, "rake")
    if dip is None and rake:
        raise ValueError("rake applies in 3 dimensions: give dip as well, or dip=0 for level layers")
    slope = 0.0 if dip is None else checks.real(dip, "dip")
    # Functions of degrees are exact at right angles, so that such a model keeps the grid's symmetry.
    ahead, left = np.array([[sindg(azimuth), cosdg(azimuth), 0], [-cosdg(azimuth), sindg(azimuth), 0]])
    first, third = _turned(ahead, np.array([0.0, 0.0, 1.0]), slope)
    matrix = np.column_stack([first, *_turned(left, third, rake)]) + 0.0  # no negative zeros
    return matrix[:2, :2] if dip is None else matrix


def _turned(a: np.ndarray, b: np.ndarray, degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """Two perpendicular axes, after the first has turned toward the second."""
    cos, sin = cosdg(degrees), sindg(degrees)
    return cos * a + sin * b, cos * b - sin * a
