import cProfile

import numpy as np
import pytest
from oracles import REFERENCE, TILTED, assert_close, operator_of, sampler_for

import gpufields as gf
from gpufields._backends.cpu.tuned import TunedOps
from gpufields._operators.noise.stream import Stream


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (TILTED, (301, 415), {"torus": (625, 675)}),
        (gf.Exponential(length=3), (401, 300), {"torus": (801, 600)}),
        (gf.Exponential(length=1), (3, 90_000), {"method": "standard"}),
        (gf.Exponential(length=1), (90_000, 3), {"method": "standard"}),
        (gf.Exponential(length=1), (40, 33, 70), {"method": "standard"}),
        (gf.Exponential(length=0.4), (12, 13, 14, 15), {"method": "standard"}),
        (gf.Exponential(length=9), (300_001,), {"torus": 3**12}),
        (gf.Exponential(length=9), (300_001,), {"torus": 2**19}),
        (gf.Exponential(length=9), (300_001,), {"torus": 2 * 200_003}),
        (gf.FractionalBrownian(hurst=0.7, length=700), (700, 611), {"method": "split"}),
        (gf.Matern(nu=1, length=60), (70, 45, 37), {"method": "split"}),
        (gf.Exponential(length=9000), (100_001,), {"method": "split"}),
        (gf.Gaussian(length=900), (700, 611), {"method": "split"}),
        (gf.Matern(nu=1, length=80) + gf.Custom(TILTED.covariance), (500, 500), {"method": "split"}),
    ],
)
def test_the_tuned_kernel_matches_the_array_api_path(model, shape, options, dtype):
    trend = np.linspace(0, 1, shape[-1])
    sampler = gf.Sampler(model, gf.Grid(shape), dtype=dtype, mean=trend, workers=3, **options)
    plain = REFERENCE.apply(operator_of(sampler), Stream.of(4, 2, dtype, start=1), trend.astype(dtype))
    assert_close(sampler.sample(4, 2, start=1), plain, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float16", "float32", "int64", ">f8"])
def test_a_kernel_refuses_an_array_of_another_type(dtype):
    a = np.arange(9.0).reshape(3, 3)
    assert (TunedOps(1).matmul(a, a) == a @ a).all()
    with pytest.raises(TypeError, match="cannot take the arrays"):
        TunedOps(1).matmul(a, a.astype(dtype))


def test_a_kernel_refuses_an_array_that_it_would_read_beyond():
    a = np.ones((3, 3))
    with pytest.raises(ValueError, match=r"must have shape \(1, 3, 2\)"):
        TunedOps(1).matmul(a, a[:2])
    with pytest.raises(ValueError, match=r"must have shape \(3, 3\), got \(2, 3\)"):
        TunedOps(1).sparse_times(np.zeros((3, 3), np.int32), a[:2], a)


def test_many_small_fields_take_few_calls():
    sampler = gf.Sampler(gf.Exponential(), gf.Grid((8, 8)), method="standard", workers=1)
    sampler.sample(0)
    with cProfile.Profile() as profile:
        fields = sampler.sample(0, 5000)
    assert len(np.unique(fields[:, 0, 0])) == 5000
    assert sum(entry.callcount for entry in profile.getstats()) < 5000 / 2


@pytest.mark.parametrize("name", ["standard", "split", "motion"])
def test_a_field_has_the_same_bits_in_any_batch_and_on_any_threads(name):
    fields = sampler_for(name, workers=3).sample(7, 70, start=2**32 - 30)
    alone = sampler_for(name, workers=1)
    for index in (0, 29, 30, 69):
        assert (alone.sample(7, start=2**32 - 30 + index) == fields[index]).all()


@pytest.mark.parametrize(("shape", "dtype"), [((1150, 1001), "float32"), ((70, 90, 61), "float64")])
def test_spectra_that_outgrow_the_cache(shape, dtype):
    """They are stored while the next columns' noise is made, in tasks whose length depends on the threads."""
    model, grid = gf.Exponential(length=2), gf.Grid(shape)
    alone, shared = (gf.Sampler(model, grid, method="standard", dtype=dtype, workers=n) for n in (1, 3))
    field = alone.sample(5)
    np.testing.assert_array_equal(field, shared.sample(5))
    assert_close(field, alone.from_noise(alone.noise(5)), 1e-5 if dtype == "float32" else 1e-13)
    assert alone.noise_size * field.itemsize * shape[0] / alone.report.torus[0] > 2**22
