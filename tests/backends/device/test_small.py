"""Few and small cases that reach each kind of kernel under each setting, for compute-sanitizer to watch.

No size is a multiple of a block of threads, so a kernel that overruns its last block is caught.
"""

import contextlib

import numpy as np
import pytest
from backends.device.gpus import SETTINGS, assert_near, on
from backends.device.test_fields import assert_same_products
from operators.test_adjoint import PLANS, plain

import gpufields as gf

SHAPES = {
    "line": plain(gf.Exponential(length=9), gf.Grid(701), method="standard", torus=1500),
    "odd torus": plain(gf.Exponential(length=(3, 1), angle=0.5), gf.Grid((33, 20)), torus=(75, 45)),
    "split plane": plain(gf.Exponential(length=40), gf.Grid((203, 150)), method="split"),
    "volume": plain(gf.Exponential(length=1), gf.Grid((11, 7, 9)), method="standard", torus=(24, 20, 18)),
}
OTHERS = ["given data", "given data, with patches", "clusters of points", "a globe, given stations", "family"]


@pytest.fixture(autouse=True)
def _without_a_pool(gpu):
    """Within a pool's block, an access beyond an array would look valid. `.ci/gpu` turns off the others'."""
    with gpu.module.cuda.using_allocator(None) if gpu.library == "cupy" else contextlib.nullcontext():
        yield


@on(settings=SETTINGS)
@pytest.mark.parametrize("name", SHAPES)
def test_plain_draws(name, gpu):
    assert_same_products(gpu, SHAPES[name], "float32", 2e-5)


@on(settings=("fused", "cufft", "xla"))
def test_float64(gpu):
    with gpu.module.enable_x64(True) if gpu.library == "jax" else contextlib.nullcontext():
        assert_same_products(gpu, SHAPES["split plane"], "float64", 1e-7)


@on(["cupy"], ("fused", "cufft"))
@pytest.mark.parametrize("name", OTHERS)
def test_other_samplers(name, gpu):
    assert_same_products(gpu, PLANS[name], "float32", 1e-3)


@on()
def test_an_unbounded_window(gpu):
    ours, numpys = (gf.Unbounded(gf.Exponential(length=9), (1, 1), **where) for where in (gpu.float32, {}))
    assert_near(ours.window(3, (10**9, -7), (21, 30)), numpys.window(3, (10**9, -7), (21, 30)), 2e-5)


@on(settings=("auto",))
@pytest.mark.parametrize("solver", ["iterative"], indirect=True)
def test_conjugate_gradients(gpu, solver):
    model, grid = gf.Exponential(length=4), gf.Grid((19, 14))
    image = gf.sample(model, grid, 1)
    image[5:11, 3:9] = np.nan
    ours, numpys = (
        gf.Sampler(model, grid, **where).condition_on_raster(image) for where in (gpu.float32, {})
    )
    assert_near(ours.sample(0, 3), numpys.sample(0, 3), 1e-3)
