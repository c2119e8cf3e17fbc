"""Conjugate gradients: many data, failure, progress, and the transforms of JAX and PyTorch."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse
import tqdm
from conditioning.observing import with_gaps
from oracles import TILTED, assert_close, needs_posix, run_python

import gpufields as gf

only_iterative = pytest.mark.parametrize("solver", ["iterative"], indirect=True)
GRID, RASTER = gf.Grid((8, 6)), with_gaps((8, 6))


@pytest.fixture
def last_steps(capsys, monkeypatch):
    """A function that reads the number of steps from the solver's latest progress counter."""
    monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)  # its thread would outlive the test
    return lambda: int(re.findall(r"solver: (\d+) steps", capsys.readouterr().err)[-1])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_sparse_product(dtype, backend, force):
    force(piece_size=50)
    generator, ops = np.random.default_rng(0), gf.Sampler(TILTED, GRID, **backend)._ops
    index, weights, x = (
        generator.integers(0, 37, (37, 6)),
        generator.normal(size=(37, 6)),
        with_gaps((3, 37), 1, 0),
    )
    matrix = scipy.sparse.csr_array((weights.ravel(), index.ravel(), range(0, 223, 6))).toarray()
    with ops.scope():
        found = ops.sparse_gram(ops.indices(index, 37), ops.asarray(weights, dtype), ops.asarray(x, dtype))
    assert_close(found, x @ matrix.T @ matrix, 300 * np.finfo(dtype).eps)


def test_a_markov_line_of_many_data():
    """Between two data, an exponential model's law is that of an Ornstein-Uhlenbeck bridge."""
    length, line = 30, gf.Grid(60_000)
    prior, truth = (
        gf.Sampler(gf.Exponential(length=length), line),
        gf.sample(gf.Exponential(length=9), line, 0),
    )
    known = np.r_[:500, 519:60_000]
    posterior = prior.condition(known, truth[known])
    left, right = np.sinh(np.arange(1, 20) / length), np.sinh(np.arange(19, 0, -1) / length)
    assert "conjugate gradients" in str(posterior.report)
    assert_close(posterior.sample(0)[known], truth[known], 1e-8)
    assert_close(
        posterior.mean[500:519], (right * truth[499] + left * truth[519]) / np.sinh(20 / length), 1e-8
    )
    assert_close(posterior.variance[500:519], 2 * left * right / np.sinh(20 / length), 1e-9)
    assert not posterior.variance[known].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape", "block", "error", "most_steps"),
    [
        (gf.Exponential(length=(90, 20), angle=0.5), (256, 256), 1, 0, 45),
        (gf.Spherical(length=40) + gf.Nugget(variance=0.05), (256, 256), 1, 0, 45),
        (gf.Gaussian(length=20), (200, 200), 1, 0.01, 170),
        (gf.Matern(nu=1.5, length=60), (1024, 768), 8, 0, 60),
        (gf.Exponential(length=(20, 20, 3)), (40, 40, 30), 1, 0, 50),
        (gf.FractionalBrownian(hurst=0.7, length=100), (200, 200), 1, 0, 45),
    ],
    ids=lambda x: repr(x).split("(")[0],
)
@pytest.mark.parametrize(("dtype", "atol"), [("float32", 1e-3), ("float64", 1e-8)])
def test_a_mean_that_is_known(model, shape, block, error, most_steps, dtype, atol, last_steps):
    """Data that are the covariances times some weights have those as their kriging weights."""
    grid, coarse = gf.Grid(shape), tuple(n // block for n in shape)
    weights = np.nan_to_num(with_gaps(coarse, share=0.1))
    weights[tuple(slice(n // 3, n // 2) for n in coarse)] = 0
    is_known = weights != 0
    weights[is_known] -= weights[is_known].mean()
    spread = np.kron(weights, np.ones((block,) * len(shape))) / block ** len(shape)
    expected = gf.Sampler(model, grid).covary(spread)
    weights, expected = weights / expected.std(), expected / expected.std()
    means = expected.reshape(*(n for side in coarse for n in (side, block))).mean(
        tuple(range(1, 2 * len(shape), 2))
    )
    raster = np.where(is_known, means + error * weights, np.nan)
    prior = gf.Sampler(model, grid, dtype=dtype)
    posterior = prior.condition_on_raster(
        raster + 5, block=block, error_variance=error, unknown_mean=True, progress=True
    )
    assert "conjugate gradients" in str(posterior.report)
    assert_close(posterior.mean, expected + 5, atol)
    posterior.sample(0)
    assert 0 < last_steps() <= most_steps
    assert_close(posterior.sample(0, 3)[1], posterior.sample(0, start=1), 0)
    noisy = gf.Sampler(model, grid, max_memory="1G").condition_on_raster(
        raster, block=block, error_variance=0.1
    )
    with pytest.raises(ValueError, match="estimate_variance"):
        _ = noisy.variance


@only_iterative
def test_a_solve_that_fails_is_an_error(solver, backend, force):
    prior = gf.Sampler(TILTED, GRID, **backend)
    posterior = prior.condition_on_raster(RASTER)
    assert np.isnan(gf.to_numpy(posterior.from_noise(np.full(posterior.noise_size, np.nan)))).all()
    force(max_solver_steps=1)
    jax.clear_caches()
    for job in lambda: posterior.sample(0), lambda: posterior.mean, lambda: prior.condition_on_raster(RASTER):
        with pytest.raises(ValueError, match="did not converge.*error_variance"):
            job()
    if backend["backend"] == "jax":
        assert np.isnan(jax.jit(lambda sampler: sampler.sample(0))(posterior)).all()
    jax.clear_caches()


@pytest.mark.slow
def test_a_dense_factor_takes_over_where_it_fits(force, last_steps):
    grid, raster = gf.Grid((58, 56)), with_gaps((58, 56), share=0.02)
    iterated = gf.Sampler(TILTED, grid).condition_on_raster(raster)
    expected = iterated.sample(0)
    assert "conjugate" in str(iterated.report)
    force(max_solver_steps=1)
    posterior = gf.Sampler(TILTED, grid).condition_on_raster(raster, progress=True)
    assert last_steps() == 1
    assert "conjugate" not in str(posterior.report)
    assert_close(posterior.sample(0), expected, 1e-8)


def test_a_smooth_model_without_noise_is_refused_at_once():
    with pytest.raises(ValueError, match=r"singular.*cells \(.*error_variance of"):
        gf.Sampler(gf.Gaussian(length=30), gf.Grid((110, 110))).condition_on_raster(np.zeros((110, 110)))


@only_iterative
@pytest.mark.parametrize("progress", [False, True])
def test_progress_is_shown_on_request(progress, solver, capsys, monkeypatch):
    monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)  # its thread would outlive the test
    posterior = gf.Sampler(TILTED, GRID).condition_on_raster(RASTER, progress=progress)
    assert ("neighbourhoods" in capsys.readouterr().err) == progress
    posterior.sample(0)
    printed = capsys.readouterr()
    assert not printed.out and ("solver: " in printed.err) == progress


@pytest.mark.slow
@needs_posix
def test_ctrl_c_stops_set_up_and_draws():
    code = """
        import os, signal, threading, time, numpy as np, pytest, gpufields as gf
        signal.signal(signal.SIGINT, signal.default_int_handler)
        small, large = (gf.Sampler(gf.Exponential(length=60), gf.Grid((n, n))) for n in (300, 2000))
        posterior = small.condition_on_raster(small.sample(1))
        speckled = np.where(np.random.default_rng(0).random((2000, 2000)) < 0.7, 0.0, np.nan)
        for minutes_of_work in lambda: large.condition_on_raster(speckled), lambda: posterior.sample(0, 2000):
            timer, start = threading.Timer(5, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic()
            timer.start()
            with pytest.raises(KeyboardInterrupt):
                minutes_of_work()
            timer.join()
            assert threading.active_count() == 1
        assert abs(posterior.sample(0) - small.sample(1)).max() < 1e-7
    """
    run_python(code, timeout=120)


@only_iterative
@pytest.mark.slow
def test_jax_scans_shards_and_exports(solver):
    posterior = gf.Sampler(TILTED, GRID, backend="jax").condition_on_raster(RASTER, unknown_mean=True)
    expected = posterior.sample(0, 4)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices("cpu"), "batch"), jax.P("batch"))
    assert_close(posterior.sample(0, 4, sharding=sharding), expected, 1e-4)
    scanned = jax.jit(lambda s: jax.lax.map(lambda i: s.sample(0, start=i), np.arange(4)))(posterior)
    assert_close(scanned, expected, 1e-4)
    exported = jax.export.export(jax.jit(lambda key: posterior.sample(key, 4)), platforms=["cpu", "cuda"])
    assert_close(exported(jax.random.PRNGKey(0)).call(jax.random.PRNGKey(0)), expected, 1e-4)
    xi = posterior.noise(0)
    gradient = jax.grad(lambda xi: (posterior.from_noise(xi) * expected[1]).sum())(xi)
    assert_close(gradient, posterior.adjoint(expected[1]), 1e-4)


@pytest.mark.torch
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_pytorch_differentiates_in_the_values(solver):
    torch = pytest.importorskip("torch")
    prior = gf.Sampler(TILTED, GRID, backend="torch", dtype="float64")
    values = torch.nn.Parameter(torch.tensor(RASTER))
    posterior, known = prior.condition_on_raster(values), np.flatnonzero(~np.isnan(RASTER))
    matrix, expected = (
        gf.to_numpy(prior.covary(np.eye(48).reshape(48, 8, 6))).reshape(48, 48),
        np.zeros((48, 48)),
    )
    expected[:, known] = np.linalg.solve(matrix[known][:, known], matrix[known]).T
    for _ in range(2):
        (gradient,) = torch.autograd.grad(posterior.sample(0).sum(), values)
        assert_close(gradient.ravel(), expected.sum(axis=0), 1e-9)
    for jacobian in torch.func.jacrev, torch.func.jacfwd:
        found = jacobian(lambda x: posterior.with_values(x).mean)(values.detach())
        assert_close(found.reshape(48, 48), expected, 1e-9)
