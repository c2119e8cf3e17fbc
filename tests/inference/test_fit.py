import dataclasses
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from oracles import assert_close

import gpufields as gf
from gpufields._support.forcing import forced

TRUTH = gf.Exponential(length=12, variance=3) + gf.Nugget(variance=0.4)
KINDS = gf.Exponential() + gf.Nugget()


def matrix(model, points):
    return model.covariance(points[:, None] - points)


def survey(model=TRUTH, count=120, seed=0, sides=(100, 100)):
    generator = np.random.default_rng(seed)
    points = generator.uniform(0, sides, (count, len(sides)))
    return points, 5 + np.linalg.cholesky(matrix(model, points)) @ generator.normal(size=count)


def generalised(covariances, functions, values):
    weighted = np.linalg.solve(covariances, functions)
    of_coefficients = np.linalg.inv(functions.T @ weighted)
    return of_coefficients @ weighted.T @ values, of_coefficients


def oracle(covariances, functions, values, method):
    """The restricted likelihood is that of the contrasts."""
    if method == "reml":
        contrasts = scipy.linalg.null_space(functions.T)
        law = scipy.stats.multivariate_normal(cov=contrasts.T @ covariances @ contrasts)
        return law.logpdf(values @ contrasts)
    mean = functions @ generalised(covariances, functions, values)[0]
    return scipy.stats.multivariate_normal(mean, covariances).logpdf(values)


def nested(length, variance, nugget, kind=gf.Exponential):
    return kind(length=length, variance=variance) + gf.Nugget(variance=nugget)


def numbers(model):
    structure, nugget = model.terms
    return np.r_[structure.length, structure.variance, nugget.variance]


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_optimum_and_its_errors_with_a_drift_and_measurement_errors(method):
    points, values = survey(nested(15, 3, 1.5), sides=(50, 50))
    drift, errors = points + 1e5, np.linspace(0, 0.2, len(points))
    values, functions = values + 0.05 * points[:, 0], np.c_[np.ones(len(points)), points]
    fit = gf.fit(KINDS, points, values, method=method, drift=drift, error_variance=errors)

    def covariances(x):
        return matrix(nested(*x), points) + np.diag(errors)

    best = scipy.optimize.minimize(
        lambda logs: -oracle(covariances(np.exp(logs)), functions, values, method),
        np.log(numbers(TRUTH)),
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-10},
    )
    found = numbers(fit.model)
    np.testing.assert_allclose(found, np.exp(best.x), rtol=1e-3)
    coefficients, of_coefficients = generalised(covariances(found), functions, values)
    np.testing.assert_allclose(fit.mean + drift @ fit.coefficients, functions @ coefficients, rtol=1e-8)
    assert fit.log_likelihood == pytest.approx(oracle(covariances(found), functions, values, "ml"), abs=1e-8)
    assert fit.exact and fit.standard_errors["coefficients[1]"] == pytest.approx(of_coefficients[2, 2] ** 0.5)

    basis = scipy.linalg.null_space(functions.T) if method == "reml" else np.eye(len(points))
    slopes = [(covariances(found + step) - covariances(found - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    turned = [np.linalg.solve(basis.T @ covariances(found) @ basis, basis.T @ x @ basis) for x in slopes]
    information = np.einsum("aij,bji->ab", turned, turned) / 2
    names = "Exponential.length", "Exponential.variance", "Nugget.variance"
    expected = np.linalg.inv(information).diagonal() ** 0.5
    np.testing.assert_allclose([fit.standard_errors[name] for name in names], expected, rtol=1e-5)


@pytest.mark.parametrize("method, columns", [("reml", 0), ("ml", 0), ("reml", 1)])
def test_a_known_mean(method, columns):
    points, values = survey(nested(15, 3, 1.5), 60, sides=(40, 40))
    drift = points[:, :columns]
    fit = gf.fit(KINDS, points, values, method=method, drift=drift, mean=5)

    def likelihood(x):
        return oracle(matrix(nested(*x), points), drift, values - 5, method if columns else "ml")

    best, covariances = numbers(fit.model), matrix(fit.model, points)
    assert all(likelihood(best) > likelihood(best * (1 + x)) for x in 2e-3 * np.r_[np.eye(3), -np.eye(3)])
    assert fit.mean == 5 and "mean" not in fit.standard_errors
    np.testing.assert_allclose(fit.coefficients, generalised(covariances, drift, values - 5)[0])
    assert fit.log_likelihood == pytest.approx(oracle(covariances, drift, values - 5, "ml"))
    system = np.block([[covariances, drift], [drift.T, np.zeros((columns, columns))]])
    weights = np.linalg.solve(system[1:, 1:], system[1:, 0])
    errors, variances = pickle.loads(pickle.dumps(fit)).cross_validate()
    assert errors[0] == pytest.approx(values[0] - 5 - weights[:59] @ (values[1:] - 5))
    assert variances[0] == pytest.approx(system[0, 0] - weights @ system[1:, 0])


def test_a_known_mean_with_nothing_free_and_with_vecchias_likelihood(force):
    points, values = survey(count=25)
    expected = scipy.stats.multivariate_normal(np.full(25, 4), matrix(TRUTH, points)).logpdf(values)
    exact = gf.fit(TRUTH, points, values, free=(), mean=4)
    assert f"{expected:.4f}" in str(exact) and not exact.standard_errors
    best = gf.fit(KINDS, points, values, mean=4)
    force(solver="iterative")  # with under 30 data, all are neighbours
    sparse = gf.fit(KINDS, points, values, mean=4)
    assert not sparse.exact and sparse.log_likelihood == pytest.approx(best.log_likelihood, abs=0.02)
    assert_close(
        gf.fit(TRUTH, points, values, free=(), mean=4).cross_validate(), exact.cross_validate(), 1e-9
    )


def test_least_squares_with_gstats_weights():
    points, values = survey(count=250)
    lags, semivariances, pairs = gf.stats.empirical_variogram(points, values)
    expected, _ = scipy.optimize.curve_fit(
        lambda h, length, variance, nugget: nugget - variance * np.expm1(-h / length),
        *(lags, semivariances, numbers(TRUTH)),
        sigma=lags / pairs**0.5,
        ftol=1e-14,
    )
    fit = gf.fit(KINDS, points, values, method="variogram")
    np.testing.assert_allclose(numbers(fit.model), expected, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(gf.log_likelihood(fit.model, points, values, fit.mean).value)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(6))
def test_the_best_of_a_spherical_likelihoods_many_optima(seed):
    points, values = survey(nested(45, 3, 0.1, gf.Spherical), 100, seed)
    fit = gf.fit(gf.Spherical() + gf.Nugget(), points, values, method="ml")
    profile = []
    for length in np.geomspace(10, 400, 150):
        eigenvalues, vectors = np.linalg.eigh(matrix(gf.Spherical(length=length), points))
        variances = eigenvalues + np.r_[0, np.geomspace(1e-3, 1, 60)][:, None]
        ones, turned = vectors.sum(axis=0), values @ vectors
        means = (ones * turned / variances).sum(axis=1) / (ones**2 / variances).sum(axis=1)
        scales = ((turned - means[:, None] * ones) ** 2 / variances).mean(axis=1)
        profile.append((-(np.log(2 * np.pi * scales[:, None] * variances) + 1).sum(axis=1) / 2).max())
    assert (np.diff(np.sign(np.diff(profile))) < 0).sum() > 1
    assert max(profile) - 1e-6 < fit.log_likelihood < max(profile) + 0.05


@pytest.mark.parametrize("method", ["reml", "variogram"])
def test_neither_units_nor_hints_matter(method):
    points, values = survey()
    plain = gf.fit(KINDS, points, values, method=method)
    other = gf.fit(nested(1e30, 0, 1e20), 3e4 * points + 5e8, 1e-9 * values + 1e-3, method=method)
    np.testing.assert_allclose(numbers(other.model), numbers(plain.model) * [3e4, 1e-18, 1e-18], rtol=2e-3)


def is_near(fit, name, estimate, truth):
    return abs(estimate - truth) < 3.5 * fit.standard_errors[name] < 1.5 * abs(truth)


@pytest.mark.parametrize("method", ["reml", "variogram"])
def test_anisotropy_comes_back_with_its_longest_axis_first(method):
    points, values = survey(gf.Exponential(length=(3, 12), angle=0.4), 400 if method == "reml" else 1500)
    fit = gf.fit(gf.Exponential(length=(1, 1)), points, values, method=method)
    assert is_near(fit, "angle", fit.model.angle, 0.4 - np.pi / 2)
    assert is_near(fit, "length[0]", fit.model.length[0], 12) and is_near(
        fit, "length[1]", fit.model.length[1], 3
    )


def test_a_wrong_angle_is_only_a_hint_for_axes_in_different_units():
    points, values = survey(gf.Exponential(length=(3e4, 2)), 80, sides=(2e5, 10))
    plain, rotated = (gf.fit(gf.Exponential(length=(1, 1), angle=x), points, values) for x in (0, 0.7))
    assert rotated.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.1)


@pytest.mark.slow
def test_thin_dipping_layers():
    axes = gf.orientation(30, 2, 0)
    points, values = survey(gf.Exponential(length=(300, 100, 4), rotation=axes), 600, sides=(800, 800, 30))
    fit = gf.fit(gf.Exponential(length=(1, 1, 1)), points, values)
    assert all(is_near(fit, f"length[{k}]", fit.model.length[k], x) for k, x in enumerate((300, 100, 4)))
    assert_close(abs(axes.T @ fit.model.rotation), np.eye(3), 0.15)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "truth, keyword, sides",
    [
        (gf.PoweredExponential(alpha=1.5, length=8), "alpha", (100, 100)),
        (gf.Matern(nu=1.2, length=8), "nu", (100, 100)),
        (gf.Cauchy(alpha=1.2, beta=2, length=8), "alpha", (400,)),
    ],
)
def test_smoothness(truth, keyword, sides):
    points, values = survey(truth, 300, sides=sides)
    hint = dataclasses.replace(truth, length=1, **{keyword: 0.3})
    fit = gf.fit(hint, points, values, free=("length", "variance", keyword))
    assert is_near(fit, keyword, getattr(fit.model, keyword), getattr(truth, keyword))


def test_a_power_law_has_a_restricted_likelihood_alone():
    grid, truth = gf.Grid(200, 0.1), gf.FractionalBrownian(hurst=0.7, scale=2)
    values = gf.sample(truth, grid, seed=0)
    fit = gf.fit(gf.FractionalBrownian(hurst=0.2), grid, values, free=("scale", "hurst"))
    lags = grid.points()[:, None] - grid.points()

    def restricted(scale, hurst):
        return oracle(
            -gf.FractionalBrownian(hurst=hurst, scale=scale).variogram(lags),
            np.ones((200, 1)),
            values,
            "reml",
        )

    best = np.array([fit.model.scale, fit.model.hurst])
    assert all(restricted(*best) > restricted(*best + step) for step in 2e-3 * np.r_[np.eye(2), -np.eye(2)])
    assert np.isnan(fit.log_likelihood) and fit.standard_errors["mean"] == np.inf
    with pytest.raises(ValueError, match="use method 'reml'"):
        gf.fit(truth, grid, values, method="ml")


@pytest.mark.parametrize("spacing", [1e-4, 1e4])
def test_a_power_laws_anisotropy_does_not_depend_on_the_units(spacing):
    grid = gf.Grid((12, 10), spacing)
    values = gf.sample(gf.FractionalBrownian(hurst=0.4, length=(3, 1), angle=0.5), grid, seed=0)
    fit = gf.fit(gf.FractionalBrownian(hurst=0.4, length=(1, 1)), grid, values)
    assert 2 < fit.model.length[0] / fit.model.length[1] < 4.5 and abs(fit.model.angle - 0.5) < 0.25


def test_a_power_law_with_vecchias_likelihood(force):
    grid, hint = gf.Grid((12, 10)), gf.FractionalBrownian(hurst=0.7)
    values = 100 + gf.sample(2 * hint, grid, seed=0)
    exact = gf.fit(hint, grid, values)
    force(solver="iterative")
    sparse = gf.fit(hint, grid, values)
    assert abs(sparse.model.scale - exact.model.scale) < 0.25 * exact.standard_errors["scale"]
    (local, of_local), (full, of_full) = sparse.cross_validate(), exact.cross_validate()
    assert abs(local - full).max() < 0.25 * full.std() and abs(of_local / of_full - 1).max() < 0.06


def test_what_is_not_free_stays():
    points, values = survey()
    hint = gf.Matern(nu=0.8, length=(7, np.inf), angle=0.2) + gf.Nugget()
    structure = gf.fit(hint, points, values, free="variance").model.terms[0]
    assert dataclasses.replace(structure, variance=1) == hint.terms[0]
    assert gf.fit(hint, points, values, free=["length"]).model.terms[0].length[1] == np.inf
    assert gf.fit(hint, points, values, free=()).model == hint


def test_leaving_one_out():
    points, values = survey(count=40)
    errors, functions = np.linspace(0, 0.3, 40), np.c_[np.ones(40), points[:, 0]]
    fit = gf.fit(KINDS, points, values, drift=points[:, 0], error_variance=errors)
    covariances = matrix(fit.model, points) + np.diag(errors)
    system = np.block([[covariances, functions], [functions.T, np.zeros((2, 2))]])
    for i, found in enumerate(zip(*fit.cross_validate())):
        others = np.arange(42) != i
        weights = np.linalg.solve(system[others][:, others], system[others, i])
        expected = values[i] - weights[:-2] @ np.delete(values, i), system[i, i] - weights @ system[others, i]
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_grid_with_gaps(periodic):
    grid = gf.Grid((12, 10), (3, 4), periodic=periodic)
    values = gf.sample(nested(5, 2, 0.2), grid, seed=3)
    values[2:5, 3:6] = np.nan
    fit = gf.fit(KINDS, grid, values, method="ml")
    assert fit.log_likelihood == pytest.approx(gf.log_likelihood(fit.model, grid, values, fit.mean).value)
    for step in 0.01 * np.eye(3):
        assert (
            gf.log_likelihood(nested(*numbers(fit.model) + step), grid, values, fit.mean)[0]
            < fit.log_likelihood
        )
    assert (np.isnan(fit.cross_validate().errors) == np.isnan(values)).all()


@pytest.mark.parametrize("on_grid", [True, False])
def test_the_sparse_likelihood_is_near_the_exact_one_and_says_so(on_grid, force):
    where, values = survey(count=600)
    drift = where[:, 0]
    if on_grid:
        where = gf.Grid((28, 24), 3)
        values, drift = gf.sample(TRUTH, where, seed=0), where.points()[..., 0]
        values[5:12, 8:15] = np.nan
    exact = gf.fit(KINDS, where, values, drift=drift, error_variance=0.1)
    force(solver="iterative")
    sparse = gf.fit(KINDS, where, values, drift=drift, error_variance=0.1)
    assert exact.exact and not sparse.exact and "Vecchia" in str(sparse) and "Vecchia" not in str(exact)
    errors = np.array(list(exact.standard_errors.values()))
    moves = np.r_[numbers(sparse.model) - numbers(exact.model), sparse.mean - exact.mean]
    assert (abs(moves) < 0.25 * errors[:4]).all() and abs(sparse.log_likelihood - exact.log_likelihood) < 1
    assert list(sparse.standard_errors.values()) == pytest.approx(errors, rel=0.35)
    (local, of_local), (full, of_full) = sparse.cross_validate(), exact.cross_validate()
    assert np.nanmax(abs(local - full)) < 0.25 and np.nanmax(abs(of_local / of_full - 1)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("method, side", [("reml", 18), ("variogram", 24), ("ml", 60)])
def test_estimates_are_centred_and_their_errors_honest(method, side):
    """The variance of 60 standard normals is between 0.55 and 1.6 in 99 of 100 tries."""
    truth, grid = nested(2, 3, 0.6), gf.Grid((side, side))
    scores = []
    for field in gf.sample(truth, grid, seed=1, count=60, mean=5):
        fit = gf.fit(gf.Exponential(), grid, field, method=method, error_variance=0.6)
        # A positive number's estimate is skewed, so its interval is taken for the logarithm.
        length, variance = fit.model.length, fit.model.variance
        misses = np.array([length * np.log(length / 2), variance * np.log(variance / 3), fit.mean - 5])
        scores.append(misses / list(fit.standard_errors.values()))
    assert (abs(np.median(scores, axis=0)) < 0.5).all()
    assert (np.var(scores, axis=0) > 0.55).all() and (np.var(scores, axis=0) < 1.6).all()


def test_it_names_numbers_on_a_bound_or_undetermined():
    points, values = survey(gf.Matern(nu=1.5, length=20))
    fit = gf.fit(KINDS, points, values)
    assert fit.model.terms[1].variance == 0 and np.isnan(fit.standard_errors["Nugget.variance"])
    assert "Nugget.variance ran to its lower bound" in str(fit)
    assert "length ran to its upper bound" in str(gf.fit(gf.Exponential(), points, values + points[:, 0]))
    twice = gf.fit(gf.Exponential() + gf.Nugget() + gf.Nugget(), *survey(nested(30, 3, 2)))
    assert twice.standard_errors["Nugget[1].variance"] == np.inf and "cannot determine" in twice.remarks[0]


def test_a_fit_that_does_not_converge_raises_with_a_remedy_that_works():
    points, _ = survey()
    values = np.sin(points[:, 0] / 50)
    with pytest.raises(ValueError, match="did not converge.*error_variance"):
        gf.fit(gf.Gaussian(), points, values)
    assert (
        abs(gf.fit(gf.Gaussian(), points, values, error_variance=1e-6).cross_validate().errors).max() < 0.01
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("truth", "count", "seed"),
    [
        (nested(0.02, 1, 0.1, gf.HoleEffect), 300, 6),
        (nested(0.02, 1, 0.1, gf.HoleEffect), 300, 22),
        (gf.HoleEffect(length=(0.05, 0.025), angle=0.4) + gf.Nugget(variance=0.1), 150, 9),
        (gf.HoleEffect(length=0.02) + gf.Exponential(length=0.3), 150, 18),
    ],
)
def test_the_narrow_optimum_of_a_hole_effect_is_found(truth, count, seed):
    points, values = survey(truth, count, seed, sides=(1, 1))
    hints = gf.HoleEffect(length=np.ones_like(truth.terms[0].length)) + type(truth.terms[1])()
    assert gf.fit(hints, points, values).log_likelihood > gf.log_likelihood(truth, points, values, 5).value


def test_standard_errors_allow_for_a_length_on_its_bound():
    points, values = survey(gf.Matern(nu=1.5, length=20))
    fit = gf.fit(gf.Exponential(), points, values + points[:, 0], method="ml")
    by_variance = np.eye(len(points)) / fit.model.variance
    covariances, distances = matrix(fit.model, points), np.linalg.norm(points[:, None] - points, axis=-1)
    by_length = np.linalg.solve(covariances, covariances * distances) / fit.model.length**2
    information = [[np.trace(a @ b) / 2 for a in (by_variance, by_length)] for b in (by_variance, by_length)]
    assert fit.standard_errors["variance"] == pytest.approx(np.linalg.inv(information)[0, 0] ** 0.5, rel=1e-3)
    assert np.isnan(fit.standard_errors["length"]) and fit.standard_errors["mean"] == np.inf


@pytest.mark.slow
def test_a_spherical_ranges_error_allows_for_the_other_optima():
    """By the curvature alone, these scores have a standard deviation of over 2."""
    scores = []
    for seed in range(60):
        fit = gf.fit(gf.Spherical(), *survey(gf.Spherical(length=50), 150, seed), method="ml")
        scores.append(fit.model.length * np.log(fit.model.length / 50) / fit.standard_errors["length"])
    assert 0.7 < np.std(scores) < 1.4


def test_an_approximate_fit_reports_the_exact_likelihood():
    points, values = survey(nested(20, 3, 0.01, gf.Gaussian), 450)
    with forced(solver="iterative"):
        fit = gf.fit(gf.Gaussian() + gf.Nugget(), points, values, drift=points[:, 0])
    law = scipy.stats.multivariate_normal(
        fit.mean + points[:, :1] @ fit.coefficients, matrix(fit.model, points)
    )
    assert not fit.exact and f"  log-likelihood {law.logpdf(values):.4f}" in str(fit)
    assert fit.log_likelihood == pytest.approx(law.logpdf(values), abs=1e-6)


def test_it_pickles_and_takes_any_back_ends_arrays(backend):
    grid = gf.Grid((10, 8), 4)
    values = gf.sample(TRUTH, grid, seed=0, dtype="float32", **backend)
    fit = gf.fit(KINDS, grid, values)
    again = pickle.loads(pickle.dumps(fit))
    assert again.model == gf.fit(KINDS, grid, gf.to_numpy(values)).model and str(again) == str(fit)
    assert np.array_equal(again.cross_validate(), fit.cross_validate())


def test_repeats_need_an_error_variance():
    points, values = survey(count=30)
    points[7] = points[3]
    with pytest.raises(ValueError, match="duplicates: rows 3, 7 .*error_variance"):
        gf.fit(KINDS, points, values)
    fit = gf.fit(KINDS, points, values, error_variance=0.5)
    assert fit.log_likelihood == pytest.approx(gf.log_likelihood(fit.model, points, values, fit.mean, 0.5)[0])


POINTS, VALUES = survey(count=12)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"values": np.full(12, 0.1)}, "values are constant"),
        ({"values": POINTS[:, 0], "drift": POINTS}, "explained wholly by drift"),
        ({"where": POINTS[:4], "values": VALUES[:4]}, "too few data"),
        ({"where": POINTS[:5], "values": VALUES[:5], "method": "variogram"}, "too few data"),
        ({"where": 0 * POINTS, "error_variance": 1}, "only one distinct point"),
        ({"method": "mle"}, "method must be one of"),
        ({"free": ["nu"]}, "free must be one of"),
        ({"free": ["angle"]}, "several lengths"),
        ({"free": 3}, "free must be a sequence"),
        ({"drift": POINTS.T}, r"drift .*must have shape \(12, 2\)"),
        ({"drift": np.ones(12)}, "linearly dependent"),
        ({"mean": VALUES}, "mean must be a real number"),
        ({"model": gf.FractionalBrownian(hurst=0.5), "mean": 0}, "leave mean unset"),
        ({"error_variance": -1}, "error_variance must be"),
        ({"model": gf.Gaussian() * gf.Custom(np.cos)}, "built-in models.* Custom"),
        ({"model": gf.Gaussian(length=(1, 2, 3))}, "length has 3 values"),
        ({"model": gf.Gaussian(length=1e9), "free": "variance"}, "singular.*add a Nugget"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.fit(**{"model": KINDS, "where": POINTS, "values": VALUES} | changes)


def test_the_fitted_mean_reaches_samplers_and_likelihoods():
    points, values = survey(count=40)
    fit = gf.fit(KINDS, points, values + 100)
    assert gf.log_likelihood(fit, points, values + 100).value == pytest.approx(fit.log_likelihood)
    assert_close(gf.sample(fit, gf.Grid(9), 0), gf.sample(fit.model, gf.Grid(9), 0) + fit.mean, 1e-12)
    assert_close(gf.Sampler(fit, gf.Grid(9), mean=0).mean, np.zeros(9), 0)
    with pytest.raises(ValueError, match="no mean was given.*average 10.*Fit"):
        gf.log_likelihood(fit.model, points, values + 100)
    with pytest.raises(ValueError, match="no mean was given.*average 100"):
        gf.log_likelihood(TRUTH, gf.Grid(8, spacing=20, periodic=True), np.full(8, 100))
    with pytest.raises(ValueError, match="drift.*give mean="):
        gf.Sampler(gf.fit(KINDS, points, values, drift=points), gf.Grid(9))


def test_a_globe_counts_each_pole_once():
    globe = gf.Globe(np.arange(0, 361, 40), np.linspace(-90, 90, 7))
    image = gf.sample(gf.Exponential(length=4000), globe, 0, mean=5)
    image[3, 2] = np.nan
    is_distinct = ~np.isnan(image)
    is_distinct[1:, [0, -1]] = is_distinct[-1] = False
    distinct = gf.Points.on_sphere(*globe.points()[is_distinct].T), image[is_distinct]
    listed = gf.Points.on_sphere(*globe.points()[~np.isnan(image)].T), image[~np.isnan(image)]
    expected = gf.fit(gf.Exponential(), *distinct)
    for data in listed, (globe, image):
        fit = gf.fit(gf.Exponential(), *data)
        assert (fit.model.length, fit.mean) == pytest.approx((expected.model.length, expected.mean))
        assert gf.log_likelihood(fit, *data).value == pytest.approx(expected.log_likelihood)
    assert_close(fit.cross_validate().errors[is_distinct], expected.cross_validate().errors, 1e-6)
    for function in gf.fit, gf.log_likelihood:
        with pytest.raises(ValueError, match="on a sphere the model must be isotropic"):
            function(gf.Exponential(length=(1, 1, 1)), *distinct)
