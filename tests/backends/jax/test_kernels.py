"""The tuned kernels within JAX's programs, against NumPy's fields and XLA's own derivatives."""

import re
import threading
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from operators.test_adjoint import PLANS
from oracles import TILTED, assert_close, needs_posix, run_python, sampler_for

import gpufields as gf
from gpufields._operators.noise.stream import Stream
from gpufields._samplers.drawing import field_map_of

SWITCH, KEY, GRID = "GPUFIELDS_JAX_KERNELS", jax.random.key(7), gf.Grid((12, 10))
MESH = Mesh(jax.devices("cpu")[:4], "batch")


@pytest.fixture(autouse=True)
def kernels_take_every_call(monkeypatch):
    monkeypatch.setenv(SWITCH, "always")


def with_calls(function, *arguments):
    """The compiled function's result, and the number of fields in each of its calls of the kernels."""
    program = jax.jit(function).lower(*arguments)
    counts = re.findall(r"custom_call @gpufields_draw.* -> tensor<(\d+)x", program.as_text())
    return program.compile()(*arguments), list(map(int, counts))


def with_and_without(make, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv(SWITCH, "never")
        without = make()
    return make(), without


def assert_same(actual, expected, tolerance):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_close(a, b, tolerance * abs(np.asarray(b)).max())


def matern_family(**options):
    return gf.Family(gf.Matern, GRID, {"nu": (0.5, 2), "length": (1, 30)}, backend="jax", **options)


@pytest.mark.sweep
@pytest.mark.parametrize("name", PLANS)
def test_every_kind_of_plan(name):
    (sampler, parameters), (plain, _) = PLANS[name](backend="jax"), PLANS[name]()
    xi, x = plain.noise(1, 2), plain.sample(2, 2, **parameters)

    def everything(s):
        products = s.from_noise(xi, **parameters), s.adjoint(x, **parameters), s.covary(x, **parameters)
        return s.sample(7, 2, **parameters), *products

    assert_same(jax.jit(everything)(sampler), everything(plain), 1e-3)


def test_a_batch_is_one_call():
    sampler, plain, keys = sampler_for("split", backend="jax"), sampler_for("split"), jax.random.split(KEY, 3)
    expected = np.array([plain.sample(key, 2, start=2**32 - 1) for key in keys])
    fields, calls = with_calls(jax.vmap(lambda key: sampler.sample(key, 2, start=2**32 - 1)), keys)
    assert_close(fields, expected, 2e-5)
    assert calls == [6]
    twice, calls = with_calls(jax.vmap(jax.vmap(sampler.from_noise), 1), plain.noise(0, 6).reshape(3, 2, -1))
    assert_close(twice.swapaxes(0, 1).reshape(6, 90, 70), plain.sample(0, 6), 2e-5)
    assert calls == [6]


@pytest.mark.sweep
@pytest.mark.parametrize("count", [2, None])
def test_a_batch_of_parameters_is_one_call(count):
    family, lengths, keys = matern_family(), jnp.array([2.0, 9, 25]), jax.random.split(KEY, 3)
    plain = family.to("numpy")
    draw = jax.vmap(lambda key, length: family.sample(key, count, nu=1, length=length))
    fields, calls = with_calls(draw, keys, lengths)
    assert_close(fields, [plain.sample(k, count, nu=1, length=x) for k, x in zip(keys, lengths)], 2e-5)
    assert calls == [3 * (count or 1)]


@pytest.mark.slow
def test_batches_of_means_and_of_whole_samplers():
    def shifted(mean, key):
        return sampler_for("standard", backend="jax", mean=mean).sample(key)

    keys, means = jax.random.split(KEY, 2), jnp.arange(12.0).reshape(2, 6)
    assert_close(jax.vmap(shifted)(means, keys), [shifted(*pair) for pair in zip(means, keys)], 1e-5)
    models = (gf.Gaussian(length=900, variance=variance) for variance in (1, 4))
    samplers = [gf.Sampler(model, gf.Grid((60, 50)), method="split", backend="jax") for model in models]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *samplers)
    assert_close(jax.vmap(lambda s: s.sample(0))(stacked), [s.sample(0) for s in samplers], 1e-5)


def test_unbounded_windows():
    world, keys = gf.Unbounded(gf.Exponential(length=9), (1, 1), backend="jax"), jax.random.split(KEY, 2)
    windows, calls = with_calls(jax.vmap(lambda key: world.window(key, (-7, 3), (20, 30))), keys)
    assert_close(windows, [world.to("numpy").window(key, (-7, 3), (20, 30)) for key in keys], 2e-5)
    assert calls == [2]


DERIVATIVES = {
    "reverse": jax.grad,
    "forward": jax.jacfwd,
    "forward over reverse": jax.hessian,
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(f)),
    "a batch of gradients": lambda f: lambda p: jax.vmap(jax.grad(f))(jnp.stack([p, 1.1 * p])),
}


@pytest.mark.sweep
@pytest.mark.parametrize("product", ["sample", "from_noise", "adjoint", "covary"])
@pytest.mark.parametrize("derivative", DERIVATIVES)
def test_derivatives_in_parameters_noise_and_mean(derivative, product, monkeypatch):
    def of(family):
        given = (
            family.noise(1, 2) if product == "from_noise" else jnp.sin(jnp.arange(240.0)).reshape(2, 12, 10)
        )

        def loss(p):
            arguments = (KEY, 2) if product == "sample" else (given * p[2],)
            return jnp.tanh(getattr(family, product)(*arguments, nu=p[0], length=p[1]) / 9 + p[2]).sum()

        return with_calls(DERIVATIVES[derivative](loss), jnp.array([1.2, 5.0, 0.3]))

    with jax.enable_x64(True):
        (found, calls), (expected, xlas_calls) = map(of, with_and_without(matern_family, monkeypatch))
    assert_same(found, expected, 1e-8)
    assert calls and not xlas_calls


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["given data, anchored", "two tori", "given data, with patches", "coregional"]
)
def test_gradients_in_the_noise_and_the_sampler(name, monkeypatch):
    def loss(xi, sampler):
        return jnp.tanh(sampler.from_noise(xi) * sampler.sample(KEY)).sum()

    @jax.jit
    def gradient(xi, sampler):
        leaves = jax.tree.leaves(jax.grad(loss, (0, 1), allow_int=True)(xi, sampler))
        return [x for x in leaves if x.dtype != jax.float0]

    ours, xlas = with_and_without(lambda: PLANS[name](backend="jax")[0], monkeypatch)
    (found, calls), expected = with_calls(gradient, xlas.noise(1), ours), gradient(xlas.noise(1), xlas)
    assert_same(found, expected, 1e-3)
    assert calls


def test_the_transpose_is_the_adjoint():
    sampler = sampler_for("standard", backend="jax", mean=2)
    x = sampler.sample(0)
    assert_close(jax.linear_transpose(sampler.from_noise, sampler.noise(0))(x)[0], sampler.adjoint(x), 1e-5)


@pytest.mark.parametrize("switch", ["always", "never"])
def test_a_gradient_in_parameters_keeps_no_noise(switch, monkeypatch):
    monkeypatch.setenv(SWITCH, switch)
    family = matern_family(max_memory="1M")

    def kept(count):
        def backward(length):
            return jax.tree.leaves(jax.vjp(lambda x: family.sample(KEY, count, nu=1, length=x), length)[1])

        return sum(x.size for x in jax.eval_shape(backward, 5.0))

    assert kept(2000) - kept(1000) < 1000 * family.noise_size / 20


@pytest.mark.slow
def test_gradients_within_shard_map_and_scan(monkeypatch):
    def loss(length, family):
        def local(length, keys):
            def step(total, key):
                return total, jnp.tanh(family.sample(key, nu=1, length=length)).sum()

            return jax.lax.scan(step, None, keys)[1]

        spread = jax.shard_map(local, mesh=MESH, in_specs=(P(), P("batch")), out_specs=P("batch"))
        return spread(length, jax.random.split(KEY, 8)).sum()

    ours, xlas = with_and_without(matern_family, monkeypatch)
    assert_same(*(jax.jit(jax.value_and_grad(loss))(5.0, family) for family in (ours, xlas)), 1e-3)


@pytest.mark.slow
def test_keys_that_are_spread_over_devices():
    sampler, keys = sampler_for("split", backend="jax"), jax.random.split(KEY, 4)
    spread = jax.device_put(keys, NamedSharding(MESH, P("batch")))
    assert_close(jax.jit(jax.vmap(sampler.sample))(spread), [sampler.sample(key) for key in keys], 2e-5)


def test_an_exported_program_needs_no_gpufields():
    sampler = sampler_for("standard", backend="jax")
    exported = jax.export.export(jax.jit(lambda xi: sampler.from_noise(xi)))(sampler.noise(0))
    assert "custom_call" not in exported.mlir_module() + exported.vjp().mlir_module()
    gradient = jax.grad(lambda xi: exported.call(xi).sum())(sampler.noise(0))
    assert_close(gradient, sampler.adjoint(np.ones((7, 6))), 1e-5)


@pytest.mark.parametrize(
    ("switch", "count", "is_taken"), [("", 1, False), ("auto", 2000, True), ("never", 2000, False)]
)
def test_the_switch(switch, count, is_taken, monkeypatch):
    monkeypatch.setenv(SWITCH, switch)
    program = jax.jit(lambda s: s.sample(0, count)).lower(sampler_for("standard", backend="jax"))
    assert bool(re.search("custom_call @gpufields", program.as_text())) == is_taken


def test_the_kernels_take_small_eager_draws_by_default(monkeypatch):
    monkeypatch.delenv(SWITCH)
    sampler, plain = sampler_for("split", backend="jax"), sampler_for("split", dtype="float32")
    assert sampler.noise_size < 2**17
    np.testing.assert_array_equal(sampler.sample(3), plain.sample(3))  # XLA would round differently
    assert with_calls(sampler.sample, KEY)[1] == []


def test_mistakes_are_named(monkeypatch):
    sampler = sampler_for("standard", backend="jax", workers=2)
    monkeypatch.setattr(threading.Thread, "start", lambda _: 1 / 0)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="gpufields: ZeroDivisionError"):
        sampler.sample(0, 10_000).block_until_ready()
    monkeypatch.setenv(SWITCH, "off")
    with pytest.raises(ValueError, match=f"{SWITCH}.*never"):
        gf.Sampler(TILTED, GRID, backend="jax")


CHANGES = {
    "bfloat16": lambda x: x.astype(jnp.bfloat16),
    "integers": lambda x: x.astype(jnp.int32),
    "one row less": lambda x: x[:-1],
    "stacked": lambda x: jnp.stack([x, x]),
}


@pytest.mark.parametrize("name", ["standard", "split"])
@pytest.mark.parametrize("change", CHANGES)
def test_factors_of_another_type_or_shape_are_refused(change, name):
    sampler = sampler_for(name, backend="jax")
    field_map, stream = field_map_of(sampler), Stream.of(0, 5, "float32")
    changed = replace(field_map, operator=jax.tree.map(CHANGES[change], field_map.operator))
    with pytest.raises((TypeError, ValueError, jax.errors.JaxRuntimeError), match="do not (cast|reshape)"):
        gf._backends.resolve("jax", None).draw(changed, stream, None).block_until_ready()


@pytest.mark.slow
@needs_posix
def test_ctrl_c_is_never_lost_and_never_spoils_a_field():
    code = """
        import gc, signal, jax, numpy as np, gpufields as gf
        sampler = gf.Sampler(gf.Exponential(length=9), gf.Grid((256, 256)), backend="jax")
        draw, key = jax.jit(lambda sampler, key: sampler.sample(key, 2)), jax.random.key(0)
        expected = np.array(draw(sampler, key))
        gc.disable()  # Python drops any exception from JAX's callback for the garbage collector
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for delay in np.random.default_rng(0).uniform(1e-4, 4e-3, 400):
            try:
                signal.setitimer(signal.ITIMER_REAL, delay)
                for _ in range(500):
                    assert np.array_equal(draw(sampler, key), expected)
                raise AssertionError("the interrupt was lost")
            except KeyboardInterrupt:
                pass
    """
    run_python(code, timeout=100)


def test_devices_take_turns_on_the_threads_that_were_allowed(monkeypatch):
    helpers, start = [], threading.Thread.start

    def counted_start(thread):
        start(thread)
        helpers.append(sum(each.name == "gpufields" for each in threading.enumerate()))

    sampler = sampler_for("standard", backend="jax", workers=3)
    monkeypatch.setattr(threading.Thread, "start", counted_start)
    sampler.sample(0, 40_000, sharding=NamedSharding(MESH, P("batch"))).block_until_ready()
    assert len(helpers) == 4 * 2 and max(helpers) <= 2  # each device's call adds two threads to its own


PROLOGUE = """
import jax, gpufields as gf
sampler = gf.Sampler(gf.Exponential(length=9), gf.Grid((300, 300)), backend="jax")
draw = jax.jit(lambda sampler, start: sampler.sample(0, 40, start=start))
"""


@pytest.mark.slow
def test_a_process_may_end_while_draws_are_queued():
    run_python(PROLOGUE + "for start in range(20): draw(sampler, start)", timeout=100)


@pytest.mark.slow
def test_programs_come_from_the_persistent_cache(tmp_path):
    code = PROLOGUE + "print(draw(sampler, 3)[0, 0, 0])"
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, entries = run_python(code, **cache), set(tmp_path.glob("jit__lambda*-cache"))
    assert run_python(code, **cache) == first
    assert entries and set(tmp_path.glob("jit__lambda*-cache")) == entries


@pytest.mark.slow
def test_without_llvmlite_xla_draws_and_nothing_warns():
    code = "import sys; sys.modules['llvmlite'] = None" + PROLOGUE + "print(draw.lower(sampler, 0).as_text())"
    assert "custom_call" not in run_python(code, PYTHONWARNINGS="error::RuntimeWarning")
