"""Points in a region of a sphere, whose lattice can be a `Globe` rather than a thin box in 3-D."""

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays.stencils import TAPS

#: Points lie on a sphere about the origin if their distances from it agree to this relative error.
_SAME_RADIUS = 4e-15
#: The largest angle between a point and the region's centre, in radians.
_MAX_ANGLE = 0.8
#: On a coarser lattice, a Gaussian's spectrum along a circle differs too much from that along a line.
_MIN_CELLS_PER_RADIAN = 250
#: The most entries of the lattice's factors across its latitudes.
_MAX_ENTRIES = 1.5e8
#: The cost of each of those entries, for set-up and a hundred fields.
_SECONDS_PER_ENTRY = 1.4e-7


class Cap(NamedTuple):
    """The region, rotated so that it lies along the equator. Lengths are in the cloud's scaled units."""

    radius: float
    #: The longitude and the latitude of each point, in radians times the radius.
    coordinates: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, matrix: np.ndarray) -> "Cap | None":
        """`None` unless the points lie in a region of a sphere, and the scaling `matrix` is isotropic."""
        scale = matrix[0, 0]
        radii, centre = np.linalg.norm(positions, axis=1), positions.mean(axis=0)
        if not np.array_equal(matrix, scale * np.eye(3)) or np.ptp(radii) > _SAME_RADIUS * radii[0]:
            return None
        if (positions @ centre).min() <= math.cos(_MAX_ANGLE) * radii[0] * np.linalg.norm(centre):
            return None
        # Coordinates are built from lags, so that they keep their digits in a region of any size.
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

    def cost(self, spacing: float, reach: float) -> float:
        """The seconds that the factors of a lattice add, for a covariance that decays within `reach`."""
        meridians, rings = self.extent / spacing + TAPS
        entries = (1 if reach <= meridians * spacing else 1.5) * meridians * rings**2 / 2
        is_feasible = entries <= _MAX_ENTRIES and self.radius >= _MIN_CELLS_PER_RADIAN * spacing
        return _SECONDS_PER_ENTRY * entries if is_feasible else math.inf
