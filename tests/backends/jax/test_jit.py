import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import METHODS, TILTED, assert_close, assert_exact, run_python, sampler_for

import gpufields as gf

KEY = jax.random.key(7)


@pytest.mark.sweep
@pytest.mark.parametrize("name", METHODS)
def test_a_sampler_is_an_argument(name):
    draw = jax.jit(lambda sampler, key, start: sampler.sample(key, 2, start=start))
    assert_close(
        draw(sampler_for(name, backend="jax"), KEY, 3), sampler_for(name).sample(7, 2, start=3), 2e-5
    )


def test_a_second_sampler_causes_no_recompilation():
    traces, grid = [], gf.Grid((64, 64))
    draw = jax.jit(lambda sampler, key: traces.append(1) or sampler.sample(key))
    for model, mean in (gf.Exponential(length=2), 0), (gf.Matern(nu=1.3, length=3, variance=2), 4.0):
        sampler = gf.Sampler(model, grid, backend="jax", method="standard", torus=128, mean=mean)
        assert_close(draw(sampler, KEY), sampler.sample(7), 1e-5)
    assert len(traces) == 1
    assert all(np.size(constant) < 9 for constant in jax.make_jaxpr(lambda s: s.sample(0))(sampler).consts)


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("seed", [KEY, jax.random.PRNGKey(7), 7], ids=["typed", "legacy", "integer"])
def test_sample_under_jit_leaks_nothing(seed, x64, empty_cache):
    model, grid = (
        gf.Matern(nu=1.2, length=30) + gf.Custom(lambda h: jnp.exp(-abs(h).sum(-1))),
        gf.Grid((60, 50)),
    )
    with jax.enable_x64(x64), jax.checking_leaks():
        field = jax.jit(lambda key: gf.sample(model, grid, key, backend="jax", mean=np.ones(50)))(seed)
        assert field.dtype == ("float64" if x64 else "float32") and jax.config.jax_enable_x64 == x64
        assert_close(field, gf.sample(model, grid, 7, backend="jax") + 1, 1e-5)
    assert gf.cache_info()[:2] == (1, 1)


def test_a_conditional_sampler_is_a_pytree():
    data = [[1, 2], [5, 3]], [1.0, -1.0]
    sampler = sampler_for("standard", backend="jax").condition(*data, error_variance=0.1)
    expected = sampler_for("standard").condition(*data, error_variance=0.1).sample(7)
    assert_close(jax.jit(lambda s, key: s.sample(key))(sampler, KEY), expected, 1e-5)


def test_mistakes_under_jit_are_explained():
    sampler = sampler_for("standard", backend="jax")
    with pytest.raises(ValueError, match="JAX key"):
        jax.jit(lambda: sampler.sample())()
    with pytest.raises(ValueError, match="original sampler"):
        jax.jit(lambda s: s.report.covariance_error)(sampler)
    with pytest.raises(TypeError, match="backend='jax'"):
        jax.jit(sampler_for("standard").sample)(KEY)
    with pytest.raises(TypeError, match="backend='jax'"):
        jax.jit(lambda s: s.sample(0))(sampler_for("standard"))
    with pytest.raises(TypeError, match="Custom"):
        jax.grad(lambda x: gf.sample(gf.Custom(lambda h: x * (h[..., 0] == 0)), gf.Grid(3), 0).sum())(1.0)
    with pytest.raises(TypeError, match="vmap"):
        sampler.sample(jax.random.split(KEY, 3))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "standard", "torus": 8192}], ids=["auto", "standard"])
@pytest.mark.parametrize("count", [64, 67])
def test_temporaries_do_not_grow_with_count(options, count):
    sampler = gf.Sampler(
        gf.Exponential(length=0.05), gf.Grid((4096, 4096), 1 / 4096), backend="jax", **options
    )
    program = jax.jit(lambda s, key: s.sample(key, count)).lower(sampler, KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * 2**30


def test_set_up_compiles_nothing_and_is_float64_with_x64_off(empty_cache, caplog):
    sampler_for("split", backend="jax")  # placing arrays may compile copies
    with jax.log_compiles():
        gf.Sampler(gf.Exponential(length=77), gf.Grid((301, 222)), backend="jax")
    assert "Compiling" not in caplog.text
    field = jax.jit(lambda key: gf.sample(TILTED, gf.Grid((7, 6)), key, backend="jax", torus=45))(KEY)
    assert_close(field, gf.sample(TILTED, gf.Grid((7, 6)), 7, torus=45), 1e-5)
    sampler = sampler_for("split", backend="jax")
    assert_close(sampler.sample(0), sampler_for("split").sample(0), 2e-5)
    assert not any(leaf.committed for leaf in jax.tree.leaves(sampler))  # or it could not be sharded
    with jax.enable_x64(True):
        assert_exact(gf.Sampler(TILTED, gf.Grid((7, 6)), backend="jax", torus=45))


def test_device_is_honoured():
    device = jax.devices("cpu")[2]
    sampler = sampler_for("split", backend="jax", device=device)
    assert {
        d for x in (*jax.tree.leaves(sampler), sampler.sample(0), sampler.noise(0)) for d in x.devices()
    } == {device}


def test_cache_clear_frees_the_programs_of_draws_but_not_the_users(empty_cache):
    sampler, own = gf.Sampler(gf.Exponential(), gf.Grid((5, 13)), backend="jax"), jax.jit(lambda x: 2 * x)
    client, field = jax.devices()[0].client, sampler.sample(0)
    own(field)
    before = len(client.live_executables())
    gf.cache_clear()
    assert len(client.live_executables()) == before - 1 and own._cache_size() == 1
    assert (sampler.sample(0) == field).all()


@pytest.mark.slow
@pytest.mark.newest_jax
def test_compilation_ends_with_many_threads():
    """XLA splits loops among its threads, which changes what LLVM has to vectorise."""
    code = """
        import numpy as np, gpufields as gf
        model, grid = gf.Matern(nu=1.5, length=60), gf.Grid((128, 128))
        for draw in (
            lambda backend: gf.Sampler(model, grid, backend=backend).sample(1, 2),
            lambda backend: gf.Unbounded(model, (1, 1), backend=backend).window(1, (3, -5), grid.shape),
        ):
            np.testing.assert_allclose(draw("jax"), draw("numpy"), atol=1e-4)
    """
    run_python(code, timeout=60, PJRT_NPROC="16", XLA_FLAGS="")
