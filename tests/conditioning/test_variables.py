"""Cokriging, against dense conditioning."""

import pickle

import numpy as np
import pytest
from conditioning.observing import Experiment, with_gaps
from oracles import TILTED, assert_close, implied
from releases import cases

import gpufields as gf

GRID, NAN = gf.Grid((6, 4), (1, 1.5)), np.nan
METALS = gf.Coregional(
    [([[0.2, 0.1], [0.1, 0.3]], gf.Nugget()), ([[1, 0.8], [0.8, 2]], gf.Spherical(length=4))],
    names=["Zn", "Pb"],
)
OFF = np.array([(0.3, 0.2), (4.6, 3.4), (7.0, -1.0)])
POINTS = np.vstack([OFF, [(2, 3), (5, 0)]])
VALUES = np.array([(1, NAN), (0.5, -1), (NAN, 2), (NAN, 0.3), (2, 1)])


def test_a_published_variance():
    model = gf.Coregional([([[1, 0.8], [0.8, 1]], gf.Nugget()), ([[5, 4], [4, 5]], gf.Spherical(length=10))])
    posterior = gf.Sampler(model, gf.Grid(9)).condition([4], [[1.0, 2.0]])
    assert_close(posterior.variance[:, 5], [2.986, 2.986], 5e-4)


@pytest.mark.parametrize("rows", [np.s_[3:], np.s_[:]], ids=["on the grid", "anywhere"])
def test_each_variable_at_its_own_places(rows, backend):
    experiment = Experiment(gf.Sampler(METALS, GRID, mean=[3, -1], **backend), OFF)
    posterior = experiment.points(POINTS[rows], VALUES[rows], [0, 0.1]).check()
    assert posterior.variables == ("Zn", "Pb") and posterior.shape == (2, 6, 4)
    assert_close(pickle.loads(pickle.dumps(posterior)).sample(0), posterior.sample(0), 1e-12)


def test_each_structure_takes_its_own_way(force):
    force(off_grid="not dense")
    model = METALS + gf.Coregional([([[1, -1], [-1, 1]], gf.Gaussian(length=9)), (np.zeros((2, 2)), TILTED)])
    posterior = Experiment(gf.Sampler(model, GRID), OFF).points(POINTS, VALUES).check()
    assert "whitened" in str(posterior.report) and "stencils" in str(posterior.report)


def test_a_raster_of_one_beside_samples_of_another(solver, backend):
    raster = np.stack([with_gaps((6, 4)), np.full((6, 4), NAN)])
    experiment = Experiment(gf.Sampler(METALS, GRID, **backend), OFF).raster(raster)
    experiment.points(POINTS, np.c_[np.full(5, NAN), 7 + np.arange(5)], unknown_mean=True)
    experiment.check(np.ones((27, 1)))


def test_blocks_and_a_drift_for_each(solver):
    experiment = Experiment(gf.Sampler(METALS, GRID), OFF)
    slope = experiment.places[:, :1]
    experiment.raster(with_gaps((2, 3, 2), share=0.2), 2, unknown_mean=True, drift=slope[:24].reshape(6, 4))
    experiment.points(POINTS, VALUES, drift=POINTS[:, :1]).check(np.hstack([np.ones((27, 1)), slope]))


def test_units_do_not_matter(solver):
    units = np.array([1e6, 1e-6])
    model = gf.Coregional([(np.outer(units, units) * matrix, each) for matrix, each in METALS.structures])
    raster = with_gaps((2, 6, 4))
    plain, scaled = (
        gf.Sampler(each, GRID)
        .condition_on_raster(size[:, None, None] * raster)
        .condition(OFF, size * VALUES[:3])
        for each, size in ((METALS, np.ones(2)), (model, units))
    )
    assert_close(scaled.sample(0) / units[:, None, None], plain.sample(0), 1e-9)
    assert_close(scaled.variance / units[:, None, None] ** 2, plain.variance, 1e-9)


@pytest.mark.parametrize("model", [METALS, gf.Spectral(cases.cross_power)], ids=["coregional", "spectrum"])
def test_periodic_grids(model, solver):
    prior = gf.Sampler(model, gf.Grid((6, 5), periodic=True))
    Experiment(prior, covariance=implied(prior)[1]).raster(with_gaps(prior.shape), 1, 0.01).check()


def test_a_spectrum_takes_no_data_off_the_grid():
    prior = gf.Sampler(gf.Spectral(cases.cross_power), gf.Grid((6, 5), periodic=True))
    with pytest.raises(ValueError, match="snap=True"):
        prior.condition([(0.5, 1)], [np.ones(prior.shape[0])])


def test_a_fractional_structure_has_an_unknown_mean(solver):
    prior = gf.Sampler(METALS + gf.Coregional([([[1, 1], [1, 2]], gf.FractionalBrownian(hurst=0.4))]), GRID)
    Experiment(prior).raster(with_gaps((2, 6, 4))).check(np.ones((24, 1)))
    Experiment(prior, OFF).points(POINTS, VALUES).check(np.ones((27, 1)))
    with pytest.raises(ValueError, match="unknown_mean is False.*several variables"):
        prior.condition(POINTS, VALUES, unknown_mean=False)


@pytest.mark.slow
def test_the_variance_map_of_a_large_grid():
    model = gf.Coregional(
        [([[1, 30], [30, 1e4]], gf.Exponential(length=60)), (np.eye(2), gf.Gaussian(length=9))]
    )
    generator, grid = np.random.default_rng(0), gf.Grid((300, 260))
    points, targets = generator.integers(0, 260, (2, 90, 2))
    posterior = gf.Sampler(model, grid).condition(points, with_gaps((90, 2)), unknown_mean=True)
    on_map = posterior.variance[:, targets[:, 0], targets[:, 1]].T
    assert_close(on_map / [1, 1e4], posterior.predict(targets).variance / [1, 1e4], 1e-11)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones(5), {}, r"shape \(5, 2\).*a column per variable, with NaN"),
        (VALUES * [1, np.inf], {}, "infinite in rows 1, 2, 3, 4"),
        (VALUES * [1, NAN], {"unknown_mean": True}, "data of variable 1.*later call"),
        (VALUES, {"error_variance": np.ones(3)}, r"\(5, 2\) or \(2,\) or \(5, 1\)"),
    ],
)
def test_bad_arguments(values, options, message):
    with pytest.raises(ValueError, match=message):
        gf.Sampler(METALS, GRID).condition(POINTS, values, **options)
