"""CuPy's own behaviour. These run on a GPU too."""

import itertools
import re
from types import SimpleNamespace

import numpy as np
import pytest
from backends.cuda.test_lean import of_a_family
from oracles import REFERENCE, TILTED, assert_close, operator_of, sampler_for

import gpufields as gf
from gpufields._cli import main

pytestmark = pytest.mark.cupy


@pytest.fixture
def cupy():
    import cupy

    return cupy


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (gf.Exponential(length=9), (4097,), {"torus": 8192}),
        (
            gf.Exponential(length=(1, 0.7, 0.5), rotation=np.linalg.qr(np.vander([1, 2, 3]))[0]),
            (4, 5, 3),
            {"torus": (12, 15, 10)},
        ),
        (gf.Exponential(length=0.4), (3, 4, 5, 2), {"method": "standard"}),
        (gf.Exponential(length=2000), (9000,), {"method": "split"}),
        (gf.Exponential(length=900), (3, 5000), {"method": "split"}),
        (gf.Exponential(length=900), (5000, 3), {"method": "split"}),
        (gf.FractionalBrownian(hurst=0.4, length=40), (41, 38, 35), {"method": "split"}),
        (gf.Gaussian(length=300), (203, 150), {"method": "split"}),
        (gf.Matern(nu=1, length=80) + gf.Custom(TILTED.covariance), (131, 100), {"method": "split"}),
    ],
)
def test_the_fused_kernels_match_numpy(model, shape, options):
    options = options | {"mean": np.linspace(0, 1, shape[-1]), "count": 2}
    field = gf.sample(model, gf.Grid(shape), 3, backend="cupy", dtype="float32", **options)
    assert_close(field, gf.sample(model, gf.Grid(shape), 3, **options), 2e-5)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (gf.Exponential(length=3), (37,), {"torus": 75}),
        (TILTED, (9, 7), {"torus": (45, 48)}),
        (gf.Exponential(length=1), (5, 4, 6), {"method": "standard"}),
        (gf.Matern(nu=1.5, length=(200, 90), angle=1), (203, 150), {"method": "split"}),
        (gf.Gaussian(length=300), (203, 150), {"method": "split"}),
    ],
)
def test_the_fused_convolution_matches_numpy(cupy, model, shape, options):
    ours, theirs = (gf.Sampler(model, gf.Grid(shape), backend=name, **options) for name in ("cupy", "numpy"))
    spikes, fields = np.random.default_rng(0).standard_normal((2, 2, *shape)) / np.prod(shape)
    result = ours._resources.backend.covary(operator_of(ours), *map(cupy.asarray, (spikes, fields)))
    assert_close(result, fields + operator_of(theirs).covary(REFERENCE, spikes), 1e-13)


@pytest.mark.parametrize("dtype", "fd")
def test_matrix_products_of_any_layout(cupy, dtype):
    x = np.random.default_rng(0).standard_normal((3, 8, 8)).astype(dtype)
    layouts = [
        lambda x: x,
        lambda x: x[0].T,
        lambda x: x.swapaxes(1, 2),
        lambda x: x[::-1, ::-1],
    ]
    crops = [(8, 8, 8), (1, 5, 3), (4, 1, 3), (4, 5, 1), (1, 1, 1), (2, 0, 3)]
    for left, right, (rows, inner, columns) in itertools.product(layouts, layouts, crops):
        a, b = ([left(y)[..., :rows, :inner], right(y)[..., :inner, :columns]] for y in (cupy.asarray(x), x))
        assert_close(gf._backends.resolve("cupy").ops.matmul(*a), b[0] @ b[1], 1e-5)


def test_statistics_of_fields_longer_than_a_run(cupy):
    grid, fields = gf.Grid((101, 90)), np.random.default_rng(0).standard_normal((2, 3, 101, 90))
    assert_close(
        *(gf.stats.variogram(x, grid, [[1, 0], [3, -2]]) for x in (cupy.asarray(fields), fields)), 1e-13
    )


@pytest.mark.slow
def test_more_fields_than_one_launch_takes(cupy):
    sampler, reference = (
        gf.Sampler(gf.Nugget(), gf.Grid(2), method="standard", backend=b) for b in ("cupy", "numpy")
    )
    assert_close(sampler.sample(0, 70_001), reference.sample(0, 70_001), 1e-13)
    assert_close(sampler.noise(0, 70_001), reference.noise(0, 70_001), 1e-13)
    grid, fields = gf.Grid(4, periodic=True), np.random.default_rng(0).normal(size=(70_000, 4))
    assert_close(*(gf.stats.power_spectrum(x, grid)[1] for x in (cupy.asarray(fields), fields)), 1e-12)


def test_views_that_start_between_two_complex_numbers(cupy):
    rng, grid = np.random.default_rng(0), gf.Grid((5, 7), periodic=True)
    z = rng.normal(size=(2, 5, 7))
    assert_close(*(gf.stats.power_spectrum(x[1], grid)[1] for x in (cupy.asarray(z), z)), 1e-12)
    sampler, x = (
        gf.Sampler(gf.Exponential(), gf.Grid((3,) * 4, periodic=True)),
        rng.normal(size=(2, 3, 3, 3, 3)),
    )
    assert_close(sampler.to("cupy").adjoint(cupy.asarray(x)[1]), sampler.adjoint(x[1]), 1e-12)


def test_float32_normals_are_accurate_for_extreme_words(cupy):
    from gpufields._backends.cuda.launch import source as source_of

    pair = """extern "C" __global__ void pair(const Words* words, Pair* out) {
      Real radius, s, c;
      box_muller(words[blockIdx.x], radius, s, c);
      out[blockIdx.x] = {radius * c, radius * s};
    }"""
    # Powers of two, eighths of a turn, and where the logarithm changes its exponent.
    edges = np.r_[
        2 ** np.arange(32), -(2 ** np.arange(32)), np.arange(8) * 2**29, round(2**31.5), round(2**30.5)
    ]
    near = np.add.outer(edges, [-200, -1, 0, 1, 200]).ravel() % 2**32
    x0, x1 = np.tile(near, 2), np.r_[near, near[::-1]]
    out, source = cupy.empty(len(x0), "complex64"), source_of("float32") + pair
    cupy.RawKernel(source, "pair", ("--std=c++17",))(
        (len(x0),), (1,), (cupy.asarray(np.c_[x0, x1], "u4"), out)
    )
    expected = np.sqrt(-2 * np.log((x0 + 0.5) / 2**32)) * np.exp(2j * np.pi * x1 / 2**32)
    assert_close(out.get() / expected, np.ones(len(x0)), 4e-7)


def test_auto_takes_the_gpu(cupy):
    assert isinstance(sampler_for("standard", backend="auto").sample(0), cupy.ndarray)


@pytest.mark.slow
def test_the_second_device_is_honoured_from_the_first(cupy, empty_cache):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    first, second = (
        sampler_for("split", backend="cupy", device=d, mean=cupy.ones(70)) for d in (0, cupy.cuda.Device(1))
    )
    conditional, field = second.condition([[3, 4]], [1]), second.sample(0)
    results = [
        field,
        second.noise(0),
        second.from_noise(first.noise(0)),
        conditional.sample(0),
        conditional.variance,
    ]
    results += [
        gf.stats.variogram(field, second.grid, [1, 0]),
        gf.transforms.lognormal(field, 1, 1),
        TILTED.covariance(field[:, :2]),
    ]
    assert {x.device.id for x in (*results, *gf._support.arrays.tree.arrays(second))} == {1}
    assert cupy.cuda.Device().id == 0 and gf.cache_info().misses == 2
    with cupy.cuda.Device(1):
        assert first.sample(0).device.id == 0
    assert_close(field, first.sample(0), 1e-12)
    with pytest.raises(ValueError, match="device"):
        sampler_for("split", backend="cupy", device=99)


def test_results_leave_by_dlpack_without_a_copy(cupy):
    field = sampler_for("standard", backend="cupy").sample(0, 2)
    assert field.flags.c_contiguous and field.__dlpack_device__() == (2, 0)  # kDLCUDA
    assert cupy.from_dlpack(field).data.ptr == field.data.ptr


def test_tf32_is_kept_out(monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    assert_close(
        sampler_for("split", backend="cupy", dtype="float32").sample(0), sampler_for("split").sample(0), 2e-5
    )


@pytest.mark.sweep
@pytest.mark.parametrize("architecture", ["75", "80", "90"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_kernels_compile_with_nvrtc(cupy, architecture, dtype):
    from gpufields._backends.cuda.launch import source

    binary = cupy.cuda.compiler.compile_using_nvrtc(
        source(dtype), ("--std=c++17", "-ftz=true"), architecture
    )[0]
    names = b"normals line_keys lines unpack spectrum finish pad filter box_index add_at sparse_gram".split()
    assert all(b"gpufields_" + name in binary for name in names)


@pytest.mark.slow
def test_fused_functions_compile_with_nvrtc(cupy, monkeypatch):
    from gpufields._backends.cuda import elementwise

    made, kernel_class = [], cupy.ElementwiseKernel
    elementwise._kernel.cache_clear()
    monkeypatch.setattr(cupy, "ElementwiseKernel", lambda *key: made.append(kernel_class(*key)) or made[-1])
    for name in "powered", "tilted motion", "layered", "spectrum":
        of_a_family(name, 2)()
    types = {"float32": "float", "float64": "double"}
    source = ""
    for k, kernel in enumerate(made):
        parameters = ", ".join(f"{types[x.dtype.name]}& {x.name}" for x in kernel.params[:-1])
        source += f'extern "C" __global__ void fused_{k}({parameters}) {{ {kernel.operation} }}\n'
    binary = cupy.cuda.compiler.compile_using_nvrtc(source, ("--std=c++17",), "80")[0]
    assert len(made) > 10 and f"fused_{len(made) - 1}".encode() in binary


def test_doctor(cupy, capsys, monkeypatch):
    noise = SimpleNamespace(standard_normal=lambda shape, dtype: cupy.ones(shape, dtype))
    monkeypatch.setattr(cupy.random, "default_rng", lambda _: noise)  # the harness has no cuRAND
    assert main(["doctor", "--backend", "cupy", "--size", "32"]) == 0
    text = capsys.readouterr().out
    assert re.search(r"GPU 0, sm_.*; driver \d+, runtime \d+, cuFFT \d+", text)
    for row in ("noise", "cuFFT", "crop and sum", "whole draw", "textbook cupy, doubled torus"):
        assert re.search(rf"^\| {row} \| \d+\.\d+", text, re.MULTILINE)
