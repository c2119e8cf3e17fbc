"""`Family.at`: an ordinary sampler of a family's fields."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from conditioning.kriging import assert_law, flat_points, krige
from families.boxes import BOXES, LINE, PLANE, inner_points, motion
from oracles import assert_close, assert_covariance, assert_exact, lags

import gpufields as gf

BOUNDS, POINT = {"nu": (0.5, 2.5), "length": (1, 12)}, {"nu": 1.5, "length": 4.0}
RING = gf.Grid((6, 5), periodic=True)


def spectrum(slope, nugget):
    return gf.Spectral(lambda k: (1 + (k**2).sum(-1)) ** -slope) + gf.Nugget(variance=nugget)


CASES = {
    **{name: BOXES[name] for name in ("matern line", "motion line", "nested", "nugget", "tilted motion")},
    "periodic": (gf.Matern, RING, BOUNDS),
    "spectral": (spectrum, RING, {"slope": (1, 3), "nugget": (0, 1)}),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_it_draws_the_familys_fields(name, backend):
    function, grid, bounds = CASES[name]
    family = gf.Family(function, grid, bounds, mean=np.arange(grid.shape[-1]), **backend)
    point = inner_points(bounds, 1)[0]
    sampler, xi, x = family.at(**point), family.noise(3, 2), np.cos(grid.points().sum(-1))
    assert isinstance(sampler, gf.Sampler) and sampler.backend == family.backend
    assert_close(sampler.sample(3, 2, start=1), family.sample(3, 2, start=1, **point), 1e-12)
    assert_close(sampler.from_noise(xi), family.from_noise(xi, **point), 1e-12)
    assert_close(sampler.adjoint(x), family.adjoint(x, **point), 1e-12)
    assert_close(sampler.covary(x), family.covary(x, **point), 1e-11)


@pytest.mark.parametrize(
    ("function", "bounds", "point"),
    [
        (gf.Exponential, {"variance": (1e-3, 1e3)}, {"variance": 2e-3}),
        (motion, {"hurst": (0.1, 0.9), "scale": (0.01, 100)}, {"hurst": 0.3, "scale": 0.02}),
    ],
)
def test_the_report_is_for_its_own_model(function, bounds, point):
    family = gf.Family(function, LINE, bounds)
    sampler = family.at(**point)
    assert sampler.model == function(**point)
    assert sampler.report.variance == pytest.approx(point.get("variance"))
    assert (sampler.report.method, sampler.report.torus) == ("mixture", family.report.torus)
    assert_exact(sampler)


@pytest.mark.parametrize("name", ["periodic", "spectral"])
def test_on_a_periodic_grid(name):
    function, grid, bounds = CASES[name]
    point = inner_points(bounds, 1)[0]
    sampler = gf.Family(function, grid, bounds).at(**point)
    if name == "periodic":
        images = (np.indices((41, 41)).reshape(2, -1).T - 20) * grid.shape
        expected = function(**point).covariance(lags(grid)[:1, :, None] + images).sum(-1).reshape(grid.shape)
    else:
        squares = np.add.outer(*((2 * np.pi * np.fft.fftfreq(n)) ** 2 for n in grid.shape))
        expected = np.fft.ifft2((1 + squares) ** -point["slope"] + point["nugget"]).real
    expected = expected[tuple(np.moveaxis(lags(grid).astype(int) % grid.shape, -1, 0))]
    assert_covariance(sampler, expected)
    assert sampler.report.variance == pytest.approx(expected[0, 0], rel=1e-9)
    weights = expected[7] / expected[7, 7]
    assert_law(sampler.condition([(1, 2)], [0.5]), 0.5 * weights, expected - np.outer(weights, expected[7]))


@pytest.mark.sweep
@pytest.mark.parametrize("points", [[[2.1], [14.0]], [[2.3], [14.0]]], ids=["on the grid", "off the grid"])
def test_conditioning_is_kriging(points, backend):
    prior = gf.Family(gf.Matern, LINE, BOUNDS, mean=3.0, **backend).at(**POINT)
    points, values = np.array(points), np.array([1.0, -0.5])
    mean, covariance = krige(gf.Matern(**POINT), flat_points(LINE), points, values, errors=0.1)
    assert_law(prior.condition(points, 3 + values, error_variance=0.1), 3 + mean, covariance)


@pytest.mark.parametrize("shape", [(12, 1), (1, 12)])
@pytest.mark.parametrize("cell", [3, 3.4])
def test_conditioning_with_a_trend_and_an_axis_of_one_point(shape, cell):
    grid, trend = gf.Grid(shape), np.arange(12.0).reshape(shape)
    prior, points = gf.Family(gf.Matern, grid, BOUNDS, mean=trend).at(**POINT), cell * (np.array([shape]) > 1)
    mean, covariance = krige(prior.model, flat_points(grid), points, np.ones(1))
    assert_law(prior.condition(points, [cell + 1]), trend.ravel() + mean, covariance)


@pytest.mark.parametrize("unknown_mean", [False, True])
def test_conditioning_a_fractional_field(unknown_mean):
    prior = gf.Family(gf.FractionalBrownian, LINE, {"hurst": (0.2, 0.8)}).at(hurst=0.4)
    points, values = np.array([[2.1], [14.0]]), np.array([1.0, -0.5])
    drift = (np.ones((LINE.size, 1)), np.ones((2, 1))) if unknown_mean else None
    expected = krige(prior.model, flat_points(LINE), points, values, drift=drift, anchor=np.zeros(1))
    assert_law(prior.condition(points, values, unknown_mean=unknown_mean), *expected)


def test_conditioning_on_block_means():
    prior, values = gf.Family(gf.Matern, LINE, BOUNDS).at(**POINT), np.array([1.0, -0.5])
    covariance, means = prior.model.covariance(lags(LINE)), np.kron(np.eye(2), np.full(25, 1 / 25))
    weights = np.linalg.solve(means @ covariance @ means.T, means @ covariance)
    posterior = prior.condition_on_raster(values, block=25)
    assert_law(posterior, values @ weights, covariance - covariance @ means.T @ weights)


def test_it_keeps_the_limits_and_an_unstated_mean():
    sampler = gf.Family(gf.Matern, LINE, BOUNDS, dtype="float32", max_memory="1M").at(**POINT)
    assert sampler.sample(0).dtype == "float32"
    with pytest.raises(ValueError, match="unknown_mean=True"):
        sampler.condition([2.1, 14.0], [100.0, 101.0])
    with pytest.raises(MemoryError, match="max_memory=1048576"):
        sampler.condition(np.linspace(0, 30, 900), np.zeros(900))


def test_copies_have_the_same_fields(backend):
    sampler = gf.Family(gf.Matern, LINE, BOUNDS, mean=np.linspace(0, 1, 50), tol=1e-6, **backend).at(**POINT)
    for original in sampler, sampler.condition([2.1], [1.0]):
        fields, pickled = original.sample(0, 2), pickle.dumps(original)
        assert b"gpufields._" not in pickled
        for twin in pickle.loads(pickled), copy.deepcopy(original):
            assert repr(twin) == repr(original)
            assert_close(twin.sample(0, 2), fields, 0)
        moved = original.to("numpy", dtype="float32")
        assert moved.dtype == "float32"
        assert_close(moved.to_dask(0, 2, 1).compute(), fields, 1e-4)


def test_the_stored_arguments():
    family = gf.Family(gf.Matern, LINE, BOUNDS)
    restored = gf.restore("FamilySampler", 4, {"family": family, "parameters": POINT})
    assert_close(restored.sample(0), family.sample(0, **POINT), 1e-12)


def test_a_files_attributes_draw_the_fields_again(tmp_path):
    sampler = gf.Family(gf.Matern, PLANE, BOUNDS, mean=2.0, tol=1e-6).at(**POINT)
    gf.io.write(tmp_path / "z.nc", sampler.sample(7), sampler, seed=7)
    with xr.open_dataarray(tmp_path / "z.nc") as stored:
        model, options = eval(stored.model, vars(gf)), {key: stored.attrs[key] for key in ("mean", "tol")}
        assert (model, stored.covariance_error) == (sampler.model, sampler.report.covariance_error)
        family = gf.Family(type(model), gf.io.grid_of(stored), eval(stored.parameter_bounds), **options)
        assert_close(family.at(**eval(stored.parameters)).sample(stored.seed), stored.values, 0)


def test_dependent_fields_start_with_the_seeds():
    sampler = gf.Family(gf.Spherical, gf.Grid(5), {"length": (2, 12)}).at(length=4)
    assert_close(sampler.sample_dependent(0)[0], sampler.sample(0), 1e-12)


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"nu": 3, "length": 2}, ValueError, r"nu=3.0 is outside its bounds \(0.5, 2.5\)"),
        ({"nu": 1, "length": np.nan}, ValueError, "length=nan is outside"),
        ({"nu": 1}, TypeError, "keywords nu, length; got nu"),
        (POINT | {"angle": 1}, TypeError, "got nu, length, angle"),
        ({"nu": [1, 2], "length": 2}, TypeError, r"nu must be one number .* shape \(2,\)"),
        ({"nu": "smooth", "length": 2}, TypeError, "nu must"),
    ],
)
def test_bad_parameters_are_named(parameters, error, message):
    with pytest.raises(error, match=message):
        gf.Family(gf.Matern, LINE, BOUNDS).at(**parameters)


def test_conditioning_the_family_itself_points_to_at():
    with pytest.raises(TypeError, match=r"Family has no condition: .* family\.at\("):
        gf.Family(gf.Matern, LINE, BOUNDS).condition([2.1], [1.0])


@pytest.mark.slow
def test_in_jax_transforms():
    def function(log_length):
        return gf.Exponential(length=jnp.exp(log_length))

    family, traces = gf.Family(function, LINE, {"log_length": (0, 2)}, backend="jax"), []

    @jax.jit
    def draw(sampler):
        traces.append(repr(sampler))
        return sampler.sample(0)

    for value in 0.3, 1.7:
        sampler = family.at(log_length=value)
        assert sampler.model.length == pytest.approx(np.exp(value), rel=1e-14)
        assert_close(draw(sampler), family.sample(0, log_length=value), 1e-5)
    assert len(traces) == 1
    assert_close(jax.jit(lambda: family.at(log_length=1.7).sample(0))(), draw(sampler), 1e-5)
    assert draw(sampler.condition([2.1], [1.0]))[3] == pytest.approx(1, abs=1e-5)
    with pytest.raises(TypeError, match=r"log_length is traced .* sample or from_noise"):
        jax.grad(lambda x: family.at(log_length=x).sample(0).sum())(1.0)
    with pytest.raises(ValueError, match="use the original"):
        jax.jit(lambda family: family.at(log_length=1.0).sample(0))(family)


@pytest.mark.torch
def test_autograd_reaches_the_mean_and_refuses_a_parameter():
    import torch

    mean = torch.nn.Parameter(torch.zeros(()))
    family = gf.Family(gf.Matern, LINE, BOUNDS, mean=mean, backend="torch")
    sampler = family.at(**POINT)
    with torch.no_grad():
        mean += 2
    assert_close(sampler.sample(0).detach(), family.sample(0, **POINT).detach(), 1e-5)
    sampler.sample(0).sum().backward()
    assert mean.grad == LINE.size
    with pytest.raises(TypeError, match=r"nu is traced .* detach"):
        family.at(nu=torch.tensor(1.5, requires_grad=True), length=4)


@pytest.mark.torch
def test_a_gradient_reaches_what_a_spectrum_closes_over():
    import torch

    def energy(scale):
        def function(slope):
            return gf.Spectral(lambda k: scale * (1 + (torch.as_tensor(k) ** 2).sum(-1)) ** -slope)

        sampler = gf.Family(function, RING, {"slope": (1, 2)}, backend="torch").at(slope=1.5)
        return (sampler.sample(0) ** 2).sum()

    scale = torch.tensor(2.0, requires_grad=True)
    expected = energy(scale).item() / 2  # the energy is proportional to the scale
    assert torch.autograd.grad(energy(scale), scale)[0].item() == pytest.approx(expected, rel=1e-5)
    assert torch.func.grad(energy)(scale.detach()).item() == pytest.approx(expected, rel=1e-5)
