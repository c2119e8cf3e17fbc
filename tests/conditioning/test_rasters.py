"""Images with gaps and means over blocks, against dense conditioning."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from conditioning.observing import Experiment, with_gaps
from oracles import TILTED, assert_close, implied

import gpufields as gf

PLANE, NUGGET = gf.Grid((8, 6), (1, 1.5), (3, -2)), gf.Nugget(variance=0.1)
OFF = np.array([(4.3, 0.2), (9.6, 4.4), (1.0, 7.0)])
ONES = np.ones((PLANE.size + 3, 1))


def test_gaps_on_every_back_end(solver, backend):
    trend = np.linspace(0, 2, 48).reshape(8, 6)
    posterior = Experiment(gf.Sampler(TILTED, PLANE, mean=trend, **backend)).raster(with_gaps((8, 6))).check()
    assert_close(posterior.to(dtype="float32").sample(2), posterior.sample(2), 1e-4)


def test_blocks_on_every_back_end(solver, backend):
    trend = np.linspace(0, 2, 48).reshape(8, 6) ** 2
    experiment = Experiment(gf.Sampler(TILTED + NUGGET, PLANE, mean=trend, **backend))
    experiment.raster(with_gaps((4, 2)), block=(2, 3)).check()


@pytest.mark.parametrize(
    ("model", "shape", "block"),
    [
        (gf.Matern(nu=1.5, length=3), (40,), 1),
        (gf.Spherical(length=9), (40,), 5),
        (gf.Gaussian(length=3), (9, 1, 6), (3, 1, 1)),
        (gf.Exponential(length=(3, 2, 1), rotation=gf.orientation(20, 30)), (4, 3, 4), 1),
        (gf.Exponential(length=3) + NUGGET, (4, 6, 4), 2),
        (gf.Custom(TILTED.covariance), (6, 6), (1, 2)),
    ],
    ids=lambda x: repr(x).split("(")[0],
)
def test_one_to_three_dimensions_with_errors(model, shape, block, solver):
    coarse = tuple(np.floor_divide(shape, block))
    errors = np.random.default_rng(1).uniform(0.01, 0.1, coarse)
    Experiment(gf.Sampler(model, gf.Grid(shape), mean=1)).raster(with_gaps(coarse), block, errors).check()


@pytest.mark.parametrize("block", [1, 2])
@pytest.mark.parametrize(
    ("model", "periodic"),
    [(TILTED, True), (TILTED, (False, True)), (gf.Spectral(lambda k: 9 / (1 + (k**2).sum(-1)) ** 2), True)],
    ids=["torus", "cylinder", "spectrum"],
)
def test_periodic_grids(model, periodic, block, solver):
    prior = gf.Sampler(model, gf.Grid((8, 6), periodic=periodic))
    experiment = Experiment(prior, covariance=implied(prior)[1])
    experiment.raster(with_gaps((8 // block, 6 // block)), block).check()


@pytest.mark.parametrize("block", [1, 2])
@pytest.mark.parametrize(
    "model", [TILTED, gf.FractionalBrownian(hurst=0.7)], ids=["stationary", "fractional"]
)
def test_an_unknown_mean_and_a_drift(model, block, solver):
    experiment = Experiment(gf.Sampler(model, PLANE))
    drift = np.stack([experiment.places[:, 0] ** 2, np.sin(experiment.places[:, 1])], axis=1)
    raster = 50 + with_gaps((8 // block, 6 // block))
    experiment.raster(raster, block, unknown_mean=True, drift=drift.reshape(8, 6, 2))
    experiment.check(np.hstack([ONES[:48], drift]), atol=1e-8)


def test_a_fractional_field_can_stay_anchored(solver):
    prior, raster = gf.Sampler(gf.FractionalBrownian(hurst=0.4), PLANE, mean=2), with_gaps((8, 6))
    raster[0, 0] = np.nan
    Experiment(prior, covariance=implied(prior)[1]).raster(raster, unknown_mean=False).check()
    with pytest.raises(ValueError, match=r"cell \(0, 0\) gives 1 at the first"):
        prior.condition_on_raster(np.ones((8, 6)), unknown_mean=False)


def test_rasters_and_points_in_any_order(solver, backend):
    prior, raster = gf.Sampler(TILTED + NUGGET, PLANE, mean=1, **backend), with_gaps((8, 6), share=0.6)
    points, coarse = np.vstack([OFF, PLANE.points()[np.isnan(raster)][:2]]), with_gaps((2, 2), 3)
    first = Experiment(prior, OFF).raster(raster).points(points, np.arange(5.0))
    first.raster(coarse, (4, 3), 0.1, unknown_mean=True).check(ONES)
    second = prior.condition(points, np.arange(5.0), unknown_mean=True)
    second = second.condition_on_raster(coarse, block=(4, 3), error_variance=0.1).condition_on_raster(raster)
    assert_close(second.sample(0), first.sampler.sample(0), 1e-9)
    doubled = pickle.loads(pickle.dumps(second)).with_values([2 * np.arange(5.0), 2 * coarse, 2 * raster])
    assert_close(doubled.mean, 2 * gf.to_numpy(second.mean), 1e-9)
    with pytest.raises(ValueError, match=r"list of 3 arrays, with shapes \(5,\), \(2, 2\), \(8, 6\)"):
        second.with_values(raster)


@pytest.mark.parametrize("way", ["patches", "whitened"])
def test_a_raster_beside_points_off_a_large_grid(way, solver, force):
    force(off_grid=way)
    experiment = Experiment(gf.Sampler(gf.Spherical(length=5) + NUGGET, PLANE), OFF)
    experiment.raster(with_gaps((4, 3)), 2).points(OFF, np.arange(3.0)).check()


def test_labels_and_masks_say_where_the_data_are():
    prior, raster = gf.Sampler(TILTED, PLANE), with_gaps((4, 3))
    expected = prior.condition_on_raster(raster, block=2).sample(0)
    x, y = (axis.reshape(-1, 2).mean(axis=1) for axis in PLANE.axes)
    north_up = xr.DataArray(raster.T[None, ::-1], {"band": [1], "y": y[::-1], "x": x})
    masked = np.ma.array(np.nan_to_num(raster, nan=-9999), mask=np.isnan(raster))
    for given in north_up, masked, raster.tolist():
        assert_close(prior.condition_on_raster(given, block=2).sample(0), expected, 0)
    with pytest.raises(ValueError, match="labels of raster"):
        prior.condition_on_raster(north_up.assign_coords(x=x + 0.5), block=2)
    assert_close(prior.condition_on_raster(np.full((8, 6), np.nan)).sample(0), prior.sample(0), 0)


@pytest.mark.parametrize(
    ("raster", "options", "message"),
    [
        (np.ones((6, 8)), {}, r"shape \(8, 6\), got \(6, 8\).*transpose"),
        (np.ones((4, 3)), {}, "give block="),
        (np.ones((2, 2)), {"block": 3}, "block must divide"),
        (np.ones((2, 2)), {"block": 0}, "block"),
        (np.ones((2, 2)), {"block": (4, 3, 1)}, "block must be a scalar or"),
        ([[1, np.inf], [2, 3]], {"block": (4, 3)}, r"infinite in cell \(0, 1\)"),
        (np.ones((8, 6)), {"error_variance": np.ones(8)}, "error_variance must be a scalar or broadcast"),
        (np.ones((8, 6)), {"error_variance": -np.eye(8, 6, 5)}, r"not negative, unlike cell \(0, 5\)"),
        (np.ones((8, 6)), {"drift": np.ones((3, 6))}, "drift on the grid must have shape"),
        (np.full((8, 6), np.nan), {"unknown_mean": True}, "needs at least 1"),
        ("image.tif", {}, "raster must be a rectangular array"),
    ],
)
def test_bad_arguments(raster, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gf.Sampler(TILTED, PLANE).condition_on_raster(raster, **options)


def test_data_that_contradict_each_other_are_named(solver):
    first = gf.Sampler(TILTED, PLANE).condition_on_raster(np.zeros((8, 6)))
    with pytest.raises(ValueError, match=r"cell \(1, 0\) and row 0 give different"):
        first.condition([(4, -2)], [1.0])
    with pytest.raises(ValueError, match="error_variance"):
        first.condition_on_raster(np.ones((4, 3)), block=2)
    with pytest.raises(ValueError, match=r"NaN or infinite in cell \(7, 5\), where there are data"):
        first.with_values(np.pad([[np.nan]], [(7, 0), (5, 0)]))


def test_jax_differentiates_in_the_values(solver):
    raster, x = with_gaps((8, 6)), np.cos(np.arange(48.0)).reshape(8, 6)
    prior, known = gf.Sampler(TILTED, PLANE, backend="jax"), ~np.isnan(raster)
    posterior, matrix = prior.condition_on_raster(raster), implied(gf.Sampler(TILTED, PLANE))[1]
    expected = np.zeros((8, 6))
    expected[known] = np.linalg.solve(
        matrix[known.ravel()][:, known.ravel()], matrix[known.ravel()] @ x.ravel()
    )

    def anew(values):
        return (prior.condition_on_raster(values).mean * x).sum()

    def again(values):
        return (posterior.with_values(values).sample(0) * x).sum()

    for gradient in jax.grad(anew), jax.jit(jax.grad(again)), jax.jit(jax.jacfwd(again)):
        assert_close(gradient(jnp.asarray(raster)), expected, 1e-4)
    batch = jax.jit(jax.vmap(lambda values: posterior.with_values(values).mean))(jnp.stack([raster, -raster]))
    assert_close(batch, np.stack([posterior.mean, -posterior.mean]), 1e-4)


def test_a_later_raster_may_repeat_the_drift_but_not_change_it():
    grid, raster = gf.Grid((6, 4)), with_gaps((6, 4))
    drift = grid.points()[..., 0]
    first = gf.Sampler(gf.Exponential(length=3), grid).condition([(2.5, 1)], [0.3], drift=(drift, [2.5]))
    assert_close(
        first.condition_on_raster(raster, drift=drift).mean, first.condition_on_raster(raster).mean, 0
    )
    with pytest.raises(ValueError, match="same functions as before"):
        first.condition_on_raster(raster, drift=2 * drift)
