"""What `Points` and `Globe` share: places that no regular plane grid holds."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import cosdg, sindg

from .._support.arguments import checks
from .._support.arrays import Shape, fingerprint
from .._support.arrays.rows import distinct_rows
from .grid import Grid, axis_names

#: The Earth's mean radius, in km.
EARTH_RADIUS = 6371.0
#: So many places tell the usual distance to the nearest other.
_PROBES = 1000
#: The most points that stand for a domain where only its extent matters.
THINNED_POINTS = 2**16
#: Positions lie this far inside the sphere, relatively, so that no chord rounds to more than the diameter.
_INSIDE = 1e-15
#: A position is among scattered points if it is no farther from the nearest than that point's own nearest
#: neighbours are, of this number. Among uniformly random points, under one position in a million fails that.
_SURROUNDING_POINTS = 16


class Irregular(ABC):
    """It is immutable, and equal to another with the same places. Only this module calls its hooks."""

    _radius: float | None

    @property
    def radius(self) -> float | None:
        """That of the sphere; or `None` for places on a line, in a plane or in space."""
        return self._radius

    @property
    @abstractmethod
    def axes(self) -> tuple[np.ndarray, ...]:
        """The labels along each axis of a field."""

    @abstractmethod
    def points(self) -> np.ndarray: ...

    @property
    def shape(self) -> Shape:
        """The shape of a field."""
        return tuple(map(len, self.axes))

    @property
    def ndim(self) -> int:
        """The number of a field's axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def _located(self) -> np.ndarray:
        """The coordinates that decide the distances, with a row for each point."""
        return self.points().reshape(self.size, -1)

    def _thinned(self) -> np.ndarray:
        """Some rows of `_located`, from all over the domain. A subclass makes them without making all."""
        return self._located()[:: math.ceil(self.size / THINNED_POINTS)]

    def _are_outside(self, positions: np.ndarray) -> np.ndarray:
        """Which Cartesian positions are far from the points, compared with the local spacing."""
        is_far = _are_far(self._tree, positions)
        sides = np.ptp(self._positions, axis=0)
        if is_far.any() and sides.all() and not self.radius:
            # In thin layers, a point's neighbours are all above and below it until the box is made a cube.
            is_far &= _are_far(cKDTree(self._positions / sides, balanced_tree=False), positions / sides)
        return is_far

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        return self.shape, self.radius, fingerprint(self.points())

    @functools.cached_property
    def _positions(self) -> np.ndarray:
        return read_only(in_space(self._located(), self.radius))

    @functools.cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self._positions, balanced_tree=False)


#: Where a finite field lies.
Domain: TypeAlias = Grid | Irregular


def checked_domain(grid: object) -> Domain:
    if isinstance(grid, Irregular):
        return grid
    is_array = checks.is_sequence(grid) and not isinstance(grid, tuple)
    example = "gf.Grid((256, 256))" + (", or gf.Points(coordinates) for scattered places" if is_array else "")
    return checks.instance(grid, "grid", Grid, example)


def numbered(domain: Domain) -> Grid:
    """A grid with the shape of its fields."""
    return domain if isinstance(domain, Grid) else Grid(domain.shape)


def positions_of(domain: Irregular) -> np.ndarray:
    """Cartesian coordinates, with a row for each point. Equal places have equal rows."""
    return domain._positions


def long_lags(domain: Irregular) -> np.ndarray:
    """Lags between its points, as rows: from one at its edge to others all over it."""
    positions = in_space(domain._thinned(), domain.radius)
    return positions - positions[np.linalg.norm(positions - positions[0], axis=1).argmax()]


def nearest_in(domain: Irregular, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each position, the distance to the nearest point and that point's flat index."""
    distances, index = domain._tree.query(positions)
    return distances, index


def are_outside(domain: Irregular, positions: np.ndarray) -> np.ndarray:
    """Which Cartesian positions lie beyond the domain's edge, or in a large hole."""
    return domain._are_outside(positions)


def _are_far(tree: cKDTree, positions: np.ndarray) -> np.ndarray:
    distances, index = tree.query(positions)
    reach, _ = tree.query(tree.data[index], [min(_SURROUNDING_POINTS + 1, tree.n)])
    return np.asarray(distances > reach[:, 0])


def nearest_lags(positions: np.ndarray) -> np.ndarray:
    """For some of the places, the lag to the nearest other one."""
    distinct = positions[distinct_rows(list(positions.T))[0]]
    probes = distinct[:: math.ceil(len(distinct) / _PROBES)]
    _, nearest = cKDTree(distinct, balanced_tree=False).query(probes, [min(2, len(distinct))])
    return distinct[nearest[:, 0]] - probes


def usual_spacing(positions: np.ndarray) -> float:
    """It is 1 for a single place."""
    return float(np.median(np.linalg.norm(nearest_lags(positions), axis=1))) or 1.0


def dimensions_of(domain: Domain) -> int:
    """Of the space in which the model lives."""
    if isinstance(domain, Grid):
        return domain.ndim
    return 3 if domain.radius else positions_of(domain).shape[1]


def coordinate_names(domain: Domain) -> list[str]:
    """Of the columns of its `points()`."""
    return ["longitude", "latitude"] if getattr(domain, "radius", None) else axis_names(dimensions_of(domain))


def in_space(coordinates: np.ndarray, radius: float | None) -> np.ndarray:
    """On a sphere, from longitudes and latitudes. Adding 0 makes -0.0 into 0.0."""
    if radius is None:
        return coordinates + 0.0
    longitude, latitude = coordinates[:, 0] % 360, coordinates[:, 1]
    across = cosdg(latitude)  # exactly 0 at the poles
    directions = np.stack([across * cosdg(longitude), across * sindg(longitude), sindg(latitude)], axis=1)
    return radius * (1 - _INSIDE) * directions + 0.0


def checked_vector(value: object, name: str) -> np.ndarray:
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
