"""The recipes of docs/recipes.md do what that page says. The tests call the page's own functions."""

import re
import types

import numpy as np
import pytest
from oracles import ROOT

import gpufields as gf


@pytest.fixture(scope="module")
def page():
    names = {}
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/recipes.md").read_text("utf-8"), re.S | re.M)
    exec("\n".join(blocks), names)
    return types.SimpleNamespace(**names)


def covariance_matrix(model, positions):
    return model.covariance(positions[:, None] - positions)


def evolved_from_unit_noise(page, sampler, phi, steps):
    """The matrix from all the noise to all the fields of `evolve`, which gets unit vectors for its noise."""
    units = np.eye((steps + 1) * sampler.noise_size).reshape(-1, steps + 1, sampler.noise_size)
    probe = types.SimpleNamespace(noise=lambda seed, start=0: units[:, start], from_noise=sampler.from_noise)
    return np.stack(list(page.evolve(probe, phi, 0, steps)), axis=1).reshape(len(units), -1)


@pytest.mark.parametrize("domain", [gf.Grid((5, 4)), gf.Globe([0, 90, 180, 270], [-30, 20, 60], radius=2)])
def test_evolving_fields_have_the_product_covariance(page, domain):
    model = gf.Matern(nu=1.5, length=2)
    rows = evolved_from_unit_noise(page, gf.Sampler(model, domain), 0.8, steps=3)
    in_time = 0.8 ** abs(np.arange(3)[:, None] - np.arange(3))
    assert abs(rows.T @ rows - np.kron(in_time, covariance_matrix(model, domain.positions))).max() < 1e-9


def test_each_degree_of_an_angular_spectrum_evolves_at_its_own_rate(page):
    globe, power, rates = gf.Globe([0, 90, 180], [-30, 60], radius=1), np.array([1, 2, 3]), [0.9, 0.5, 0.2]
    sampler = gf.Sampler(gf.AngularSpectrum(power), globe)
    rows = evolved_from_unit_noise(page, sampler, np.repeat(rates, [1, 3, 5]), steps=2)
    weights = power * rates * np.array([1, 3, 5]) / (4 * np.pi)
    expected = np.polynomial.legendre.legval(globe.positions @ globe.positions.T, weights)
    assert abs(rows[:, :6].T @ rows[:, 6:] - expected).max() < 1e-12


def test_coupled_fields_are_one_field_at_the_centres_of_both_grids(page):
    model = gf.Exponential(length=(0.3, 0.5))
    sampler = page.coupled_sampler(model, 4)
    both = page.fine_and_coarse(sampler.from_noise(np.eye(sampler.noise_size)))
    rows = np.hstack([fields.reshape(sampler.noise_size, -1) for fields in both])
    centres = np.vstack([gf.Grid.over([(0, 1), (0, 1)], n, centres=True).positions for n in (4, 2)])
    assert abs(rows.T @ rows - covariance_matrix(model, centres)).max() < 1e-9


def test_the_leading_normals_carry_nearly_as_much_variance_as_any_could(page):
    units = np.eye(32 * 32).reshape(32, 32, 32, 32)
    variances = sum((page.aquifer.adjoint(batch) ** 2).sum(axis=0) for batch in units)
    assert variances[page.leading].sum() > 0.99 * np.sort(variances)[-len(page.leading) :].sum()


def test_sobol_fields_estimate_a_mean_without_bias_and_better_than_random_ones(page):
    plain = [np.exp(page.aquifer.sample(seed, 256)).mean() for seed in range(16)]
    assert abs(np.mean(page.estimates) - np.exp(0.5)) < np.std(page.estimates)  # four standard errors
    assert np.std(page.estimates) < np.std(plain) / 2


def test_a_tabulated_spectrum_and_its_gradient_have_the_variances_of_their_fourier_sums(page):
    grid = gf.Grid((12, 9), spacing=(1.0, 0.5), periodic=True)
    sampler = gf.Sampler(page.tabulated([0.6, 3.0], [0.6**-2, 3.0**-2]), grid)
    fields = sampler.from_noise(np.eye(sampler.noise_size))
    k = np.stack(np.meshgrid(*map(np.fft.fftfreq, grid.shape, grid.spacing), indexing="ij")) * 2 * np.pi
    k = k[:, (np.hypot(*k) >= 0.6) & (np.hypot(*k) <= 3)]
    power = np.hypot(*k) ** -2 / (12 * 4.5)
    assert np.allclose((fields**2).sum(axis=0), power.sum())
    assert np.allclose((page.gradient(fields, grid) ** 2).sum(axis=1).T, (k**2 * power).sum(axis=1))


def test_the_gradient_of_a_wave(page):
    grid = gf.Grid.over([(0, 2 * np.pi), (0, 2 * np.pi)], (12, 9), periodic=True)
    phase = grid.points() @ [2, -3]
    assert np.allclose(page.gradient(np.sin(phase), grid), [2 * np.cos(phase), -3 * np.cos(phase)])
