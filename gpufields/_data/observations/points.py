"""Data at points: the arguments of `condition`, checked."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._domains.columns import in_axis_order, in_variable_order
from ..._domains.grid import Grid
from ..._domains.irregular import Domain, coordinate_names
from ..._domains.points import Points
from ..._models.base import Variables
from ..._support.arguments import checks
from ..._support.arrays import Array, Shape, is_traced, like, namespace
from ..._support.arrays.ops import ArrayOps
from .places import Places
from .values import as_values, name_rows, refuse, visible

#: A point within this many cells of a grid point is on it. Round-off of large coordinates may add up to the
#: second.
_ON_GRID, _MOST_ROUND_OFF = 1e-6, 0.01


@dataclass(frozen=True, eq=False)
class PointData:
    """All but the values. An *entry* is one of those, and several variables have one each in a row."""

    #: These have the values' shape.
    is_measured: np.ndarray
    error_variance: np.ndarray
    #: The mean that the user gave at each entry, less what is read there from the prior's.
    mean_offset: np.ndarray
    #: These have a row for each point: where it is in cells, and the drift's functions.
    cells: np.ndarray
    drift: np.ndarray

    @classmethod
    def read(
        cls,
        ops: ArrayOps,
        variables: Variables,
        cells: np.ndarray,
        values: object,
        errors: object,
        mean_offset: np.ndarray,
        drift: np.ndarray,
    ) -> tuple[Self, Array]:
        """The data, and their values."""
        shape = mean_offset.shape
        checked = _shaped(ops, in_variable_order(values, variables, "values"), shape)
        seen = visible(ops, checked) if variables else None
        is_measured = np.ones(shape, bool) if seen is None else ~np.isnan(seen)
        errors = _read_errors(in_variable_order(errors, variables, "error_variance"), is_measured)
        data = cls(is_measured, errors, mean_offset, cells, drift)
        return data, data.read_values(ops, variables, checked)

    def read_values(self, ops: ArrayOps, variables: Variables, values: object) -> Array:
        checked = _shaped(ops, in_variable_order(values, variables, "values"), self.is_measured.shape)
        if (seen := visible(ops, checked)) is not None:
            is_bad = _in_any_column(self.is_measured & ~np.isfinite(seen))
            refuse(is_bad, "values are NaN or infinite in {}: drop or correct them")
            is_new = _in_any_column(~self.is_measured & ~np.isnan(seen))
            refuse(is_new, "values has numbers in {}, which had gaps: condition anew, or put NaN there")
        return checked

    def followed_by(self, other: Self) -> Self:
        return replace(
            self, **{name: np.concatenate([x, getattr(other, name)]) for name, x in vars(self).items()}
        )

    def places(self) -> Places:
        """Of the measured entries, in order."""
        rows, *variable = np.nonzero(self.is_measured)
        return Places.of(self.cells[rows], variable[0] if variable else 0)

    def drift_at_places(self, on_grid: np.ndarray) -> np.ndarray:
        return self.drift[np.nonzero(self.is_measured)[0]]

    def name(self, entries: np.ndarray) -> str:
        return name_rows(np.unique(entries // math.prod(self.is_measured.shape[1:])))

    def __str__(self) -> str:
        return f"{len(self.cells)} points"


def _in_any_column(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))


def _shaped(ops: ArrayOps, given: object, shape: Shape) -> Array:
    if isinstance(given, list | tuple) and (traced := next(filter(is_traced, given), None)) is not None:
        given = namespace(traced).stack([x if is_traced(x) else like(x, traced) for x in given])
    values = as_values(ops, given, "values")
    is_alike = values.shape == (*shape, 1) or (shape[0] == 1 and values.shape == shape[1:])
    if tuple(values.shape) != shape and not is_alike and (shape[0] or math.prod(values.shape)):
        layout = "one for each of points"
        if len(shape) > 1:
            layout = (
                "a row for each of points and a column for each variable, with NaN where it was not measured"
            )
        raise ValueError(f"values must have shape {shape}, {layout}; got {tuple(values.shape)}")
    # A view of a PyTorch parameter could not be copied with its module.
    return values if tuple(values.shape) == shape else values.reshape(shape)


def _read_errors(error_variance: object, is_measured: np.ndarray) -> np.ndarray:
    errors, shape = checks.host_array(error_variance, "error_variance"), is_measured.shape
    if len(shape) > 1 and errors.shape == shape[:1] != shape[1:]:
        errors = errors[:, None]
    allowed = [shape] if len(shape) == 1 else [shape, shape[1:], (shape[0], 1)]
    if errors.shape not in ((), *allowed):
        shapes = " or ".join(map(str, allowed))
        raise ValueError(f"error_variance must be a scalar or have shape {shapes}, got {errors.shape}")
    errors = np.where(is_measured, errors, 0.0)
    is_bad = _in_any_column(~(np.isfinite(errors) & (errors >= 0)))
    refuse(is_bad, "error_variance must be finite and not negative, unlike {}")
    return errors


def checked_points(given: object, domain: Domain) -> np.ndarray:
    ndim, on_sphere = len(coordinate_names(domain)), bool(getattr(domain, "radius", None))
    if isinstance(given, Points):
        if given.radius and not on_sphere:
            raise ValueError(
                f"points are on a sphere, but the fields are on {domain}: draw on a Globe, or project the "
                "points. To take their degrees as plane coordinates, pass points.coordinates"
            )
        given = given.coordinates
    points = checks.host_array(in_axis_order(given, "points", on_sphere), "points")
    if points.ndim < 2 and (ndim == 1 or points.size in (0, ndim)):
        points = points.reshape(-1, ndim)
    if points.ndim != 2 or points.shape[1] != ndim:
        raise ValueError(f"points must have shape (k, {ndim}), one row a datum; got {points.shape}")
    refuse(~np.isfinite(points).all(axis=1), "points are NaN or infinite in {}: drop or correct them")
    return points


def read_points(grid: Grid, points: object) -> np.ndarray:
    """The points in cells. A coordinate that is a grid point's but for round-off becomes exactly that."""
    precision = np.finfo(np.float32 if getattr(points, "dtype", None) == np.float32 else np.float64)
    points = checked_points(points, grid)
    cells = (points - grid.origin) / grid.spacing
    if any(grid.periodic):
        cells -= np.multiply(grid.periodic, grid.shape) * np.floor((cells + 0.5) / grid.shape)
    nearest, offsets = np.rint(cells), abs(cells - np.rint(cells))
    # Large coordinates cannot name a grid point more closely than their own round-off.
    slack = _ON_GRID + np.minimum(2 * precision.eps * abs(points) / grid.spacing, _MOST_ROUND_OFF)
    names_grid_point = (offsets <= slack).all(axis=1) & is_inside(grid, nearest)
    is_on_grid_line = offsets <= 4 * np.finfo(float).eps * (abs(points) + np.abs(grid.origin)) / grid.spacing
    return (
        np.where(names_grid_point[:, None] | is_on_grid_line, nearest, cells) + 0.0
    )  # which makes -0.0 into 0.0


def snapped(grid: Grid, cells: np.ndarray) -> tuple[np.ndarray, float]:
    """The nearest grid points, and the farthest move in coordinates."""
    nearest = np.clip(np.rint(cells), 0, np.subtract(grid.shape, 1)) + 0.0
    box = [(float(o), float(o + (n - 1) * h)) for o, n, h in zip(grid.origin, grid.shape, grid.spacing)]
    refuse(
        (abs(cells - nearest) > 0.5 + _ON_GRID).any(axis=1),
        f"points in {{}} lie outside the grid, which spans {box}: leave snap unset, to use them where "
        "they are",
    )
    return nearest, float(np.linalg.norm((cells - nearest) * grid.spacing, axis=1).max(initial=0))


def is_inside(grid: Grid, cells: np.ndarray) -> np.ndarray:
    return np.asarray(((cells >= 0) & (cells <= np.subtract(grid.shape, 1))).all(axis=1))


def is_grid_point(grid: Grid, cells: np.ndarray) -> np.ndarray:
    return is_inside(grid, cells) & (cells == np.rint(cells)).all(axis=1)
