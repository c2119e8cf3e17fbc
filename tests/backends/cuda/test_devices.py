"""CuPy's own behaviour. These run on a GPU too."""

import numpy as np
import pytest
from oracles import TILTED, assert_close, sampler_for

import gpufields as gf
from gpufields._cli import main

pytestmark = pytest.mark.cupy


@pytest.fixture
def cupy():
    import cupy

    return cupy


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


def test_more_fields_than_one_launch_takes():
    sampler, reference = (
        gf.Sampler(gf.Nugget(), gf.Grid(2), method="standard", backend=b) for b in ("cupy", "numpy")
    )
    assert_close(sampler.sample(0, 70_001), reference.sample(0, 70_001), 1e-13)
    assert_close(sampler.noise(0, 70_001), reference.noise(0, 70_001), 1e-13)


def test_auto_takes_the_gpu(cupy):
    assert isinstance(sampler_for("standard", backend="auto").sample(0), cupy.ndarray)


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
    assert {x.device.id for x in (*results, *gf._arrays.tree.arrays(second))} == {1}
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


@pytest.mark.parametrize("architecture", ["75", "80", "90"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_kernels_compile_with_nvrtc(cupy, architecture, dtype):
    from gpufields._backends.cuda.launch import source

    binary = cupy.cuda.compiler.compile_using_nvrtc(
        source(dtype), ("--std=c++17", "-ftz=true"), architecture
    )[0]
    assert all(b"gpufields_" + name in binary for name in (b"normals", b"spectrum", b"finish", b"add_at"))


def test_doctor(capsys, monkeypatch):
    monkeypatch.setattr(gf._backends.resolve("jax").__class__, "devices", lambda _: [])
    assert main(["doctor", "--size", "32"]) == 0
    assert "GPU 0, sm_" in capsys.readouterr().out
