import pickle

import array_api_strict
import numpy as np
import pytest
from oracles import METHODS, TILTED, assert_close, run_python, sampler_for

import gpufields as gf


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(("dtype", "atol"), [("float32", 2e-5), ("float64", 1e-7)])
def test_a_field_depends_only_on_seed_index_and_plan(name, dtype, atol, backend):
    sampler, reference = sampler_for(name, dtype=dtype, mean=1.5, **backend), sampler_for(name, mean=1.5)
    fields = sampler.sample(2**63 + 5, 3)
    assert gf.to_numpy(fields).dtype == dtype and sampler.report.torus == reference.report.torus
    assert_close(fields, reference.from_noise(reference.noise(2**63 + 5, 3)), atol)
    assert_close(
        sampler.from_noise(sampler.noise(2**63 + 5, 3)), fields, min(atol, 200 * np.finfo(dtype).eps)
    )
    assert_close(sampler.sample(2**63 + 5, start=2), gf.to_numpy(fields)[2], 200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", METHODS)
def test_threads_and_batches_change_no_bit(name):
    fields = sampler_for(name, dtype="float32", workers=1).sample(0, 9)
    sampler = sampler_for(name, dtype="float32", workers=3)
    assert_close(sampler.sample(0), fields[0], 0)
    assert_close(np.concatenate(list(sampler.batches(0, 9, 4))), fields, 0)


def test_shapes(backend):
    sampler = gf.Sampler(TILTED, gf.Grid((5, 1)), **backend)
    size = sampler.noise_size
    assert [sampler.sample(0, count).shape for count in (None, 0, 1)] == [(5, 1), (0, 5, 1), (1, 5, 1)]
    assert [sampler.noise(0, count).shape for count in (None, 0, 2)] == [(size,), (0, size), (2, size)]
    for leading in (), (0,), (2, 3):
        assert sampler.from_noise(np.ones((*leading, size), int)).shape == (*leading, 5, 1)
    assert [batch.shape[0] for batch in sampler.batches(0, 7, 3)] == [3, 3, 1]
    assert list(sampler.batches(0, 0)) == []


@pytest.mark.parametrize("count", [41, 42])
def test_little_memory_means_more_chunks_and_the_same_fields(count, backend):
    model, grid = gf.Exponential(length=2), gf.Grid((9, 8))
    free = gf.Sampler(model, grid, **backend)
    tight = gf.Sampler(model, grid, max_memory=10 * free.report.work_memory, **backend)
    assert_close(tight.sample(0, count), free.sample(0, count), 1e-14)
    assert_close(tight.from_noise(free.noise(0, count)), free.sample(0, count), 1e-14)


def test_batches_fix_their_seed_at_once():
    sampler = sampler_for("standard")
    batches = sampler.batches(np.random.default_rng(3), 5, 2, start=4)
    assert_close(np.concatenate(list(batches)), sampler.sample(np.random.default_rng(3), 5, start=4), 0)


def test_a_trend_is_added_and_copied(backend, put):
    trend = np.arange(6.0)
    sampler = sampler_for("standard", mean=trend, **backend)
    expected = sampler_for("standard").sample(0) + trend
    assert_close(sampler_for("standard", mean=put(trend), **backend).sample(0), expected, 1e-13)
    trend += 1
    assert_close(sampler.sample(0), expected, 1e-13)


def test_a_field_does_not_keep_the_torus_alive():
    sampler = gf.Sampler(TILTED, gf.Grid((40, 30)), method="standard")
    for field in sampler.sample(0), sampler.from_noise(sampler.noise(0)):
        assert field.flags.c_contiguous and field.base.nbytes == field.nbytes


def test_a_device_without_float64_sets_up_on_the_host():
    device = array_api_strict.Device("no_float64")
    field = sampler_for("split", backend=array_api_strict, device=device).sample(0)
    assert (field.device, field.dtype) == (device, array_api_strict.float32)
    assert_close(field, sampler_for("split").sample(0), 2e-5)
    with pytest.raises(ValueError, match="float32"):
        sampler_for("split", backend=array_api_strict, device=device, dtype="float64")


def test_backends_by_namespace_and_dtypes_by_object():
    import jax.numpy as jnp

    assert sampler_for("standard", backend=np, dtype=np.float32).sample(0).dtype == np.float32
    assert sampler_for("standard", backend=jnp, dtype=jnp.float32).backend == "jax"


@pytest.mark.slow
def test_auto_falls_back_but_a_named_backend_does_not():
    code = """
        import sys
        sys.modules["cupy"] = sys.modules["jax"] = None
        import pytest, gpufields as gf
        assert gf.Sampler(gf.Nugget(), gf.Grid(3), backend="auto").backend == "numpy"
        for name, extra in ("cupy", "cuda13"), ("jax", "jax"):
            with pytest.raises(gf.BackendUnavailableError, match=f"install .*{extra}"):
                gf.Sampler(gf.Nugget(), gf.Grid(3), backend=name)
    """
    run_python(code)


def test_importing_loads_nothing_heavy():
    loaded = run_python("import sys, gpufields; print(*sys.modules)").split()
    assert not {"jax", "cupy", "llvmlite", "matplotlib", "xarray", "dask"} & set(loaded)


def test_public_names():
    assert {name for name in dir(gf) if name[0] != "_"} == set(gf.__all__) - {"__version__"}


def test_the_report_reads_well():
    text = str(sampler_for("split").report)
    assert all(word in text for word in ("split (exact, stationary)", "torus", "covariance error", "memory"))


def test_pickles_hold_the_recipe(backend):
    sampler = sampler_for("split", mean=np.arange(70.0), dtype="float32", **backend)
    assert_close(pickle.loads(pickle.dumps(sampler)).sample(3), sampler.sample(3), 0)
    assert len(pickle.dumps(sampler_for("split", **backend))) < 2000


def test_only_a_family_takes_parameters_at_a_draw():
    sampler = gf.Sampler(gf.Exponential(), gf.Grid(8))
    with pytest.raises(TypeError, match="unexpected keyword argument 'length'.*Family"):
        sampler.sample(0, length=2.0)
    with pytest.raises(TypeError, match="unexpected keyword argument 'batchsize'"):
        sampler.batches(0, 4, batchsize=2)
    with pytest.raises(TypeError, match="count is needed"):
        sampler.to_dask(0)


def test_refusals_of_a_familys_parameters():
    def model(x, batch_size):
        return gf.Exponential(length=x, variance=batch_size)

    family = gf.Family(model, gf.Grid(4), {"x": (1, 2), "batch_size": (1, 2)})
    assert family.covary([1, 0, 0, 0], x=2.0, batch_size=1.0) == pytest.approx(np.exp(-np.arange(4) / 2))
    with pytest.raises(ValueError, match=r"leading axes of x, \(2,\); got .*\(3,\)"):
        family.covary(np.ones((2, 4)), x=1.0, batch_size=np.ones(3))
    with pytest.raises(ValueError, match="named batch_size"):
        family.batches(0, 4, x=1.0)
    assert not hasattr(family, "condition")
