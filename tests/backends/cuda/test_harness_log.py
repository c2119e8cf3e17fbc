"""What a draw does to the device, read from the host harness."""

import gc
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hostcupy import State, state
from operators.test_adjoint import PLANS
from oracles import METHODS, ROOT, assert_close, members_of, run_python, sampler_for

import gpufields as gf
from gpufields._cli import main
from gpufields._operators.smooth import Smooth
from gpufields._operators.torus import Torus

pytestmark = [pytest.mark.harness, pytest.mark.usefixtures("empty_cache")]
MODEL, GRID = gf.Exponential(length=3), gf.Grid((40, 30))


@pytest.fixture
def cupy():
    import cupy

    cupy.fft.config.get_plan_cache().clear()
    gf._backends.resolve("cupy").ops.memory.release()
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


@pytest.mark.parametrize("name", ["standard", "a line", "two tori"])
def test_each_product_has_a_kernel_on_either_side_of_cufft(cupy, name, monkeypatch):
    monkeypatch.setenv("GPUFIELDS_CUDA_FFT", "cufft")
    if name == "two tori":
        sampler = PLANS[name](backend="cupy")[0]
    else:
        sampler = gf.Sampler(
            MODEL, gf.Grid(50) if name == "a line" else GRID, method="standard", backend="cupy"
        )
    xi, x = sampler.noise(0, 2), sampler.sample(0, 2)
    for product, given, kernels in (
        (sampler.from_noise, xi, ["spectrum_of", "finish"]),
        (sampler.adjoint, x, ["pad", "to_noise"]),
        (sampler.covary, x, ["pad", "filter", "finish"]),
    ):
        product(given)
        names = [event.name for event in events(partial(product, given)) if event.kind != "cufft"]
        ours = [each.removeprefix("gpufields_") for each in names if each.startswith("gpufields_")]
        assert ours == kernels * len(members_of(sampler, Torus))
        assert name == "two tori" or len(names) == len(ours)


@pytest.mark.sweep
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


#: The 4096² benchmark's plan in small: three bands and a top level, whose panels the last kernel finishes.
LEVELS = gf.Exponential(length=250), gf.Grid((1024, 1024))


def test_a_split_takes_a_launch_for_each_level_and_six_more(cupy):
    sampler = gf.Sampler(*LEVELS, backend="cupy", dtype="float32")
    sampler.sample(0)
    assert len(events(lambda: sampler.sample(1))) == len(members_of(sampler, Smooth)[0].levels) + 6


@pytest.mark.slow
def test_a_first_sampler_compiles_few_modules():
    code = """
        import hostcupy
        hostcupy.install()
        import gpufields as gf
        for model in gf.Matern(nu=2.5, length=90), gf.Exponential(length=70):
            gf.Sampler(model, gf.Grid((256, 256)), backend="cupy", dtype="float32", method="split").sample(0)
        print(*hostcupy.state.modules)
    """
    modules = run_python(code, PYTHONPATH=str(ROOT / "tests")).split()
    passes = [name for name in modules if "synthesis" in name]  # these are compiled for each torus
    assert len(passes) == 4 and len(modules) - len(passes) <= 12, modules


def test_a_conditional_draw_is_fused(cupy):
    prior = build(dtype="float32")
    posterior = prior.condition([[1, 2], [30, 9]], [0, 1])
    posterior.sample(0)
    names = [event.name for event in events(lambda: posterior.sample(1))]
    first = names.index("gpufields_pad")
    assert names[first + 1 : first + 5] == [
        "fF [80, 60] x 1",
        "gpufields_filter",
        "Ff [80, 60] x 1",
        "gpufields_finish",
    ]


@pytest.mark.parametrize("is_large", [False, True])
def test_set_up_transforms_on_the_device_and_a_hit_does_nothing(cupy, is_large, force):
    if is_large:
        force(max_host_covariances=100)
    log = events(lambda: build(device=1))
    assert "cufft" in {event.kind for event in log} and {event.device for event in log} == {1}
    assert max(event.bytes for event in log if event.kind == "H2D") == 8 * 31 * (1 if is_large else 41)
    assert max(event.bytes for event in log if event.kind == "D2H") <= 8
    assert events(lambda: build(device=1)) == []
    assert_close(build(device=1).sample(0), gf.sample(MODEL, GRID, 0, method="standard"), 1e-13)


def plans_made(action):
    return [event.kind for event in events(action)].count("plan")


def test_steady_use_makes_no_plan(cupy):
    sampler = build()

    def use():
        for count in (1, 8):
            sampler.sample(0, count)
        list(sampler.batches(0, 10, 4))

    assert plans_made(use) == 4
    gf.Sampler(MODEL, gf.Grid((33, 20)), backend="cupy")
    assert plans_made(use) == 0
    tight = build(max_memory=5 * sampler.report.work_memory)
    assert plans_made(lambda: tight.sample(0, 13)) == 2  # two chunks of 5 fields, and one of 3


def test_streams_share_a_plan_but_not_its_work_area(cupy):
    sampler, streams = build(), [cupy.cuda.Stream(non_blocking=True) for _ in range(3)]
    sampler.sample(0)
    state.work_areas.clear()
    for stream in streams:
        with stream:
            assert plans_made(lambda: sampler.sample(0)) == 0
    assert len(set(state.work_areas)) == 3


def test_threads_share_plans_and_any_thread_frees_them(cupy):
    sampler = build()
    gf.cache_clear()
    before = state.live_plans
    with ThreadPoolExecutor(1) as other:
        other.submit(sampler.sample, 0).result()
        assert plans_made(lambda: sampler.sample(0)) == 0 and state.live_plans == before + 1
        gf.cache_clear()
        assert state.live_plans == before


def test_the_harness_refuses_a_misaligned_transform(cupy):
    with pytest.raises(RuntimeError, match="INVALID_VALUE"):
        cupy.cuda.cufft.Plan1d(4, cupy.cuda.cufft.CUFFT_D2Z, 1).fft(cupy.ones(5)[1:], cupy.empty(3, "D"), -1)


def test_plans_are_few_and_hold_no_work_area(cupy):
    sampler, pool = build(), cupy.get_default_memory_pool()
    gf.cache_clear()
    gc.collect()
    before, plans = (pool.used_bytes(), cupy.fft.config.get_plan_cache().get_curr_size()), state.live_plans
    for count in range(1, 71):
        sampler.sample(0, count)
    assert (pool.used_bytes(), cupy.fft.config.get_plan_cache().get_curr_size()) == before
    assert state.live_plans == plans + 64


def test_the_chunk_follows_free_memory_and_the_estimate_covers_the_peak(cupy):
    sampler = build()
    work, result = sampler.report.work_memory, 64 * 8 * GRID.size
    gc.collect()
    pool = cupy.cuda.MemoryPool()  # the default one may hold idle fragments from earlier tests
    state.total = sum(state.blocks.values()) + result + 17 * work
    with cupy.cuda.using_allocator(pool.malloc):
        log = events(lambda: sampler.sample(0, 64))
    assert {event.name.split()[-1] for event in log if event.kind == "cufft"} == {"8"}
    assert pool.total_bytes() <= result + 8 * work


def test_no_call_reaches_the_limit_of_cufft(cupy, force):
    sampler = build()
    force(max_fft_size=3 * sampler.noise_size)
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


def test_sizes_beyond_32_bits_are_refused_before_any_work(cupy):
    build()
    state.total = 80 * 10**9
    for model, grid, options, message in (
        (gf.Gaussian(length=0.3), gf.Grid.over([(0, 1)] * 2, 66_000), {}, r"2\*\*32 points"),
        (gf.Gaussian(length=0.3), gf.Grid.over([(0, 1)] * 3, 1700), {}, r"2\*\*32 points"),
        (MODEL, gf.Grid((1200,) * 3), {"method": "standard", "torus": 1296}, r"^cuFFT .* 2\*\*31"),
    ):
        state.log.clear()
        with pytest.raises(MemoryError, match=message):
            gf.Sampler(model, grid, backend="cupy", dtype="float32", **options)
        assert state.log == [] and gf.cache_info().entries == 1


def test_a_limit_met_during_a_draw_is_not_taken_for_lack_of_memory(cupy, force):
    sampler = build()
    force(max_fft_size=100)
    with pytest.raises(MemoryError, match="^cuFFT"):
        sampler.sample(0)
    assert gf.cache_info().entries == 1


def test_the_kernels_loop_ends_just_short_of_2_to_the_32(cupy):
    visit = """extern "C" __global__ void visit(u32* visits, u32 n) {
      const dim3 gridDim = {1u << 30, 1, 1};  // the first thread of a huge launch
      EACH(i, n) if (++*visits > 99) return;
    }"""
    visits = cupy.zeros(1, "u4")
    launch = cupy.RawKernel(gf._backends.cuda.launch.source("float32") + visit, "visit")
    launch((1,), (1,), (visits, np.uint32(2**32 - 1)))
    assert visits.get() == 4


def test_the_harness_notices_a_race(cupy):
    x = cupy.ones(3)
    with cupy.cuda.Stream(non_blocking=True):
        x + 1
    assert state.races.pop() == "cupy_add__float64_float_float64"


def test_the_harness_refuses_too_wide_a_launch(cupy):
    cupy.RawKernel('extern "C" __global__ void wide() {}', "wide")((1, 65536), (1,), ())
    assert "wide with grid (1, 65536, 1)" in state.refused.pop()


def test_what_a_sampler_keeps_is_ready_for_any_stream(cupy):
    build()
    sampler = build(mean=np.ones(30))  # a cache hit
    with cupy.cuda.Stream(non_blocking=True):
        sampler.sample(0)
    posterior = sampler.condition([[1, 2]], [3])
    for name in ("mean", "variance"):
        getattr(posterior, name)
        with cupy.cuda.Stream(non_blocking=True):
            getattr(posterior, name) + posterior.sample(0)
    assert state.races == []


def hidden_pool(cupy):
    """Like RMM or a stream-ordered pool: it keeps memory, and CuPy cannot ask it how much."""
    pool = cupy.cuda.MemoryPool()

    def allocate(size):
        block = pool.malloc(size)
        return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(block.ptr, size, block, 0), 0)

    return allocate


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pool", "hidden", "managed"])
def test_other_allocators(cupy, kind):
    sampler, count = build(), 3000
    cupy.get_default_memory_pool().free_all_blocks()
    result = count * 8 * GRID.size
    state.total = sum(state.blocks.values()) + int(result * (0.5 if kind == "managed" else 1.5))
    pool = cupy.cuda.MemoryPool(cupy.cuda.malloc_managed if kind == "managed" else None)
    with cupy.cuda.using_allocator(hidden_pool(cupy) if kind == "hidden" else pool.malloc):
        for _ in range(2):
            assert_close(sampler.sample(0, count)[-1], sampler.sample(0, start=count - 1), 1e-13)
        assert gf.cache_info().entries == 1
        with pytest.raises(MemoryError, match="needs"):
            sampler.sample(0, 10**8)
        gf.cache_clear()


def fail(error):
    raise error


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["driver", "cuFFT", "NVRTC", "cuBLAS", "too old"])
def test_a_missing_piece_is_named_and_passed_over(cupy, missing, monkeypatch, capsys):
    install = gf._backends.cuda.install
    for check in (install.cufft, install.check_compiler, install.cublas_handle):
        check.cache_clear()
    if missing == "too old":
        monkeypatch.setattr(cupy, "__version__", "13.6.0")
    elif missing == "cuFFT":
        monkeypatch.setitem(sys.modules, "cupy.cuda.cufft", None)
    else:
        owner, name, error = {
            "driver": (cupy.cuda.runtime, "getDeviceCount", cupy.cuda.runtime.CUDARuntimeError(35)),
            "NVRTC": (cupy.cuda.compiler, "_compile_module_with_cache", RuntimeError("libnvrtc.so.13")),
            "cuBLAS": (cupy.cuda.cublas, "create", ImportError("libcublas.so.13")),
        }[missing]
        monkeypatch.setattr(owner, name, lambda *_, **__: fail(error))
        cupy.clear_memo()
    with pytest.raises(gf.BackendUnavailableError, match=missing):
        sampler_for("split", backend="cupy").sample(0)
    assert sampler_for("split", backend="auto").backend == "numpy"
    assert re.search(f"cupy: unavailable.*{missing}", doctor(capsys))


@pytest.mark.slow
def test_rocm_is_passed_over_but_draws_by_name(cupy, monkeypatch, capsys):
    sampler = sampler_for("split", backend="cupy")
    monkeypatch.setattr(cupy.cuda.runtime, "is_hip", True)
    assert_close(sampler.sample(0), sampler_for("split").sample(0), 1e-7)
    assert sampler_for("split", backend="auto").backend == "numpy"
    assert re.search("cupy: unavailable.*ROCm", doctor(capsys))


def doctor(capsys):
    main(["doctor", "--backend", "cupy"])
    return capsys.readouterr().out
