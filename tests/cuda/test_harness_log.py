"""What a draw does to the device, read from the host harness."""

import gc

import numpy as np
import pytest
from hostcupy import State, state
from oracles import METHODS, assert_close, sampler_for

import gpufields as gf

pytestmark = [pytest.mark.harness, pytest.mark.usefixtures("empty_cache")]
MODEL, GRID = gf.Exponential(length=3), gf.Grid((40, 30))


@pytest.fixture
def cupy():
    import cupy

    gf._backends.resolve("cupy")._release()
    yield cupy
    for knob in ("total", "hidden_limit", "work_area", "largest_batch"):
        setattr(state, knob, getattr(State, knob))


def events(action):
    state.log.clear()
    action()
    return list(state.log)


def build(**arguments):
    return gf.Sampler(MODEL, GRID, method="standard", backend="cupy", **arguments)


def test_the_harness_punishes_non_hermitian_input(cupy):
    assert np.isnan(cupy.fft.irfft(cupy.asarray([1 + 1e-30j, 2, 3])).get()).all()
    assert_close(cupy.fft.irfft(cupy.asarray([1 + 0j, 2, 3])), np.fft.irfft([1, 2, 3]), 1e-15)


@pytest.mark.parametrize("shapes", [[(3, 4), (4, 5)], [(3, 4), (6, 4, 5)], [(2, 3, 4), (2, 4, 5)]])
@pytest.mark.parametrize("dtype", "fd")
def test_the_harness_multiplies_matrices(cupy, shapes, dtype):
    a, b = (np.random.default_rng(0).normal(size=shape).astype(dtype) for shape in shapes)
    assert_close(cupy.asarray(a) @ cupy.asarray(b), a @ b, 1e-5)


def test_a_warm_draw_is_three_launches(cupy):
    sampler = build(dtype="float32", mean=2)
    sampler.sample(0, 5)
    log = events(lambda: sampler.sample(1, 5))
    assert [event.name for event in log] == ["gpufields_spectrum", "Ff [80, 60] x 5", "gpufields_finish"]


@pytest.mark.parametrize("name", [*METHODS, "conditional"])
def test_a_warm_draw_stays_on_the_device_and_the_current_stream(cupy, name):
    sampler = sampler_for(name.replace("conditional", "split"), backend="cupy", dtype="float32")
    if name == "conditional":
        sampler = sampler.condition([[1, 2], [30, 9]], [0, 1], error_variance=0.1, unknown_mean=True)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        sampler.sample(0, 2)
        log = events(lambda: sampler.sample(1, 2))
    assert {event.kind for event in log} <= {"kernel", "cufft", "cublas", "D2D"}
    assert {event.stream for event in log} == {stream.ptr}


def test_set_up_runs_on_the_device_and_a_hit_does_nothing(cupy):
    log = events(lambda: build(device=1))
    assert "cufft" in {event.kind for event in log} and {event.device for event in log} == {1}
    assert max(event.bytes for event in log if event.kind in ("H2D", "D2H")) <= 16
    assert events(lambda: build(device=1)) == []


def test_plans_do_not_pile_up(cupy):
    sampler = build()
    before = state.live_plans, cupy.fft.config.get_plan_cache().get_curr_size()
    for count in range(1, 12):
        sampler.sample(0, count)
    assert state.live_plans - before[0] <= 2 and cupy.fft.config.get_plan_cache().get_curr_size() == before[1]
    tight = build(max_memory=4 * sampler.report.work_memory)
    assert [event.kind for event in events(lambda: tight.sample(0, 13))].count("plan") == 1


def test_the_chunk_follows_free_memory_and_the_estimate_covers_the_peak(cupy):
    sampler = build()
    work, result = sampler.report.work_memory, 64 * 8 * GRID.size
    gc.collect()
    state.peak = base = cupy.get_default_memory_pool().used_bytes()
    state.total = (
        sum(state.blocks.values()) - cupy.get_default_memory_pool().free_bytes() + result + 17 * work
    )
    batches = {
        event.name.split()[-1] for event in events(lambda: sampler.sample(0, 64)) if event.kind == "cufft"
    }
    assert batches == {"8"} and state.peak - base <= result + 8 * work


def test_no_call_reaches_the_limit_of_cufft(cupy, monkeypatch):
    sampler = build()
    monkeypatch.setattr(gf._backends.cuda_fft, "MOST_ELEMENTS", 3 * sampler.noise_size)
    assert {event.name for event in events(lambda: sampler.sample(0, 9)) if event.kind == "cufft"} == {
        "Dd [80, 60] x 3"
    }


@pytest.mark.parametrize("cause", ["pool", "work area", "planning"])
def test_running_out_of_memory_is_survived(cupy, cause):
    sampler = build()
    room = cupy.get_default_memory_pool().used_bytes() + 32 * 8 * GRID.size
    if cause == "planning":
        state.largest_batch = 3
    else:
        state.work_area = 8 if cause == "work area" else 1
        state.hidden_limit = room + (40 if cause == "work area" else 3) * sampler.report.work_memory
    assert_close(sampler.sample(0, 32), gf.sample(MODEL, GRID, 0, 32, method="standard"), 1e-13)
    assert gf.cache_info().entries == 1  # ours was evicted, and NumPy's was added


def test_a_field_that_cannot_fit_gives_the_bytes(cupy):
    sampler = build()
    state.hidden_limit = cupy.get_default_memory_pool().used_bytes() + 1000
    with pytest.raises(MemoryError, match=r"needs .*\d+ bytes.* \d+ bytes are free"):
        sampler.sample(0)
    with pytest.raises(MemoryError, match=r"needs .*\d+ bytes.*\d+ bytes\) are free"):
        gf.Sampler(MODEL, gf.Grid((10**5, 10**5)), backend="cupy")


def test_missing_pieces_are_told_apart(cupy, monkeypatch):
    def fail(error):
        raise error

    monkeypatch.setattr(gf._backends.cupy, "_fft", lambda: fail(ImportError("libcufft.so.12")))
    with pytest.raises(gf.BackendUnavailableError, match="no cuFFT"):
        build()
    monkeypatch.setattr(
        cupy.cuda.runtime, "getDeviceCount", lambda: fail(cupy.cuda.runtime.CUDARuntimeError(35))
    )
    with pytest.raises(gf.BackendUnavailableError, match="driver"):
        build()
