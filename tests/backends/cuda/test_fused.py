"""The fused FFT kernels against NumPy. All but the tests marked `harness` run on a GPU too."""

import functools
import io
import re
import warnings

import numpy as np
import pytest
from hostcupy import graphs, state, threads
from oracles import REFERENCE, TILTED, assert_close, operator_of

import gpufields as gf
from gpufields._operators.noise.stream import Given, Stream

pytestmark = pytest.mark.cupy

ROTATED = gf.Exponential(length=(1, 0.7, 0.5), rotation=np.linalg.qr(np.vander([1, 2, 3]))[0])
#: The model, the grid's shape and the options of plans with awkward sizes.
PLANS = {
    "odd rows, smooth part": (gf.Exponential(length=40), (131, 150), {"method": "split"}),
    "odd torus, rotated": (TILTED, (9, 7), {"torus": (45, 49)}),
    "3-D, rotated": (ROTATED, (5, 3, 4), {"torus": (28, 15, 30)}),
    "line": (gf.Exponential(length=9), (401,), {"torus": 840}),
    "odd line": (gf.Exponential(length=3), (37,), {"torus": 75}),
    "line, smooth part": (gf.Exponential(length=2000), (9000,), {"method": "split", "torus": 13500}),
    "one stage": (gf.Exponential(length=0.5), (2, 3), {"torus": (2, 6)}),
    "one row": (gf.Exponential(length=2), (1, 20), {"torus": (4, 42)}),
    "padded stages": (gf.Exponential(length=5), (3, 2049), {"torus": (64, 4096)}),
    "long columns": (gf.Exponential(length=1), (4096, 3), {"torus": (8192, 16)}),
    "3-D, odd torus": (gf.Exponential(length=1), (7, 5, 9), {"torus": (27, 21, 35)}),
    "3-D, smooth part": (gf.Exponential(length=30), (19, 17, 90), {"method": "split"}),
    "anchored": (gf.FractionalBrownian(hurst=0.4, length=40), (141, 138), {"method": "split"}),
    "two tori": (gf.Matern(nu=1, length=80) + gf.Custom(TILTED.covariance), (131, 100), {"method": "split"}),
}
#: Differences from NumPy, relative to the largest value.
TOLERANCES = {"float32": 5e-6, "float64": 1e-13}


@pytest.fixture(autouse=True)
def fused(monkeypatch):
    monkeypatch.setenv("GPUFIELDS_CUDA_FFT", "fused")


def sampler_of(name, dtype="float32", **arguments):
    model, shape, options = PLANS[name]
    return gf.Sampler(model, gf.Grid(shape), backend="cupy", dtype=dtype, **options, **arguments)


def on_host(operator):
    """The device's own factors in float64, so that only the transforms differ."""
    return gf._support.arrays.tree.map_arrays(lambda x: gf.to_numpy(x).astype(float), operator)


def assert_matches(found, expected):
    assert_close(found, expected, TOLERANCES[found.dtype.name] * abs(expected).max())


def assert_products_match(sampler, count, mean=0):
    operator, rng = on_host(operator_of(sampler)), np.random.default_rng(0)
    xi, x = rng.normal(size=(count, sampler.noise_size)), rng.normal(size=(count, *sampler.shape))
    seeded = operator.apply(REFERENCE, Stream.of(2**63 + 5, count, "float64", start=2**32 - 1))
    assert_matches(sampler.sample(2**63 + 5, count, start=2**32 - 1), seeded + mean)
    assert_matches(sampler.from_noise(xi), operator.apply(REFERENCE, Given(xi)) + mean)
    assert_matches(sampler.adjoint(x), operator.adjoint(REFERENCE, x))
    assert_matches(sampler.covary(x), operator.covary(REFERENCE, x))


def launches(action):
    action()
    state.log.clear()
    action()
    return [event.name.removeprefix("gpufields_") for event in state.log]


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("name", PLANS)
def test_all_products_match_numpy(name, dtype):
    mean = 0.5 if dtype == "float64" else np.linspace(0, 1, PLANS[name][1][-1])
    sampler = sampler_of(name, dtype, mean=mean)
    state.log.clear()
    assert_products_match(sampler, 3, mean)
    assert not [event for event in state.log if event.name.endswith(("spectrum", "pad"))]


def test_a_field_does_not_depend_on_its_batch():
    sampler = sampler_of("odd torus, rotated")
    xi = gf.to_numpy(sampler.noise(0, 40))
    fields = gf.to_numpy(sampler.from_noise(xi))
    xi[::2] = np.nan
    assert np.array_equal(gf.to_numpy(sampler.from_noise(xi))[1::2], fields[1::2])
    assert np.array_equal(gf.to_numpy(sampler.sample(0, 40)[33]), gf.to_numpy(sampler.sample(0, start=33)))


@pytest.mark.slow
def test_noise_of_any_layout():
    import cupy

    sampler = sampler_of("odd torus, rotated")
    wide = cupy.asarray(np.random.default_rng(0).normal(size=(3, 2 * sampler.noise_size + 1)), "float32")
    for xi in wide[:, 1::2], wide[::-1, 1 : sampler.noise_size + 1]:
        assert_close(sampler.from_noise(xi), sampler.from_noise(xi.copy()), 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["family", "posterior", "window"])
def test_other_samplers_match_numpy(kind):
    def fields(backend):
        if kind == "window":
            world = gf.Unbounded(gf.Exponential(length=6), (1, 1), backend=backend, tol=1e-4)
            return world.window(0, (-3, 2**33), (19, 8))
        if kind == "family":
            family = gf.Family(
                gf.Matern, gf.Grid((21, 18)), {"nu": (0.5, 2), "length": (2, 30)}, backend=backend
            )
            return family.sample(0, nu=[0.5, 1, 2], length=[30, 5, 2])
        prior = gf.Sampler(TILTED, gf.Grid((21, 18)), backend=backend, method="standard")
        return prior.condition([[1, 2], [15, 9]], [0, 1]).sample(0, 3)

    assert_close(fields("cupy"), fields("numpy"), 1e-10)


def spilled_bytes(source, architecture):
    """Of the real machine code, which NVRTC makes without a GPU."""
    import cupy

    log, options = io.StringIO(), ("--std=c++17", "-ftz=true", f"-arch=sm_{architecture}", "-Xptxas=-v")
    cupy.cuda.compiler._NVRTCProgram(source, method="cubin").compile(options, log_stream=log)
    return int(re.search(r"(\d+) bytes stack frame", log.getvalue())[1])


@pytest.mark.sweep
@pytest.mark.parametrize("architecture", ["90", "75", "80", "86", "89"])
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_the_kernels_compile_without_spills(architecture, dtype):
    from gpufields._backends.cuda.fused.layout import PanelShape, Pass, block_for
    from gpufields._backends.cuda.fused.source import source_of

    shared_bytes = 1024 * {"75": 64, "80": 163, "86": 99, "89": 99, "90": 227}[architecture]
    square, cube = (dtype, (3600, 4500), (3000, 4096)), (dtype, (360,) * 3, (256,) * 3)
    steps = [Pass("synthesis", 0, *square, folded=True, seeded=True)]
    if (architecture, dtype) != ("90", "float32"):
        steps += [
            Pass("synthesis", 2, *cube, panels=PanelShape(2, 128, 62), has_others=True, has_trend=True),
            Pass("filter", 0, dtype, (1250, 1250), (1024, 1024), 1024),
        ]
    for step in steps:
        block = block_for(step, shared_bytes)
        assert any(spilled_bytes(source_of(step, block, x), architecture) == 0 for x in (False, True))


# On the harness alone


@pytest.mark.harness
@pytest.mark.parametrize("name", ["line", "odd torus, rotated", "3-D, rotated"])
def test_each_product_is_one_launch_per_axis(name):
    sampler = sampler_of(name, mean=2)
    axes, xi, x = range(sampler.grid.ndim), sampler.noise(0, 2), sampler.sample(0, 2)
    synthesis, analysis = [f"synthesis_axis{k}" for k in axes], [f"analysis_axis{k}" for k in reversed(axes)]
    assert launches(lambda: sampler.sample(0, 2)) == launches(lambda: sampler.from_noise(xi)) == synthesis
    assert launches(lambda: sampler.adjoint(x)) == analysis
    assert launches(lambda: sampler.covary(x)) == [*analysis[:-1], "filter_axis0", *synthesis[1:]]


@pytest.fixture
def on_threads(monkeypatch):
    """Sends the fused kernels to real threads, under a sanitizer and after a change to their source."""
    from gpufields._backends.cuda.fused import passes, source

    def use(sanitizer, change=lambda text: text):
        def launch(step, block, blocks, arguments, _):
            text = change(source.source_of(step, block))
            threads.launch(text, step.name, blocks, block.threads, block.shared_bytes, arguments, sanitizer)

        monkeypatch.setattr(passes, "launch_pass", launch)

    return use


@pytest.mark.harness
@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", ["thread", "address"])
@pytest.mark.parametrize("name", ["odd rows, smooth part", "odd torus, rotated", "3-D, odd torus", "line"])
def test_real_threads_give_the_same_and_the_sanitizers_are_silent(on_threads, name, sanitizer):
    on_threads(sanitizer)
    mean = np.linspace(0, 1, PLANS[name][1][-1])
    assert_products_match(sampler_of(name, "float64" if name == "line" else "float32", mean=mean), 2, mean)


@pytest.mark.harness
@pytest.mark.slow
@pytest.mark.parametrize(
    ("sanitizer", "right", "wrong", "report"),
    [
        ("thread", "    __syncthreads();\n    transform<", "    transform<", "data race"),
        ("address", "index < lines_in_batch && ", "", "ERROR: AddressSanitizer"),
    ],
)
def test_the_sanitizers_notice_a_fault(on_threads, sanitizer, right, wrong, report):
    on_threads(sanitizer, lambda text: text.replace(right, wrong))
    with pytest.raises(threads.SanitizerError, match=report):
        sampler_of("odd torus, rotated").sample(0)


@pytest.fixture
def automatic(monkeypatch):
    """Makes samplers with the default switch, on a device where nothing has been checked yet."""
    from gpufields._backends.cuda.fused import checked, passes

    monkeypatch.delenv("GPUFIELDS_CUDA_FFT")
    monkeypatch.setattr(checked, "_VERIFIED", set())
    monkeypatch.setattr(checked, "FAILED_DEVICES", set())
    monkeypatch.setattr(passes, "kernel_for", functools.cache(passes.kernel_for.__wrapped__))
    return functools.partial(sampler_of, "odd rows, smooth part")


@pytest.mark.harness
def test_by_default_new_kernels_are_compared_with_cufft_once(automatic):
    sampler = automatic(mean=np.ones(150))
    state.log.clear()
    assert_products_match(sampler, 2, 1)
    assert sum(event.kind == "cufft" for event in state.log) == 1 + 1 + 1 + 2
    state.log.clear()
    assert_products_match(sampler, 3, 1)
    assert not any(event.kind == "cufft" for event in state.log)


@pytest.mark.harness
@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("return is_below(LENGTH / 2 + 1)", "return is_below(LENGTH / 2 + 2)", "differ from cuFFT"),
        ("INLINE Pair conjugate", "INLINE Pear conjugate", "could not run"),
    ],
)
def test_faulty_kernels_give_way_to_cufft_with_one_warning(automatic, monkeypatch, right, wrong, message):
    import cupy

    original = cupy.RawKernel
    monkeypatch.setattr(cupy, "RawKernel", lambda code, *rest: original(code.replace(right, wrong), *rest))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_products_match(automatic(), 2)
    assert len(caught) == 1 and message in str(caught[0].message)


@pytest.mark.harness
def test_a_comparison_that_does_not_fit_names_the_way_out(automatic, monkeypatch):
    sampler = automatic()
    monkeypatch.setattr(state, "largest_batch", 0)
    gf.cache_clear()
    with pytest.raises(MemoryError, match="GPUFIELDS_CUDA_FFT=fused"):
        sampler.sample(0)


@pytest.mark.harness
def test_nothing_is_compared_within_a_capture(automatic):
    import cupy

    sampler = automatic()
    with cupy.cuda.Stream() as stream, graphs.capture(stream):
        state.log.clear()
        sampler.sample(0)
    assert not {"sync", "D2H"} & {event.kind for event in state.log}


@pytest.mark.harness
@pytest.mark.parametrize(
    ("switch", "torus", "is_fused"),
    [
        ("auto", (45, 48), False),  # too small to repay a compilation
        ("cufft", (90, 96), False),
        ("fused", (44, 48), False),  # a prime factor of 11
        ("fused", (45, 30000), False),  # a line beyond the shared memory
        ("fused", (45, 49), True),
    ],
)
def test_the_switch_and_the_sizes_decide(monkeypatch, switch, torus, is_fused):
    monkeypatch.setenv("GPUFIELDS_CUDA_FFT", switch)
    sampler = gf.Sampler(TILTED, gf.Grid((9, 7)), backend="cupy", dtype="float32", torus=torus)
    monkeypatch.setenv("GPUFIELDS_CUDA_FFT", "read only when a sampler is made")
    assert launches(lambda: sampler.sample(0))[0] == ("synthesis_axis0" if is_fused else "spectrum")
    with pytest.raises(ValueError, match="GPUFIELDS_CUDA_FFT"):
        sampler_of("line")
