"""JAX programs that call the CUDA back end, on the harness. Those for a real GPU are in `device/`."""

import ctypes
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hostcupy import posing, state
from operators.test_adjoint import PLANS
from oracles import assert_close, sampler_for

import gpufields as gf

pytestmark = pytest.mark.harness
KEYS = jax.random.split(jax.random.key(7), 3)


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    monkeypatch.setenv("GPUFIELDS_JAX_KERNELS", "always")
    monkeypatch.setenv("GPUFIELDS_CUDA_FFT", "fused")
    posing.jax_as_gpu(monkeypatch)
    state.log.clear()


@pytest.fixture
def samplers():
    return sampler_for("split", backend="jax", mean=2), sampler_for("split", mean=2)


def assert_drawn_by_cuda(fields, expected):
    assert_close(fields, expected, 2e-5 * abs(expected).max())
    assert any(event.name.startswith("gpufields_") for event in state.log)
    state.log.clear()


def test_a_warm_call_only_launches_on_xlas_stream_and_in_its_memory(samplers):
    import cupy

    (sampler, plain), draw = samplers, jax.jit(lambda s, key: s.sample(key, 3, start=2))
    assert_drawn_by_cuda(draw(sampler, KEYS[0]), plain.sample(KEYS[0], 3, start=2))
    cupy.get_default_memory_pool().free_all_blocks()
    held = sum(state.blocks.values())
    draw(sampler, KEYS[1]).block_until_ready()
    call, *work = state.log
    assert call.kind == "xla call" and work[-1].name == "gpufields_synthesis_axis1"
    assert {(event.kind, event.stream) for event in work} == {
        ("kernel", posing.JAX_STREAM),
        ("cublas", posing.JAX_STREAM),
    }
    assert sum(state.blocks.values()) == held


def test_other_factors_at_the_same_addresses_give_other_fields(samplers):
    sampler, plain = samplers
    doubled = gf.Sampler(4 * sampler.model, sampler.grid, method="split", backend="jax", mean=2)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), sampler, doubled)
    fields = jax.lax.map(lambda each: each.sample(0), both)
    assert_drawn_by_cuda(fields, 2 + np.multiply.outer([1, 2], plain.sample(0) - 2))


@pytest.mark.slow
@pytest.mark.parametrize("max_fields", [1, 2, 9])
def test_vmap_and_chunks(samplers, max_fields):
    _, plain = samplers
    room = max_fields * sampler_for("split", backend="cupy", dtype="float32").report.work_memory
    sampler = sampler_for(
        "split", backend="jax", mean=2, max_memory=max(room, samplers[0].report.work_memory)
    )
    assert_drawn_by_cuda(jax.vmap(sampler.sample)(KEYS), np.array([plain.sample(key) for key in KEYS]))
    assert_drawn_by_cuda(sampler.sample(5, 7, start=2**32 - 3), plain.sample(5, 7, start=2**32 - 3))


@pytest.mark.slow
def test_scan_and_shard_map(samplers):
    sampler, plain = samplers
    _, fields = jax.lax.scan(lambda _, index: (None, sampler.sample(3, start=index)), None, jnp.arange(4))
    assert_drawn_by_cuda(fields, plain.sample(3, 4))
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "batch"), jax.P("batch"))
    assert_drawn_by_cuda(sampler.sample(5, 8, sharding=sharding), plain.sample(5, 8))


@pytest.mark.slow
def test_derivatives(samplers):
    sampler, plain = samplers
    gradient = jax.jit(jax.grad(lambda xi: jnp.square(sampler.from_noise(xi)).sum() / 2))
    assert_drawn_by_cuda(gradient(plain.noise(0, 2)), plain.adjoint(plain.sample(0, 2)))

    def loss(at, family):
        return (family.sample(0, 2, nu=at[0], length=at[1]) ** 2).mean()

    box, at = (gf.Matern, gf.Grid((20, 18)), {"nu": (0.5, 2), "length": (1, 30)}), np.array([1.2, 5.0])
    plain = gf.Family(*box)
    differences = np.array([loss(at + h, plain) - loss(at - h, plain) for h in 1e-5 * np.eye(2)]) / 2e-5
    assert_close(jax.jit(jax.grad(loss))(at, gf.Family(*box, backend="jax")), differences, 1e-4)
    assert "gpufields_analysis_axis0" in {event.name for event in state.log}


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["auto", "cufft"])
@pytest.mark.parametrize("name", ["anchored split", "two tori", "given data", "clusters of points", "family"])
def test_other_plans(name, switch, monkeypatch):
    monkeypatch.setenv("GPUFIELDS_CUDA_FFT", switch)
    with jax.enable_x64(True):
        (sampler, parameters), (plain, _) = PLANS[name](backend="jax"), PLANS[name]()
        for seed in 0, 1:  # the second call finds cuFFT's plans, but not the first call's scratch memory
            assert_drawn_by_cuda(sampler.sample(seed, 2, **parameters), plain.sample(seed, 2, **parameters))


@pytest.mark.slow
def test_an_unbounded_window():
    ours, plain = (
        gf.Unbounded(gf.Exponential(length=6), (1, 1), backend=b, tol=1e-4) for b in ("jax", "numpy")
    )
    assert_drawn_by_cuda(*(world.window(0, (-3, 2**33 + 1), (19, 8)) for world in (ours, plain)))


def test_exports_and_the_switch_keep_to_xlas_operations(samplers, monkeypatch):
    assert "gpufields" not in "".join(
        line
        for line in jax.export.export(jax.jit(samplers[0].sample))(KEYS[0]).mlir_module().splitlines()
        if "custom_call" in line
    )
    monkeypatch.setenv("GPUFIELDS_JAX_KERNELS", "never")
    assert_close(sampler_for("split", backend="jax", mean=2).sample(0), samplers[1].sample(0), 1e-4)
    assert state.log == []


def test_the_handler_asks_xla_for_its_stream():
    """A CPU has none, and says so. So the request reaches the right function of its interface."""
    from gpufields._backends.jax import ffi

    jax.ffi.register_ffi_target("asks_for_a_stream", ffi._handler(print, is_gpu=True), platform="cpu")
    with pytest.raises(jax.errors.JaxRuntimeError, match="(?i)gpu context|stream"):
        jax.ffi.ffi_call("asks_for_a_stream", jax.ShapeDtypeStruct((), "float32"))(
            job=b""
        ).block_until_ready()


def test_the_handlers_of_two_gpus_do_not_wait_for_each_other():
    from gpufields._backends.cpu.relay import entry_point

    both = threading.Barrier(2, timeout=20)
    call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(
        entry_point(lambda x: x + both.wait(), in_turns=False)
    )
    results = []
    other = threading.Thread(target=lambda: results.append(call(10)))
    other.start()
    results.append(call(10))
    other.join()
    assert sorted(results) == [10, 11]
