"""The data of a fit, with the scales that make it independent of their units."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._domains.geometry import nearest_lags
from ...._domains.grid import Grid
from ...._support.arguments import checks
from ...._support.arguments.rows import refuse
from ...._support.arrays.rows import distinct_rows
from ...observations.drift import Basis, read_drift_at_points
from ...observations.places import Places
from ..observations import Gridded, Scattered

#: Residuals this small beside the values are round-off.
_CONSTANT = 1e-13
#: Scattered data are placed in cells, about this many to a side of their box.
_CELLS = 2**16


@dataclass(frozen=True, eq=False)
class Measurements:
    data: Scattered | Gridded
    #: For scattered data it has one point, and only gives the cells a size.
    grid: Grid
    places: Places
    error_variance: np.ndarray
    #: The user's, a row for each datum.
    drift: np.ndarray
    basis: Basis
    #: A row for each datum: the mean's functions, and last the residual of ordinary least squares.
    columns: np.ndarray
    #: The coefficients that those least squares took out.
    trend: np.ndarray

    @classmethod
    def of(cls, data: Scattered | Gridded, drift: object, error_variance: object) -> Self:
        errors = _checked_errors(error_variance, data)
        if isinstance(data, Gridded):
            grid, cells = data.grid, np.argwhere(data.is_known).astype(float)
        else:
            data = data.without_repeats(errors)
            # Powers of two leave every distance as it was.
            spacing = 2.0 ** np.frexp(np.where(data.extent > 0, data.extent, data.extent.max()))[1] / _CELLS
            grid, cells = Grid((1,) * len(spacing), spacing), data.points / spacing
            _refuse_duplicates(data, errors)
        values, errors, drift = data.values[data.is_known], errors[data.is_known], _checked_drift(drift, data)

        places = Places.of(cells)
        basis = Basis.at(drift, places.variable, 1, has_constant=True)
        functions = basis(drift, 0)
        trend = np.linalg.lstsq(functions, values, rcond=None)[0]
        residuals = values - functions @ trend
        if np.ptp(residuals) <= _CONSTANT * abs(values).max():
            what = "are explained wholly by drift" if np.ptp(values) and drift.size else "are constant"
            raise ValueError(f"values {what}, so there is no variation to fit a model to")
        return cls(data, grid, places, errors, drift, basis, np.c_[functions, residuals], trend)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def variance(self) -> float:
        return float(np.mean(self.columns[:, -1] ** 2))

    @functools.cached_property
    def extent(self) -> np.ndarray:
        return self.data.extent

    @property
    def diameter(self) -> float:
        return math.hypot(*self.extent)

    @functools.cached_property
    def nearest_lags(self) -> np.ndarray:
        """A row for each of some data: the lag to the nearest other place."""
        return nearest_lags(self.places.cells * self.grid.spacing)

    @functools.cached_property
    def spacing(self) -> float:
        return float(np.median(np.linalg.norm(self.nearest_lags, axis=1)))

    def arguments(self) -> tuple[Grid | np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Plain `where`, `values`, `drift` and `error_variance`, which give these again."""
        drift = np.zeros((*self.data.values.shape, self.drift.shape[1]))
        drift[self.data.is_known] = self.drift
        where = self.data.grid if isinstance(self.data, Gridded) else self.data.points
        return where, self.data.values, drift, self.like_values(self.error_variance)

    def like_values(self, by_datum: np.ndarray) -> np.ndarray:
        """With the shape of the user's values, and NaN in their gaps."""
        filled = np.full(self.data.values.shape, np.nan)
        filled[self.data.is_known] = by_datum
        return filled


def _checked_drift(drift: object, data: Scattered | Gridded) -> np.ndarray:
    """A row for each datum, from an array that starts with the shape of the values."""
    shape, count = data.values.shape, data.values.size
    given = np.zeros((*shape, 0)) if drift is None else checks.host_array(drift, "drift")
    if given.shape[: len(shape)] != shape or given.ndim > len(shape) + 1:
        raise ValueError(f"drift must have shape ({count}, p), a row for each point; got {given.shape}")
    columns = given.size // count
    return read_drift_at_points(given.reshape(count, columns), count, columns)[data.is_known.ravel()]


def _checked_errors(error_variance: object, data: Scattered | Gridded) -> np.ndarray:
    given = checks.host_array(error_variance, "error_variance")
    checks.broadcasts(given.shape, data.values.shape, "error_variance")
    errors = np.broadcast_to(given, data.values.shape)
    if not (np.isfinite(errors) & (errors >= 0))[data.is_known].all():
        raise ValueError("error_variance must be finite and not negative at all the data")
    return errors


def _refuse_duplicates(data: Scattered, errors: np.ndarray) -> None:
    firsts, place = distinct_rows(list(data.points.T))
    if len(firsts) == 1:
        raise ValueError("where has only one distinct point, so there are no distances")
    is_exact, is_repeat = errors[data.is_known] == 0, np.zeros(data.values.shape, bool)
    is_repeat[data.is_known] = is_exact & (np.bincount(place, is_exact)[place] > 1)
    refuse(
        is_repeat,
        "duplicates: {} repeat a point with different values, where any model has one, even with a Nugget. "
        "Keep one, average them, or give an error_variance",
    )
