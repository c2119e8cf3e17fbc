"""Scattered points that lie in a spherical cap, with their longitudes and latitudes.

The long-range part of a field at such points can be interpolated from a 2-D lattice on the sphere (a
`Globe`), which is often cheaper than a thin box in 3-D.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays.stencils import TAPS

#: Points lie on a sphere about the origin if their distances from it agree to this relative error.
_RADIUS_RTOL = 4e-15
#: The largest angle between a point and the centre of the cap, in radians.
_MAX_ANGLE_RADIANS = 0.8
#: The lowest resolution of the lattice. On a coarser one, a Gaussian's spectrum along a circle differs too
#: much from the spectrum along a line, to which the interpolation is fitted.
_MIN_CELLS_PER_RADIAN = 250
#: The most entries in the lattice's Cholesky factors, one per wavenumber, across its latitudes.
_MAX_FACTOR_ENTRIES = 1.5e8
#: The cost per entry of those factors, for set-up and a hundred fields.
_SECONDS_PER_ENTRY = 1.4e-7


class Cap(NamedTuple):
    """The points, rotated so that their longest direction lies along the equator.

    Lengths are scaled distances, that is, in units of the covariance's length.
    """

    radius: float
    #: Shape `(points, 2)`: the longitude and the latitude, in radians times the radius.
    coordinates: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, matrix: np.ndarray) -> "Cap | None":
        """The cap of 3-D `positions`; `None` if they lie in none, or the scaling `matrix` is anisotropic."""
        scale = matrix[0, 0]
        radii, centre = np.linalg.norm(positions, axis=1), positions.mean(axis=0)
        if not np.array_equal(matrix, scale * np.eye(3)) or np.ptp(radii) > _RADIUS_RTOL * radii[0]:
            return None
        if (positions @ centre).min() <= math.cos(_MAX_ANGLE_RADIANS) * radii[0] * np.linalg.norm(centre):
            return None
        # Working from differences of positions keeps the coordinates accurate however small the cap is.
        lags = positions - positions[0]
        up, *tangents = np.linalg.svd(centre[None])[2]
        in_plane = lags @ np.transpose(tangents)
        axes = np.vstack(
            [np.linalg.eigh(np.cov(in_plane.T))[1].T[::-1] @ tangents, up * np.sign(up @ centre)]
        )
        x, y, z = axes @ lags.T + (axes @ positions[0])[:, None]
        angles = np.stack([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))], axis=1)
        return cls(scale * radii[0], scale * radii[0] * angles)

    @property
    def extent(self) -> np.ndarray:
        return np.ptp(self.coordinates, axis=0)

    def cost(self, spacing: float) -> float:
        """The seconds that a lattice's Cholesky factors add, or infinity if the lattice is infeasible."""
        meridians, rings = self.extent / spacing + TAPS
        entries = meridians * rings**2 / 2
        is_feasible = entries <= _MAX_FACTOR_ENTRIES and self.radius >= _MIN_CELLS_PER_RADIAN * spacing
        return _SECONDS_PER_ENTRY * entries if is_feasible else math.inf
