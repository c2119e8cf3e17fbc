"""The data of a fit, with the scales that make it independent of their units."""

import math

import numpy as np

from ...._domains.geometry import nearest_lags
from ...._domains.grid import Grid
from ...._models.base import Model
from ...._support import forcing
from ...._support.arguments import checks
from ...._support.arguments.rows import refuse
from ...._support.arrays.rows import distinct_rows
from ...observations.covariance import DataCovariance
from ...observations.drift import Basis, read_drift_at_points
from ...observations.places import Places
from ..observations import Gridded, Scattered

#: The likelihood is exact for up to this many data.
MAX_EXACT_DATA = 2500
#: Residuals this small beside the values are round-off.
_CONSTANT = 1e-13
#: Scattered data are placed in cells, about this many to a side of their box.
_CELLS = 2**16


class FitData:
    def __init__(
        self, given: Scattered | Gridded, drift: object, error_variance: object, known_mean: float | None
    ) -> None:
        errors = _checked_errors(error_variance, given)
        if isinstance(given, Gridded):
            grid, cells = given.grid, np.argwhere(given.is_known).astype(float)
        else:
            given = given.without_repeats(errors)
            # Powers of two leave every distance as it was.
            spacing = (
                2.0 ** np.frexp(np.where(given.extent > 0, given.extent, given.extent.max()))[1] / _CELLS
            )
            grid, cells = Grid((1,) * len(spacing), spacing), given.points / spacing
            _refuse_duplicates(given, errors)
        self.given, self.known_mean, self._grid, self.places = given, known_mean, grid, Places.of(cells)
        self.error_variance, self.drift = errors[given.is_known], _checked_drift(drift, given)
        self.units = np.array(grid.spacing)
        self.periods = self.units * grid.shape * grid.periodic
        solver = forcing.current().solver
        self.is_exact = solver == "dense" if solver else len(self) <= MAX_EXACT_DATA

        values = given.values[given.is_known]
        basis = Basis.at(self.drift, self.places.variable, 1, has_constant=known_mean is None)
        functions = basis(self.drift, 0)
        fitted = np.linalg.lstsq(functions, values - (known_mean or 0), rcond=None)[0]
        residuals = values - (known_mean or 0) - functions @ fitted
        if np.ptp(residuals) <= _CONSTANT * abs(values).max():
            what = "are explained wholly by drift" if np.ptp(values) and self.drift.size else "are constant"
            raise ValueError(f"values {what}, so there is no variation to fit a model to")
        #: A row for each datum: the mean's functions, and last the residual of ordinary least squares.
        self.columns = np.c_[functions, residuals]
        #: The map from the coefficients of those functions to the constant mean and the drift's coefficients.
        self.from_basis = np.eye(1 + self.drift.shape[1])
        self.from_basis[0, 1:], self.from_basis[1:, 1:] = -basis.centre @ basis.mixing, basis.mixing
        self.from_basis = self.from_basis[:, known_mean is not None :]
        #: The constant mean and the drift's coefficients that those residuals leave out.
        self.trend = self.from_basis @ fitted
        self.trend[0] += known_mean or 0

        self.variance = float(np.mean(residuals**2))
        self.extent = given.extent
        self.diameter = math.hypot(*self.extent)
        #: For some of the data, the lag to the nearest other location.
        self.nearest_lags = nearest_lags(cells * self.units)
        self.spacing = float(np.median(np.linalg.norm(self.nearest_lags, axis=1)))

    def __len__(self) -> int:
        return len(self.places)

    def covariance(self, model: Model) -> DataCovariance:
        return DataCovariance.of_model(model, self._grid)

    def largest_variogram(self, model: Model) -> float:
        """About the largest between any two data."""
        return float(model.variogram(np.diag(self.extent)).sum())

    def arguments(self) -> tuple[Grid | np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Plain `where`, `values`, `drift` and `error_variance`, which give these again."""
        drift = np.zeros((*self.given.values.shape, self.drift.shape[1]))
        drift[self.given.is_known] = self.drift
        where = self.given.grid if isinstance(self.given, Gridded) else self.given.points
        return where, self.given.values, drift, self.like_values(self.error_variance)

    def like_values(self, by_datum: np.ndarray) -> np.ndarray:
        """With the shape of the user's values, and NaN in their gaps."""
        filled = np.full(self.given.values.shape, np.nan)
        filled[self.given.is_known] = by_datum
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
