"""Bad input, extreme but ordinary input, and unfriendly processes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import assert_close, assert_exact, needs_linux, needs_posix, run_python

import gpufields as gf

MODEL, GRID = gf.Exponential(length=2), gf.Grid((6, 5))
NAMES = vars(gf) | {
    "np": np,
    "nan": np.nan,
    "inf": np.inf,
    "model": MODEL,
    "grid": GRID,
    "z": np.ones((6, 5)),
}
#: An expression that must fail, and what its message must name.
BAD = """
Grid(()) | shape
Grid((4, 0)) | shape
Grid((4, 2.5)) | shape
Grid(True) | shape
Grid(grid) | shape
Unbounded(model, grid) | pass grid.spacing
Unbounded(model, (1, 1)).window(0, 0, grid) | shape
Grid(4, 0) | spacing
Grid((4, 4), (1, 2, 3)) | spacing
Grid(4, origin=nan) | origin
Grid.over([(1, 0)], 4) | bounds
Grid.over([(0, 1, 2)], 4) | bounds
Exponential(length=0) | length
Exponential(length=[1, -inf]) | length
Exponential(length="3") | length
Exponential(length=[]) | length
Exponential(variance=-1) | variance
Exponential(angle=nan) | angle
Exponential(rotation=[[1, 1], [0, 1]]) | rotation
Exponential(rotation=np.eye(2), angle=1) | rotation
Matern(nu=0) | nu
Matern(nu=None) | nu
PoweredExponential(alpha=2.1) | alpha
Cauchy(alpha=1, beta=0) | beta
Wendland(smoothness=4) | smoothness
FractionalBrownian(hurst=1) | hurst
Custom(3) | function
-1 * model | factor
model.covariance(1.0) | h must
model.covariance([1j]) | h must
Sampler(grid, model) | model
Sampler(model, (6, 5)) | grid
Sampler(Exponential(length=(1, 2, 3)), grid) | length
Sampler(Exponential(angle=1), Grid(4)) | angle
Sampler(Exponential(length=1e-200), grid) | length
Sampler(Spherical(), Grid((2, 2, 2, 2))) | dimension
Sampler(FractionalGaussianNoise(hurst=0.3), grid) | dimension
Sampler(1e70 * model, grid, dtype="float32") | variance
Sampler(Custom(lambda h: h), grid) | shape
Sampler(Custom(lambda h: nan * h.sum(-1)), grid) | finite
Sampler(Custom(lambda h: abs(h).sum(-1)), grid) | variogram
Sampler(Custom(lambda h: np.exp(-h.sum(-1))), grid) | -h
Sampler(Custom(lambda h: np.ones(h.shape[:-1], "f")), grid) | float64
Sampler(Custom(lambda h: 1.0 * (abs(h).sum(-1) < 9)), Grid((900, 900))) | valid covariance
Sampler(model, grid, method="fft") | method
Sampler(model, grid, backend="tensorflow") | backend
Sampler(model, grid, backend=3) | backend
Sampler(model, grid, device=1) | device
Sampler(model, grid, backend="jax", device=99) | device
Sampler(model, grid, dtype="int32") | dtype
Sampler(model, grid, backend="jax", dtype="float64") | x64
Sampler(model, grid, mean=nan) | mean
Sampler(model, grid, mean=np.ones((5, 6))) | mean
Sampler(model, grid, mean="a") | mean
Sampler(model, grid, tol=0) | tol
Sampler(model, grid, tol=nan) | tol
Sampler(model, grid, torus=(5, 5)) | torus
Sampler(model, grid, torus=20, max_torus=12) | max_torus
Sampler(model, grid, padding="wrap") | padding
Sampler(model, grid, rescale="variance") | approximate
Sampler(model, grid, radius=2) | intrinsic
Sampler(model, grid, stationary="no") | stationary
Sampler(model, grid, workers=0) | workers
Sampler(model, grid, max_memory=-1) | max_memory
Sampler(model, grid, max_memory="2 gigs") | max_memory
Sampler(model, grid, sharding=1) | sharding
sample(model, grid, -1) | seed
sample(model, grid, 2**64) | seed
sample(model, grid, 1.5) | seed
sample(model, grid, [1, 2]) | seed
sample(model, grid, 0, -1) | count
sample(model, grid, 0, 2.0) | count
sample(model, grid, 0, 2, start=2**64 - 1) | start
Sampler(model, grid).batches(0, 5, 0) | batch_size
Sampler(model, grid).from_noise(np.ones(3)) | noise_size
Sampler(model, grid, method="cholesky").sample_dependent(0) | torus
eigenvalues(model, grid, (0, 4)) | torus
eigenvalues(FractionalBrownian(hurst=0.5), grid, 16) | stationary
set_cache_limit(-1) | bytes
to_xarray(z.T, grid) | fields
stats.variogram(z, grid, [(0.5, 0)]) | lags
stats.variogram(z, grid, [(6, 0)]) | lags
stats.covariance(z, grid, [(1, 0)], mean=nan) | mean
stats.stein_estimates(z, Grid((6, 5), (1, 2))) | spacing
transforms.lognormal(z, 0, 1) | mean
transforms.marginal(z, 3) | quantile
transforms.facies(z, [0.5, 0.6]) | proportions
transforms.facies(nan * z, [0.5, 0.5]) | NaN
transforms.normal_scores([1, 1]) | values
transforms.normal_scores([1, nan, 2]) | values.*row 1
transforms.normal_scores([1, 2], [1, 0]) | weights.*row 1
transforms.normal_scores([1, 2], [1]) | weights
transforms.normal_scores([1, 2, 3], [1, 1e-30, 1e-30]) | weights
transforms.normal_scores([1, 2], tails=(0, 1.5)) | tails
cox.mask(grid, [(0, 0), (1, 1)]) | polygon
cox.mask(grid, z.T > 0) | window
cox.intensity(z, -1, 1) | rate
cox.intensity(z, z.T, 1) | rate
cox.counts(-z, grid, 0) | intensity
plot.show(np.ones((2, 6, 5)), grid) | one field
"""


@pytest.mark.parametrize("line", BAD.strip().splitlines())
def test_bad_input_is_named(line):
    expression, name = line.split(" | ")
    with pytest.raises((ValueError, TypeError), match=name):
        eval(expression, NAMES)


@pytest.mark.slow
@needs_linux
def test_impossible_requests_fail_before_allocating():
    code = """
        import resource, pytest, gpufields as gf
        model, grid = gf.Exponential(length=9), gf.Grid((64, 64))
        sampler = gf.Sampler(model, grid)
        sampler.sample(0)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
        for request in (
            lambda: gf.Sampler(model, gf.Grid((10**6, 10**6))),
            lambda: gf.Sampler(model, gf.Grid((10**30,))),
            lambda: gf.Sampler(gf.Custom(model.covariance), gf.Grid((20_000, 20_000))),
            lambda: gf.Sampler(model, grid, torus=10**5),
            lambda: gf.Sampler(model, gf.Grid((90, 90)), method="cholesky"),
            lambda: gf.Sampler(model, grid, max_memory=1000),
            lambda: gf.eigenvalues(model, grid, 10**5),
            lambda: sampler.sample(0, 50_000),
            lambda: sampler.sample(0, 10**15),
            lambda: sampler.noise(0, 10**6),
            lambda: gf.nag.g05zqf((10**5, 10**5), 0, 1, 0, 1, (2**20, 2**20), 1, max, 1),
        ):
            with pytest.raises(MemoryError, match="needs .* bytes"):
                request()
        assert int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) < 400_000
        assert next(sampler.batches(0, 10**15)).shape[1:] == (64, 64)
    """
    run_python(code, timeout=60)


@pytest.mark.parametrize("length", [1e-9, 1e9])
@pytest.mark.parametrize(
    "make", [gf.Exponential, gf.Gaussian, gf.Spherical, gf.Wendland, lambda **k: gf.Matern(nu=1.3, **k)]
)
def test_extreme_lengths(make, length):
    assert_exact(gf.Sampler(make(length=length), GRID))
    assert_close(
        gf.sample(make(length=2 * length), gf.Grid((6, 5), length), 0),
        gf.sample(make(length=2), GRID, 0),
        1e-6,
    )
    sampler = gf.Sampler(make(length=length), gf.Grid((300, 200)))
    assert sampler.report.exact and sampler.sample(0).std() == pytest.approx(float(length < 1), abs=0.02)


@pytest.mark.parametrize("method", gf._support.arguments.types.METHODS)
def test_zero_variance_and_single_points(method, backend):
    assert_close(gf.sample(0 * MODEL, GRID, 0, method=method, mean=3, **backend), np.full((6, 5), 3), 0)
    single = gf.Sampler(4 * MODEL, gf.Grid((1, 1)), method=method, **backend)
    assert_close((gf.to_numpy(single.from_noise(np.eye(single.noise_size))) ** 2).sum(), 4, 1e-14)
    if method in ("auto", "intrinsic", "split", "cholesky"):
        assert_close(
            gf.sample(gf.FractionalBrownian(hurst=0.5), gf.Grid(1), 0, method=method, **backend), [0], 0
        )


@pytest.mark.parametrize("variance", [1e-40, 1e40])
def test_extreme_variances_in_float32(variance):
    model, grid = gf.Matern(nu=1.5, length=200), gf.Grid((300, 300))
    assert_close(
        gf.sample(variance * model, grid, 0, dtype="f4") / variance**0.5, gf.sample(model, grid, 0), 1e-4
    )


def test_one_sampler_in_many_threads():
    sampler = gf.Sampler(gf.Exponential(length=50), gf.Grid((600, 600)))
    with ThreadPoolExecutor(6) as pool:
        assert_close(
            list(pool.map(lambda k: sampler.sample(0, start=k), range(12))), sampler.sample(0, 12), 0
        )


@pytest.mark.slow
@needs_posix
def test_use_after_fork():
    code = """
        import multiprocessing, threading, gpufields as gf
        def draw(length):
            return gf.sample(gf.Exponential(length=length), gf.Grid((600, 600)), 0).sum()
        expected = draw(50)
        held, release = threading.Event(), threading.Event()
        def hold():
            with gf._support.machine.cache.CACHE.lock:
                held.set()
                release.wait()
        threading.Thread(target=hold).start()
        held.wait()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            release.set()
            assert pool.map(draw, [50, 60]) == [expected, draw(60)]
    """
    run_python(code, timeout=100)


@pytest.mark.slow
@needs_posix
def test_ctrl_c_stops_a_long_draw_and_leaves_the_sampler_whole():
    code = """
        import os, signal, threading, pytest, gpufields as gf
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((64, 64)), torus=2048, method="standard")
        before = sampler.sample(0)
        timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            sampler.sample(0, 30_000)  # many minutes of work
        timer.join()
        assert threading.active_count() == 1 and (sampler.sample(0) == before).all()
    """
    run_python(code, timeout=100)
