import pickle

import jax
import numpy as np
import pytest
from oracles import METHODS, assert_close, assert_covariance, implied, lags, variogram_of

import gpufields as gf

SILLS, RANK_ONE = np.array([[1, -0.8, 0], [-0.8, 4, 1], [0, 1, 2]]), np.outer([1, 2, 0], [1, 2, 0])
GRID = gf.Grid((7, 6))
STRUCTURES = [
    (SILLS, gf.Exponential(length=(5, 2), angle=0.5)),
    (RANK_ONE, gf.Spherical(length=4) + gf.Nugget()),
]
MODEL = gf.Coregional(STRUCTURES, names=["zinc", "lead", "copper"])


def dense(structures, grid):
    return sum(np.kron(matrix, model.covariance(lags(grid))) for matrix, model in structures)


@pytest.mark.parametrize("method", ["auto", "standard", "cutoff", "cholesky", "tilted"])
def test_all_pairs_and_pinning(method, backend):
    sampler = gf.Sampler(MODEL, GRID, method=method, **backend)
    assert_covariance(sampler, dense(STRUCTURES, GRID))
    report = sampler.report
    assert report.variance == pytest.approx((3, 12, 2))
    pinned = gf.Sampler(MODEL, GRID, method=report.method, torus=report.torus)
    assert_close(pinned.sample(0), sampler.sample(0), 1e-6)


@pytest.mark.parametrize("name", ["split", "anchored split", "motion"])
def test_each_field_beneath_takes_its_own_run_of_the_noise(name, backend):
    model, grid, options = METHODS[name]
    one = gf.Sampler(model, grid, **options, **backend)
    two = gf.Sampler(gf.Coregional([(np.diag([1, 4]), model)]), grid, **options, **backend)
    noise = gf.to_numpy(two.noise(5)).reshape(2, -1)[:, : one.noise_size]
    assert_close(gf.to_numpy(two.sample(5))[1], 2 * gf.to_numpy(one.from_noise(noise))[1], 1e-11)


def test_fractional_structures_have_the_cross_variogram():
    model = gf.FractionalBrownian(hurst=0.4)
    sampler = gf.Sampler(gf.Coregional([([[1, 0.5], [0.5, 2]], model)]), GRID)
    cross = implied(sampler)[1][:42, 42:]
    assert not sampler.report.stationary and sampler.report.covariance_error < 1e-9
    assert_close(variogram_of(cross), 0.5 * model.variogram(lags(GRID)), sampler.report.covariance_error)


def test_units_do_not_matter():
    scales = np.array([1e-9, 1e6])
    structures = [(np.outer(scales, scales) * [[1, 0.9], [0.9, 1]], gf.Exponential())]
    covariance = implied(gf.Sampler(gf.Coregional(structures), gf.Grid(4)))[1]
    np.testing.assert_allclose(covariance, dense(structures, gf.Grid(4)), rtol=1e-12)


def test_arithmetic():
    first, second = (gf.Coregional([structure]) for structure in STRUCTURES)
    h = lags(GRID)
    assert_close((2 * first + 2 * second).covariance(h), 2 * MODEL.covariance(h), 1e-14)
    assert_close(MODEL.variogram(h), MODEL.covariance([0, 0]) - MODEL.covariance(h), 1e-14)
    assert_covariance(gf.Sampler(first + second, GRID), dense(STRUCTURES, GRID))
    assert eval(repr(MODEL), vars(gf)) == MODEL


def test_means_streams_pickles_and_labels():
    sampler = gf.Sampler(MODEL, GRID, mean=[10, 20, 30])
    fields = sampler.sample(0, 4)
    assert_close(fields, gf.sample(MODEL, GRID, 0, 4) + np.reshape([10, 20, 30], (3, 1, 1)), 1e-13)
    assert_close(pickle.loads(pickle.dumps(sampler)).sample(0, 4), fields, 0)
    assert_close(next(sampler.batches(0, 4, out=np.empty((2, *sampler.shape)))), fields[:2], 0)
    labelled = gf.to_xarray(sampler.to_dask(0, 4, 3), sampler)
    assert labelled.dims == ("sample", "variable", "x", "y")
    assert_close(labelled.sel(variable="lead").values, fields[:, 1], 0)
    assert list(gf.to_xarray(fields[0], GRID, model=MODEL).to_dataset("variable")) == list(MODEL.names)


@pytest.mark.slow
def test_in_jax():
    sampler = gf.Sampler(MODEL, GRID, backend="jax")
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "batch"), jax.P("batch"))
    expected = gf.sample(MODEL, GRID, 3, 4)
    assert_close(jax.jit(lambda s: s.sample(3, 4))(sampler), expected, 2e-5)
    assert_close(sampler.sample(3, 4, sharding=sharding), expected, 2e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.Coregional([([[1, 2], [2, 1]], gf.Nugget())]), "semidefinite"),
        (lambda: gf.Coregional([([[1, 0], [0.5, 1]], gf.Nugget())]), "symmetric"),
        (lambda: gf.Coregional([(np.eye(2), gf.Nugget()), (np.eye(3), gf.Nugget())]), "one size"),
        (lambda: gf.Coregional([(np.eye(3), MODEL)]), "one variable"),
        (lambda: gf.Coregional(STRUCTURES, names=["a"]), "names must have 3"),
        (lambda: gf.Coregional([gf.Nugget()]), "pairs"),
        (lambda: MODEL + gf.Nugget(), "give it a matrix"),
        (lambda: MODEL * gf.Gaussian(), "multiply the models within it"),
        (lambda: gf.Sampler(MODEL, GRID).condition([(0, 0)], [1]), "a column per variable"),
        (lambda: gf.Sampler(MODEL, GRID).sample_dependent(0), "several variables"),
        (lambda: gf.eigenvalues(MODEL, GRID, 16), "several variables"),
        (lambda: gf.Family(lambda a: a * MODEL, GRID, {"a": (1, 2)}), "several variables"),
        (lambda: gf.Sampler(MODEL, gf.Grid((5, 3)), mean=[1, 2, 3]), "could be for the variables"),
    ],
)
def test_what_does_not_apply_says_so(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
