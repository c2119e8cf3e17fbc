"""Fitting by weighted least squares on the empirical variogram, with gstat's weights `pairs / lag²`."""

import math
from collections.abc import Iterator

import numpy as np

from ...._models.base import has_several_lengths
from ..dataset import spread
from ..variograms import DEFAULT_BINS, DEFAULT_LAG_SHARE, Bins, binned
from .data import FitData
from .gaussian import MAX_DENSE_ENTRIES, Blocks, traces_of_products
from .objective import Covariances, Objective, Score
from .parameters import Parameters

#: The number of direction sectors for an anisotropic fit. The model is evaluated on the axis of each.
_SECTORS = 12
#: The loss is scaled to about this for a zero model, so that the tolerances for likelihoods suit it too.
_FULL_LOSS = 1e4


class VariogramSquares(Objective):
    """An objective whose loss is half the weighted sum of squared errors in the binned semivariances.

    With several variables the sum includes the cross-variograms, each divided by the standard deviations of
    its two variables.
    """

    def __init__(self, given: Parameters) -> None:
        data, ndim = given.data, len(given.data.extent)
        if data.starting_error_variance:
            raise ValueError("method 'variogram' cannot fit error_variance: use 'reml', or give its value")
        directions, cosine = np.eye(ndim)[:1], 0.0  # one sector holds all directions
        if has_several_lengths(given.model):
            if ndim > 2:
                raise ValueError("method 'variogram' fits several lengths only in two dimensions: use 'reml'")
            angles, cosine = np.arange(_SECTORS) * math.pi / _SECTORS, math.cos(math.pi / _SECTORS / 2)
            directions = np.c_[np.cos(angles), np.sin(angles)]
        self._sectors = [Bins(DEFAULT_BINS, DEFAULT_LAG_SHARE * data.diameter, x, cosine) for x in directions]
        bins = np.concatenate([binned(data.residuals, sector) for sector in self._sectors], axis=1)
        self._is_used = np.triu(bins[0] > 0)
        distances, semivariances, self._pairs = bins[:, self._is_used]
        row, i, j = np.nonzero(self._is_used)
        if len(lacking := np.argwhere(np.triu(~self._is_used.any(axis=0), 1))):
            raise ValueError(
                f"method 'variogram' needs nearby points with both variables {lacking[0, 0]} and "
                f"{lacking[0, 1]}, for their cross-variogram: use 'reml'"
            )
        if len(distances) < max(len(given.members), 1):
            raise ValueError(
                f"values has too few data: their variogram has {len(distances)} bin(s) with pairs, for "
                f"{len(given.members)} free parameters. Give more, or use method 'reml'"
            )
        self._semivariances = semivariances - np.diag(data.error_variances)[i, j]
        self._variables = i * data.dataset.n_variables + j
        weights = np.where(i == j, 1, 2) * self._pairs / distances**2
        self._weights = _FULL_LOSS * weights / (weights.sum() * data.variances[i] * data.variances[j])
        lags = directions[row // DEFAULT_BINS] * distances[:, None]
        self._lags = list(np.r_[np.zeros((1, ndim)), lags / data.domain.locator.cell_size].T)

    def score(self, parameters: Parameters, derivatives: bool = True) -> Score:
        fitted, jacobian = self._variograms(Covariances(parameters, derivatives))
        errors, weighted = fitted - self._semivariances, jacobian * self._weights
        size = self._weights @ fitted**2
        factor = max(self._weights @ (fitted * self._semivariances) / (size or 1), 1e-3)
        loss, scaled = (self._weights @ (x * fitted - self._semivariances) ** 2 / 2 for x in (1, factor))
        return Score(parameters, loss, weighted @ errors, weighted @ jacobian.T, factor, scaled)

    def gradient_covariance(self, parameters: Parameters) -> np.ndarray:
        """The sampling covariance of the loss's gradient, or NaN if there are too many data to compute it.

        Each entry of the gradient is a quadratic form `zᵀ A z` in the data `z`, whose covariance matrix is
        `C`, and `cov(zᵀ A z, zᵀ B z) = 2 tr(A C B C)`.
        """
        data, count = parameters.data, len(parameters.members)
        if not (data.is_exact and 0 < count * len(data) ** 2 <= MAX_DENSE_ENTRIES):
            return np.full((count, count), np.nan)
        (matrix,) = Blocks(data, np.arange(len(data))).matrices(Covariances(parameters, derivatives=False))
        _, jacobian = self._variograms(Covariances(parameters, derivatives=True))
        pair_weights = np.zeros((count, *self._is_used.shape))
        pair_weights[:, self._is_used] = jacobian * self._weights / (2 * self._pairs)
        # The index of the datum for each variable and point, or NaN if there is none.
        rows = data.dataset.by_variable(spread(np.arange(len(data)), data.dataset.values))
        forms = np.zeros((count, *matrix.shape))
        for i, j in np.argwhere(self._is_used.any(axis=0)):
            first, second = rows[[i, j]][:, ~np.isnan(rows[i] + rows[j])].astype(int)
            for form, laplacian in zip(forms, self._laplacians(data, first, pair_weights[..., i, j])):
                form[np.ix_(first, second)] += laplacian / 2
                form[np.ix_(second, first)] += laplacian / 2
        for form in forms:
            form[:] = form @ matrix
        return 2 * traces_of_products(list(forms))

    def _laplacians(self, data: FitData, rows: np.ndarray, pair_weights: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a graph Laplacian `L` for each row of bin weights in `pair_weights`.

        It satisfies `aᵀ L b = Σ w (a(x) - a(y)) (b(x) - b(y))`, summed over pairs with the weight `w` of
        their bin.
        """
        locator, cells = data.domain.locator, data.observations.places.cells[rows]
        lags = [x[:, None] - x for x in cells.T]
        lags = [
            (lag - n * np.rint(lag / n) if n else lag) * h
            for lag, n, h in zip(lags, locator.periods, locator.cell_size)
        ]
        assigned = [bins.assign(lags, ~np.eye(len(rows), dtype=bool))[:2] for bins in self._sectors]
        for of_sectors in pair_weights.reshape(len(pair_weights), len(self._sectors), -1):
            edges = np.zeros((len(rows), len(rows)))
            for (is_counted, index), weights in zip(assigned, of_sectors):
                edges[is_counted] += weights[index]
            yield np.diag(edges.sum(axis=1)) - edges

    def _variograms(self, covariances: Covariances) -> tuple[np.ndarray, np.ndarray]:
        """The model's variogram at the bins, and its derivatives with one row per free parameter."""
        values = np.array([kernel(self._lags) for kernel in covariances.kernels])
        variograms = np.array(list(covariances.combined(values[:, :1] - values[:, 1:], self._variables)))
        return variograms[0], variograms[1:]
