"""Least squares on the empirical variogram, with gstat's weights: the pairs over the squared lag."""

import math
from dataclasses import replace

import numpy as np

from ...._models.base import has_several_lengths
from ..dataset import spread
from ..variograms import USUAL_BINS, USUAL_REACH, Bins, binned
from .gaussian import Blocks, traces_of_products
from .objective import Covariances, Objective, Score
from .parameters import Parameters

#: For anisotropy the plane is cut into this many sectors. Each is narrow, so the model on its axis suits it.
_SECTORS = 12
#: The loss of a model of 0. It makes the search's tolerances, which are for likelihoods, suit this too.
_FULL_LOSS = 1e4


class VariogramSquares(Objective):
    """The loss is half the weighted sum of squared differences between the model and the semivariances."""

    def __init__(self, given: Parameters) -> None:
        data, ndim = given.data, len(given.data.extent)
        directions, cosine = np.eye(ndim)[:1], 0.0  # one sector holds all directions
        if has_several_lengths(given.model):
            if ndim > 2:
                raise ValueError("method 'variogram' fits several lengths only in two dimensions: use 'reml'")
            angles, cosine = np.arange(_SECTORS) * math.pi / _SECTORS, math.cos(math.pi / _SECTORS / 2)
            directions = np.c_[np.cos(angles), np.sin(angles)]
        self._sectors = [Bins(USUAL_BINS, USUAL_REACH * data.diameter, x, cosine) for x in directions]
        residuals = replace(data.dataset, values=spread(data.columns[:, -1], data.dataset.values))
        bins = np.concatenate([binned(residuals, sector) for sector in self._sectors], axis=1)
        self._is_used = bins[0] > 0
        distances, semivariances, self._pairs = bins[:, self._is_used]
        if len(distances) < max(len(given.members), 1):
            raise ValueError(
                f"values has too few data: their variogram has {len(distances)} bin(s) with pairs, for "
                f"{len(given.members)} free parameters. Give more, or use method 'reml'"
            )
        self._semivariances = semivariances - data.observations.error_variance.mean()
        weights = self._pairs / distances**2
        self._weights = _FULL_LOSS * weights / (weights.sum() * data.variance**2)
        lags = np.repeat(directions, USUAL_BINS, axis=0)[self._is_used] * distances[:, None]
        self._lags = list(np.r_[np.zeros((1, ndim)), lags / data.domain.locator.cell_size].T)

    def score(self, parameters: Parameters, derivatives: bool = True) -> Score:
        fitted, jacobian = self._variograms(Covariances(parameters, derivatives))
        errors, weighted = fitted - self._semivariances, jacobian * self._weights
        factor = self._weights @ (fitted * self._semivariances) / (self._weights @ fitted**2 or 1)
        loss = self._weights @ errors**2 / 2
        return Score(parameters, loss, weighted @ errors, weighted @ jacobian.T, max(factor, 1e-3))

    def gradient_covariance(self, parameters: Parameters) -> np.ndarray:
        """The covariance matrix of the loss's gradient, or NaN if the data are too many for a dense matrix.

        Each entry of the gradient is a quadratic form `zᵀ A z`, and `cov(zᵀ A z, zᵀ B z) = 2 tr(A C B C)`.
        """
        data, count = parameters.data, len(parameters.members)
        if not (data.is_exact and count):
            return np.full((count, count), np.nan)
        (matrix,) = Blocks(data, np.arange(len(data))).matrices(Covariances(parameters, derivatives=False))
        _, jacobian = self._variograms(Covariances(parameters, derivatives=True))
        pair_weights = np.zeros((count, len(self._is_used)))
        pair_weights[:, self._is_used] = jacobian * self._weights / (2 * self._pairs)
        locator, cells = data.domain.locator, data.observations.places.cells
        lags = [x[:, None] - x for x in cells.T]
        lags = [
            (lag - n * np.rint(lag / n) if n else lag) * h
            for lag, n, h in zip(lags, locator.periods, locator.cell_size)
        ]
        forms = np.zeros((count, *matrix.shape))
        for bins, weights in zip(self._sectors, np.split(pair_weights, len(self._sectors), axis=1)):
            is_counted, index, _ = bins.assign(lags, ~np.eye(len(data), dtype=bool))
            forms[:, is_counted] += weights[:, index]
        return 2 * traces_of_products([form.sum(axis=1)[:, None] * matrix - form @ matrix for form in forms])

    def _variograms(self, covariances: Covariances) -> tuple[np.ndarray, np.ndarray]:
        """The model's variogram at the bins, and its Jacobian."""
        values = np.array(covariances(self._lags))
        variograms = values[:, :1] - values[:, 1:]
        return variograms[0], variograms[1:]
