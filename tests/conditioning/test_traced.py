"""Values that a transform hides are checked when they exist."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conditioning.observing import with_gaps
from oracles import assert_close

import gpufields as gf

MODEL, GRID = gf.Exponential(length=3), gf.Grid((6, 4))
FULL, CLOUDY = with_gaps(GRID.shape, share=0), with_gaps(GRID.shape)
#: By name: a posterior from a prior and values, values that are right for it, others, and their error.
CASES = {
    "repeats": (lambda prior, z: prior.condition([(1, 2), (1, 2)], z), [1.0, 1.0], [1.0, 5.0], "conflicting"),
    "a gap": (lambda prior, z: prior.condition_on_raster(z), FULL, CLOUDY, "call with_values inside"),
    "a former gap": (
        lambda prior, z: prior.condition_on_raster(CLOUDY).with_values(z),
        CLOUDY,
        FULL,
        "in gaps",
    ),
}


def mean_of(name, **options):
    prior = gf.Sampler(MODEL, GRID, **options)
    return lambda z: CASES[name][0](prior, z).mean


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_a_jitted_program_raises_when_it_runs(name):
    _, right, wrong, message = CASES[name]
    program = jax.jit(jax.vmap(mean_of(name, backend="jax")))
    assert_close(program(jnp.array([right, right]))[1], mean_of(name)(right), 1e-5)
    with pytest.raises(Exception, match=message):  # JAX wraps the ValueError in a type of its own
        program(jnp.array([right, wrong])).block_until_ready()


@pytest.mark.slow
def test_a_checked_program_has_gradients_and_exports_and_shards():
    mean, right, wrong = mean_of("a former gap", backend="jax"), jnp.array(CLOUDY), jnp.array(FULL)
    gradient = jax.grad(lambda z: mean(z).sum())
    assert_close(jax.jit(gradient)(right), gradient(right), 1e-5)
    exported = jax.export.export(jax.jit(mean))(right)
    assert_close(exported.call(right), mean(right), 1e-5)
    assert jnp.isnan(exported.call(wrong)).all()
    mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], "batch")
    batch = jax.device_put(jnp.array([right, wrong]), jax.NamedSharding(mesh, jax.P("batch")))
    assert np.isnan(jax.jit(jax.vmap(mean))(batch)).all(axis=(1, 2)).tolist() == [False, True]


@pytest.mark.torch
@pytest.mark.parametrize("name", CASES)
def test_torch_func_raises_at_once(name):
    torch = pytest.importorskip("torch")
    _, right, wrong, message = CASES[name]
    mapped = torch.vmap(mean_of(name, backend="torch", dtype="float64"))
    assert_close(mapped(torch.tensor(np.array([right, right])))[1], mean_of(name)(right), 1e-10)
    with pytest.raises(ValueError, match=message):
        mapped(torch.tensor(np.array([right, wrong])))


def test_a_hidden_value_cannot_be_checked_against_a_fractional_fields_anchor():
    prior = gf.Sampler(gf.FractionalBrownian(hurst=0.5), gf.Grid(5), backend="jax")
    with pytest.raises(ValueError, match="traced value at the first grid point"):
        jax.jit(lambda z: prior.condition([0], z, unknown_mean=False).mean)(jnp.ones(1))


def test_traced_values_join_those_of_an_earlier_call():
    prior, points = gf.Sampler(MODEL, GRID, backend="jax"), np.array([(1.0, 2), (4, 0), (3, 3)])

    def mean(z):
        return prior.condition(points[:2], [1.0, -1.0]).condition(points[2:], z).mean[2, 2]

    weights = np.linalg.solve(MODEL.covariance(points[:, None] - points), MODEL.covariance(points - 2))
    for found, expected in zip(
        jax.value_and_grad(mean)(jnp.array([0.5])), (weights @ [1, -1, 0.5], weights[2:])
    ):
        assert_close(found, expected, 1e-5)
