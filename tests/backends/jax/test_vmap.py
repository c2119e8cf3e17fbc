import jax
import jax.numpy as jnp
import pytest
from oracles import METHODS, assert_close, sampler_for

import gpufields as gf


@pytest.mark.sweep
@pytest.mark.parametrize("name", METHODS)
def test_over_keys(name):
    sampler = sampler_for(name, backend="jax")
    for keys in jax.random.split(jax.random.key(0), 3), jax.random.split(jax.random.PRNGKey(0), 3):
        assert_close(jax.vmap(sampler.sample)(keys), [sampler.sample(key) for key in keys], 1e-5)


def test_over_start():
    sampler = sampler_for("standard", backend="jax")
    assert_close(jax.vmap(lambda k: sampler.sample(1, start=k))(jnp.arange(4)), sampler.sample(1, 4), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jax.vmap, lambda f: jax.vmap(jax.jit(f)), lambda f: jax.jit(jax.vmap(f))])
def test_over_parameters_with_x64_off(wrap):
    def draw(row, backend="jax"):
        model = gf.Matern(nu=3.3, length=(row[0], 1.0), variance=row[1], angle=row[2])
        return gf.sample(model, gf.Grid((9, 8)), 1, method="standard", torus=64, mean=row[3], backend=backend)

    rows = jnp.array([[2, 1, 0.5, 0], [1.5, 4, -1, 3]])
    assert_close(wrap(draw)(rows), [draw(row, "numpy") for row in rows], 1e-5)
