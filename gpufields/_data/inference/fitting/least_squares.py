"""Least squares on the empirical variogram, with gstat's weights: the pairs over the squared lag."""

import math

import numpy as np

from ..variograms import USUAL_BINS, USUAL_REACH, Bins, binned
from .measurements import Measurements
from .objective import Objective, Score, Slopes

#: For anisotropy the plane has so many sectors. They are narrow, so that the model on each axis suits them.
_SECTORS = 12
#: The loss of a model of 0. It makes the search's tolerances, which are for likelihoods, suit this too.
_FULL_LOSS = 1e4


class VariogramSquares(Objective):
    def __init__(self, measurements: Measurements, by_direction: bool) -> None:
        super().__init__(measurements)
        ndim, reach = measurements.grid.ndim, USUAL_REACH * measurements.diameter
        if by_direction and ndim > 2:
            raise ValueError("method 'variogram' fits several lengths only in two dimensions: use 'reml'")
        self._sectors = [Bins(USUAL_BINS, reach, None, 0.0)]
        if by_direction:
            angles, cosine = np.arange(_SECTORS) * math.pi / _SECTORS, math.cos(math.pi / _SECTORS / 2)
            self._sectors = [
                Bins(USUAL_BINS, reach, np.array([math.cos(a), math.sin(a)]), cosine) for a in angles
            ]
        residuals = measurements.data._replace(values=measurements.like_values(measurements.columns[:, -1]))
        distances, semivariances, pairs = np.concatenate(
            [binned(residuals, x) for x in self._sectors], axis=1
        )
        self._is_used = distances > 0
        self.bins = int(self._is_used.sum())
        self._pairs, distances = pairs[self._is_used], distances[self._is_used]
        self._semivariances = semivariances[self._is_used] - measurements.error_variance.mean()
        weights = self._pairs / distances**2
        self._weights = _FULL_LOSS * weights / (weights.sum() * measurements.variance**2)
        axes = [np.eye(ndim)[0] if each.direction is None else each.direction for each in self._sectors]
        lags = np.repeat(axes, USUAL_BINS, axis=0)[self._is_used] * distances[:, None]
        self._lags = list(np.r_[np.zeros((1, ndim)), lags / measurements.grid.spacing].T)

    def _score(self, slopes: Slopes) -> Score:
        fitted, derivatives = self._variograms(slopes)
        errors, weighted = fitted - self._semivariances, derivatives * self._weights
        factor = self._weights @ (fitted * self._semivariances) / (self._weights @ fitted**2 or 1)
        return Score(
            self._weights @ errors**2 / 2, weighted @ errors, weighted @ derivatives.T, max(factor, 1e-3)
        )

    def of_gradient(self, slopes: Slopes, covariances: np.ndarray) -> np.ndarray:
        """The gradient's covariance matrix, from the data's. The gradient is quadratic in the data."""
        grid, (_, derivatives) = self.measurements.grid, self._variograms(slopes)
        of_pair = np.zeros((slopes.count, len(self._is_used)))
        of_pair[:, self._is_used] = derivatives * self._weights / (2 * self._pairs)
        lags = [x[:, None] - x for x in self.measurements.places.cells.T]
        lags = [
            (lag - wraps * n * np.rint(lag / n)) * h
            for lag, wraps, n, h in zip(lags, grid.periodic, grid.shape, grid.spacing)
        ]
        forms = np.zeros((slopes.count, *covariances.shape))
        for bins, weights in zip(self._sectors, np.split(of_pair, len(self._sectors), axis=1)):
            is_counted, index, _ = bins.assign(lags, ~np.eye(len(covariances), dtype=bool))
            forms[:, is_counted] += weights[:, index]
        products = [form.sum(axis=1)[:, None] * covariances - form @ covariances for form in forms]
        return 2 * np.array([[np.einsum("ij,ji->", a, b) for a in products] for b in products])

    def _variograms(self, slopes: Slopes) -> tuple[np.ndarray, np.ndarray]:
        covariances = np.array(slopes(self._lags))
        variograms = covariances[:, :1] - covariances[:, 1:]
        return variograms[0], variograms[1:]
