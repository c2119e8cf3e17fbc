"""`out=`: the same fields, in the caller's memory."""

import numpy as np
import pytest
from oracles import METHODS, assert_close, sampler_for

import gpufields as gf


def empty_like(sampler, *leading):
    return sampler._ops.empty((*leading, *sampler.grid.shape), sampler.dtype.name)


def assert_fills(sampler, **parameters):
    for count, leading in ((None, ()), (0, (0,)), (5, (5,))):
        out = empty_like(sampler, *leading)
        if sampler.backend == "jax":
            with pytest.raises(TypeError, match="out cannot be used with JAX"):
                sampler.sample(3, count, out=out, **parameters)
            continue
        assert sampler.sample(3, count, out=out, **parameters) is out
        assert_close(out, sampler.sample(3, count, **parameters), 1e-13)


@pytest.mark.parametrize("name", METHODS)
def test_each_method(name, backend):
    mean = np.linspace(0, 1, METHODS[name][1].shape[-1])
    assert_fills(sampler_for(name, mean=mean, **backend))


def test_conditional_samplers_families_and_chunks(backend):
    prior = sampler_for("standard", **backend)
    assert_fills(prior.condition([[1, 2], [3.5, 0.2]], [1.0, 2.0]))
    assert_fills(gf.Family(gf.Exponential, gf.Grid((9, 8)), {"length": (1, 5)}, **backend), length=2.0)
    assert_fills(sampler_for("standard", max_memory=2 * prior.report.work_memory, **backend))


def test_batches_reuse_it_and_a_file_can_be_written_directly(tmp_path):
    sampler = sampler_for("split")
    out = np.lib.format.open_memmap(tmp_path / "z.npy", "w+", float, (4, 90, 70))
    batches = [(np.shares_memory(batch, out), batch.copy()) for batch in sampler.batches(1, 10, out=out)]
    assert [(shares, len(batch)) for shares, batch in batches] == [(True, 4), (True, 4), (True, 2)]
    assert (np.concatenate([batch for _, batch in batches]) == sampler.sample(1, 10)).all()
    with pytest.raises(ValueError, match=r"out must have shape \(3, 90, 70\)"):
        sampler.batches(1, 10, 3, out=out)


@pytest.mark.parametrize(
    ("out", "error", "message"),
    [
        (np.zeros((1, 7, 6)), ValueError, r"shape \(7, 6\)"),
        (np.zeros((7, 6), "float32"), ValueError, "dtype float64"),
        (np.zeros((7, 6), np.dtype(float).newbyteorder()), ValueError, "dtype float64"),
        (np.zeros((6, 7)).T, ValueError, "contiguous"),
        (np.frombuffer(bytes(7 * 6 * 8)).reshape(7, 6), ValueError, "writeable"),
        (np.ma.zeros((7, 6)), TypeError, "plain numpy array"),
        ([[0.0] * 6] * 7, TypeError, "plain numpy array"),
    ],
)
def test_an_unfit_array_is_refused_untouched(out, error, message):
    with pytest.raises(error, match=f"out must .*{message}"):
        sampler_for("standard").sample(0, out=out)
    assert not np.any(out)
