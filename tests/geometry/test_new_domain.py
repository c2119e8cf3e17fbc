"""A domain that the library has never seen, defined here: fields on the wall of a cylinder."""

import pickle

import numpy as np
import pytest
from conditioning.kriging import assert_law, krige
from oracles import assert_close, implied
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import gpufields as gf


class Cylinder(gf.Domain):
    coordinate_names = ("angle", "height")

    def __init__(self, radius, rings=6, around=10):
        self.radius, self.rings, self.around = radius, rings, around

    def points(self):
        """Each ring is turned by half a step from the one below."""
        i, j = np.indices((self.around, self.rings))
        return np.stack([(i + j % 2 / 2) * 2 * np.pi / self.around, 0.8 * j], axis=-1)

    def cartesian(self, coordinates):
        angle, height = coordinates.T
        return np.stack([self.radius * np.cos(angle), self.radius * np.sin(angle), height], axis=1)


def in_space(coordinates, radius=2.0):
    """The oracle's own embedding, which differs from the domain's by a rotation about the axis."""
    angle, height = np.reshape(coordinates, (-1, 2)).T
    return np.c_[radius * np.sin(angle), radius * np.cos(angle), height]


def matrix(model, coordinates, radius=2.0):
    positions = in_space(coordinates, radius)
    return model.covariance(positions[:, None] - positions)


WALL = Cylinder(2.0)
MODEL = gf.Matern(nu=1.5, length=(2, 2, 3), variance=1.7)


def test_defaults():
    assert (WALL.shape, WALL.ndim, WALL.size, WALL.space_ndim) == ((10, 6), 2, 60, 3)
    assert repr(WALL) == "Cylinder(<10 x 6>)"
    assert WALL == Cylinder(2.0) != Cylinder(3.0)
    assert all(isinstance(x, gf.Domain) for x in (gf.Grid(3), gf.Points([1, 2]), gf.Globe([0], [0])))
    domains = gf.Grid((3, 2)), gf.Points([(0, 1)]), gf.Points.on_sphere([0], [0]), gf.Globe([0], [0])
    assert [(x.ndim, x.space_ndim) for x in domains] == [(2, 2), (1, 2), (1, 3), (2, 3)]


@pytest.mark.parametrize("method", ["auto", "split"])
def test_draws_have_the_models_covariance(method):
    sampler = gf.Sampler(MODEL, WALL, method=method)
    assert sampler.sample(seed=0, count=3).shape == (3, 10, 6)
    assert_close(implied(sampler)[1], matrix(MODEL, WALL.points()), 2e-10)


def test_equal_coordinates_on_another_surface_get_another_plan():
    gf.Sampler(MODEL, WALL)
    assert_close(implied(gf.Sampler(MODEL, Cylinder(3.0)))[1], matrix(MODEL, WALL.points(), 3.0), 2e-10)


def test_conditioning_between_and_at_its_points():
    points, values = np.array([(0.1, 1.0), (6.2, 1.1), WALL.points()[4, 3]]), np.array([1.0, 0.4, -0.7])
    posterior = gf.Sampler(MODEL, WALL).condition(points, values, error_variance=0.05)
    assert_law(posterior, *krige(MODEL, in_space(WALL.points()), in_space(points), values, errors=0.05))
    targets = np.array([(3.0, 0.3), (-0.05, 9.0)])
    mean, covariance = krige(MODEL, in_space(targets), in_space(points), values, errors=0.05)
    assert_close(posterior.predict(targets), [mean, covariance.diagonal()], 1e-9)


def test_conditioning_on_a_raster_and_on_snapped_points():
    prior, raster = gf.Sampler(MODEL, WALL), np.full(WALL.shape, np.nan)
    raster[[0, 7], [2, 4]] = values = np.array([0.5, -1.0])
    known = WALL.points()[[0, 7], [2, 4]]
    expected = krige(MODEL, in_space(WALL.points()), in_space(known), values)
    assert_law(prior.condition_on_raster(raster), *expected)
    assert_law(prior.condition(known - 0.05, values, snap=True), *expected)


def test_labels_and_a_netcdf_file(tmp_path):
    xarray = pytest.importorskip("xarray")
    sampler = gf.Sampler(MODEL, WALL)
    fields = sampler.sample(seed=3, count=2)
    gf.io.write(tmp_path / "wall.nc", fields, sampler, seed=3)
    with xarray.open_dataarray(tmp_path / "wall.nc") as stored:
        for labelled in gf.to_xarray(fields, sampler), stored.transpose("sample", *WALL.dims):
            assert labelled.dims == ("sample", "point_0", "point_1")
            assert_close(labelled.values, fields, 0)
            coordinates = [labelled[name].transpose(*WALL.dims) for name in ("angle", "height")]
            assert_close(np.stack(coordinates, axis=-1), WALL.points(), 0)
        assert_close(sampler.covary(stored), sampler.covary(fields), 0)


def test_a_csv_file(tmp_path):
    pytest.importorskip("pandas")
    field = gf.sample(MODEL, WALL, seed=0)
    gf.io.write(tmp_path / "wall.csv", field, WALL)
    table = gf.io.read_table(tmp_path / "wall.csv", ["angle", "height", "field"])
    assert_close(table, np.c_[WALL.points().reshape(-1, 2), field.ravel()], 1e-12)


def test_a_pickle_holds_no_cache_and_names_nothing_private():
    posterior = gf.Sampler(MODEL, Cylinder(2.0)).condition([(0.1, 1.0)], [1.0])
    stored = pickle.dumps(posterior)
    assert b"gpufields._" not in stored and b"scipy" not in stored
    assert_close(pickle.loads(stored).sample(seed=0), posterior.sample(seed=0), 0)


def test_refusals():
    class FlatTorus(Cylinder):
        def cartesian(self, coordinates):
            return np.c_[np.cos(coordinates), np.sin(coordinates)]

    with pytest.raises(ValueError, match=r"1 to 3 dimensions.*\(60, 4\)"):
        gf.Sampler(gf.Exponential(), FlatTorus(1.0))
    with pytest.raises(ValueError, match="NaN or infinite in rows 0, 1"):
        gf.Sampler(MODEL, Cylinder(np.nan))
    with pytest.raises(ValueError, match="'split' for Cylinder, got 'cutoff'"):
        gf.Sampler(MODEL, WALL, method="cutoff")
    with pytest.raises(ValueError, match="torus applies to a Grid, not to Cylinder"):
        gf.Sampler(MODEL, WALL, torus=20)


def test_a_fit_maximises_the_dense_likelihood():
    wall, truth = Cylinder(2.0, rings=10, around=14), gf.Exponential(length=1.5, variance=2.0)
    values = gf.sample(truth, wall, seed=1)
    values[3, 4] = np.nan
    is_known = ~np.isnan(values)

    def dense(length, variance):
        covariance = matrix(gf.Exponential(length=length, variance=variance), wall.points()[is_known])
        return multivariate_normal(cov=covariance).logpdf(values[is_known])

    assert gf.log_likelihood(truth, wall, values).value == pytest.approx(dense(1.5, 2.0), rel=1e-10)
    best = minimize(lambda x: -dense(*np.exp(x)), [0.0, 0.0], method="Nelder-Mead", tol=1e-4)
    fit = gf.fit(gf.Exponential(), wall, values, mean=0.0)
    assert [fit.model.length, fit.model.variance] == pytest.approx(np.exp(best.x), rel=0.02)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
