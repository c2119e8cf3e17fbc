import pickle

import numpy as np
import pandas as pd
import pytest
from conditioning.kriging import assert_law
from oracles import TILTED, assert_close, lags

import gpufields as gf

GRID = gf.Grid((8, 6), (0.5, 2), (10, -3))
INDEX = np.array([40, 3, 17, 29])
POINTS, VALUES = GRID.points().reshape(-1, 2)[INDEX], np.array([1.0, -0.5, 2, 0.3])
TREND = np.linspace(0, 2, 48)


def dense(covariance, mean, errors, unknown_mean=False):
    """Gaussian conditioning, or ordinary kriging with its Lagrange multiplier."""
    system, cross = covariance[np.ix_(INDEX, INDEX)] + np.diag(errors * np.ones(4)), covariance[INDEX]
    residual = VALUES - mean[INDEX]
    if unknown_mean:
        system = np.block([[system, np.ones((4, 1))], [np.ones((1, 4)), 0]])
        cross, residual = np.vstack([cross, np.ones(len(mean))]), np.append(residual, 0)
    weights = np.linalg.solve(system, cross)
    return mean + residual @ weights, covariance - cross.T @ weights


@pytest.mark.parametrize(
    ("method", "errors", "unknown"),
    [
        ("standard", 0, False),
        ("cutoff", [0, 0.3, 0.1, 0], False),
        ("cholesky", 0.2, True),
        ("split", 0, True),
    ],
)
def test_against_dense_conditioning(method, errors, unknown, backend):
    model = gf.Exponential(length=(3, 2), angle=0.5) + gf.Nugget(variance=0.1)
    prior = gf.Sampler(model, GRID, method=method, mean=TREND.reshape(8, 6), **backend)
    sampler = prior.condition(POINTS, VALUES, error_variance=errors, unknown_mean=unknown)
    assert_law(sampler, *dense(model.covariance(lags(GRID)), TREND, np.array(errors), unknown))


@pytest.mark.parametrize("errors", [0, 0.2])
def test_intrinsic_models(errors, backend):
    motion = gf.FractionalBrownian(hurst=0.4)
    gamma = motion.variogram(lags(GRID))
    prior = gf.Sampler(motion, GRID, method="intrinsic", mean=2, **backend)
    anchored = dense(gamma[0] + gamma[:, :1] - gamma, np.full(48, 2.0), errors)
    assert_law(prior.condition(POINTS, VALUES, error_variance=errors, unknown_mean=False), *anchored)
    free = dense(-gamma, np.zeros(48), errors, True)
    assert_law(prior.condition(POINTS, VALUES, error_variance=errors), *free)


def test_an_intrinsic_embedding_gets_ordinary_kriging():
    sampler = gf.Sampler(TILTED, GRID, method="intrinsic").condition(POINTS, VALUES)
    assert_law(sampler, *dense(TILTED.covariance(lags(GRID)), np.zeros(48), 0, True))


def test_a_nugget_is_not_measurement_error():
    model, grid = gf.Exponential(length=3, variance=0.9), gf.Grid(9)
    nugget = gf.Sampler(model + gf.Nugget(variance=0.1), grid).condition([[4]], [2.0])
    noisy = gf.Sampler(model, grid).condition([4], [2.0], error_variance=0.1)
    assert (nugget.sample(0)[4], nugget.variance[4]) == pytest.approx((2, 0))
    assert (noisy.mean[4], noisy.variance[4]) == pytest.approx((1.8, 0.09))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "shape", "count"),
    [
        (gf.Exponential(length=(0.2, 0.1), angle=1), (600, 700), 300),
        (gf.Matern(nu=2.5), (600, 700), 100),
        (gf.Matern(nu=1.5, length=0.3), (70, 60, 64), 50),
        (gf.Exponential(length=0.1), (20_000, 4), 50),
    ],
)
@pytest.mark.parametrize(("dtype", "atol"), [("float32", 1e-3), ("float64", 1e-7)])
def test_large_grids_against_direct_kriging(model, shape, count, dtype, atol):
    grid, generator = gf.Grid(shape, 1 / shape[0]), np.random.default_rng(0)
    prior = gf.Sampler(model, grid, dtype=dtype)
    index = generator.choice(grid.size, count + 500, replace=False)
    points = grid.points().reshape(-1, grid.ndim)[index]
    truth = gf.sample(model, grid, 1).ravel()[index]
    posterior = prior.condition(points[:count], truth[:count])
    field = gf.Sampler(model, grid).from_noise(posterior.noise(2)).ravel()[index]
    covariance = model.covariance(points[:, None] - points[:count])
    expected = field + covariance @ np.linalg.solve(covariance[:count], (truth - field)[:count])
    assert_close(posterior.sample(2).ravel()[index], expected, atol)


def test_inputs_of_all_kinds():
    prior = gf.Sampler(TILTED, GRID)
    expected = prior.condition(POINTS, VALUES).sample(0)
    table = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1].astype(int), "z": VALUES}, index=[7, 5, 3, 1])
    snapped = prior.condition(POINTS + [[0.1, 0], [0, 0], [0.15, -0.2], [0, 0]], VALUES, snap=True)
    assert snapped.snap_distance == pytest.approx(0.25) and "0.25" in str(snapped.report)
    for sampler in (
        prior.condition(table[["x", "y"]], table["z"]),
        prior.condition(POINTS.tolist() * 2, VALUES.tolist() * 2),
        snapped,
        pickle.loads(pickle.dumps(snapped)),
    ):
        assert_close(sampler.sample(0), expected, 1e-14)
    nothing = prior.condition([], [])
    assert_close(nothing.sample(0), prior.sample(0), 0)
    assert_close(nothing.variance, np.ones(GRID.shape), 1e-15)


def test_repeated_measurements_all_count():
    sampler = gf.Sampler(gf.Nugget(), gf.Grid(3)).condition([1, 1], [1.0, 4.0], error_variance=[1, 0.5])
    assert (sampler.mean[1], sampler.variance[1]) == pytest.approx((9 / 4, 1 / 4))


def test_map_coordinates_in_the_millions():
    grid = gf.Grid((30, 20), 0.1, (6_500_000.3, 450_000.7))
    sampler = gf.Sampler(gf.Exponential(), grid).condition([[6_500_001.0, 450_002.0]], [3])
    assert sampler.sample(0)[7, 13] == pytest.approx(3)


@pytest.mark.parametrize(
    ("points", "values", "options", "message"),
    [
        ([[-1, 0], [1, 2], [0, 6]], [1, 2, 3], {"snap": True}, "rows 0, 2 lie outside"),
        ([[0, 0], [1, np.nan]], [1, 2], {}, "points are NaN.*row 1"),
        ([[0, 0], [1, 1]], [None, 2], {}, "values are NaN.*row 0"),
        ([[0, 0], [1, 1]], np.ma.masked_equal([1, 2], 2), {}, "values are NaN.*row 1"),
        ([[1, 1], [0, 0], [1, 1]], [1, 2, 3], {}, "duplicates: rows 0, 2"),
        ([[1, 1], [1.1, 1]], [1, 2], {"snap": True}, "duplicates: rows 0, 1"),
        ([[1, 1]], [1], {"error_variance": -1}, "error_variance"),
        ([[1, 1]], [1, 2], {}, "values must have shape"),
        ([[1, 1, 1]], [1], {}, "points must have shape"),
        (np.indices((6, 6)).reshape(2, -1).T, np.ones(36), {}, "singular.*rows.*error_variance"),
    ],
)
def test_bad_data(points, values, options, message):
    with pytest.raises(ValueError, match=message):
        gf.Sampler(gf.Gaussian(length=30), gf.Grid((6, 6))).condition(points, values, **options)


def test_what_cannot_be_conditioned_says_why():
    with pytest.raises(ValueError, match="row 0.*unknown_mean=True"):
        gf.Sampler(gf.FractionalBrownian(hurst=0.5), gf.Grid(9)).condition([0], [1], unknown_mean=False)
    with pytest.raises(ValueError, match="exact plan"):
        gf.Sampler(gf.Gaussian(length=9), gf.Grid(9), method="approximate").condition([0], [1])
    with pytest.raises(ValueError, match="float32.*row.*float64"):
        gf.Sampler(gf.Gaussian(length=30), gf.Grid(99), dtype="float32", method="standard").condition(
            [3, 4, 5, 6], [1, -1, 1, -1]
        )
