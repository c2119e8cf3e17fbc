"""Empirical spectra, and the Gaussian model under a lognormal field."""

import pickle

import jax
import numpy as np
import pytest
from oracles import assert_close, implied, lags

import gpufields as gf
from gpufields.stats import power_spectrum
from gpufields.transforms import lognormal_model

BOX = gf.Grid((12, 9), (0.5, 1), periodic=True)


def wave_numbers(grid):
    axes = (2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing))
    return np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)


def falling(k):
    return 3 / (1 + (k**2).sum(axis=-1)) ** 1.5


@pytest.mark.parametrize("shape", [(16,), (12, 9), (5, 1, 6)])
def test_shells_against_the_full_transform(shape, put):
    grid, edges = gf.Grid(shape, np.arange(len(shape)) + 0.5, periodic=True), [0, 0.01, 1, 2.5, np.inf]
    fields, sizes = np.random.default_rng(0).normal(3, 1, (2, 3, *shape)), wave_numbers(grid)
    volume = grid.size * np.prod(grid.spacing)
    periodogram = volume * abs(np.fft.fftn(fields, axes=range(2, fields.ndim)) / grid.size) ** 2
    k, power, modes = power_spectrum(put(fields), grid, edges)
    assert type(power) is type(put(fields)) and np.isnan(gf.to_numpy(power)[..., 0]).all() and modes[0] == 0
    for shell in 1, 2, 3:
        inside = (sizes > edges[shell]) & (sizes <= edges[shell + 1])
        assert (modes[shell], k[shell]) == pytest.approx((inside.sum(), sizes[inside].mean()))
        assert_close(gf.to_numpy(power)[..., shell], periodogram[..., inside].mean(axis=-1), 1e-11)
    for bins in None, 2:  # all the variance is in some shell
        _, power, modes = power_spectrum(put(fields), grid, bins)
        assert_close(gf.to_numpy(power) @ modes / volume, fields.reshape(2, 3, -1).var(axis=-1), 1e-12)


def test_its_expectation_is_the_models_spectrum():
    ring = gf.Grid(16, 0.3, periodic=True)
    sampler = gf.Sampler(gf.Spectral(falling), ring)
    k, power, modes = power_spectrum(sampler.from_noise(np.eye(sampler.noise_size)), ring)
    assert modes.tolist() == [2] * 7 + [1]
    assert_close(power.sum(axis=0), falling(k[:, None]), 1e-13)


@pytest.mark.parametrize("periodic", [False, (True, False)])
def test_edges_do_not_flatten_a_steep_spectrum(periodic, put):
    nu, length, grid = 2.5, 10, gf.Grid((96, 80), periodic=periodic)
    fields = gf.sample(gf.Matern(nu=nu, length=length), grid, 0, 40, mean=500)
    k, power, _ = power_spectrum(put(fields), grid, np.linspace(0.6, 2, 15))
    rate = 2 * nu / length**2
    matern = 4 * np.pi * nu * rate**nu / (rate + k**2) ** (nu + 1)
    assert_close(gf.to_numpy(power).mean(axis=0) / matern, 1.05, 0.15)  # the power falls 2,000-fold


def test_the_taper_keeps_the_level_of_white_noise():
    grid = gf.Grid((12, 1, 9), 0.5)
    _, power, _ = power_spectrum(np.eye(grid.size).reshape(-1, *grid.shape) + 500, grid, [2, 4, 6, 9])
    assert_close(power.sum(axis=0), 0.5**3, 1e-10)


def test_jax_compiles_and_differentiates_it():
    field = gf.sample(gf.Spectral(falling), BOX, 0, backend="jax")

    def variance(field):
        _, power, modes = power_spectrum(field, BOX)
        return power @ modes / 54

    assert_close(jax.jit(jax.grad(variance))(field), 2 * (field - field.mean()) / BOX.size, 1e-6)


@pytest.mark.parametrize(
    ("fields", "bins", "message"),
    [(np.full((12, 9), np.nan), None, "missing"), (np.ones((9, 12)), None, "shape")]
    + [(np.ones((12, 9)), bins, "bins") for bins in (0, [1], [2, 1], [-1, 1])],
)
def test_bad_arguments(fields, bins, message):
    with pytest.raises(ValueError, match=message):
        power_spectrum(fields, BOX, bins)


def lognormal_covariance(model, grid, mean):
    return mean**2 * np.expm1(implied(gf.Sampler(pickle.loads(pickle.dumps(model)), grid))[1])


def test_a_lognormal_field_has_the_targets_covariance():
    grid, target = gf.Grid((9, 7)), gf.Exponential(length=(4, 2), angle=0.5, variance=9) + gf.Nugget()
    assert_close(
        lognormal_covariance(lognormal_model(target, grid, 2), grid, 2), target.covariance(lags(grid)), 1e-8
    )
    periodic = implied(gf.Sampler(target, BOX))[1]
    assert_close(lognormal_covariance(lognormal_model(target, BOX, 3), BOX, 3), periodic, 1e-8)


@pytest.mark.parametrize("zero_mode", [True, False])
def test_a_lognormal_field_has_the_targets_spectrum(zero_mode):
    model = lognormal_model(gf.Spectral(falling, zero_mode), BOX)
    spectrum = np.fft.fft2(lognormal_covariance(model, BOX, 1)[0].reshape(BOX.shape)).real * 0.5
    assert_close(
        spectrum.ravel()[not zero_mode :], falling(wave_numbers(BOX).reshape(-1, 1))[not zero_mode :], 1e-10
    )
    with pytest.raises(ValueError, match="call lognormal_model for the new grid"):
        gf.Sampler(model, gf.Grid(BOX.shape, periodic=True))


def test_the_recipe_gives_that_mean_and_variance():
    grid = gf.Grid(40)
    sampler = gf.Sampler(lognormal_model(gf.Exponential(length=3, variance=2), grid, mean=4), grid)
    fields = 4 * np.exp(sampler.sample(0, 5000) - sampler.report.variance / 2)
    assert (fields.mean(), fields.var()) == pytest.approx((4, 2), rel=0.03)


@pytest.mark.parametrize(
    ("target", "grid", "message"),
    [
        (gf.Gaussian(length=3, variance=5), gf.Grid(40, periodic=True), "negative power.*raise mean"),
        (gf.Gaussian(length=3, variance=5), gf.Grid(40), "no lognormal field.*raise mean"),
        (gf.HoleEffect(length=2, variance=9), gf.Grid(40), "below -mean²"),
        (gf.FractionalBrownian(hurst=0.5), gf.Grid(40), "no stationary covariance"),
        (gf.Coregional([(np.eye(2), gf.Nugget())]), gf.Grid(40), "one variable"),
        (gf.Spectral(falling), gf.Grid(40), "periodic on every axis"),
        (gf.Nugget(), gf.Grid((4, 4), periodic=(True, False)), "every axis or on none"),
    ],
)
def test_what_no_lognormal_field_has(target, grid, message):
    with pytest.raises(ValueError, match=message):
        lognormal_model(target, grid)
