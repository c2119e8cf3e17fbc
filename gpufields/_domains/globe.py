"""Grids of longitudes and latitudes."""

from __future__ import annotations

import functools
import math
from fractions import Fraction

import numpy as np

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike
from .._support.arrays import fingerprint
from .columns import check_axis_order
from .irregular import (
    EARTH_RADIUS,
    THINNED_POINTS,
    Irregular,
    check_latitudes,
    checked_vector,
    nearest_in,
    read_only,
)

#: Longitudes may be so many degrees from even ones, which allows for float32; but only this share of a step.
_ROUNDING, _MOST_OF_A_STEP = 5e-5, 0.01
#: Within this many degrees, they are kept as they were given.
_ROUND_OFF = 1e-11
#: A circle is sought with at most this many times as many meridians as its step gives.
_MOST_STRIDE = 9


class Globe(Irregular):
    """All pairs of some longitudes and latitudes. It stands where a `Grid` does.

    A field has shape `(longitudes, latitudes)`. Distance is the chord, so every isotropic model that is valid
    in 3-D is valid. A pole has one value, and so has a meridian that appears twice.

    Parameters
    ----------
    longitudes : array
        In degrees, evenly spaced. They may go round the sphere or not.
    latitudes : array
        In degrees, in any order and with any spacing.
    radius : float
        In the units of the model's lengths. The default is the Earth's, in km.

    Examples
    --------
    >>> import numpy as np
    >>> import gpufields as gf
    >>> globe = gf.Globe(np.arange(0, 360, 5), np.linspace(90, -90, 37))
    >>> gf.sample(gf.Matern(nu=1.5, length=2000), globe, seed=0).shape
    (72, 37)
    """

    def __init__(self, longitudes: ArrayLike, latitudes: ArrayLike, radius: float = EARTH_RADIUS) -> None:
        check_axis_order([getattr(x, "name", "") for x in (longitudes, latitudes)], "Globe")
        given = checked_vector(longitudes, "longitudes")
        self._latitudes = read_only(checked_vector(latitudes, "latitudes"))
        check_latitudes(self._latitudes, "latitudes")
        self._radius = checks.real(radius, "radius", above=0)
        self._step = _step_of(given)
        even = given[0] + float(self._step) * np.arange(len(given))
        self._longitudes = read_only(given if abs(given - even).max() <= _ROUND_OFF else even)

    @property
    def longitudes(self) -> np.ndarray:
        """As given; but rounded ones are made even."""
        return self._longitudes

    @property
    def latitudes(self) -> np.ndarray:
        """As given."""
        return self._latitudes

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The longitudes and the latitudes."""
        return self._longitudes, self._latitudes

    def points(self) -> np.ndarray:
        """The longitude and latitude of every point.

        Returns
        -------
        numpy.ndarray
            With shape `(longitudes, latitudes, 2)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Globe([10, 20, 30], [60, 50]).points()[2, 1]
        array([30., 50.])
        """
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    def _located(self) -> np.ndarray:
        """A meridian that comes round again keeps its first number, to the bit."""
        columns, meridians = np.arange(len(self._longitudes)), circle_of(self)[0]
        return self.points()[columns % meridians if meridians else columns].reshape(-1, 2)

    def _are_outside(self, positions: np.ndarray) -> np.ndarray:
        """Which are farther from every point than the diagonal of the largest cell."""
        steps = [abs(np.diff(axis)).max(initial=0) for axis in self.axes]
        assert self.radius
        return nearest_in(self, positions)[0] > self.radius * math.radians(math.hypot(*steps))

    def _thinned(self) -> np.ndarray:
        axes = (x[:: math.ceil(len(x) / math.isqrt(THINNED_POINTS))] for x in self.axes)
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        return self.shape, self.radius, fingerprint(*self.axes)

    def __repr__(self) -> str:
        spans = (f"<{len(x)} from {x[0]:g} to {x[-1]:g}>" for x in self.axes)
        return "Globe(longitudes={}, latitudes={}, radius={})".format(*spans, self.radius)


def step_of(globe: Globe) -> float:
    """From one longitude to the next, in degrees. It may be negative."""
    return float(globe._step)


def circle_of(globe: Globe) -> tuple[int, int]:
    """The even meridians that hold all the longitudes, and how many make a step; or else zeros."""
    if not isinstance(globe._step, Fraction):
        return 0, 0
    turns = globe._step / 360
    return turns.denominator, turns.numerator


def _step_of(longitudes: np.ndarray) -> Fraction | float:
    """A fraction, if a few steps make a whole number of turns."""
    if len(longitudes) == 1:
        return Fraction(360)
    steps = np.arange(len(longitudes))
    step = float(longitudes[-1] - longitudes[0]) / steps[-1]
    slack = min(_ROUNDING, _MOST_OF_A_STEP * abs(step))

    def misses(candidate: Fraction | float) -> float:
        return float(abs(longitudes[0] + float(candidate) * steps - longitudes).max())

    if not step or misses(step) > slack:
        raise ValueError(
            "longitudes must be evenly spaced, without a jump at 180 or 360: use np.unwrap(longitudes, "
            "period=360), or else gf.Points.on_sphere"
        )
    # Longitudes that are even to round-off are not moved further than that.
    is_single = (longitudes == longitudes.astype(np.float32)).all()
    slack = slack if is_single or misses(step) > _ROUND_OFF else _ROUND_OFF
    circles = (
        Fraction(360 * stride, round(360 * stride / step) or 1) for stride in range(1, _MOST_STRIDE + 1)
    )
    return next((candidate for candidate in circles if misses(candidate) <= slack), step)
