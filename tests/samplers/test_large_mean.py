"""A mean so large that adding it would round the fields away."""

import pickle

import numpy as np
import pytest

import gpufields as gf

MODEL, GRID = gf.Exponential(length=3), gf.Grid((6, 5))
MAKERS = {
    "sampler": lambda mean, dtype: gf.Sampler(MODEL, GRID, mean=mean, dtype=dtype),
    "trend": lambda mean, dtype: gf.Sampler(MODEL, GRID, mean=np.linspace(-mean, 0, 5), dtype=dtype),
    "fractional": lambda mean, dtype: gf.Sampler(
        gf.FractionalBrownian(hurst=0.3), GRID, mean=mean, dtype=dtype
    ),
    "family": lambda mean, dtype: gf.Family(gf.Exponential, GRID, {"length": (1, 2)}, mean=mean, dtype=dtype),
    "unbounded": lambda mean, dtype: gf.Unbounded(gf.Gaussian(), spacing=(1,), mean=mean, dtype=dtype),
    "posterior": lambda mean, dtype: gf.Sampler(MODEL, GRID, dtype=dtype).condition(
        [(1, 1)], [mean], unknown_mean=True
    ),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_it_is_refused_unless_it_was_stored(make):
    with pytest.raises(ValueError, match=r"reaches 1e\+09.* 64 apart.*float64.*add it afterwards"):
        make(1e9, "float32")
    assert (make(1e9, "float64").dtype, make(1e4, "float32").dtype) == ("float64", "float32")
    # Earlier releases accepted such a mean in float32, and so may have stored it.
    stored = pickle.dumps(make(1e9, "float64")).replace(b"float64", b"float32")
    assert pickle.loads(stored).dtype == "float32"


def test_each_variable_is_compared_with_its_own_mean(backend):
    model = gf.Coregional([(np.diag([1e12, 1.0]), MODEL)])
    fields = gf.sample(model, GRID, seed=0, count=200, mean=[1e9, 0], dtype="float32", **backend)
    assert gf.to_numpy(fields).astype(float).std(axis=0).mean(axis=(1, 2)) == pytest.approx([1e6, 1], rel=0.1)
    with pytest.raises(ValueError, match="standard deviation of 1:"):
        gf.Sampler(model, GRID, mean=[0, 1e9], dtype="float32", **backend)


def test_a_field_without_variance_takes_any_mean():
    assert (gf.sample(gf.Nugget(variance=0), GRID, seed=0, mean=1e9, dtype="float32") == 1e9).all()
