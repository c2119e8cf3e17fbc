"""Grids of longitudes and latitudes."""

from __future__ import annotations

import functools
import math
from fractions import Fraction

import numpy as np

from .._support.arguments import checks
from .._support.arguments.types import ArrayLike
from .._support.arrays import fingerprint
from .base import MAX_THINNED_POINTS, Locator, Rectilinear
from .columns import check_axis_order
from .geometry import EARTH_RADIUS, check_latitudes, checked_vector, read_only

#: Longitudes may be so many degrees from even ones, which allows for float32; but only this share of a step.
_ROUNDING, _MOST_OF_A_STEP = 5e-5, 0.01
#: Within this many degrees, they are kept as they were given.
_ROUND_OFF = 1e-11
#: A circle is sought with at most this many times as many meridians as its step gives.
_MOST_STRIDE = 9
#: A datum within this fraction of the radius of a point is at that point. It is 6 mm on the Earth.
_SAME_POINT = 1e-9


class Globe(Rectilinear):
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

    methods = ("auto", "cholesky", "split", "standard")
    sphere_radius: float

    def __init__(self, longitudes: ArrayLike, latitudes: ArrayLike, radius: float = EARTH_RADIUS) -> None:
        check_axis_order([getattr(x, "name", "") for x in (longitudes, latitudes)], "Globe")
        given = checked_vector(longitudes, "longitudes")
        self._latitudes = read_only(checked_vector(latitudes, "latitudes"))
        check_latitudes(self._latitudes, "latitudes")
        self.sphere_radius = checks.real(radius, "radius", above=0)
        self._step = _step_of(given)
        even = given[0] + float(self._step) * np.arange(len(given))
        self._longitudes = read_only(given if abs(given - even).max() <= _ROUND_OFF else even)
        self.shape = len(given), len(self._latitudes)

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

    @property
    def radius(self) -> float:
        """The radius of the sphere."""
        return self.sphere_radius

    @property
    def locator(self) -> Locator:
        return _GlobeLocator(self)

    def _rows(self) -> np.ndarray:
        """A meridian that comes round again keeps its first number, to the bit."""
        columns, meridians = np.arange(len(self._longitudes)), circle_of(self)[0]
        return self.points()[columns % meridians if meridians else columns].reshape(-1, 2)

    def _thinned(self) -> np.ndarray:
        axes = (x[:: math.ceil(len(x) / math.isqrt(MAX_THINNED_POINTS))] for x in self.axes)
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        return self.shape, self.radius, fingerprint(*self.axes)

    def __repr__(self) -> str:
        spans = (f"<{len(x)} from {x[0]:g} to {x[-1]:g}>" for x in self.axes)
        return "Globe(longitudes={}, latitudes={}, radius={})".format(*spans, self.radius)


class _GlobeLocator(Locator):
    domain: Globe

    def read(self, points: object) -> np.ndarray:
        """A location that is a point of the globe but for round-off becomes exactly that."""
        cells = super().read(points)
        distances, index = self.domain._tree.query(cells)
        return np.where(distances[:, None] <= _SAME_POINT * self.domain.radius, self.cells_of(index), cells)

    def _are_outside(self, cells: np.ndarray) -> np.ndarray:
        """Whether each location is farther from every point than the diagonal of the largest cell."""
        steps = [abs(np.diff(axis)).max(initial=0) for axis in self.domain.axes]
        return self.domain._tree.query(cells)[0] > self.domain.radius * math.radians(math.hypot(*steps))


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
