"""Batches of over 2^31 values, which overflow 32-bit indices in kernels, cuFFT and XLA. Each takes 9 GB."""

import pytest
from backends.device.gpus import IS_REHEARSAL, assert_near, on

import gpufields as gf

#: The number of values that a batch exceeds.
VALUES = 2**15 if IS_REHEARSAL else 2**31
LARGE_SIDE, SMALL_SIDE = (64, 16) if IS_REHEARSAL else (4096, 128)


@pytest.fixture(autouse=True)
def _leaves_the_memory_to_the_next_library(gpu):
    yield
    gpu.release_memory()


def samplers(gpu, side):
    """A sampler on the GPU and its NumPy twin, and the index of the first field beyond `VALUES`."""
    model, grid = gf.Exponential(length=side / 20), gf.Grid((side, side))
    return gf.Sampler(model, grid, **gpu.float32), gf.Sampler(model, grid), VALUES // side**2


@on(settings=("fused", "cufft", "xla"))
@pytest.mark.parametrize("side", [LARGE_SIDE, SMALL_SIDE])
def test_a_count(side, gpu):
    sampler, plain, beyond = samplers(gpu, side)
    fields = sampler.sample(5, beyond + 2)
    for index in 0, beyond // 2, beyond - 1, beyond + 1:
        assert_near(fields[index], plain.sample(5, start=index), 2e-5)


@on(["jax"])
def test_vmap_over_keys(gpu):
    jax, (sampler, plain, beyond) = gpu.module, samplers(gpu, LARGE_SIDE)
    keys = jax.random.split(jax.random.key(5), beyond + 2)
    fields = jax.jit(lambda s, keys: jax.vmap(s.sample)(keys))(sampler, keys)
    for index in 0, beyond + 1:
        assert_near(fields[index], plain.sample(keys[index]), 2e-5)
