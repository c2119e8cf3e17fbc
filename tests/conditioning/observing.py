"""Dense conditioning on any linear measurements of any variables, beside the same calls on a sampler."""

import numpy as np
from conditioning.kriging import flat_points
from oracles import assert_close, implied

import gpufields as gf


class Experiment:
    """The unknowns are the grid's points and then `points`, for each variable in turn."""

    def __init__(self, sampler, points=(), covariance=None):
        self.sampler, self.grid, self.variables = sampler, sampler.grid, len(sampler.variables) or 1
        self.places = np.vstack([flat_points(self.grid), np.reshape(points, (-1, self.grid.ndim))])
        if covariance is None:
            lags = self.places[:, None] - self.places
            is_stationary = "Brownian" not in repr(sampler.model)
            covariance = sampler.model.covariance(lags) if is_stationary else -sampler.model.variogram(lags)
            if sampler.variables:
                covariance = covariance.transpose(2, 0, 3, 1).reshape(self.variables * len(lags), -1)
        self.covariance, self.rows, self.values, self.errors = covariance, [], [], []
        self.mean = np.repeat(
            gf.to_numpy(sampler.mean).reshape(self.variables, -1)[:, :1], len(self.places), 1
        )
        self.mean[:, : self.grid.size] = gf.to_numpy(sampler.mean).reshape(self.variables, -1)

    def _measure(self, variable, places, value, error):
        if not np.isnan(value):
            row = np.zeros((self.variables, len(self.places)))
            row[variable, places] = 1 / np.size(places)
            self.rows.append(row.ravel())
            self.values.append(value)
            self.errors.append(error)

    def raster(self, raster, block=1, error_variance=0.0, **options):
        self.sampler = self.sampler.condition_on_raster(
            raster, block=block, error_variance=error_variance, **options
        )
        index, sides = (
            np.arange(self.grid.size).reshape(self.grid.shape),
            np.broadcast_to(block, self.grid.ndim),
        )
        errors = np.broadcast_to(error_variance, np.shape(raster))
        for entry, value in np.ndenumerate(raster):
            box = tuple(slice(i * n, (i + 1) * n) for i, n in zip(entry[-self.grid.ndim :], sides))
            self._measure(entry[0] * (len(entry) > self.grid.ndim), index[box].ravel(), value, errors[entry])
        return self

    def points(self, points, values, error_variance=0.0, **options):
        self.sampler = self.sampler.condition(points, values, error_variance=error_variance, **options)
        errors = np.broadcast_to(error_variance, np.shape(values))
        for entry, value in np.ndenumerate(values):
            place = np.linalg.norm(self.places - points[entry[0]], axis=1).argmin()
            self._measure(entry[-1] * (len(entry) > 1), place, value, errors[entry])
        return self

    def law(self, functions=None):
        """`functions` of the places have unknown coefficients, for each variable its own."""
        functions = np.zeros((len(self.places), 0)) if functions is None else functions
        drift, rows = np.kron(np.eye(self.variables), functions), np.array(self.rows)
        cross = np.vstack([rows @ self.covariance, drift.T])
        system = np.hstack([cross @ rows.T, np.pad(rows @ drift, [(0, drift.shape[1]), (0, 0)])])
        system[range(len(rows)), range(len(rows))] += self.errors
        weights = np.linalg.solve(system, cross)
        mean = self.mean.ravel() + (self.values - rows @ self.mean.ravel()) @ weights[: len(rows)]
        return mean, self.covariance - cross.T @ weights

    def check(self, functions=None, atol=1e-9):
        """The law, the maps, the transpose and `predict`."""
        sampler, (mean, covariance) = self.sampler, self.law(functions)
        on_grid = np.tile(np.arange(len(self.places)) < self.grid.size, self.variables)
        expected = covariance[np.ix_(on_grid, on_grid)]
        actual_mean, actual = implied(sampler)
        assert_close(actual_mean, mean[on_grid], atol)
        assert_close(actual, expected, atol)
        assert_close(sampler.mean, mean[on_grid].reshape(sampler.shape), atol)
        assert_close(sampler.variance, expected.diagonal().reshape(sampler.shape), atol)
        x = np.sin(np.arange(len(expected)))
        assert_close(
            sampler.covary(x.reshape(sampler.shape)), (expected @ x).reshape(sampler.shape), 10 * atol
        )
        assert_close(sampler.sample(1, 2), sampler.from_noise(sampler.noise(1, 2)), atol)
        some = np.s_[-4:]
        has_drift = functions is not None and np.ptp(functions, axis=0).any()
        drift = functions[some][:, np.ptp(functions, axis=0) > 0] if has_drift else None
        for found, wanted in zip(
            sampler.predict(self.places[some], drift=drift), (mean, covariance.diagonal())
        ):
            wanted = wanted.reshape(self.variables, -1)[:, some].T
            assert_close(found, wanted if sampler.variables else wanted[:, 0], atol)
        return sampler


def with_gaps(shape, seed=0, share=0.35):
    generator = np.random.default_rng(seed)
    return np.where(generator.random(shape) < share, np.nan, generator.normal(size=shape))
