import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from operators.test_adjoint import PLANS
from oracles import METHODS, assert_close, sampler_for

import gpufields as gf


@pytest.mark.sweep
@pytest.mark.parametrize("name", METHODS)
def test_over_keys(name):
    sampler = sampler_for(name, backend="jax")
    for keys in jax.random.split(jax.random.key(0), 3), jax.random.split(jax.random.PRNGKey(0), 3):
        assert_close(jax.vmap(sampler.sample)(keys), [sampler.sample(key) for key in keys], 1e-5)


def test_over_no_keys():
    keys = jax.random.split(jax.random.key(0), 0)
    assert jax.jit(jax.vmap(sampler_for("standard", backend="jax").sample))(keys).shape == (0, 7, 6)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["split", "given data, dense", "coregional"])
def test_over_keys_on_an_explicit_mesh(name):
    sampler, plain = PLANS[name](backend="jax")[0], PLANS[name]()[0]
    keys, mesh = (
        jax.random.split(jax.random.key(0), 8),
        jax.make_mesh((4,), "x", devices=jax.devices("cpu")[:4]),
    )
    expected = np.array([plain.sample(key) for key in keys])
    with jax.set_mesh(mesh):
        spread, xi = jax.device_put((keys, np.float32([plain.noise(key) for key in keys])), jax.P("x"))
        for draw, given in (jax.vmap(sampler.sample), spread), (sampler.from_noise, xi):
            program = jax.jit(draw).lower(given).compile()
            assert not re.search("all-gather|all-reduce|all-to-all", program.as_text())
            assert jax.typeof(program(given)).sharding.spec[0] == "x"
            assert_close(program(given), expected, 1e-4 * abs(expected).max())


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["standard", "tilted", "given data, dense", "turned family"])
def test_under_strict_promotion(name, empty_cache):
    keys, (plain, parameters) = jax.random.split(jax.random.key(0), 2), PLANS[name]()
    expected = np.array([plain.sample(key, **parameters) for key in keys])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        sampler = PLANS[name](backend="jax")[0]
        fields = jax.jit(jax.vmap(lambda key: sampler.sample(key, **parameters)))(keys)
        gradient = jax.grad(lambda xi: sampler.from_noise(xi, **parameters).sum())(sampler.noise(0, 2))
    assert_close(fields, expected, 1e-3 * abs(expected).max())
    expected = plain.adjoint(np.ones((2, *plain.shape)), **parameters)
    assert_close(gradient, expected, 1e-3 * abs(expected).max())


def largest_transform(function, *arguments):
    """The elements of the largest array that an FFT reads or writes, in the program for CUDA."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    shapes = re.findall(r"tensor<([\dx]+)x[cf]", "".join(re.findall(r"stablehlo\.fft.*", text)))
    return max(math.prod(map(int, shape.split("x"))) for shape in shapes)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["standard", "tilted", "given data, anchored", "coregional"])
def test_a_huge_batch_is_chunked(name):
    sampler, entries = PLANS[name](backend="jax")[0], 2**27
    keys, xi = (jax.ShapeDtypeStruct((entries, n), t) for n, t in ((2, "uint32"), (sampler.noise_size, "f4")))
    assert largest_transform(jax.vmap(sampler.sample), keys) < 2**30
    assert largest_transform(jax.vmap(jax.grad(lambda xi: (sampler.from_noise(xi) ** 2).sum())), xi) < 2**30
    stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((entries, *x.shape), x.dtype), sampler)
    assert largest_transform(jax.vmap(lambda sampler: sampler.sample(0)), stacked) < 2**30


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["standard", "given data, anchored"])
def test_chunks_that_overlap(name):
    plain, keys = PLANS[name]()[0], jax.random.split(jax.random.key(0), 7)
    limit = 3 * PLANS[name](backend="jax")[0].report.work_memory
    sampler, expected = PLANS[name](backend="jax", max_memory=limit)[0], [plain.sample(key) for key in keys]
    assert_close(jax.vmap(sampler.sample)(keys), expected, 1e-4)
    stacked = jax.tree.map(lambda x: jnp.stack([x] * 7), sampler)
    assert_close(jax.vmap(lambda sampler, key: sampler.sample(key))(stacked, keys), expected, 1e-4)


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
