"""Checking the arguments `where` and `values` of variograms, likelihoods and fits.

The data are either a list of points, with values of shape `(k,)` or `(k, p)` for `p` variables, or a *raster*
on a domain, with shape `domain.shape` or `(p, *domain.shape)` and NaN in its gaps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain, Locator
from ..._domains.columns import POINT, in_axis_order, in_variable_order
from ..._domains.grid import Grid
from ..._embedding.problem import anisotropic_on_sphere
from ..._models.base import Model, Variables, has_several_lengths, variables_of
from ..._support.arguments import checks
from ..._support.arguments.rows import listed, name_rows, refuse
from ..._support.arrays import as_real_array
from ..._support.arrays.host import HOST
from ..observations.drift import read_drift_at_points, read_drift_on_grid
from ..observations.observations import Observations
from ..observations.places import Places
from ..observations.values import as_values, in_grid_layout

#: Solvers measure positions in cells. For scattered data, this number of cells about spans each axis.
_CELLS_PER_AXIS = 2**16


class _Scattered(Domain):
    """The domain of scattered data: Cartesian positions in any dimension, with any units per axis."""

    def __init__(self, positions: np.ndarray, sphere_radius: float | None) -> None:
        self.positions, self.sphere_radius, extent = positions, sphere_radius, np.ptp(positions, axis=0)
        # Dividing by a power of two leaves every distance exactly as it was.
        self.cell_size = 2.0 ** np.frexp(np.where(extent > 0, extent, extent.max()))[1] / _CELLS_PER_AXIS

    def points(self) -> np.ndarray:
        return self.positions

    @property
    def locator(self) -> Locator:
        return _ScatteredLocator(self)


class _ScatteredLocator(Locator):
    """Converts scattered positions to cells."""

    domain: _Scattered
    resolution = 1.0

    @property
    def cell_size(self) -> tuple[float, ...]:
        return tuple(self.domain.cell_size)

    def cells_of(self, index: np.ndarray) -> np.ndarray:
        return np.asarray(self.domain.positions[index] / self.cell_size)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked data, as NumPy arrays in the user's layout. `values` has NaN where nothing was measured."""

    domain: Domain
    values: np.ndarray
    error_variance: np.ndarray
    #: The drift functions, with shape `(*values.shape, q)`.
    drift: np.ndarray
    #: The axis of `values` for the variables: 1 for a list of points, 0 for a raster, or `None` if there is
    #: only one variable.
    variable_axis: int | None = None

    @property
    def n_variables(self) -> int:
        return 1 if self.variable_axis is None else self.values.shape[self.variable_axis]

    def by_variable(self, x: np.ndarray) -> np.ndarray:
        """Reshape an array with the shape of `values` to `(variables, points)`."""
        return np.moveaxis(x, self.variable_axis or 0, 0).reshape(self.n_variables, -1)

    @property
    def grid(self) -> Grid | None:
        """The domain if it is a `Grid`, or else `None`. A grid allows FFTs and has no repeated points."""
        return self.domain if isinstance(self.domain, Grid) else None

    @cached_property
    def is_known(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def index(self) -> tuple[np.ndarray, np.ndarray]:
        """The variable and the flat point index of each known value."""
        flat = np.flatnonzero(self.is_known)
        if self.variable_axis == 1:
            return flat % self.n_variables, flat // self.n_variables
        return np.divmod(flat, self.domain.size)

    @cached_property
    def observations(self) -> Observations:
        """The data in the form that the solvers take, with one row per known value."""
        variable, point = self.index
        places = Places.of(self.domain.locator.cells_of(point), variable if self.n_variables > 1 else 0)
        return Observations(places, self.error_variance[self.is_known], self.drift[self.is_known], self._name)

    def _name(self, rows: np.ndarray) -> str:
        """Describe those rows of `observations` for an error message, by the user's own indices."""
        index = np.argwhere(self.is_known)[rows]
        is_list = self.values.ndim == 1 or self.variable_axis == 1
        return name_rows(np.unique(index[:, 0])) if is_list else listed("cell", index)

    @property
    def positions(self) -> np.ndarray:
        """The position of each known value. On a grid, positions are relative to the first grid point."""
        return self.observations.places.cells * self.domain.locator.cell_size

    @cached_property
    def extent(self) -> np.ndarray:
        """The side lengths of the data's bounding box."""
        has_data = self.by_variable(self.is_known).any(axis=0)
        return self.domain.locator.extent(np.reshape(has_data, self.domain.shape))

    @property
    def diameter(self) -> float:
        """The diagonal of the data's bounding box. Raises if it is 0."""
        if not self.extent.any():
            raise ValueError("where has only one distinct point, so there are no distances")
        return math.hypot(*self.extent)

    def trend(self, coefficients: np.ndarray) -> np.ndarray:
        """`drift @ coefficients` at each known value. `coefficients` has one column per variable."""
        if (count := self.drift.shape[-1]) != len(coefficients):
            raise ValueError(f"drift must have the fit's {len(coefficients)} function(s), got {count}")
        of_data = coefficients.reshape(count, self.n_variables).T[self.index[0]]
        return np.asarray((self.observations.drift * of_data).sum(axis=1))

    def without_repeats(self) -> Self:
        """Drop exact data that repeat a location, as at a globe's pole. Raises if their values differ."""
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
    """Check the arguments, including that `model` suits the coordinates, and return them as a `Dataset`.

    Each variable needs at least `min_count` data. Without a model, an extra axis in `values` means that there
    are several variables.
    """
    if model and has_several_lengths(model):
        if getattr(where, "sphere_radius", None):
            raise anisotropic_on_sphere()
        in_axis_order(where, "where")
    variables = (model and variables_of(model)) or ()
    z, axis = as_values(HOST, in_layout(values, where, variables, "values"), "values"), _variable_axis(where)
    if not model and z.ndim == 1 + (1 if axis else where.ndim) and z.shape[axis] > 1:
        variables = tuple(range(z.shape[axis]))
    radius = getattr(where, "sphere_radius", None)
    if _is_raster(where):
        _check_raster(where, z, variables)
        functions = read_drift_on_grid(drift, where).reshape(*where.shape, -1)
    else:
        where, z, functions = _listed_data(where, z, drift, variables)
    errors = per_datum(in_layout(error_variance, where, variables, "error_variance"), "error_variance", z)
    domain = where if isinstance(where, Grid) else _Scattered(getattr(where, "positions", where), radius)
    functions = np.broadcast_to(functions, (*z.shape, functions.shape[-1]))
    dataset = Dataset(domain, z, errors, functions, axis if variables else None)
    if (counts := dataset.by_variable(dataset.is_known).sum(axis=1)).min() < min_count:
        whose = f" of variable {variables[counts.argmin()]!r}" if variables else ""
        raise ValueError(f"values must hold at least {min_count} data{whose}, got {counts.min()}")
    return dataset


def _variable_axis(where: object) -> int:
    """The axis of `values` for the variables, as in `condition` and `condition_on_raster`."""
    return 0 if _is_raster(where) else 1


def in_layout(x: Any, where: Any, variables: Variables, name: str) -> Any:
    """Arrange the argument `name` to broadcast against the values, resolving labels and variable order."""
    if not _is_raster(where):
        x = in_variable_order(x, variables, name)
        is_per_point = variables and name != "values" and np.ndim(x) == 1 and len(x) != len(variables)
        return as_real_array(x, name)[:, None] if is_per_point else x
    if variables and np.shape(x) == (len(variables),):
        x = as_real_array(in_variable_order(x, variables, name), name)
        return x.reshape((-1,) + (1,) * where.ndim)
    return in_grid_layout(x, where, variables, name)


def per_datum(given: object, name: str, values: np.ndarray) -> np.ndarray:
    """Check the argument "mean" or "error_variance" at the data, and broadcast it to the values' shape."""
    x, is_variance = checks.host_array(given, name), name == "error_variance"
    checks.broadcasts(x.shape, values.shape, name)
    if (is_bad := ~np.isfinite(x) | (is_variance & (x < 0))).any() and (is_bad & ~np.isnan(values)).any():
        raise ValueError(f"{name} must be finite{' and not negative' * is_variance} at all the data")
    return np.broadcast_to(x, values.shape)


def spread(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """An array shaped like `values`, with `rows` in place of the known values and NaN in the gaps."""
    filled = np.full(values.shape, np.nan)
    filled[~np.isnan(values)] = rows
    return filled


def _is_raster(where: object) -> bool:
    """Whether `where` is a domain with axes of its own, rather than a list of points."""
    return isinstance(where, Domain) and where.dims != (POINT,)


def _check_raster(where: Domain, values: np.ndarray, variables: Variables) -> None:
    if values.shape != (shape := (len(variables), *where.shape) if variables else where.shape):
        remedy = "the variables come first" if variables else "pass one field, or a Coregional model"
        raise ValueError(f"values must have the grid's shape {shape}, got {values.shape}: {remedy}")
    if np.isinf(values).any():
        raise ValueError("values are infinite in some cells: correct them, or put NaN there")


def _listed_data(where: object, values: np.ndarray, drift: object, variables: Variables) -> tuple[Any, ...]:
    """Check a list of points, and return its positions, values and drift functions."""
    points = where.positions if isinstance(where, Domain) else checks.host_array(where, "where")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(
            f"where must be a Grid, Points, a Globe or an array with shape (k, d); got shape {points.shape}"
        )
    refuse(~np.isfinite(points).all(axis=1), "where is NaN or infinite in {}: drop or correct them")
    count = len(points)
    if variables and values.shape != (count, len(variables)):
        raise ValueError(
            f"values must have shape {count, len(variables)}, a row for each point and a column for each "
            f"variable, with NaN where it was not measured; got {values.shape}"
        )
    if variables:
        refuse(np.isinf(values).any(axis=1), "values are infinite in {}: correct them, or put NaN there")
    elif values.shape not in ((count,), (count, 1)):
        hint = ". Several variables need a Coregional model" * (values.shape[:-1] == (count,))
        raise ValueError(f"values must have shape ({count},), one for each point; got {values.shape}{hint}")
    else:
        refuse(~np.isfinite(values.ravel()), "values are NaN or infinite in {}: drop or correct them")
    functions = np.zeros((count, 0)) if drift is None else checks.host_array(drift, "drift")
    functions = read_drift_at_points(functions, count, math.ceil(functions.size / (count or 1)))
    return (points, values, functions[:, None]) if variables else (points, values.ravel(), functions)
