import pickle

import numpy as np
import pytest
import torch
from oracles import METHODS, assert_close, run_python, sampler_for

import gpufields as gf
from gpufields._backends.torch import backend as adapter
from gpufields._backends.torch import ops
from gpufields._samplers.drawing import field_map_of

pytestmark = pytest.mark.torch
GRID, MODEL = gf.Grid((40, 36)), gf.Matern(nu=1.5, length=30)
SEED, START = 2**63 + 2**31 + 5, 2**32 - 1  # every word has its top bit set, and the index carries


def draws(**where):
    """From each kind of field map."""
    prior = gf.Sampler(MODEL, GRID, mean=np.arange(36.0), method="split", **where)
    posterior = gf.Sampler(gf.Exponential(length=5), GRID, **where).condition([(3.5, 4), (20, 9.2)], [1, 2])
    family = gf.Family(gf.Exponential, GRID, {"length": (1, 50)}, **where)
    return [
        prior.sample(SEED, 3, start=START),
        posterior.sample(SEED, 2),
        family.sample(SEED, length=[2.0, 40.0]),
        gf.sample(gf.Coregional([([[1, 0.5], [0.5, 1]], gf.Spherical(length=9))]), GRID, SEED, **where),
    ]


@pytest.mark.parametrize("name", METHODS)
def test_the_cpu_kernel_gives_numpys_bits(name):
    fields = sampler_for(name, backend="torch").sample(SEED, 3)
    assert fields.dtype == torch.float32
    assert_close(fields, sampler_for(name, dtype="float32").sample(SEED, 3), 0)


@pytest.mark.parametrize(("dtype", "atol"), [("float32", 2e-4), ("float64", 1e-11)])
def test_a_device_without_our_kernels(dtype, atol, monkeypatch, empty_cache):
    """Such as Apple's, which also lacks float64."""
    monkeypatch.setattr(adapter.TorchBackend, "kernels", None)
    monkeypatch.setattr(ops.TorchOps, "widest_dtype", lambda _: dtype)
    for ours, numpys in zip(draws(backend="torch", dtype=dtype), draws()):
        assert ours.dtype == getattr(torch, dtype)
        assert_close(ours, numpys, atol)
    if dtype == "float32":
        with pytest.raises(ValueError, match="not available"):
            gf.Sampler(MODEL, GRID, backend="torch", dtype=torch.float64)


@pytest.fixture
def cuda(monkeypatch, empty_cache):
    import hostcupy

    hostcupy.posing.torch_as_gpu(monkeypatch)
    return hostcupy.state


@pytest.mark.harness
def test_an_old_cupy_is_passed_over(cuda, monkeypatch):
    monkeypatch.setattr("cupy.__version__", "13.6.0")
    assert_close(sampler_for("split", backend="torch").sample(0), sampler_for("split").sample(0), 2e-5)
    assert "tensor operations: CuPy 13.6.0 is too old" in adapter.open_backend("cpu").devices()[0][1]


@pytest.mark.harness
def test_cufft_gets_the_memory_that_pytorch_holds_idle(cuda, monkeypatch):
    sampler = sampler_for("standard", backend="torch")
    monkeypatch.setattr(cuda, "largest_batch", 0)
    with pytest.raises(MemoryError, match="1000000300 bytes are free"):
        sampler.sample(0, 2)
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: setattr(cuda, "largest_batch", 9))
    assert_close(sampler.sample(0, 2), sampler_for("standard").sample(0, 2), 2e-5)


def test_tensor_operations_recover_too(monkeypatch):
    def transform():
        if not emptied:
            raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")
        return "fields"

    emptied = []
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: emptied.append(True))
    assert ops.TensorMemory(0).recovering(transform) == "fields"


@pytest.mark.harness
def test_more_fields_with_gradients_than_one_launch_takes(cuda):
    def fields(values, **where):
        prior = gf.Sampler(gf.Exponential(length=2), gf.Grid(2), method="standard", **where)
        return prior.condition([1], values).sample(0, 70_000)

    values = torch.ones(1, requires_grad=True)
    assert_close(fields(values, backend="torch"), fields([1.0]), 1e-5)


@pytest.mark.harness
@pytest.mark.parametrize("name", ["matern plane", "tilted", "spectrum", "window"])
def test_a_warm_draw_takes_at_most_one_launch_more_than_cupys(name, cuda):
    from backends.cuda.test_lean import of_a_family, of_a_window, warm

    def draw(count, backend):
        return of_a_window((9, count), backend) if name == "window" else of_a_family(name, count, backend)

    (few, _), (many, moved) = (warm(draw(count, "torch")) for count in (2, 7))
    of_cupy, moved_by_cupy = warm(draw(7, "cupy"))
    assert 0 < few == many <= of_cupy + 1
    assert all(size <= moved_by_cupy.get(kind, 0) for kind, size in moved.items())


@pytest.mark.harness
def test_gradients_take_the_cuda_kernels(cuda):
    plain = gf.Family(gf.Exponential, GRID, {"length": (1, 90)})
    family, x = plain.to("torch"), plain.sample(1, length=3)
    xi, length = family.noise(0).requires_grad_(), torch.tensor(20.0, dtype=torch.float64, requires_grad=True)
    fields = family.from_noise(xi, length=length)
    cuda.log.clear()
    by_xi, by_length = torch.autograd.grad(fields, (xi, length), torch.from_numpy(x))
    assert any("to_noise" in str(event) for event in cuda.log)
    assert_close(by_xi, plain.adjoint(x, length=20), 1e-9)
    ends = [(plain.sample(0, length=20 + step) * x).sum() for step in (-1e-3, 1e-3)]
    assert by_length == pytest.approx((ends[1] - ends[0]) / 2e-3, rel=1e-4)


@pytest.mark.harness
def test_cotangents_whose_memory_does_not_hold_their_values(cuda):
    sampler, plain = sampler_for("standard", backend="torch"), sampler_for("standard")
    xi, weights = sampler.noise(0).requires_grad_(), sampler.sample(1)
    fields = sampler.from_noise(xi)
    loss = (torch.complex(weights, fields).conj() * 1j * weights).real.sum()  # the sum of weights * fields
    assert_close(torch.autograd.grad(loss, xi, retain_graph=True)[0], plain.adjoint(weights.numpy()), 1e-4)
    assert_close(torch.autograd.grad(fields.sgn().sum(), xi)[0], 0, 0)


def test_out_cannot_be_a_lazy_negation():
    with pytest.raises(ValueError, match="out"):
        gf.Sampler(gf.Nugget(), gf.Grid(1), backend="torch").sample(0, out=torch.tensor([1j]).conj().imag)


@pytest.mark.harness
def test_cupys_kernels_run_on_the_current_stream(cuda):
    log = cuda.log
    for ours, numpys in zip(draws(backend="torch", dtype="float64"), draws()):
        assert_close(ours, numpys, 1e-11)
    sampler, out = gf.Sampler(MODEL, GRID, method="split", backend="torch"), torch.empty(2, 40, 36)
    sampler.sample(0, 2, out=out)
    log.clear()
    assert_close(sampler.sample(1, 2, out=out), gf.sample(MODEL, GRID, 1, 2, method="split"), 1e-4)
    assert "gpufields_synthesis_axis1" in {event.name for event in log}
    assert {event.stream for event in log} == {4096}
    assert {event.kind for event in log} <= {"kernel", "cufft", "cublas"}


def test_autocast_and_reduced_products_change_nothing():
    sampler = sampler_for("split", backend="torch")

    def field_and_gradient():
        xi = sampler.noise(0).requires_grad_()
        field = sampler.from_noise(xi)
        return field, torch.autograd.grad((field**2).mean(), xi)[0]

    expected = field_and_gradient()
    with torch.autocast("cpu", torch.bfloat16):
        results = [field_and_gradient()]
    torch.set_float32_matmul_precision("medium")
    try:
        assert sampler._ops._would_round()
        results.append(field_and_gradient())
    finally:
        torch.set_float32_matmul_precision("highest")
    for result in results:
        for actual, wanted in zip(result, expected):
            assert actual.dtype == torch.float32
            assert_close(actual, wanted, 1e-5)


def test_out_is_written_in_place_and_autograd_notices():
    sampler, out = gf.Sampler(MODEL, GRID, backend="torch"), torch.empty(GRID.shape)
    weight = torch.ones((), requires_grad=True)
    loss = (sampler.sample(0, out=out) * weight).sum()
    assert sampler.sample(1, out=out) is out
    assert_close(out, sampler.sample(1), 0)
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


def test_the_cache_pickles_and_seeds(empty_cache):
    sampler = gf.Sampler(MODEL, GRID, backend=torch, device=torch.device("cpu"), dtype=torch.double)
    twin = pickle.loads(pickle.dumps(sampler))
    assert gf.cache_info().hits == 1 and field_map_of(twin).operator is field_map_of(sampler).operator
    first, again = (sampler.sample(torch.Generator().manual_seed(1)) for _ in range(2))
    assert_close(first, again, 0)
    assert_close(twin.sample(torch.tensor(7), start=torch.tensor(2)), sampler.sample(7, 3)[2], 0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"device": "gpu"}, ValueError, "device must be one of PyTorch's"),
        ({"device": "meta"}, ValueError, "holds no values"),
        ({"device": "cuda:99"}, gf.BackendUnavailableError, "no device cuda:99"),
        ({"dtype": torch.float16}, ValueError, "float32 or float64"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        gf.Sampler(MODEL, GRID, backend="torch", **arguments)


def test_tensors_go_in_and_come_out():
    field = gf.sample(MODEL, GRID, 0, backend="torch", dtype="float64")
    calls = [
        lambda z: gf.transforms.facies(z, [0.3, 0.7]),
        lambda z: gf.transforms.normal_scores(z[0]).scores,
        lambda z: gf.stats.stein_estimates(z, GRID).alpha,
        lambda z: gf.cox.masked(z, GRID, [(0, 0), (30, 0), (0, 30)], 0),
        lambda z: gf.cox.counts(z * z, GRID, 0),
        lambda z: gf.cox.points(z * z, GRID, 0),
    ]
    for call in calls:
        assert isinstance(call(field), torch.Tensor)
        assert_close(call(field), call(field.numpy()), 1e-12)


def test_it_is_imported_only_when_asked_for():
    code = """
        import sys, gpufields as gf
        assert gf.Sampler(gf.Nugget(), gf.Grid(2), backend="auto").backend != "torch"
        print("torch" in sys.modules)
    """
    assert run_python(code) == "False\n"
