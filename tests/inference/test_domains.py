"""Variograms, likelihoods and fits on any domain, against dense matrices of the domain's own distances."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.stats import multivariate_normal

import gpufields as gf


class Cylinder(gf.Domain):
    """Angles and heights on a cylinder of radius 3."""

    coordinate_names = ("angle", "height")

    def points(self):
        return np.stack(np.meshgrid(np.arange(9) * 2 * np.pi / 9, np.arange(7.0), indexing="ij"), axis=-1)

    def cartesian(self, coordinates):
        angle, height = coordinates.T
        return np.stack([3 * np.cos(angle), 3 * np.sin(angle), height], axis=1)


def cylinder():
    angles, heights = Cylinder().points().reshape(-1, 2).T
    return Cylinder(), (9, 7), np.c_[3 * np.cos(angles), 3 * np.sin(angles), heights]


def globe():
    domain = gf.Globe(np.arange(0, 360, 40), np.linspace(-66, 66, 7), radius=4)
    east, north = np.radians(domain.points().reshape(-1, 2)).T
    return (
        domain,
        (9, 7),
        4 * np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)],
    )


def four_dimensions():
    points = np.random.default_rng(1).uniform(0, 5, (63, 4))
    return points, (63,), points


def exponential(distances, length, variance):
    return variance * np.exp(-distances / length) + 0.1 * np.eye(len(distances))


@pytest.fixture(params=[cylinder, globe, four_dimensions])
def data(request):
    """`where` and `values`, with gaps where they are allowed; and the distances among the known values."""
    where, shape, positions = request.param()
    distances = squareform(pdist(positions))
    values = 5 + np.linalg.cholesky(exponential(distances, 3, 2)) @ np.random.default_rng(0).normal(size=63)
    if len(shape) > 1:
        values[[4, 20, 21]] = np.nan
    known = ~np.isnan(values)
    return where, values.reshape(shape), distances[known][:, known]


def test_the_variogram(data):
    where, values, distances = data
    index = np.digitize(squareform(distances), [1.9, 3.8, 5.7])
    halves = pdist(values[~np.isnan(values)][:, None], "sqeuclidean") / 2
    found = gf.stats.empirical_variogram(where, values, bins=3, max_lag=5.7)
    assert found.pairs.tolist() == np.bincount(index)[:3].tolist()
    np.testing.assert_allclose(found.semivariances, np.bincount(index, halves)[:3] / found.pairs)


def test_the_fit_maximises_the_likelihood(data):
    where, values, distances = data
    known = values[~np.isnan(values)]
    fit = pickle.loads(pickle.dumps(gf.fit(gf.Exponential(), where, values, method="ml", error_variance=0.1)))

    def likelihood(length, variance, mean):
        return multivariate_normal(
            np.full(len(known), mean), exponential(distances, length, variance)
        ).logpdf(known)

    best = np.array([fit.model.length, fit.model.variance, fit.mean])
    assert all(likelihood(*best) > likelihood(*best + step) for step in 5e-3 * np.r_[np.eye(3), -np.eye(3)])
    assert fit.log_likelihood == pytest.approx(likelihood(*best))
    assert gf.log_likelihood(fit, where, values, error_variance=0.1).value == pytest.approx(likelihood(*best))
    assert (np.isnan(fit.cross_validate().errors) == np.isnan(values)).all()


def test_vecchias_likelihood_comes_close(data, force):
    where, values, _ = data
    exact = gf.fit(gf.Exponential(), where, values, method="ml", error_variance=0.1)
    force(solver="iterative")
    sparse = gf.fit(gf.Exponential(), where, values, method="ml", error_variance=0.1)
    assert not sparse.exact
    assert abs(sparse.model.length - exact.model.length) < 0.25 * exact.standard_errors["length"]


def test_the_likelihood_of_a_fit_with_a_drift(data):
    where, values, distances = data
    drift = np.random.default_rng(2).normal(size=(*values.shape, 2))
    fit = gf.fit(gf.Exponential(), where, values, drift=drift, error_variance=0.1)
    mean = (fit.mean + drift @ fit.coefficients)[~np.isnan(values)]
    law = multivariate_normal(mean, exponential(distances, fit.model.length, fit.model.variance))
    found = gf.log_likelihood(fit, where, values, error_variance=0.1, drift=drift)
    assert found.value == pytest.approx(law.logpdf(values[~np.isnan(values)]))
    for model, options, message in (
        (fit, {"drift": drift[..., 0]}, "the fit's 2 function"),
        (fit, {"drift": drift, "mean": 0}, "mean is unset"),
        (fit.model, {"drift": drift}, "only if model is a Fit"),
    ):
        with pytest.raises(ValueError, match=message):
            gf.log_likelihood(model, where, values, **options)
