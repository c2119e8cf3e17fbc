"""Variograms, likelihoods and fits of several variables, against dense matrices and SciPy's optimisers."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from scipy.spatial.distance import pdist, squareform
from scipy.stats import multivariate_normal

import gpufields as gf

SILLS, NUGGETS = np.array([[2.0, -1.2], [-1.2, 1.5]]), np.array([[0.4, 0.1], [0.1, 0.3]])
MEANS = np.array([5.0, -20.0])


def coregional(length=1.0, sills=None, nuggets=None, size=2, **options):
    sills, nuggets = (np.eye(size) if x is None else x for x in (sills, nuggets))
    return gf.Coregional([(sills, gf.Exponential(length=length)), (nuggets, gf.Nugget())], **options)


def dense(points, values, length, sills, nuggets):
    """The covariance matrix of the known values, in C order."""
    distances, known = squareform(pdist(points)), ~np.isnan(values).ravel()
    return (np.kron(np.exp(-distances / length), sills) + np.kron(distances == 0, nuggets))[known][:, known]


def survey(count=60, seed=0, sills=SILLS, nuggets=NUGGETS, side=50):
    generator = np.random.default_rng(seed)
    points, values = generator.uniform(0, side, (count, 2)), np.zeros((count, len(sills)))
    root = np.linalg.cholesky(dense(points, values, 8, sills, nuggets))
    values += np.resize(MEANS, len(sills)) + (root @ generator.normal(size=len(root))).reshape(values.shape)
    values[: count // 4, 0] = values[-count // 10 :, 1] = np.nan
    return points, values


def indicators(values):
    return np.eye(values.shape[1])[np.nonzero(~np.isnan(values))[1]]


def loss(matrix, functions, known, method):
    """Minus the profile likelihood or the restricted one, up to a constant."""
    factor = scipy.linalg.cholesky(matrix, lower=True)
    whitened, z = (scipy.linalg.solve_triangular(factor, x, lower=True) for x in (functions, known))
    residuals = z - whitened @ np.linalg.lstsq(whitened, z)[0]
    of_mean = np.linalg.slogdet(whitened.T @ whitened)[1] * (method == "reml")
    return np.log(factor.diagonal()).sum() + (residuals @ residuals + of_mean) / 2


def numbers(fit):
    (sills, term), (nuggets, _) = fit.model.structures
    return term.length, np.array(sills), np.array(nuggets)


def least(function, length, sills, nuggets):
    """The minimum of `function(length, sills, nuggets)` over square roots of the matrices."""

    def of_roots(x):
        roots = x[1:].reshape(2, *sills.shape)
        return function(np.exp(x[0]), *roots @ roots.mT)

    start = np.r_[np.log(length), np.linalg.cholesky([sills, nuggets]).ravel()]
    return scipy.optimize.minimize(of_roots, start, options={"gtol": 1e-4}).fun


def cross_variograms(points, values, edges):
    index, size = np.digitize(pdist(points), edges, right=True), values.shape[1]
    differences = np.array([a - b for a, b in itertools.combinations(values, 2)])
    halves = differences[:, :, None] * differences[:, None] / 2
    pairs, sums, lags = (np.zeros((len(edges) + 1, size, size)) for _ in range(3))
    np.add.at(pairs, index, ~np.isnan(halves))
    np.add.at(sums, index, np.nan_to_num(halves))
    np.add.at(lags, index, ~np.isnan(halves) * pdist(points)[:, None, None])
    return lags[:-1] / pairs[:-1], sums[:-1] / pairs[:-1], pairs[:-1]


def raster(domain, length):
    """Values on a domain, with the variables first; and the same data as a list."""
    values = gf.sample(coregional(length, SILLS, NUGGETS), domain, seed=0, mean=MEANS, dtype="float64")
    values[0, :3], values[1, 5, 2:] = np.nan, np.nan
    return values, domain.positions, values.reshape(2, -1).T


DOMAINS = [gf.Grid((9, 7), spacing=1.1), gf.Globe(np.arange(0, 360, 40), np.linspace(-66, 66, 7), radius=4)]


@pytest.mark.parametrize("domain", [None, *DOMAINS])
def test_cross_variograms(domain):
    points, listed = survey(side=10)
    where, values = points, listed
    if domain:
        where, (values, points, listed) = domain, raster(domain, 2)
    lags, halves, pairs = cross_variograms(points, listed, [2, 4, 6])
    found = gf.stats.empirical_variogram(where, values, bins=3, max_lag=6)
    np.testing.assert_array_equal(found.pairs, pairs)
    np.testing.assert_allclose(found.semivariances, halves)
    direct = np.eye(2) * pairs
    np.testing.assert_allclose(found.lags, (lags * direct).sum((1, 2)) / direct.sum((1, 2)))


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_domain_gives_what_its_points_give(domain, force):
    values, points, listed = raster(domain, 2)
    errors, known = np.array([0.05, 0.2]), listed[~np.isnan(listed)]
    matrix = dense(points, listed, 2, SILLS, NUGGETS) + np.diag(indicators(listed) @ errors)
    expected = multivariate_normal(indicators(listed) @ MEANS, matrix).logpdf(known)
    truth = coregional(2, SILLS, NUGGETS)
    for where, z in (domain, values), (points, listed):
        assert gf.log_likelihood(truth, where, z, MEANS, errors).value == pytest.approx(expected)

    drift = np.random.default_rng(0).normal(size=(*domain.shape, 1))
    fit = gf.fit(coregional(), domain, values, drift=drift, error_variance=errors)
    twin = gf.fit(coregional(), points, listed, drift=drift.reshape(-1, 1), error_variance=errors)
    assert fit.log_likelihood == pytest.approx(twin.log_likelihood, abs=1e-3)
    assert gf.log_likelihood(fit, domain, values, None, errors, drift)[0] == pytest.approx(fit.log_likelihood)
    for ours, theirs in zip(fit.cross_validate(), twin.cross_validate()):
        np.testing.assert_allclose(ours.reshape(2, -1).T, theirs, atol=1e-3)

    force(solver="iterative")
    value, error = gf.log_likelihood(truth, domain, values, MEANS, errors)
    assert abs(value - expected) < 4 * error + 1e-6
    sparse = gf.fit(coregional(), domain, values, drift=drift, error_variance=errors)
    assert not sparse.exact and sparse.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.3)
    np.testing.assert_allclose(sparse.cross_validate().errors, fit.cross_validate().errors, atol=0.4)


def test_the_likelihood_on_a_periodic_grid():
    grid, model = gf.Grid((6, 5), periodic=True), coregional(2, SILLS, NUGGETS)
    sampler = gf.Sampler(model, grid, dtype="float64")
    matrix, values = sampler.covary(np.eye(60).reshape(60, 2, 6, 5)).reshape(60, 60), sampler.sample(0)
    expected = multivariate_normal(cov=matrix).logpdf(values.ravel())
    assert gf.log_likelihood(model, grid, values).value == pytest.approx(expected)


@pytest.mark.slow
def test_the_likelihood_is_differentiable():
    jax = pytest.importorskip("jax")
    points, values = survey(20)

    def likelihood(length, mean):
        return gf.log_likelihood(coregional(length, SILLS, NUGGETS), points, values, mean * MEANS).value

    expected = [
        (likelihood(*x + step) - likelihood(*x - step)) / 2e-5 for x in [[8, 1]] for step in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(jax.grad(likelihood, (0, 1))(8.0, 1.0), expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_optimum_and_its_errors(method):
    points, values = survey(70, side=30)
    known, drift = values[~np.isnan(values)], points[:, :1]
    functions = np.c_[indicators(values), indicators(values) * drift[np.nonzero(~np.isnan(values))[0]]]
    fit = gf.fit(coregional(), points, values, method=method, drift=drift)

    def oracle(*x):
        return loss(dense(points, values, *x), functions, known, method)

    assert oracle(*numbers(fit)) < least(oracle, 8, SILLS, NUGGETS) + 1e-5
    matrix = dense(points, values, *numbers(fit))
    weighted = np.linalg.solve(matrix, functions)
    of_coefficients = np.linalg.inv(functions.T @ weighted)
    coefficients = of_coefficients @ weighted.T @ known
    np.testing.assert_allclose(np.r_[fit.mean, fit.coefficients[0]], coefficients)
    names = "mean[0]", "mean[1]", "coefficients[0, 0]", "coefficients[0, 1]"
    np.testing.assert_allclose([fit.standard_errors[x] for x in names], of_coefficients.diagonal() ** 0.5)
    assert fit.log_likelihood == pytest.approx(
        multivariate_normal(functions @ coefficients, matrix).logpdf(known)
    )

    contrasts = np.linalg.inv(matrix) - weighted @ of_coefficients @ weighted.T
    errors, variances = pickle.loads(pickle.dumps(fit)).cross_validate()
    np.testing.assert_allclose(errors[~np.isnan(values)], contrasts @ known / contrasts.diagonal(), atol=1e-9)
    np.testing.assert_allclose(variances[~np.isnan(values)], 1 / contrasts.diagonal())

    length, sills, _ = numbers(fit)
    units, zero = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]), np.zeros((2, 2))
    above, below = (dense(points, values, length + step, sills, zero) for step in (1e-5, -1e-5))
    slopes = [(above - below) / 2e-5] + [dense(points, values, length, x, zero) for x in units]
    slopes += [dense(points, values, length, zero, x) for x in units]
    whitened = (contrasts if method == "reml" else np.linalg.inv(matrix)) @ np.array(slopes)
    expected = np.linalg.inv(np.einsum("aij,bji->ab", whitened, whitened) / 2).diagonal() ** 0.5
    entries = "[0, 0]", "[0, 1]", "[1, 1]"
    names = ["Exponential.length"] + [f"{x}.matrix{y}" for x in ("Exponential", "Nugget") for y in entries]
    np.testing.assert_allclose([fit.standard_errors[name] for name in names], expected, rtol=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(6))
def test_an_optimum_on_the_edge_of_the_semidefinite_matrices(seed):
    direction = np.array([1.0, -1.0, 0.5])
    sills, nuggets = np.outer(direction, direction) * (seed % 2), 0.5 * np.eye(3) + 0.1
    points, values = survey(36, seed, sills, nuggets, side=30)
    fit = gf.fit(coregional(8, size=3), points, values, free="variance")

    def oracle(_, *x):
        return loss(dense(points, values, 8, *x), indicators(values), values[~np.isnan(values)], "reml")

    assert oracle(*numbers(fit)) < least(oracle, 8, np.eye(3), np.eye(3)) + 1e-4
    assert np.linalg.eigvalsh(numbers(fit)[1:]).min() > -1e-14
    assert any(remark.startswith("Exponential.matrix ran to") for remark in fit.remarks)


def test_least_squares_on_the_cross_variograms():
    points, values = survey(150)
    fit = gf.fit(coregional(), points, values, method="variogram")
    edges = np.arange(1, 16) * np.linalg.norm(np.ptp(points, axis=0)) / 45
    lags, halves, pairs = cross_variograms(points, values, edges)
    weights = pairs / lags**2 / np.outer(*[np.nanvar(values, axis=0)] * 2)

    def squares(length, sills, nuggets):
        return (weights * (nuggets - sills * np.expm1(-lags / length) - halves) ** 2).sum()

    assert squares(*numbers(fit)) < least(squares, 8, SILLS, NUGGETS) * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["reml", "variogram"])
def test_estimates_are_centred_and_their_errors_honest(method):
    fits = [gf.fit(coregional(8), *survey(100, seed), "variance", method) for seed in range(60)]
    for k, (kind, truth) in enumerate([("Exponential", SILLS), ("Nugget", NUGGETS)], start=1):
        found = np.array([numbers(fit)[k][0, 1] for fit in fits])
        error = np.nanmedian([fit.standard_errors[f"{kind}.matrix[0, 1]"] for fit in fits])
        assert abs(found.mean() - truth[0, 1]) < error / 2 and 0.7 < found.std() / error < 1.3


@pytest.mark.slow
def test_many_data_recover_the_parameters():
    grid = gf.Grid((70, 60))
    values = gf.sample(coregional(5, SILLS, NUGGETS), grid, seed=0, mean=MEANS)
    values[0, np.random.default_rng(0).random(grid.shape) < 0.9] = np.nan
    fit = gf.fit(coregional(), grid, values)
    length, sills, nuggets = numbers(fit)
    assert not fit.exact and abs(length - 5) < 3 * fit.standard_errors["Exponential.length"]
    for i, j in (0, 0), (0, 1), (1, 1):
        assert abs(sills - SILLS)[i, j] < 3 * fit.standard_errors[f"Exponential.matrix{[i, j]}"]
        assert abs(nuggets - NUGGETS)[i, j] < 3 * fit.standard_errors[f"Nugget.matrix{[i, j]}"]
    errors, variances = fit.cross_validate()
    np.testing.assert_allclose(np.nanmean(errors**2 / variances, axis=(1, 2)), 1, atol=0.15)


def test_units_and_the_order_of_named_columns_do_not_matter():
    (points, values), units = survey(50), np.array([1e-6, 1e5])
    fit = gf.fit(coregional(), points, values)
    table = pd.DataFrame(values * units, columns=["zinc", "lead"])[["lead", "zinc"]]
    named = gf.fit(coregional(names=["zinc", "lead"]), points, table)
    assert named.model.names == ("zinc", "lead")
    np.testing.assert_allclose(named.mean / units, fit.mean, rtol=1e-4)
    np.testing.assert_allclose(numbers(named)[1] / np.outer(units, units), numbers(fit)[1], rtol=1e-3)


def test_a_fit_with_known_means_serves_for_cokriging(backend):
    points, values = survey(30, side=20)
    fit, grid = gf.fit(coregional(), points, values, mean=MEANS), gf.Grid((10, 2), spacing=2)
    assert fit.mean.tolist() == MEANS.tolist() and "mean" not in str(fit)
    posterior = gf.Sampler(fit, grid, **backend).condition(points, values)
    both, count = np.r_[values, np.zeros((20, 2))], np.isfinite(values).sum()
    matrix = dense(np.r_[points, grid.positions], both, *numbers(fit))
    weights = np.linalg.solve(matrix[:count, :count], (values - MEANS)[~np.isnan(values)])
    expected = MEANS + (matrix[count:, :count] @ weights).reshape(20, 2)
    np.testing.assert_allclose(gf.to_numpy(posterior.mean).reshape(2, 20).T, expected, atol=1e-3)


def test_nearly_dependent_variables():
    points, values = survey(50)
    values, mixing = values[~np.isnan(values).any(axis=1)], np.array([[1, 0], [1, 0.01]])
    plain, mixed = (gf.fit(coregional(), points[12:-5], z) for z in (values, values @ mixing.T))
    assert mixed.log_likelihood + len(values) * np.log(0.01) == pytest.approx(plain.log_likelihood, abs=0.05)


def test_one_error_variance_for_each_point():
    errors, model = np.linspace(0, 1, 20), coregional(8, SILLS, NUGGETS)
    found, expected = (gf.log_likelihood(model, POINTS, VALUES, MEANS, x) for x in (errors, errors[:, None]))
    assert found == expected


def test_variables_that_share_no_point():
    points, values = survey(80, side=25)
    values[:20, 0], values[:, 1][::2], values[:, 0][1::2] = 5 + 0.1 * np.arange(20), np.nan, np.nan
    assert not gf.stats.empirical_variogram(points, values).pairs[:, 0, 1].any()
    fit = gf.fit(coregional(), points, values)
    assert fit.standard_errors["Nugget.matrix[0, 1]"] == np.inf
    assert np.isfinite(
        [fit.standard_errors[x] for x in ("Nugget.matrix[0, 0]", "Exponential.matrix[0, 1]")]
    ).all()
    with pytest.raises(ValueError, match="both variables 0 and 1.*use 'reml'"):
        gf.fit(coregional(), points, values, method="variogram")


POINTS, VALUES = survey(20)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"values": VALUES.T}, r"shape \(20, 2\), a row for each point"),
        ({"values": VALUES * [1, np.nan]}, "at least 3 data of variable 1, got 0"),
        ({"values": VALUES * [0, 1]}, "values of variable 0 are constant"),
        ({"values": VALUES * np.inf}, "values are infinite"),
        ({"model": gf.Exponential()}, "Several variables need a Coregional"),
        ({"where": gf.Grid(20)}, r"shape \(2, 20\).*variables come first"),
        ({"values": VALUES[:, [0, 0]] * [1, -2]}, r"variables \[0, 1\] in values are linearly dependent"),
        ({"model": gf.Coregional([(np.eye(2), gf.Nugget(variance=0))])}, "keeps its variance"),
        ({"mean": [1, 2, 3]}, "mean must be one finite number, or 2"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        gf.fit(**{"model": coregional(), "where": POINTS, "values": VALUES} | changes)


def test_an_unstated_mean_is_checked_for_each_variable():
    with pytest.raises(ValueError, match="no mean was given.*variable 1 average -"):
        gf.log_likelihood(coregional(8, SILLS, NUGGETS), POINTS, VALUES - [5, 0])
