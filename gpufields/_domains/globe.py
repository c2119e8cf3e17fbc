"""`Globe`, a grid of longitudes and latitudes on a sphere.

Drawing can use an FFT along each ring of latitude if the longitudes are among N meridians that divide the
circle evenly. So the longitude step is kept as an exact fraction of 360 degrees wherever it is close to one.
"""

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

#: Longitudes may depart from even spacing by this many degrees, which allows for rounding to float32.
_MAX_DEPARTURE_DEGREES = 5e-5
#: That departure is also limited to this fraction of the step between longitudes.
_MAX_DEPARTURE_STEPS = 0.01
#: Longitudes within this many degrees of even spacing are kept as given. Others are made evenly spaced.
_ROUND_OFF_DEGREES = 1e-11
#: The largest `stride` tried in writing the step between longitudes as `360 * stride / N` degrees.
_MAX_STRIDE = 9
#: A location within this fraction of the radius of a globe's point counts as that point. It is 6 mm on Earth.
_SAME_POINT_RADII = 1e-9


class Globe(Rectilinear):
    """A grid on a sphere: every combination of some longitudes and latitudes. Pass it in place of a `Grid`.

    A field has shape `(longitudes, latitudes)`. Distance is the length of the chord, so every isotropic model
    that is valid in 3-D is valid here. Coinciding points, at a pole or on a repeated meridian, have equal
    values.

    Parameters
    ----------
    longitudes : array
        Evenly spaced longitudes in degrees. They need not cover the whole circle.
    latitudes : array
        Latitudes in degrees, in any order and with any spacing.
    radius : float
        The sphere's radius, in the units of the model's lengths. The default is the Earth's, in km.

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
        self._step = _longitude_step(given)
        even = given[0] + float(self._step) * np.arange(len(given))
        self._longitudes = read_only(given if abs(given - even).max() <= _ROUND_OFF_DEGREES else even)
        self.shape = len(given), len(self._latitudes)

    @property
    def longitudes(self) -> np.ndarray:
        """The longitudes in degrees. If they were given rounded, they have been made evenly spaced."""
        return self._longitudes

    @property
    def latitudes(self) -> np.ndarray:
        """The latitudes in degrees, as given."""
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
        """The coordinates of each point. A repeated meridian takes the exact longitude of its first copy."""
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
    """The `Locator` of a globe. Its `cells` are Cartesian positions in 3-D."""

    domain: Globe

    def read(self, points: object) -> np.ndarray:
        """Convert `points` to positions. One within round-off of a point of the globe is moved onto it."""
        cells = super().read(points)
        distances, index = self.domain._tree.query(cells)
        return np.where(
            distances[:, None] <= _SAME_POINT_RADII * self.domain.radius, self.cells_of(index), cells
        )

    def _are_outside(self, cells: np.ndarray) -> np.ndarray:
        """Whether each location is farther from every point than the diagonal of the largest cell."""
        steps = [abs(np.diff(axis)).max(initial=0) for axis in self.domain.axes]
        return self.domain._tree.query(cells)[0] > self.domain.radius * math.radians(math.hypot(*steps))


def step_of(globe: Globe) -> float:
    """The step from one longitude to the next, in degrees. It may be negative."""
    return float(globe._step)


def circle_of(globe: Globe) -> tuple[int, int]:
    """The coprime integers `(N, stride)` for which the longitude step is `360 * stride / N` degrees.

    The longitudes are then every `stride`-th of N evenly spaced meridians. The result is `(0, 0)` if the step
    has no such form.
    """
    if not isinstance(globe._step, Fraction):
        return 0, 0
    turns = globe._step / 360
    return turns.denominator, turns.numerator


def _longitude_step(longitudes: np.ndarray) -> Fraction | float:
    """The step between the longitudes, in degrees. Raise if they are not evenly spaced.

    The result is the exact `Fraction(360 * stride, N)` if one fits with a small `stride`, and else a float.
    """
    if len(longitudes) == 1:
        return Fraction(360)
    steps = np.arange(len(longitudes))
    step = float(longitudes[-1] - longitudes[0]) / steps[-1]
    slack = min(_MAX_DEPARTURE_DEGREES, _MAX_DEPARTURE_STEPS * abs(step))

    def departure(candidate: Fraction | float) -> float:
        return float(abs(longitudes[0] + float(candidate) * steps - longitudes).max())

    if not step or departure(step) > slack:
        raise ValueError(
            "longitudes must be evenly spaced, without a jump at 180 or 360: use np.unwrap(longitudes, "
            "period=360), or else gf.Points.on_sphere"
        )
    # If float64 longitudes are evenly spaced to round-off, the fraction must fit them just as closely.
    is_float32 = (longitudes == longitudes.astype(np.float32)).all()
    slack = slack if is_float32 or departure(step) > _ROUND_OFF_DEGREES else _ROUND_OFF_DEGREES
    circles = (
        Fraction(360 * stride, round(360 * stride / step) or 1) for stride in range(1, _MAX_STRIDE + 1)
    )
    return next((candidate for candidate in circles if departure(candidate) <= slack), step)
