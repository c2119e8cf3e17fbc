"""Calculations on arrays of coordinates: positions on a sphere, and the spacing of scattered points."""

import math

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import cosdg, sindg

from .._support.arguments import checks
from .._support.arrays.rows import distinct_rows

#: The Earth's mean radius, in km.
EARTH_RADIUS = 6371.0
#: Positions lie inside the sphere by this fraction of its radius, so that no chord rounds up past the
#: diameter.
_RADIUS_SHRINKAGE = 1e-15
#: The number of points from which the typical distance to the nearest neighbour is estimated.
_SPACING_SAMPLES = 1000


def in_space(coordinates: np.ndarray, radius: float | None) -> np.ndarray:
    """Convert rows of coordinates to Cartesian positions.

    With a `radius`, the rows are (longitude, latitude) in degrees, and the positions are 3-D. Otherwise they
    are Cartesian already. Adding 0.0 turns -0.0 into 0.0, so that equal positions have equal bytes.
    """
    if radius is None:
        return coordinates + 0.0
    longitude, latitude = coordinates[:, 0] % 360, coordinates[:, 1]
    across = cosdg(latitude)  # exactly 0 at the poles
    directions = np.stack([across * cosdg(longitude), across * sindg(longitude), sindg(latitude)], axis=1)
    return radius * (1 - _RADIUS_SHRINKAGE) * directions + 0.0


def nearest_lags(positions: np.ndarray) -> np.ndarray:
    """The vector from a point to its nearest distinct neighbour, as a row for each of a sample of points."""
    distinct = positions[distinct_rows(list(positions.T))[0]]
    probes = distinct[:: math.ceil(len(distinct) / _SPACING_SAMPLES)]
    _, nearest = cKDTree(distinct, balanced_tree=False).query(probes, [min(2, len(distinct))])
    return distinct[nearest[:, 0]] - probes


def usual_spacing(positions: np.ndarray) -> float:
    """The median distance to the nearest other point, or 1 if there is only one point."""
    return float(np.median(np.linalg.norm(nearest_lags(positions), axis=1))) or 1.0


def checked_vector(value: object, name: str) -> np.ndarray:
    """Convert the user's argument `name` to a finite, non-empty float64 vector."""
    vector = np.atleast_1d(checks.host_array(value, name))
    if vector.ndim != 1 or not len(vector):
        raise ValueError(f"{name} must be a vector with at least one entry, got shape {vector.shape}")
    if not np.isfinite(vector).all():
        raise ValueError(
            f"{name} is NaN or infinite at index {np.isfinite(vector).argmin()}: drop or correct it"
        )
    return vector


def check_latitudes(latitudes: np.ndarray, name: str) -> None:
    if (is_bad := abs(latitudes) > 90).any():
        raise ValueError(
            f"{name} must be degrees from -90 to 90, got {latitudes[is_bad][0]:.12g}: longitudes come first"
        )


def read_only(x: np.ndarray) -> np.ndarray:
    x.flags.writeable = False
    return x
