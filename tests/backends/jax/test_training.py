"""Samplers inside a training step: donated, and handed to an optimiser."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import METHODS, assert_close, sampler_for

KEY = jax.random.key(7)
DATA = [[1, 2], [5, 3]], [1.0, -1.0]
donate = jax.jit(lambda sampler: (sampler, sampler.sample(KEY)), donate_argnums=0)


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [False, True])
def test_donation_spoils_no_other_sampler(conditional, empty_cache):
    def make():
        prior = sampler_for("split", backend="jax", mean=2)
        return prior.condition(*DATA) if conditional else prior

    given, called, passed, trended = (
        make(),
        make(),
        make(),
        sampler_for("split", backend="jax", mean=np.ones(70)),
    )
    leaves, before = jax.tree.leaves(given), trended.sample(0)
    returned, field = donate(given)
    assert all(leaf.is_deleted() for leaf in leaves)
    for sampler in (make(), called, given, returned):
        assert_close(sampler.sample(KEY), field, 1e-5)
    assert_close(jax.jit(lambda s: s.sample(KEY))(passed), field, 1e-5)
    assert_close(trended.sample(0), before, 0)


def test_what_cannot_be_made_again_says_why():
    trended = sampler_for("standard", backend="jax", mean=np.ones(6))
    returned, _ = donate(trended)
    donate(returned)
    for sampler, reason in ((trended, "its mean"), (returned, "without its model")):
        with pytest.raises(ValueError, match=f"donated.*{reason}.*make a new sampler"):
            sampler.sample(0)


def test_a_donated_map_is_computed_again():
    posterior = sampler_for("standard", backend="jax").condition(*DATA)
    for name in ("mean", "variance"):
        doubled = jax.jit(lambda x: 2 * x, donate_argnums=0)(getattr(posterior, name))
        assert_close(2 * getattr(posterior, name), doubled, 0)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [*METHODS, "conditional"])
def test_only_the_mean_has_a_gradient(name):
    sampler = sampler_for(name.replace("conditional", "standard"), backend="jax", mean=0.5)
    if name == "conditional":
        sampler = sampler.condition(*DATA, error_variance=0.1)
    gradient = eqx.filter_grad(lambda s: (s.sample(KEY) * s.from_noise(s.noise(1))).mean())(sampler)
    assert [leaf.shape for leaf in jax.tree.leaves(gradient) if leaf.any()] == [()]


def test_adam_leaves_the_covariance_alone():
    class Generator(eqx.Module):
        sampler: object
        gain: jax.Array

    @eqx.filter_jit
    def step(module, state):
        gradient = eqx.filter_grad(lambda m: ((m.gain * m.sampler.sample(KEY, 8)).var() - 9) ** 2)(module)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(module, updates), state

    sampler, optimiser = sampler_for("standard", backend="jax"), optax.adam(0.05)
    module = Generator(sampler, jnp.ones(()))
    state = optimiser.init(eqx.filter(module, eqx.is_inexact_array))
    for _ in range(30):
        module, state = step(module, state)
    assert module.gain > 2
    assert np.ptp(module.sampler.sample(0) - sampler.sample(0)) < 1e-5


@pytest.mark.parametrize("backend_name", ["jax", "numpy"])
@pytest.mark.parametrize("seed", [None, np.random.default_rng(0)])
def test_a_fresh_seed_is_refused_where_it_would_repeat(backend_name, seed):
    sampler = sampler_for("standard", backend=backend_name)

    def loss(x):
        return x * sampler.sample(seed).sum()

    for repeated in jax.jit(jax.vmap(loss)), jax.vmap(loss), jax.vmap(jax.grad(loss)):
        with pytest.raises(ValueError, match="drawn once and then repeated"):
            repeated(jnp.ones(2))
    with pytest.raises(ValueError, match="drawn once and then repeated"):
        jax.jit(loss)(1.0)
    assert jax.grad(loss)(1.0) != jax.grad(loss)(1.0)
