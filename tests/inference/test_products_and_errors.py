"""Fits of products and of the error variance, against dense matrices and SciPy's optimisers."""

import pickle
from math import inf

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from scipy.spatial.distance import pdist, squareform
from scipy.stats import multivariate_normal

import gpufields as gf

SEPARABLE = gf.Exponential(length=(1, inf)) * gf.Exponential(length=(inf, 1))


def restricted(matrix, values):
    """The log-density of orthonormal contrasts."""
    contrasts = scipy.linalg.null_space(np.ones((1, len(values))))
    root = np.linalg.cholesky(contrasts.T @ matrix @ contrasts)
    whitened = scipy.linalg.solve_triangular(root, values @ contrasts, lower=True)
    return -np.log(root.diagonal()).sum() - (whitened @ whitened + len(root) * np.log(2 * np.pi)) / 2


def drawn(matrix, seed=0):
    return 7 + np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


def assert_is_optimum(matrix_of, values, found, truth):
    best = scipy.optimize.minimize(lambda x: -restricted(matrix_of(*np.exp(x)), values), np.log(truth))
    assert restricted(matrix_of(*found), values) > -best.fun - 1e-5


def assert_errors_are_fishers(matrix_of, found, errors):
    contrasts = scipy.linalg.null_space(np.ones((1, len(matrix_of(*found)))))
    slopes = [(matrix_of(*found + x) - matrix_of(*found - x)) / (2 * x.sum()) for x in 1e-5 * np.diag(found)]
    whitened = np.linalg.solve(contrasts.T @ matrix_of(*found) @ contrasts, contrasts.T @ slopes @ contrasts)
    information = np.einsum("aij,bji->ab", whitened, whitened) / 2
    np.testing.assert_allclose(errors, np.linalg.inv(information).diagonal() ** 0.5, rtol=1e-4)


def stations(count, times, seed=0):
    """Metres and days."""
    places = np.random.default_rng(seed).uniform(0, 2e5, (count, 2))
    return np.c_[np.repeat(places, times, axis=0), np.tile(np.arange(times), count)]


def test_a_separable_model_in_metres_and_days():
    points = stations(12, 9)[:, 1:]
    apart, days = (squareform(pdist(x[:, None])) for x in points.T)

    def matrix_of(length, variance, duration, nugget):
        return variance * np.exp(-apart / length - days / duration) + nugget * np.eye(len(points))

    values = drawn(matrix_of(*(truth := (4e4, 3, 2.5, 0.3))))
    fit = gf.fit(SEPARABLE + gf.Nugget(), points, values)
    (space, time), nugget = fit.model.terms[0].factors, fit.model.terms[1]
    found = np.array([space.length[0], space.variance, time.length[1], nugget.variance])
    assert time.variance == 1 and space.angle == time.angle == 0
    assert_is_optimum(matrix_of, values, found, truth)
    assert list(fit.standard_errors)[:3] == [
        f"Exponential{x}" for x in ("[0].length[0]", "[0].variance", "[1].length[1]")
    ]
    assert_errors_are_fishers(matrix_of, found, list(fit.standard_errors.values())[:4])


def test_a_factor_that_is_a_sum():
    points = np.random.default_rng(0).uniform(0, 30, (90, 1))
    apart = squareform(pdist(points))

    def matrix_of(long, short):
        return 2 * np.exp(-apart / 20) * (long * np.exp(-((apart / 3) ** 2)) + short * (apart == 0))

    taper, terms = gf.Exponential(length=20, variance=2), gf.Gaussian(length=3) + gf.Nugget()
    values = drawn(matrix_of(1.5, 0.2))
    for model in taper * terms, terms * taper:
        fit = gf.fit(model, points, values, free="variance")
        nugget, sill = (fit.model.covariance([[0], [1e-9]]) @ [[1, 0], [-1, 1]]) / 2
        assert len(fit.standard_errors) == 3
        assert_is_optimum(matrix_of, values, (sill, nugget), (1.5, 0.2))


def test_space_rotates_but_time_does_not():
    space = gf.Exponential(length=(9e4, 3e4, inf), rotation=gf.orientation(60, dip=0), variance=2)
    truth, points = space * gf.Exponential(length=(inf, inf, 2)), stations(25, 5)
    values = drawn(truth.covariance(points[:, None] - points))
    fit = gf.fit(gf.Exponential(length=(1, 1, inf)) * gf.Exponential(length=(inf, inf, 1)), points, values)
    space, time = fit.model.factors
    assert space.rotation[2] == (0, 0, 1) and time.rotation is None and space.length[0] > space.length[1]
    ours, true = (restricted(x.covariance(points[:, None] - points), values) for x in (fit.model, truth))
    assert true < ours < true + 8
    assert gf.Sampler(fit, gf.Grid((6, 5, 4), (4e4, 4e4, 1))).sample(0).shape == (6, 5, 4)


def test_a_product_on_a_periodic_grid():
    grid = gf.Grid(40, periodic=True)
    truth = gf.Exponential(length=9, variance=2) * gf.Gaussian(length=12)
    values = gf.sample(truth, grid, seed=0, dtype="float64")
    fit = gf.fit(truth, grid, values, free="variance", method="ml", mean=0)
    matrix = gf.Sampler(truth, grid, dtype="float64").covary(np.eye(40))
    assert fit.model.variance == pytest.approx(2 * values @ np.linalg.solve(matrix, values) / 40, rel=1e-4)


@pytest.mark.parametrize("method", ["reml", pytest.param("variogram", marks=pytest.mark.slow)])
def test_a_large_grid_recovers_a_separable_model(method):
    grid = gf.Grid((90, 60))
    truth = gf.Exponential(length=(5, inf), variance=2) * gf.Exponential(length=(inf, 2))
    fit = gf.fit(SEPARABLE, grid, gf.sample(truth, grid, seed=0), method=method)
    space, time = fit.model.factors
    assert not fit.exact
    np.testing.assert_allclose([space.length[0], space.variance, time.length[1]], [5, 2, 2], rtol=0.25)


def repeated(count=25, repeats=4):
    points = np.repeat(np.random.default_rng(0).uniform(0, 40, (count, 2)), repeats, axis=0)
    apart = squareform(pdist(points))

    def matrix_of(length, variance, nugget, error):
        return variance * np.exp(-apart / length) + nugget * (apart == 0) + error * np.eye(len(apart))

    return points, drawn(matrix_of(15, 3, 2, 0.5), seed=2), matrix_of


@pytest.mark.parametrize("free", [None, ("length", "variance", "error_variance")])
def test_repeats_tell_the_error_variance_from_the_nugget(free):
    points, values, matrix_of = repeated()
    fit = pickle.loads(pickle.dumps(gf.fit(gf.Exponential() + gf.Nugget(), points, values, free)))
    term, nugget = fit.model.terms
    found = np.array([term.length, term.variance, nugget.variance, fit.error_variance])
    assert_is_optimum(matrix_of, values, found, (15, 3, 2, 0.5))
    assert_errors_are_fishers(matrix_of, found, list(fit.standard_errors.values())[:4])
    expected = multivariate_normal(np.full(100, fit.mean), matrix_of(*found)).logpdf(values)
    assert fit.log_likelihood == pytest.approx(expected) == gf.log_likelihood(fit, points, values).value
    assert fit.cross_validate().variances.min() > fit.error_variance
    assert f"error_variance        {fit.error_variance:.6g} +- " in str(fit)


def test_vecchias_likelihood_fits_the_error_variance(force):
    points, values, _ = repeated(40, 3)
    exact = gf.fit(gf.Exponential(), points, values)
    force(solver="iterative")
    sparse = gf.fit(gf.Exponential(), points, values)
    assert sparse.error_variance == pytest.approx(exact.error_variance, rel=0.02)
    assert sparse.standard_errors == pytest.approx(exact.standard_errors, rel=0.2)
    assert sparse.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)


def test_without_repeats_the_error_variance_acts_as_a_nugget():
    grid = gf.Grid((12, 9))
    values = gf.sample(gf.Exponential(length=5) + gf.Nugget(variance=0.5), grid, seed=0)
    free = "length", "variance", "error_variance"
    nugget = gf.fit(gf.Exponential() + gf.Nugget(), grid, values)
    fit = gf.fit(gf.Exponential(), grid, values, free)
    assert fit.error_variance == pytest.approx(nugget.model.terms[1].variance, rel=1e-3)
    both = gf.fit(gf.Exponential() + gf.Nugget(), grid, values, free)
    assert both.standard_errors["error_variance"] == inf and "cannot determine" in str(both)


def test_a_given_error_variance_comes_back():
    points, values, _ = repeated(10)
    errors = np.linspace(0.3, 0.6, 40)
    assert gf.fit(gf.Exponential(), points, values, error_variance=0.5).error_variance == 0.5
    found = gf.fit(gf.Exponential(), points, values, error_variance=errors).error_variance
    np.testing.assert_array_equal(found, errors)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"error_variance": 1e-6}, r'is 1e-06, but .* variance of 0\.\d+: .*"error_variance" in free'),
        ({"free": "length"}, 'conflicting duplicates.*"error_variance" in free'),
        ({"free": "error_variance", "error_variance": np.arange(100)}, "differs between the data"),
        ({"method": "variogram"}, "cannot fit error_variance: use 'reml'"),
    ],
)
def test_errors_that_cannot_be_used(options, message):
    with pytest.raises(ValueError, match=message):
        gf.fit(gf.Exponential(), *repeated()[:2], **options)


def test_a_power_law_prints_its_restricted_likelihood():
    grid = gf.Grid(60)
    values = gf.sample(gf.FractionalBrownian(hurst=0.5) + gf.Nugget(), grid, seed=0, dtype="float64")
    fit = gf.fit(gf.FractionalBrownian(hurst=0.5) + gf.Nugget(), grid, values)
    expected = restricted(-fit.model.variogram(grid.points()[:, None] - grid.points()), values)
    assert f"restricted log-likelihood {expected:.4f}" in str(fit) and "not defined" in str(fit)
    assert "nan" not in str(fit) and "inf" not in str(fit)
