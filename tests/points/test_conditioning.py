import pickle

import numpy as np
import pytest
import xarray as xr
from oracles import assert_close, implied
from points.places import cartesian, matrix, scatter

import gpufields as gf

PLANE, MODEL = gf.Points(scatter(25)), gf.Exponential(length=0.4) + gf.Nugget(variance=0.1)
GLOBE = gf.Globe(range(-180, 180, 60), [90, 50, 10, -35], radius=1)
#: The first two are points of the field.
IN_PLANE = np.vstack([PLANE.coordinates[[3, 7]], scatter(4, seed=1) * 2])
STATIONS = np.array([(33, 90), (240, 10), (17.5, 44), (-100, -80), (179, 10), (0, 49)])
VALUES = np.array([1.0, -0.5, 2.0, 0.3, 0.0, 1.2])


def kriging(model, targets, sites, values, errors=0.0, functions=None):
    """The mean and the covariance. `functions` are those of the unknown mean at the targets and the sites."""
    system, cross = matrix(model, sites) + np.diag(errors + 0 * values), matrix(model, sites, targets)
    if functions:
        count = functions[1].shape[1]
        system = np.block([[system, functions[1]], [functions[1].T, np.zeros((count, count))]])
        cross, values = np.vstack([cross, functions[0].T]), np.r_[values, np.zeros(count)]
    weights = np.linalg.solve(system, cross)
    return values @ weights, matrix(model, targets) - cross.T @ weights


def assert_law(posterior, mean, covariance, atol=2e-9):
    for found, expected in zip(implied(posterior), (mean, covariance)):
        assert_close(found, expected, atol)
    assert_close(gf.to_numpy(posterior.mean).ravel(), mean, atol)
    assert_close(gf.to_numpy(posterior.variance).ravel(), covariance.diagonal(), atol)


@pytest.mark.parametrize("where, data", [(PLANE, IN_PLANE), (GLOBE, STATIONS)])
@pytest.mark.parametrize("count", [6, 2])
def test_on_its_own_points_and_elsewhere(backend, where, data, count):
    posterior = gf.Sampler(MODEL, where, dtype="float64", **backend).condition(data[:count], VALUES[:count])
    assert_law(
        posterior, *kriging(MODEL, cartesian(where), cartesian(data[:count], where.radius), VALUES[:count])
    )


SPHERE = gf.Points.on_sphere(*GLOBE.points().reshape(-1, 2).T, radius=1)
REGION = gf.Globe(np.arange(100, 20, -16), [60, 50, 30], radius=1)


@pytest.mark.parametrize(
    "where, data", [(PLANE, IN_PLANE), (GLOBE, STATIONS), (SPHERE, STATIONS), (REGION, STATIONS)]
)
@pytest.mark.parametrize("model", [MODEL, gf.Gaussian(length=0.7), gf.Spherical(length=1.5)])
def test_with_errors_an_unknown_mean_and_a_drift(where, data, model):
    drift, errors = (where.points()[..., 1], data[:, 1]), np.linspace(0, 0.2, 6)
    prior = gf.Sampler(model, where)
    posterior = prior.condition(data, VALUES, error_variance=errors, unknown_mean=True, drift=drift)
    functions = [np.c_[np.ones(x.size), x.ravel()] for x in drift]
    sites = cartesian(data, where.radius)
    assert_law(posterior, *kriging(model, cartesian(where), sites, VALUES, errors, functions), atol=1e-8)
    mean, covariance = kriging(model, sites, sites, VALUES, errors, [functions[1]] * 2)
    assert_close(posterior.predict(data, drift=drift[1]), [mean, covariance.diagonal()], 1e-10)
    assert np.array_equal(pickle.loads(pickle.dumps(posterior)).sample(0), posterior.sample(0))


def test_stations_are_rows_or_else_more_points(force):
    expected = kriging(MODEL, cartesian(GLOBE), cartesian(STATIONS, 1), VALUES)
    assert (
        "a row for each of 4 stations" in gf.Sampler(MODEL, GLOBE).condition(STATIONS, VALUES).report.details
    )
    force(off_grid="dense")
    posterior = gf.Sampler(MODEL, GLOBE).condition(STATIONS, VALUES)
    assert posterior.report.method == "cholesky"
    assert_law(posterior, *expected)


@pytest.mark.parametrize("where, data", [(PLANE, IN_PLANE), (GLOBE, STATIONS)])
def test_several_variables(where, data):
    model = gf.Coregional([([[1, 0.7], [0.7, 2]], gf.Exponential(length=0.5)), (np.eye(2) / 9, gf.Nugget())])
    posterior = gf.Sampler(model, where).condition(data, np.c_[VALUES, -VALUES])
    assert_law(
        posterior, *kriging(model, cartesian(where), cartesian(data, where.radius), np.r_[VALUES, -VALUES])
    )


@pytest.mark.parametrize("where, data", [(PLANE, IN_PLANE), (GLOBE, STATIONS)])
def test_a_power_law(where, data):
    model, targets = gf.FractionalBrownian(hurst=0.6), cartesian(where)
    posterior = gf.Sampler(model, where).condition(data, VALUES, unknown_mean=True)
    ones = np.ones((len(targets), 1)), np.ones((6, 1))
    generalised = gf.Custom(lambda h: -model.variogram(h))
    assert_law(
        posterior, *kriging(generalised, targets, cartesian(data, where.radius), VALUES, 0, ones), atol=1e-8
    )
    anchored = gf.Sampler(model, where, mean=4).condition(data[2:], VALUES[2:], unknown_mean=False)
    assert anchored.sample(0).flat[0] == pytest.approx(4)


def test_a_raster_by_its_labels_and_then_stations(solver):
    raster = gf.sample(MODEL, GLOBE, 1)
    raster[1:4, 1:3] = np.nan
    labelled = gf.to_xarray(raster, GLOBE).sortby("latitude").rename(latitude="lat", longitude="lon").T
    posterior = gf.Sampler(MODEL, GLOBE).condition_on_raster(labelled).condition(STATIONS[2:], VALUES[2:])
    is_used = ~np.isnan(raster)
    is_used[1:, 0] = False  # the pole again
    sites = np.vstack([cartesian(GLOBE)[is_used.ravel()], cartesian(STATIONS[2:], 1)])
    assert_law(posterior, *kriging(MODEL, cartesian(GLOBE), sites, np.r_[raster[is_used], VALUES[2:]]))


@pytest.mark.sweep
@pytest.mark.parametrize("errors", [0.0, 0.05])
def test_clouds_on_a_large_globe(errors):
    globe, model = gf.Globe(np.arange(0, 360, 2), np.linspace(90, -90, 91)), gf.Exponential(length=2000)
    prior = gf.Sampler(model, globe)
    truth, is_clear = prior.sample(0), prior.sample(1) < 0.9
    is_clear[1:, [0, -1]] = False
    noisy = truth + np.random.default_rng(0).normal(0, errors**0.5, truth.shape)
    posterior = prior.condition_on_raster(np.where(is_clear, noisy, np.nan), error_variance=errors)
    assert "conjugate gradients" in str(posterior.report)
    # The mean is a sum of covariances with the data, weighted by their residuals over the error variance.
    residual = np.where(is_clear, noisy - posterior.mean, 0)
    assert_close(prior.covary(residual), errors * posterior.mean, 1e-6)
    variance, _ = posterior.estimate_variance(seed=2, count=8)
    gaps = ~is_clear & (variance > 0)
    assert 0.8 < np.mean((truth - posterior.mean)[gaps] ** 2 / variance[gaps]) < 1.2


@pytest.mark.parametrize(
    "where, scale",
    [
        (gf.Points(scatter(12_000)), (1, 1)),
        (gf.Globe(np.arange(0, 360, 2), np.linspace(90, -90, 91), 1), (360, 90)),
    ],
)
@pytest.mark.parametrize("model", [gf.Exponential(length=0.3), gf.Matern(nu=2.5, length=0.2)])
@pytest.mark.sweep
def test_rows_of_a_large_posterior(where, scale, model):
    data, values = scatter(60, seed=2) * scale, np.sin(np.arange(60))
    posterior, chosen = (
        gf.Sampler(model, where).condition(data, values, error_variance=0.01),
        np.arange(0, 12_000, 800),
    )
    mean, covariance = kriging(model, cartesian(where)[chosen], cartesian(data, where.radius), values, 0.01)
    spikes = (np.arange(where.size) == chosen[:, None]).reshape(-1, *where.shape) * 1.0
    assert posterior.report.method != "cholesky"
    assert_close(posterior.covary(spikes).reshape(len(chosen), -1)[:, chosen], covariance, 1e-8)
    assert_close(posterior.mean.ravel()[chosen], mean, 1e-7)


def test_snapping_takes_the_nearest_point():
    where = gf.Points([0.0, 1.0, 3.0])
    prior = gf.Sampler(gf.Nugget(), where, mean=[10, 20, 30])
    snapped = prior.condition([2.2], [5.0], snap=True)
    assert snapped.snap_distance == pytest.approx(0.8) and snapped.mean == pytest.approx([10, 20, 5])
    assert snapped.predict(gf.Points([0.9]), mean=19).mean == pytest.approx([19])


LAYERS = gf.Grid((10, 10, 40), spacing=(100, 100, 0.5)).points().reshape(-1, 3)
TWO_ISLANDS = np.vstack([scatter(100), scatter(100, seed=1) + 9])


@pytest.mark.parametrize(
    ("where", "inside", "outside"),
    [
        (gf.Points(TWO_ISLANDS), (0.5, 0.5), (5, 5)),
        (gf.Points(LAYERS), (450, 450, 10.2), (450, 2000, 10.2)),
        (gf.Globe(range(0, 360, 2), range(60, 90, 10)), (1, 75), (1, 40)),
        (gf.Globe([350, 355, 360, 365], [0, 5]), (-7, 2), (40, 2)),
    ],
)
def test_snapping_refuses_data_outside_the_domain(where, inside, outside):
    prior = gf.Sampler(gf.Nugget(), where)
    assert prior.condition([inside], [1.0], snap=True).mean.max() == pytest.approx(1)
    with pytest.raises(ValueError, match="row 1 lie outside.*leave snap unset"):
        prior.condition([inside, outside], [1.0, 2.0], snap=True)


def test_refusals():
    prior = gf.Sampler(MODEL, GLOBE)
    with pytest.raises(ValueError, match=r"shape \(k, 2\)"):
        prior.condition(cartesian(STATIONS, 1), VALUES)
    with pytest.raises(ValueError, match="longitudes come first"):
        prior.condition(STATIONS[:, ::-1], VALUES)
    with pytest.raises(ValueError, match="block applies to a Grid"):
        prior.condition_on_raster(np.zeros((3, 2)), block=2)
    with pytest.raises(ValueError, match="conflicting duplicates"):
        prior.condition_on_raster(np.arange(24.0).reshape(6, 4))
    with pytest.raises(ValueError, match="labels of raster must agree"):
        prior.condition_on_raster(
            xr.DataArray(0.0, [("lon", GLOBE.longitudes + 30), ("lat", GLOBE.latitudes)])
        )
