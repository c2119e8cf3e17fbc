"""Calls with default arguments give the right posterior, or are refused."""

import pickle

import numpy as np
import pytest
from conditioning.kriging import flat_points, krige
from oracles import assert_close

import gpufields as gf

GRID = gf.Grid((12, 10))
MODEL = gf.Exponential(length=3)
POINTS, KELVIN = np.array([(1, 2), (6.5, 7), (10, 3)]), np.array([288.0, 290, 289])
PAIR = gf.Coregional([([[1, 0.5], [0.5, 100]], MODEL)], names=["a", "b"])


def test_an_unstated_mean_that_the_data_contradict_is_refused():
    prior = gf.Sampler(MODEL, GRID)
    for call in (
        lambda: prior.condition(POINTS, KELVIN),
        lambda: prior.condition_on_raster(np.full((6, 5), 289), block=2),
        lambda: prior.condition(POINTS, KELVIN - 289).with_values(KELVIN),
        lambda: pickle.loads(pickle.dumps(prior)).to(dtype="float32").condition(POINTS, KELVIN),
    ):
        with pytest.raises(ValueError, match="no mean was given.*average 289.*unknown_mean=True"):
            call()
    stated = gf.Sampler(MODEL, GRID, mean=0).condition(POINTS, KELVIN)
    assert_close(stated.mean.ravel(), krige(MODEL, flat_points(GRID), POINTS, KELVIN)[0], 1e-8)
    assert abs(prior.condition(POINTS, KELVIN, unknown_mean=True).mean - 289).max() <= 1 + 1e-9


def test_the_test_of_the_mean_allows_for_errors_drifts_and_each_variable():
    prior = gf.Sampler(MODEL, GRID)
    assert prior.condition([(1, 2)], [3.9]).mean[1, 2] == pytest.approx(3.9)
    assert prior.condition([(1, 2)], [20], error_variance=99).mean[1, 2] == pytest.approx(0.2)
    constant = np.ones(GRID.shape), np.ones(3)
    assert abs(prior.condition(POINTS, KELVIN, drift=constant).mean - 289).max() <= 1 + 1e-9
    assert gf.Sampler(PAIR, GRID).condition([(1, 2)], [(1, 30)]).mean[1, 1, 2] == pytest.approx(30)
    with pytest.raises(ValueError, match="variable 'a' average 30"):
        gf.Sampler(PAIR, GRID).condition([(1, 2)], [(30, 1)])


def test_a_fractional_surface_takes_its_level_from_the_data():
    prior = gf.Sampler(gf.FractionalBrownian(hurst=0.6), GRID)
    high, low = prior.condition(POINTS, KELVIN), prior.condition(POINTS, KELVIN - 289)
    assert_close(high.mean, low.mean + 289, 1e-9)
    assert high.variance[0, 0] > 1


@pytest.mark.parametrize("error_variance", [0, 0.1])
def test_a_posterior_does_not_return_the_truth_that_its_seed_drew(error_variance, backend):
    sampler, is_known = gf.Sampler(gf.Nugget(), gf.Grid(2000), **backend), np.zeros(2000, bool)
    for step in 0, 1 - bool(error_variance):  # noisy data at the same cells count as further data
        truth, is_known[step::50] = gf.to_numpy(sampler.sample(0)), True
        data = np.where(np.arange(2000) % 50 == step, truth, np.nan)
        sampler = sampler.condition_on_raster(data, error_variance=error_variance)
        field = gf.to_numpy(sampler.sample(0))
        assert abs(np.corrcoef(field[~is_known], truth[~is_known])[0, 1]) < 4 / 2000**0.5
    assert_close(pickle.loads(pickle.dumps(sampler)).sample(0), field, 1e-12)


def test_a_posteriors_noise_is_as_the_manual_defines_it():
    prior = gf.Sampler(MODEL, GRID)
    posterior = prior.condition([(1, 2), (3, 4), (1, 2)], [0.5, 1, 0.5])
    assert_close(posterior.noise(7, 2), prior.noise(7 ^ (2 * 0x9E3779B97F4A7C15 % 2**64), 2), 0)


def test_changing_a_map_leaves_the_posterior_as_it_was(backend):
    posterior = gf.Sampler(MODEL, GRID, **backend).condition(POINTS, KELVIN - 289)
    for name in "mean", "variance":
        taken = getattr(posterior, name)
        before = gf.to_numpy(taken).copy()
        taken *= 2
        assert_close(getattr(posterior, name), before, 0)


def test_new_values_in_former_gaps_are_refused():
    image = np.where(np.eye(12, 10), np.nan, 0.5)
    with pytest.raises(ValueError, match=r"numbers in cells \(0, 0\), \(1, 1\).*condition anew"):
        gf.Sampler(MODEL, GRID).condition_on_raster(image).with_values(np.ones((12, 10)))
    with pytest.raises(ValueError, match="numbers in row 1, which had gaps"):
        gf.Sampler(PAIR, GRID).condition(POINTS[:2], [(1, 2), (np.nan, 2)]).with_values(np.ones((2, 2)))


@pytest.mark.parametrize("model", [MODEL, PAIR, gf.FractionalBrownian(hurst=0.5)], ids=type)
@pytest.mark.parametrize("scattered", [False, True])
def test_data_that_all_miss_the_domain_are_refused(model, scattered):
    grid = gf.Grid((12, 10), origin=(100, 300))
    prior = gf.Sampler(model, gf.Points(flat_points(grid)) if scattered else grid)
    points, values = POINTS + grid.origin, np.ones((3, 2) if prior.variables else 3)
    for sampler in prior, prior.condition(points, values):
        with pytest.raises(ValueError, match="points all lie outside.*extrapolate=True"):
            sampler.condition(points[:, ::-1], values)
    far = pickle.loads(pickle.dumps(prior.condition(points[:, ::-1], values, extrapolate=True)))
    assert_close(far.predict(points[:, ::-1]).mean, values, 1e-9)
    assert prior.condition(points + (12, 0), values).mean.max() > 0.3  # all outside, but near


@pytest.mark.parametrize("scattered", [False, True])
def test_an_array_mean_is_not_guessed_where_it_has_no_value(scattered, backend):
    def trend(x):
        return 10 * x[..., 0]

    domain = gf.Points(flat_points(GRID)) if scattered else GRID
    prior = gf.Sampler(MODEL, domain, mean=trend(domain.points()), **backend)
    points, targets = np.array([(3, 4), (13.5, 2.5), (5.5, 11)]), np.array([(-2.5, 3), (4, 4)])
    residuals = np.array([0.5, -1, 0.3])
    with pytest.raises(
        ValueError, match=f"no value at the points in {'rows 1, 2' if scattered else 'row 1'}:"
    ):
        prior.condition(points, trend(points) + residuals)
    posterior = prior.condition(points, trend(points) + residuals, mean=trend(points))
    expected = trend(flat_points(GRID)) + krige(MODEL, flat_points(GRID), points, residuals)[0]
    for each in posterior, pickle.loads(pickle.dumps(posterior)):
        assert_close(each.mean, expected.reshape(domain.shape), 1e-8)
    with pytest.raises(ValueError, match="row 0: give mean="):
        posterior.predict(targets)
    expected = trend(targets) + krige(MODEL, targets, points, residuals)[0]
    assert_close(posterior.predict(targets, mean=trend(targets)).mean, expected, 1e-8)


def test_a_mean_for_each_variable_holds_everywhere():
    posterior = gf.Sampler(PAIR, gf.Points(POINTS), mean=[5, 50]).condition([(2, 2)], [(5, 50)])
    assert_close(posterior.predict([(70, 0)]).mean, [(5, 50)], 1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("unknown_mean", [False, True])
def test_the_mean_is_exact_for_rounded_data_under_a_smooth_model(unknown_mean, force):
    generator = np.random.default_rng(0)
    targets, points = generator.random((5000, 2)), generator.random((300, 2))
    values = (np.sin(6 * points[:, 0]) * np.cos(4 * points[:, 1])).round(2)
    prior = gf.Sampler(gf.Matern(nu=2.5, length=1), gf.Points(targets), mean=0.5)
    posterior = prior.condition(points, values, unknown_mean=unknown_mean)
    mean, variance = posterior.predict(targets)
    assert_close(posterior.mean, mean, 2e-6)
    assert abs((posterior.sample(0) - mean) / np.sqrt(variance + 1e-10)).max() < 5
    no_noise = np.zeros(posterior.noise_size)
    assert_close(posterior.from_noise(no_noise), mean, 2e-6)
    batch = posterior.with_values([0 * values + 0.5, values, 0 * values + 0.5])
    assert_close(batch.from_noise(no_noise), [0 * mean + 0.5, mean, 0 * mean + 0.5], 2e-6)
    assert_close(next(batch.batches(0, batch_size=2))[1], posterior.sample(0, start=1), 2e-6)
    force(max_kriging_seconds=0.01)
    with pytest.raises(ValueError, match="off by .*e-03.*rougher than the model near row.*error_variance"):
        posterior.with_values(values)
