"""The kriging maps before any draw is set up, and very many data off the grid."""

import jax
import numpy as np
import pytest
from conditioning.kriging import flat_points, krige
from oracles import assert_close

import gpufields as gf

MODEL = gf.Matern(nu=1.5, length=(30, 12), angle=0.5) + gf.Nugget(variance=0.1)


def scattered(grid, count):
    points = np.random.default_rng(0).uniform(0, np.subtract(grid.shape, 1), (count, grid.ndim))
    return points, np.sin(points / 9).prod(axis=1)


@pytest.mark.parametrize(
    ("shape", "count"), [((30, 20), 40), ((30, 20), 450), ((230, 190), 60)], ids=["few", "many", "boxes"]
)
def test_the_maps_are_the_same_before_and_after_a_draw(shape, count, backend):
    grid = gf.Grid(shape)
    points, values = scattered(grid, count)
    prior, on_grid = gf.Sampler(MODEL, grid, **backend), grid.points()
    posterior = prior.condition(points, values, unknown_mean=True, drift=(on_grid, points))
    some = np.s_[:: shape[0] // 10, :: shape[1] // 10]
    targets = on_grid[some].reshape(-1, 2)
    drift = [np.c_[np.ones(len(x)), x] for x in (targets, points)]
    mean, covariance = krige(MODEL, targets, points, values, drift=drift)
    assert_close(posterior.mean[some], mean.reshape(10, 10), 1e-9)
    assert_close(posterior.variance[some], covariance.diagonal().reshape(10, 10), 1e-9)
    assert_close(posterior.from_noise(np.zeros(posterior.noise_size))[some], mean.reshape(10, 10), 1e-8)


@pytest.mark.slow
def test_the_first_draw_may_be_inside_a_transform():
    grid = gf.Grid((12, 9))
    points, values = scattered(grid, 10)
    expected = gf.Sampler(MODEL, grid).condition(points, values).sample(3)
    mesh, whole = jax.make_mesh((1,), ("x",)), jax.sharding.PartitionSpec()
    for first_draw in (
        lambda sampler: jax.jit(sampler.sample)(3),
        lambda sampler: jax.jit(lambda own: own.sample(3))(sampler),
        lambda sampler: jax.lax.map(sampler.sample, np.array([3]))[0],
        lambda sampler: jax.jit(
            jax.shard_map(lambda: sampler.sample(3), mesh=mesh, in_specs=(), out_specs=whole)
        )(),
    ):
        posterior = gf.Sampler(MODEL, grid, backend="jax").condition(points, values)
        assert_close(first_draw(posterior), expected, 1e-4)
        assert_close(posterior.sample(3), expected, 1e-4)


@pytest.mark.torch
def test_a_first_draw_in_inference_mode_leaves_later_ones_differentiable():
    import torch

    grid = gf.Grid((12, 9))
    posterior = gf.Sampler(MODEL, grid, backend="torch").condition(*scattered(grid, 10))
    with torch.inference_mode():
        posterior.sample(0)
    noise = posterior.noise(0).requires_grad_()
    posterior.from_noise(noise).sum().backward()
    assert_close(noise.grad, posterior.adjoint(torch.ones(12, 9)), 1e-3)


@pytest.mark.slow
def test_fifty_thousand_data_off_the_grid(backend):
    """An exponential field on a line is a Markov chain, so each point is kriged from its two neighbours."""
    model, grid = gf.Exponential(length=3), gf.Grid(20_000)
    points = (np.arange(50_000) + np.random.default_rng(0).uniform(0.1, 0.4, 50_000)) * 0.4
    values = np.sin(points)
    posterior = gf.Sampler(model, grid, **backend).condition(points, values)
    right = np.searchsorted(points, flat_points(grid)[1:, 0])
    a, b = (np.arange(1, 20_000) - points[right - 1]) / 3, (points[right] - np.arange(1, 20_000)) / 3
    mean = (np.sinh(b) * values[right - 1] + np.sinh(a) * values[right]) / np.sinh(a + b)
    variance = 2 * np.sinh(a) * np.sinh(b) / np.sinh(a + b)
    assert "conjugate gradients" in str(posterior.report)
    assert_close(posterior.mean[1:], mean, 1e-7)
    spike = np.eye(1, 20_000, 7001)[0]
    assert_close(posterior.covary(spike), spike * variance[7000], 1e-7)
