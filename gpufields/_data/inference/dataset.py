"""The arguments `where` and `values` of variograms, likelihoods and fits, checked and on the host."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain, Locator
from ..._domains.columns import POINT, in_axis_order
from ..._domains.grid import Grid
from ..._embedding.problem import anisotropic_on_sphere
from ..._models.base import Model, has_several_lengths
from ..._support.arguments import checks
from ..._support.arguments.rows import listed, name_rows, refuse
from ..._support.arrays.host import HOST
from ..observations.drift import read_drift_at_points, read_drift_on_grid
from ..observations.observations import Observations
from ..observations.places import Places
from ..observations.values import as_values, in_grid_layout

#: The box around scattered data is divided into about this many cells along each axis.
_CELLS_PER_AXIS = 2**16


class _Scattered(Domain):
    """Cartesian positions in any number of dimensions, whose axes may have very different units."""

    def __init__(self, positions: np.ndarray) -> None:
        self.positions, extent = positions, np.ptp(positions, axis=0)
        # Dividing by a power of two leaves every distance exactly as it was.
        self.cell_size = 2.0 ** np.frexp(np.where(extent > 0, extent, extent.max()))[1] / _CELLS_PER_AXIS

    def points(self) -> np.ndarray:
        return self.positions

    @property
    def locator(self) -> Locator:
        return _ScatteredLocator(self)


class _ScatteredLocator(Locator):
    domain: _Scattered

    @property
    def cell_size(self) -> tuple[float, ...]:
        return tuple(self.domain.cell_size)

    def cells_of(self, index: np.ndarray) -> np.ndarray:
        return np.asarray(self.domain.positions[index] / self.cell_size)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Data at some points of a domain. The arrays have the user's shape, and `values` has NaN for gaps."""

    domain: Domain
    values: np.ndarray
    error_variance: np.ndarray
    #: The user's drift functions, along one more axis.
    drift: np.ndarray

    @property
    def grid(self) -> Grid | None:
        """The domain if it is a grid, where no location repeats and FFTs can be used."""
        return self.domain if isinstance(self.domain, Grid) else None

    @cached_property
    def is_known(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def observations(self) -> Observations:
        """The data as the solvers take them, with a row for each known value."""
        cells = self.domain.locator.cells_of(np.flatnonzero(self.is_known))
        errors, drift = self.error_variance[self.is_known], self.drift[self.is_known]
        return Observations(Places.of(cells), errors, drift, self._name)

    def _name(self, rows: np.ndarray) -> str:
        index = np.argwhere(self.is_known)[rows]
        return name_rows(index) if self.values.ndim == 1 else listed("cell", index)

    @property
    def positions(self) -> np.ndarray:
        """A row for each known value. On a grid they count from its first point."""
        return self.observations.places.cells * self.domain.locator.cell_size

    @cached_property
    def extent(self) -> np.ndarray:
        """The sides of the box around the data."""
        return self.domain.locator.extent(self.is_known)

    @property
    def diameter(self) -> float:
        """The diagonal of that box. Raises if it is 0."""
        if not self.extent.any():
            raise ValueError("where has only one distinct point, so there are no distances")
        return math.hypot(*self.extent)

    def without_repeats(self) -> Self:
        """Keep the first of the exact data at each location, such as a pole. Raises unless they agree."""
        if self.grid:
            return self
        data, values = self.observations, self.values[self.is_known]
        sites = replace(data, drift=data.drift[:, :0]).merged()
        sites.check_repeats(values, data.name)
        exact = np.flatnonzero(sites.is_exact)
        values[np.delete(exact, np.unique(sites.site_of_datum[exact], return_index=True)[1])] = np.nan
        return replace(self, values=spread(values, self.values))


def read_dataset(
    where: Any,
    values: object,
    min_count: int,
    model: Model | None = None,
    error_variance: object = 0.0,
    drift: object = None,
) -> Dataset:
    """Check the arguments, and that the `model` for these data suits their coordinates."""
    if model and has_several_lengths(model):
        if getattr(where, "sphere_radius", None):
            raise anisotropic_on_sphere()
        in_axis_order(where, "where")
    z = as_values(HOST, in_layout(values, where, "values"), "values")
    if _is_raster(where):
        if z.shape != where.shape:
            raise ValueError(
                f"values must have the grid's shape {where.shape}, got {z.shape}: pass one field"
            )
        if np.isinf(z).any():
            raise ValueError("values are infinite in some cells: correct them, or put NaN there")
        functions = read_drift_on_grid(drift, where).reshape(*z.shape, -1)
    else:
        where, z, functions = _listed_data(where, z, drift)
    if (count := np.count_nonzero(~np.isnan(z))) < min_count:
        raise ValueError(f"values must hold at least {min_count} data, got {count}")
    errors = per_datum(in_layout(error_variance, where, "error_variance"), "error_variance", z)
    domain = where if isinstance(where, Grid) else _Scattered(getattr(where, "positions", where))
    return Dataset(domain, z, errors, functions)


def in_layout(x: Any, where: Any, name: str) -> Any:
    """An xarray in the layout of `where`, if that has labelled axes; anything else as it is."""
    return in_grid_layout(x, where, (), name) if _is_raster(where) else x


def per_datum(given: object, name: str, values: np.ndarray) -> np.ndarray:
    """The argument "mean" or "error_variance", checked at the data and broadcast to the values' shape."""
    x, is_variance = checks.host_array(given, name), name == "error_variance"
    checks.broadcasts(x.shape, values.shape, name)
    if (is_bad := ~np.isfinite(x) | (is_variance & (x < 0))).any() and (is_bad & ~np.isnan(values)).any():
        raise ValueError(f"{name} must be finite{' and not negative' * is_variance} at all the data")
    return np.broadcast_to(x, values.shape)


def spread(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """An array like `values`, with those rows in place of the known ones, and NaN in the gaps."""
    filled = np.full(values.shape, np.nan)
    filled[~np.isnan(values)] = rows
    return filled


def _is_raster(where: object) -> bool:
    """Whether `where` is a domain whose values may have gaps, unlike a list of points."""
    return isinstance(where, Domain) and where.dims != (POINT,)


def _listed_data(where: object, values: np.ndarray, drift: object) -> tuple[np.ndarray, ...]:
    """The checked positions, values and drift for a list of points."""
    points = where.positions if isinstance(where, Domain) else checks.host_array(where, "where")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(
            f"where must be a Grid, Points, a Globe or an array with shape (k, d); got shape {points.shape}"
        )
    refuse(~np.isfinite(points).all(axis=1), "where is NaN or infinite in {}: drop or correct them")
    if values.shape not in ((count := len(points),), (count, 1)):
        raise ValueError(f"values must have shape ({count},), one for each point; got {values.shape}")
    refuse(~np.isfinite(values.ravel()), "values are NaN or infinite in {}: drop or correct them")
    functions = np.zeros((count, 0)) if drift is None else checks.host_array(drift, "drift")
    columns = math.ceil(functions.size / (count or 1))
    return points, values.ravel(), read_drift_at_points(functions, count, columns)
