"""`Points`, the domain of scattered locations, such as boreholes or the cells of a mesh."""

from __future__ import annotations

from typing import Self

import numpy as np

from .._support.arguments import checks
from .._support.arguments.rows import refuse
from .._support.arguments.types import ArrayLike
from .base import Domain
from .columns import check_axis_order, in_axis_order
from .geometry import EARTH_RADIUS, check_latitudes, checked_vector, read_only


class Points(Domain):
    """Scattered locations in 1 to 3 dimensions. Pass them in place of a `Grid`; a field has shape `(n,)`.

    Coinciding points have equal values, even if the model has a nugget.

    Parameters
    ----------
    coordinates : (n, d) array
        One row per point. A vector gives points on a line. The array is copied.

    Examples
    --------
    >>> import gpufields as gf
    >>> wells = gf.Points([(0, 0), (12.5, 3), (0, 0)])
    >>> field = gf.sample(gf.Exponential(length=10) + gf.Nugget(), wells, seed=0)
    >>> field.shape, bool(field[0] == field[2])
    ((3,), True)
    """

    def __init__(self, coordinates: ArrayLike) -> None:
        rows = checks.host_array(in_axis_order(coordinates, "coordinates"), "coordinates")
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or not len(rows) or not 1 <= rows.shape[1] <= 3:
            raise ValueError(
                f"coordinates must have shape (n, d), with one row per point and d from 1 to 3; got "
                f"{rows.shape}"
            )
        refuse(~np.isfinite(rows).all(axis=1), "coordinates are NaN or infinite in {}: drop or correct them")
        self._coordinates = read_only(np.ascontiguousarray(rows))

    @classmethod
    def on_sphere(cls, longitude: ArrayLike, latitude: ArrayLike, radius: float = EARTH_RADIUS) -> Self:
        """Scattered points on a sphere.

        Distance is the length of the chord, so every isotropic model that is valid in 3-D is valid here.

        Parameters
        ----------
        longitude, latitude : (n,) arrays
            Angles in degrees. They become the two columns of `coordinates`. The points of data, as in
            `condition`, take the same form.
        radius : float
            The sphere's radius, in the units of the model's lengths. The default is the Earth's, in km.

        Returns
        -------
        Points

        Examples
        --------
        >>> import gpufields as gf
        >>> poles = gf.Points.on_sphere([0, 0], [90, -90], radius=1)
        >>> gf.Sampler(gf.Spherical(length=4), poles).covary([1, 0]).round(4)
        array([1.    , 0.3125])
        """
        check_axis_order([getattr(x, "name", "") for x in (longitude, latitude)], "Points.on_sphere")
        east, north = checked_vector(longitude, "longitude"), checked_vector(latitude, "latitude")
        if len(east) != len(north):
            raise ValueError(
                f"longitude and latitude must be equally long, got {len(east)} and {len(north)}: "
                "for all their pairs, use gf.Globe"
            )
        check_latitudes(north, "latitude")
        points = cls(np.stack([east, north], axis=1))
        points.sphere_radius = checks.real(radius, "radius", above=0)
        return points

    @property
    def coordinates(self) -> np.ndarray:
        """The coordinates as a read-only array of shape `(n, d)`."""
        return self._coordinates

    @property
    def radius(self) -> float | None:
        """The radius of the sphere, or `None` for points on a line, in a plane or in space."""
        return self.sphere_radius

    def points(self) -> np.ndarray:
        return self._coordinates.copy()

    def __repr__(self) -> str:
        count, ndim = self._coordinates.shape
        if self.radius is None:
            return f"Points(<{count} in {ndim}-D>)"
        return f"Points.on_sphere(<{count}>, radius={self.radius})"
