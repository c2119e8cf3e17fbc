"""The data of a fit, with the scales that make it independent of their units."""

import numpy as np

from ...._domains.geometry import nearest_lags
from ...._support import forcing
from ...observations.drift import Basis
from ..dataset import Dataset

#: The likelihood is exact for up to this many data.
MAX_EXACT_DATA = 2500
#: Residuals this small, relative to the values, are round-off.
_ROUND_OFF = 1e-13


class FitData:
    """The distinct data, less their ordinary least-squares trend, which the likelihood then corrects."""

    def __init__(self, dataset: Dataset, known_mean: float | None) -> None:
        self.extent, self.diameter = dataset.extent, dataset.diameter
        self.dataset, self.known_mean = dataset.without_repeats(), known_mean
        self.domain, self.observations = dataset.domain, self.dataset.observations
        solver = forcing.current().solver
        self.is_exact = solver == "dense" if solver else len(self) <= MAX_EXACT_DATA

        drift, values = self.observations.drift, self.dataset.values[self.dataset.is_known]
        basis = Basis.at(drift, self.observations.places.variable, 1, has_constant=known_mean is None)
        functions, centred = basis(drift, 0), values - (known_mean or 0)
        coefficients = np.linalg.lstsq(functions, centred, rcond=None)[0]
        residuals = centred - functions @ coefficients
        if np.ptp(residuals) <= _ROUND_OFF * abs(values).max():
            what = "are explained wholly by drift" if np.ptp(values) and drift.size else "are constant"
            raise ValueError(f"values {what}, so there is no variation to fit a model to")
        #: A row for each datum: the mean's functions, and last the residual.
        self.columns = np.c_[functions, residuals]
        from_basis = np.eye(1 + drift.shape[1])
        from_basis[0, 1:], from_basis[1:, 1:] = -basis.centre @ basis.mixing, basis.mixing
        #: The map from the coefficients of those functions to the constant mean and the drift's coefficients.
        self.from_basis = from_basis if known_mean is None else from_basis[:, 1:]
        #: The constant mean and the drift's coefficients that the residuals leave out.
        self.trend = self.from_basis @ coefficients + (known_mean or 0) * from_basis[:, 0]

        self.variance = float(np.mean(residuals**2))
        #: For some of the data, the lag to the nearest other location.
        self.nearest_lags = nearest_lags(self.dataset.positions)
        self.spacing = float(np.median(np.linalg.norm(self.nearest_lags, axis=1)))

    def __len__(self) -> int:
        return len(self.observations)
