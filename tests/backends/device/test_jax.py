"""JAX's transforms on a GPU, through our CUDA kernels and through XLA's own operations."""

import jax
import jax.numpy as jnp
import numpy as np
from backends.device.gpus import SETTINGS, assert_near, on
from oracles import sampler_for

import gpufields as gf

on_jax = on(["jax"], SETTINGS)
GRID, BOUNDS = gf.Grid((40, 36)), {"nu": (0.5, 2), "length": (1, 30)}


def samplers(gpu):
    return sampler_for("split", **gpu.float32), sampler_for("split")


def keys(count):
    return jax.random.split(jax.random.key(7), count)


@on_jax
def test_jit_calls_our_kernels_unless_they_are_turned_off(gpu):
    (sampler, plain), (key,) = samplers(gpu), keys(1)
    draw = jax.jit(lambda s, key: jnp.tanh(s.sample(key, 3, start=2)))
    fields = draw(sampler, key)
    assert gpu.holds(fields)
    assert_near(fields, np.tanh(plain.sample(key, 3, start=2)), 1e-4)
    assert ("custom_call @gpufields" in draw.lower(sampler, key).as_text()) == (gpu.setting != "xla")


@on_jax
def test_vmap(gpu):
    sampler, plain = samplers(gpu)
    assert_near(jax.vmap(sampler.sample)(keys(5)), np.array([plain.sample(key) for key in keys(5)]), 2e-5)


@on_jax
def test_scan_orders_our_kernels_among_xlas(gpu):
    """Each step's noise comes from XLA's kernels, and from the step before."""
    sampler, plain = samplers(gpu)

    def step(xi, index):
        xi = 0.8 * xi + 0.6 * sampler.noise(3, start=index)
        return xi, 2 * sampler.from_noise(xi)

    _, fields = jax.lax.scan(step, jnp.zeros(sampler.noise_size, "float32"), jnp.arange(20))
    weights = np.tril(0.6 * 0.8 ** np.subtract.outer(np.arange(20.0), np.arange(20)))
    assert_near(fields, 2 * np.tensordot(weights, plain.sample(3, 20), 1), 2e-5)


@on_jax
def test_the_gradient_in_the_noise_is_the_adjoint(gpu):
    sampler, plain = samplers(gpu)
    gradient = jax.jit(jax.grad(lambda xi, s: jnp.square(s.from_noise(xi)).sum() / 2))
    assert_near(gradient(sampler.noise(0, 2), sampler), plain.adjoint(plain.sample(0, 2)), 2e-5)


@on_jax
def test_gradients_in_a_familys_parameters(gpu):
    def loss(at, family):
        return (family.sample(0, 2, nu=at[0], length=at[1]) ** 2).mean()

    at, plain = np.array([1.2, 5.0]), gf.Family(gf.Matern, GRID, BOUNDS)
    differences = np.array([loss(at + h, plain) - loss(at - h, plain) for h in 1e-5 * np.eye(2)]) / 2e-5
    family = gf.Family(gf.Matern, GRID, BOUNDS, **gpu.float32)
    assert_near(jax.jit(jax.grad(loss))(jnp.asarray(at), family), differences, 1e-3)


@on_jax
def test_a_batch_is_sharded_over_every_device(gpu):
    (sampler, plain), count = samplers(gpu), 2 * jax.device_count()
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "batch"), jax.P("batch"))
    assert_near(sampler.sample(5, count, sharding=sharding), plain.sample(5, count), 2e-5)
