"""`Domain`, the base class of grids, scattered points and globes, and the `Locator` that places data in one.

A domain is the set of locations at which a field has values. The default implementations treat it as
scattered points. `Grid` and `Globe` override what their structure makes faster or more accurate.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import cKDTree

from .._support.arguments import checks
from .._support.arguments.rows import refuse
from .._support.arguments.types import Method
from .._support.arrays import Shape, fingerprint
from .columns import DEGREES, POINT, axis_names, in_axis_order
from .geometry import check_latitudes, in_space, read_only, usual_spacing

#: The largest size of the subsample that represents a domain where only its extent matters.
MAX_THINNED_POINTS = 2**16
#: A location counts as inside a scattered domain if it is no farther from its nearest point than that point
#: is from its k-th nearest neighbour, where k is this number. Among uniformly random points, fewer than one
#: interior location in a million fails that test.
_SURROUNDING_POINTS = 16


class Domain(ABC):
    """The locations of a field's values. This is the base class of `Grid`, `Points` and `Globe`.

    A subclass must define `points`. If its coordinates are not Cartesian, it also defines `cartesian` and
    `coordinate_names`, or else sets `sphere_radius`. It is then accepted wherever `Points` are, and is drawn
    by the same methods. Its points must not change once it has been used.

    Examples
    --------
    >>> import numpy as np
    >>> import gpufields as gf
    >>> class Hexagonal(gf.Domain):
    ...     def points(self):
    ...         i, j = np.indices((12, 10))
    ...         return np.stack([i + j % 2 / 2, j * np.sqrt(3) / 2], axis=-1)
    >>> gf.sample(gf.Exponential(length=3), Hexagonal(), seed=0).shape
    (12, 10)
    """

    #: The values of a sampler's `method` that can draw on the domain.
    methods: ClassVar[tuple[Method, ...]] = ("auto", "cholesky", "split")
    #: The radius of the sphere, if the coordinates are longitudes and latitudes in degrees; otherwise `None`.
    sphere_radius: float | None = None

    @abstractmethod
    def points(self) -> np.ndarray:
        """The coordinates of every point.

        Returns
        -------
        numpy.ndarray
            The coordinates, with shape `(*shape, len(coordinate_names))`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Grid((3, 2), spacing=10).points()[2, 1], gf.Globe([10, 20, 30], [60, 50]).points()[2, 1]
        (array([20., 10.]), array([30., 50.]))
        >>> gf.Points([3, 5]).points().shape
        (2, 1)
        """

    def cartesian(self, coordinates: np.ndarray) -> np.ndarray:
        """Convert coordinates to Cartesian positions, between which lags and distances are measured.

        Parameters
        ----------
        coordinates : (k, len(coordinate_names)) array
            Any locations, in the domain's coordinates.

        Returns
        -------
        numpy.ndarray
            The positions, with shape `(k, space_ndim)`.

        Examples
        --------
        >>> import numpy as np
        >>> import gpufields as gf
        >>> gf.Globe([0], [0], radius=2).cartesian(np.array([[90.0, 0.0]]))
        array([[0., 2., 0.]])
        """
        return in_space(coordinates, self.sphere_radius)

    @cached_property
    def shape(self) -> Shape:
        """The shape of a field."""
        return np.shape(self.points())[:-1]

    @property
    def ndim(self) -> int:
        """The number of a field's axes. It is 1 for any `Points`: see `space_ndim`."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def space_ndim(self) -> int:
        """The dimension of the space where the model is evaluated. It is 3 on a sphere."""
        return 3 if self.sphere_radius else self.positions.shape[1]

    @cached_property
    def positions(self) -> np.ndarray:
        """The Cartesian position of every point, with shape `(size, space_ndim)`."""
        positions = np.asarray(self.cartesian(self._rows()), float) + 0.0
        if positions.shape not in [(self.size, ndim) for ndim in (1, 2, 3)] or not self.size:
            raise ValueError(
                f"{self} must have a Cartesian position in 1 to 3 dimensions for each point, but they have "
                f"shape {positions.shape}: correct its points() or cartesian()"
            )
        refuse(~np.isfinite(positions).all(axis=1), "the domain's positions are NaN or infinite in {}")
        return read_only(positions)

    # Labels for output

    @cached_property
    def coordinate_names(self) -> Sequence[str]:
        """The names of the coordinates, along the last axis of `points()`."""
        return tuple(DEGREES if self.sphere_radius else axis_names(self._rows().shape[1]))

    @property
    def dims(self) -> Sequence[str]:
        """The names of a field's axes, in xarray and in files."""
        return (POINT,) if self.ndim == 1 else tuple(f"{POINT}_{k}" for k in range(self.ndim))

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The labels along each axis of a field: coordinates on a `Grid` or `Globe`, and else indices."""
        return tuple(map(np.arange, self.shape))

    def coords(self, dims: Sequence[str] | None = None) -> dict[str, Any]:
        """The coordinates of a field, as `xarray.DataArray` takes them.

        Parameters
        ----------
        dims : sequence of str, optional
            Other names for the field's axes than `self.dims`.

        Returns
        -------
        dict
            The dimensions, values and attributes of each coordinate, by name.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Points([3, 5]).coords()
        {'x': (('point',), array([3., 5.]), {})}
        """
        columns = zip(self.coordinate_names, np.moveaxis(self.points(), -1, 0), strict=True)
        return {
            name: (tuple(dims or self.dims), x.copy(), dict(DEGREES.get(name, {}))) for name, x in columns
        }

    # For the library's own use

    @property
    def locator(self) -> Locator:
        """The internal helper that relates the locations of data to the domain's points. It is not public."""
        return Locator(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(<{' x '.join(map(str, self.shape))}>)"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the large caches out of the pickle of a user's subclass."""
        return {name: x for name, x in vars(self).items() if name not in ("positions", "_tree", "_identity")}

    def _rows(self) -> np.ndarray:
        """The coordinates from which `positions` is computed, with one row per point."""
        return np.reshape(self.points(), (self.size, -1))

    def _thinned(self) -> np.ndarray:
        """A subsample of `_rows` from all over the domain. A subclass may avoid listing every point."""
        return self._rows()[:: math.ceil(self.size / MAX_THINNED_POINTS)]

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        """The value by which domains are compared and hashed."""
        return self.shape, fingerprint(self._rows(), self.positions)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.positions, balanced_tree=False)


class Rectilinear(Domain):
    """A domain whose points are all combinations of the coordinates in its `axes`."""

    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    @cached_property
    def coordinate_names(self) -> Sequence[str]:
        return tuple(DEGREES if self.sphere_radius else axis_names(self.ndim))

    @property
    def dims(self) -> Sequence[str]:
        return self.coordinate_names

    def coords(self, dims: Sequence[str] | None = None) -> dict[str, Any]:
        labels = zip(dims or self.dims, self.coordinate_names, self.axes)
        return {dim: ((dim,), x, dict(DEGREES.get(name, {}))) for dim, name, x in labels}


class Locator:
    """Relates arbitrary locations to the points of a domain.

    Locations are the rows of arrays called `cells`. On a grid they are fractional indices, and in any other
    domain they are Cartesian positions. Either way, a difference of two rows times `cell_size` is a lag.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    @property
    def cell_size(self) -> tuple[float, ...]:
        """The length of one cell along each axis of the space, in the model's units."""
        return (1.0,) * self.domain.space_ndim

    @property
    def periods(self) -> Shape:
        """The period along each axis of the space, in cells. It is 0 where the axis does not wrap around."""
        return (0,) * self.domain.space_ndim

    @cached_property
    def resolution(self) -> float:
        """The typical distance between neighbouring points, in cells."""
        return usual_spacing(self.domain.positions)

    @property
    def corners(self) -> np.ndarray:
        """The lowest and the highest corner of the domain's bounding box, in cells."""
        return np.array([self.domain.positions.min(axis=0), self.domain.positions.max(axis=0)])

    def extent(self, is_chosen: np.ndarray) -> np.ndarray:
        """The side lengths, in the model's units, of the bounding box of the points where a mask is true."""
        return np.ptp(self.domain.positions[is_chosen.ravel()], axis=0)

    def long_lags(self) -> np.ndarray:
        """Some lags between the domain's points, including roughly the longest, in the model's units."""
        positions = self.domain.cartesian(self.domain._thinned())
        return positions - positions[np.linalg.norm(positions - positions[0], axis=1).argmax()]

    def read(self, points: object) -> np.ndarray:
        """Validate the user's argument `points`, and convert it to `cells`."""
        return np.asarray(self.domain.cartesian(checked_points(points, self.domain)), float) + 0.0

    def cells_of(self, index: np.ndarray) -> np.ndarray:
        """The locations, as `cells`, of the domain's points with the given flat indices."""
        return self.domain.positions[index]

    def index_of(self, cells: np.ndarray, block: Shape = (1,)) -> np.ndarray:
        """The flat index of each of the domain's points in `cells`: the inverse of `cells_of`.

        Given a `block` shape, a grid returns the index in `coarsened(block)` of the block with that point.
        """
        return self.domain._tree.query(cells)[1]

    def holds(self, cells: np.ndarray) -> np.ndarray:
        """Whether each location is one of the domain's points."""
        return np.asarray((self.cells_of(self.index_of(cells)) == cells).all(axis=1))

    def snapped(self, cells: np.ndarray) -> tuple[np.ndarray, float]:
        """Move each location to the nearest point of the domain, or raise if it lies outside the domain.

        Return the new `cells`, and the longest move in the model's units.
        """
        distances, index = self.domain._tree.query(cells)
        farthest = float(distances.max(initial=0))
        refuse(
            self._are_outside(cells),
            f"points in {{}} lie outside {self.domain}, and would move by up to {farthest:.3g}: "
            "leave snap unset, to use them where they are",
        )
        return self.cells_of(index), farthest

    def interpolation(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flat indices and weights that interpolate a field, both of shape `(neighbours, len(cells))`.

        The default takes the value at the nearest point.
        """
        return self.index_of(cells)[None], np.ones((1, len(cells)))

    def lacks_mean(self, cells: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Whether `interpolation` cannot give the field's mean reliably at each location.

        `means` holds the mean on the domain, one array per variable. Between scattered points, only a
        constant mean is reliable.
        """
        return np.full(len(cells), np.ptp(means.reshape(len(means), -1), axis=1).any())

    def coarsened(self, block: Shape) -> Domain:
        """The domain of the centres of non-overlapping blocks of `block` points. Only grids have blocks."""
        if max(block) > 1:
            raise ValueError(f"block applies to a Grid, not to {type(self.domain).__name__}: leave it unset")
        return self.domain

    def _are_outside(self, cells: np.ndarray) -> np.ndarray:
        """Whether each location is beyond the domain's edge or in a large hole, for the local spacing."""
        is_far, sides = _are_far(self.domain._tree, cells), np.ptp(self.corners, axis=0)
        if is_far.any() and sides.all() and not self.domain.sphere_radius:
            # In a flat domain, a point's nearest neighbours may all lie above and below it. So test again
            # with the bounding box scaled to a cube.
            is_far &= _are_far(cKDTree(self.domain.positions / sides, balanced_tree=False), cells / sides)
        return is_far


def _are_far(tree: cKDTree, positions: np.ndarray) -> np.ndarray:
    """Whether each position is outside the points of `tree`, by the test given at `_SURROUNDING_POINTS`."""
    distances, index = tree.query(positions)
    reach, _ = tree.query(tree.data[index], [min(_SURROUNDING_POINTS + 1, tree.n)])
    return np.asarray(distances > reach[:, 0])


def checked_domain(grid: object) -> Domain:
    """Check that the user's argument `grid` is a `Domain`."""
    is_array = checks.is_sequence(grid) and not isinstance(grid, tuple)
    example = "gf.Grid((256, 256))" + (", or gf.Points(coordinates) for scattered points" if is_array else "")
    return checks.instance(grid, "grid", Domain, example)  # type: ignore[type-abstract]


def checked_points(given: object, domain: Domain) -> np.ndarray:
    """Validate the user's argument `points`, and return it as rows of coordinates in the domain's system."""
    ndim, on_sphere = len(domain.coordinate_names), bool(domain.sphere_radius)
    if isinstance(given, Domain):
        if given.sphere_radius and not on_sphere:
            raise ValueError(
                f"points are on a sphere, but the fields are on {domain}: draw on a Globe, or project the "
                "points. To take their degrees as plane coordinates, pass points.coordinates"
            )
        given = given.points()
    points = checks.host_array(in_axis_order(given, "points", on_sphere), "points")
    if points.ndim < 2 and (ndim == 1 or points.size in (0, ndim)):
        points = points.reshape(-1, ndim)
    if points.ndim != 2 or points.shape[1] != ndim:
        raise ValueError(f"points must have shape (k, {ndim}), one row per point; got {points.shape}")
    refuse(~np.isfinite(points).all(axis=1), "points are NaN or infinite in {}: drop or correct them")
    if on_sphere:
        check_latitudes(points[:, 1], "the second column of points")
    return points
