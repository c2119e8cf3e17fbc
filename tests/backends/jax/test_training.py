"""Samplers inside a training step: donated, and handed to an optimiser."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import METHODS, assert_close, sampler_for

import gpufields as gf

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


def test_a_donated_mean_is_only_a_copy():
    trended = sampler_for("standard", backend="jax", mean=np.arange(6))
    returned, field = donate(trended)
    donate(returned)
    assert_close(trended.sample(KEY), field, 1e-5)
    assert_close(donate(trended)[1], field, 0)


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


class Generator(eqx.Module):
    sampler: object
    gain: jax.Array


MAKERS = {
    "prior": lambda: sampler_for("standard", backend="jax"),
    "posterior": lambda: sampler_for("split", backend="jax").condition(*DATA),
    "made under jit": lambda: jax.jit(pinned)(3.0),
    "values given under jit": lambda: jax.jit(MAKERS["posterior"]().with_values)(jnp.ones(2)),
}


def pinned(length):
    return gf.Sampler(gf.Exponential(length=length), gf.Grid(8), method="standard", torus=16, backend="jax")


@pytest.mark.sweep
@pytest.mark.parametrize("name", MAKERS)
def test_an_optimiser_changes_neither_the_covariance_nor_an_unstated_mean(name):
    @eqx.filter_jit
    def step(module, state):
        gradient = eqx.filter_grad(lambda m: ((m.gain * m.sampler.sample(KEY, 8) - 3) ** 2).mean())(module)
        updates, state = optimiser.update(gradient, state, eqx.filter(module, eqx.is_inexact_array))
        return eqx.apply_updates(module, updates), state

    sampler, optimiser = MAKERS[name](), optax.adamw(0.05, weight_decay=0.5)
    module = Generator(sampler, jnp.ones(()))
    state = optimiser.init(eqx.filter(module, eqx.is_inexact_array))
    for _ in range(10):
        module, state = step(module, state)
    assert abs(module.gain - 1) > 0.1
    assert_close(module.sampler.sample(0), sampler.sample(0), 0)


def test_gradients_pass_through_a_sampler_that_jit_returns():
    through, direct = (jax.grad(lambda x, f=f: f(x).sample(0)[3])(3.0) for f in (jax.jit(pinned), pinned))
    assert through == pytest.approx(direct) and direct != 0


def test_casts_leave_the_fields_or_are_refused():
    sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((64, 64)), mean=2.5, backend="jax")
    fields = sampler.sample(KEY, 64)
    mixed = jax.tree.map(lambda x: x.astype(jnp.bfloat16) if eqx.is_inexact_array(x) else x, sampler)
    assert_close(mixed.sample(KEY, 64), fields, 0)
    for change in (lambda x: x.astype(jnp.bfloat16)), (lambda x: 0.9 * x), (lambda x: x[None]):
        with pytest.raises(TypeError, match="spoil its covariance"):
            jax.tree.map(change, sampler).sample(KEY, 64)


def test_leaves_that_were_saved_as_floats_load_as_bits(tmp_path):
    saved, like = (pinned(length) for length in (3.0, 1.0))
    eqx.tree_serialise_leaves(tmp_path / "old.eqx", saved._map)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "old.eqx", like, lambda f, x: jnp.load(f).view(x.dtype))
    assert_close(loaded.sample(0), saved.sample(0), 0)


def test_a_module_from_jit_is_saved_by_its_leaves(tmp_path):
    def make(mean):
        return Generator(sampler_for("standard", backend="jax", mean=mean), jnp.ones(()))

    trained = jax.jit(lambda module: module)(make(2.0))
    with pytest.raises(ValueError, match="tree_serialise_leaves"):
        pickle.dumps(trained)
    eqx.tree_serialise_leaves(tmp_path / "module.eqx", trained)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "module.eqx", make(0.0))
    assert_close(loaded.sampler.sample(0), make(2.0).sampler.sample(0), 0)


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


def test_flattening_inside_jit_or_outside_x64_leaves_the_mean_intact():
    draw = jax.jit(lambda sampler, key: sampler.sample(key))
    model, grid = gf.Exponential(length=3), gf.Grid((12, 10))
    sampler = gf.Sampler(model, grid, backend="jax", mean=2.0)
    nested = jax.jit(lambda key: draw(sampler, key))(KEY)
    assert_close(draw(sampler, KEY), nested, 1e-5)

    with jax.enable_x64(True):
        sampler = gf.Sampler(model, grid, backend="jax", dtype="float64", mean=np.ones(grid.shape))
    with jax.enable_x64(False):
        jax.tree.leaves(sampler)
    with jax.enable_x64(True):
        assert_close(draw(sampler, KEY), sampler.sample(KEY), 1e-12)
