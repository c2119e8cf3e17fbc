"""The data of a fit, with the scales that make it independent of their units."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._domains.geometry import nearest_lags
from ...._support import forcing
from ...observations.drift import Basis
from ..dataset import Dataset, spread

#: The likelihood is exact for up to this many data.
MAX_EXACT_DATA = 2500
#: Residuals this small, relative to the values, are round-off.
_ROUND_OFF = 1e-13
#: Variables are dependent if a combination of them has less than this share of their variance.
_MIN_INDEPENDENT_SHARE = 1e-6
#: The guess at the variables' correlations is this share nearer to 0 than those of the data.
_SHRINKAGE = 0.02


class Distances(NamedTuple):
    """How far apart the data are, when only some of the axes count."""

    #: For some of the data, the lag to the nearest other location.
    nearest_lags: np.ndarray
    #: The median length of those lags.
    spacing: float
    #: The sides of the box around the data, and its diagonal.
    extent: np.ndarray
    diameter: float


class FitData:
    """The data, less their ordinary least-squares trend, which the likelihood then corrects."""

    def __init__(self, dataset: Dataset, known_mean: np.ndarray | None) -> None:
        self.extent, self.diameter = dataset.extent, dataset.diameter
        self.dataset, self.known_mean = dataset, known_mean
        self.domain, self.observations = dataset.domain, dataset.observations
        solver = forcing.current().solver
        self.is_exact = solver == "dense" if solver else len(self) <= MAX_EXACT_DATA
        self._distances: dict[tuple[bool, ...], Distances] = {}

        drift, values = self.observations.drift, dataset.values[dataset.is_known]
        self.variable, count = self.observations.places.variable, dataset.n_variables
        basis = Basis.at(drift, self.variable, count, has_constant=known_mean is None)
        means = np.zeros(count) + (0 if known_mean is None else known_mean)
        functions, centred = basis(drift, self.variable), values - means[self.variable]
        coefficients = np.linalg.lstsq(functions, centred, rcond=None)[0]
        residuals = centred - functions @ coefficients
        for each in range(count):
            own = values[is_own := self.variable == each]
            if min(np.ptp(own), np.ptp(residuals[is_own])) <= _ROUND_OFF * abs(own).max():
                whose = f" of variable {each}" * (count > 1)
                what = "are explained wholly by drift" if np.ptp(own) and drift.size else "are constant"
                raise ValueError(f"values{whose} {what}, so there is no variation to fit a model to")
        #: The dataset, with the residuals as its values.
        self.residuals = replace(dataset, values=spread(residuals, dataset.values))
        #: For each variable, the mean square of its residuals, and its mean known error variance.
        self.variances, self.error_variances = (
            np.bincount(self.variable, x) / np.bincount(self.variable)
            for x in (residuals**2, self.observations.error_variance)
        )

        # Each variable's functions have the size of its residuals, so that units do not spoil the solves.
        sizes = np.repeat(np.sqrt(self.variances), len(coefficients) // count)
        #: A row for each datum: the mean's functions, and last the residual.
        self.columns = np.c_[functions * sizes, residuals]
        of_one = np.eye(1 + drift.shape[1])
        of_one[0, 1:], of_one[1:, 1:] = -basis.centre @ basis.mixing, basis.mixing
        from_basis = np.kron(np.eye(count), of_one if known_mean is None else of_one[:, 1:])
        #: The map from the coefficients of those functions to each variable's mean and drift coefficients.
        self.from_basis = from_basis * sizes
        #: The means and the drift's coefficients that the residuals leave out.
        self.trend = from_basis @ coefficients + np.kron(means, of_one[:, 0])

    def __len__(self) -> int:
        return len(self.observations)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """A positive definite guess at the covariance matrix of the variables, from the points they share."""
        rows = np.nan_to_num(self.dataset.by_variable(self.residuals.values))
        rows *= np.sqrt(self.variances / (rows**2).sum(axis=1))[:, None]
        return np.asarray((1 - _SHRINKAGE) * rows @ rows.T + _SHRINKAGE * np.diag(self.variances))

    def check_independent(self) -> None:
        """Raise if one exact variable follows from the others, so that the likelihood has no maximum."""
        rows = self.dataset.by_variable(self.dataset.values)
        rows = rows[:, ~np.isnan(rows).any(axis=0)] / np.sqrt(self.variances)[:, None]
        if len(rows) < 2 or rows.shape[1] < len(rows) + 3 or self.error_variances.any():
            return
        values, vectors = np.linalg.eigh(np.cov(rows))
        if values[0] < _MIN_INDEPENDENT_SHARE:
            raise ValueError(
                f"the variables {np.flatnonzero(abs(vectors[:, 0]) > 0.01).tolist()} in values are linearly "
                "dependent, as shares of a whole are: leave one out, and compute it from the others"
            )

    def distances(self, axes: tuple[bool, ...]) -> Distances:
        """The distances along the chosen axes; or along all, if the data do not spread along those."""
        if axes not in self._distances:
            is_used = np.array(axes) | (not (self.extent * axes).any())
            lags, extent = nearest_lags(self.dataset.positions * is_used), self.extent * is_used
            spacing = float(np.median(np.linalg.norm(lags, axis=1)))
            self._distances[axes] = Distances(lags, spacing, extent, math.hypot(*extent))
        return self._distances[axes]
