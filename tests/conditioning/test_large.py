"""Sizes at which the route matters.

Covariances by rows, the variance map, new values, progress and Ctrl-C.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import tqdm
from conditioning.kriging import flat_points, krige
from oracles import TILTED, assert_close, needs_posix, run_python

import gpufields as gf

pytestmark = pytest.mark.slow
NUGGET = gf.Nugget(variance=0.1)
TURN = np.linalg.qr(np.vander([1, 2, 3]))[0]


def scattered(grid, count):
    generator = np.random.default_rng(0)
    cells = generator.uniform(-3, np.add(grid.shape, 2), (count, grid.ndim))
    return grid.origin + cells * grid.spacing, generator.normal(size=count)


def wells(grid, samples):
    depths = np.linspace(0.1, grid.axes[2][-1], samples)
    points = [
        (x + lean * z, y, z) for x, y, lean in ((80, 110, 0), (130, 140, 0), (260, 60, 9)) for z in depths
    ]
    return np.array(points), np.sin(np.arange(len(points)) / 3)


@pytest.mark.parametrize(
    ("model", "grid", "data"),
    [
        (
            gf.Matern(nu=1.2, length=(60, 25), angle=0.5),
            gf.Grid((300, 200)),
            lambda grid: scattered(grid, 60),
        ),
        (gf.FractionalBrownian(hurst=0.6, length=100), gf.Grid((60, 50)), lambda grid: scattered(grid, 20)),
        (gf.Spherical(length=897) + NUGGET, gf.Grid((78, 104), 40), lambda grid: scattered(grid, 155)),
        (
            gf.Exponential(length=(300, 200, 3)),
            gf.Grid((20, 16, 10), (25, 25, 1)),
            lambda grid: wells(grid, 50),
        ),
        (
            gf.Matern(nu=1.5, length=(6, 5, 4), rotation=TURN) + NUGGET,
            gf.Grid((16, 14, 12)),
            lambda grid: scattered(grid, 20),
        ),
        (
            gf.Exponential(length=(900, 3), angle=-0.07) + NUGGET,
            gf.Grid((80, 30), (25, 1)),
            lambda grid: scattered(grid, 60),
        ),
        (
            gf.Exponential(length=(150, 100, 2), rotation=gf.orientation(60, 5)),
            gf.Grid((14, 12, 8), (25, 25, 1)),
            lambda grid: wells(grid, 8),
        ),
    ],
    ids=["rotated", "fractional", "spherical", "wells", "rotated 3-D", "dipping section", "dipping wells"],
)
def test_rows_of_the_covariance(model, grid, data, force):
    force(off_grid="not dense")
    points, values = data(grid)
    beside_data = np.clip(np.rint(points[:: len(points) // 5] / grid.spacing), 0, np.subtract(grid.shape, 1))
    index = np.ravel_multi_index(tuple(beside_data.astype(int).T), grid.shape)
    index = np.concatenate([index, index[:2] ^ 1, [0]])
    with jax.enable_x64(True):
        posterior = gf.Sampler(model, grid, backend="jax").condition(points, values, unknown_mean=False)
        mean, transpose = jax.vjp(
            lambda xi: posterior.from_noise(xi).ravel()[index], jnp.zeros(posterior.noise_size)
        )
        rows = np.array([transpose(unit)[0] for unit in np.eye(len(index))])
    anchor = None if posterior.report.stationary else np.zeros(grid.ndim)
    expected_mean, expected = krige(model, flat_points(grid)[index], points, values, anchor=anchor)
    assert posterior.report.method != "cholesky" and posterior.report.covariance_error <= 1.1e-10
    assert_close(mean, expected_mean, 1e-8)
    assert_close(rows @ rows.T, expected, 2e-10)


@pytest.mark.parametrize(
    ("model", "shape", "unknown_mean"),
    [
        (gf.Exponential(length=40), (400, 330), False),
        (gf.Matern(nu=1.5, length=(90, 20), angle=0.6), (400, 330), True),
        (gf.Spherical(length=130) + gf.Gaussian(length=2) + NUGGET, (400, 330), True),
        (gf.FractionalBrownian(hurst=0.4, length=300), (400, 330), True),
        (gf.Cauchy(alpha=1, beta=1, length=500), (100_000,), False),
        (gf.Exponential(length=(50, 40, 9)), (150, 100, 12), True),
        (gf.Custom(TILTED.covariance), (60, 50), False),
    ],
    ids=lambda x: repr(x).split("(")[0],
)
def test_the_variance_map_at_every_point(model, shape, unknown_mean):
    grid = gf.Grid(shape)
    index = np.random.default_rng(0).choice(grid.size, 100, replace=False)
    targets, drift = flat_points(grid), np.random.default_rng(1).normal(size=(grid.size, 1))
    posterior = gf.Sampler(model, grid).condition(
        targets[index],
        np.zeros(100),
        unknown_mean=unknown_mean,
        drift=(drift.reshape(*shape, 1), drift[index]),
    )
    functions = np.hstack([np.ones((grid.size, int(unknown_mean))), drift])

    def kernel(h):
        return -model.variogram(h) if unknown_mean else model.covariance(h)

    cross = np.hstack([kernel(targets[:, None] - targets[index]), functions])
    system = np.vstack([cross[index], np.pad(functions[index].T, [(0, 0), (0, functions.shape[1])])])
    expected = kernel(np.zeros(grid.ndim)) - (cross.T * np.linalg.solve(system, cross.T)).sum(0)
    assert_close(posterior.variance.ravel(), expected, 1e-11)


def test_new_values_need_no_new_factorisation(backend, monkeypatch):
    grid = gf.Grid((12, 10))
    (points, values), other = scattered(grid, 6), np.arange(6.0)
    expected = gf.Sampler(TILTED, grid).condition(points, other).sample(0)
    prior = gf.Sampler(TILTED, grid, **backend)
    first = prior.condition(points, values)
    before = first.sample(0)
    with monkeypatch.context() as patch:
        patch.setattr(scipy.linalg.lapack, "dpstrf", lambda *_, **__: pytest.fail("factorised again"))
        for posterior in first.with_values(other), prior.condition(points.tolist(), other):
            assert_close(posterior.sample(0), expected, 1e-7)
            assert_close(posterior.predict(points).mean, other, 1e-10)
    assert_close(first.sample(0), before, 0)
    assert prior.condition(points, values, error_variance=1).predict(points).variance[0] > 0.1
    with pytest.raises(ValueError, match=r"values must have shape \(6,\)"):
        first.with_values([1, 2])


@pytest.mark.parametrize("shape", [(12, 10), (50, 40)], ids=["dense", "lattice"])
def test_traced_values(shape):
    grid = gf.Grid(shape)
    points, values = scattered(grid, 6)
    prior, target = gf.Sampler(TILTED, grid, backend="jax"), flat_points(grid)[[25]]

    def at_target(posterior):
        return jnp.stack(
            [posterior.sample(0).ravel()[25], posterior.mean.ravel()[25], posterior.predict(target).mean[0]]
        )

    with jax.checking_leaks():
        traced = jax.jit(lambda v: at_target(prior.condition(points, v)))(values)
    posterior = prior.condition(points, values)
    assert_close(traced, at_target(posterior), 1e-5)
    weights = krige(TILTED, target, points, np.eye(6))[0].T
    assert_close(
        jax.jacrev(lambda v: at_target(posterior.with_values(v)))(values), weights.repeat(3, 0), 1e-5
    )
    assert_close(
        jax.vmap(lambda v: posterior.with_values(v).sample(0))(values[None])[0], posterior.sample(0), 1e-5
    )
    with pytest.raises(TypeError, match="backend='jax'"):
        jax.jit(lambda v: gf.Sampler(TILTED, grid).condition(points, v).mean)(values)


def test_sharded_draws():
    grid = gf.Grid((50, 40))
    posterior = gf.Sampler(TILTED, grid, backend="jax").condition(*scattered(grid, 6), unknown_mean=True)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices("cpu"), "batch"), jax.P("batch"))
    assert_close(posterior.sample(0, 4, sharding=sharding), posterior.sample(0, 4), 1e-5)


@pytest.mark.parametrize("progress", [False, True])
def test_progress_is_shown_on_request(progress, capsys, monkeypatch):
    grid = gf.Grid((50, 40))
    monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)  # its thread would outlive the test
    posterior = gf.Sampler(TILTED, grid).condition(*scattered(grid, 6), progress=progress)
    assert posterior.variance.max() <= 1 and posterior.sample(0).shape == grid.shape
    printed = capsys.readouterr()
    assert not printed.out and bool(printed.err) == progress
    assert all(stage in printed.err for stage in ("pairs of data: 100%", "2000/2000 variances")) == progress


@needs_posix
def test_ctrl_c_stops_set_up_and_the_map():
    code = """
        import os, signal, threading, numpy as np, pytest, gpufields as gf
        signal.signal(signal.SIGINT, signal.default_int_handler)
        points = np.random.default_rng(0).uniform(0, 1500, (2000, 2))
        prior = gf.Sampler(gf.Spherical(length=60), gf.Grid((1500, 1500)), workers=2)
        custom = gf.Sampler(gf.Custom(prior.model.covariance), prior.grid)
        opaque = custom.condition(points.round(), np.zeros(2000))
        for minutes_of_work in lambda: prior.condition(points, np.ones(2000)).report, lambda: opaque.variance:
            timer = threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT))
            timer.start()
            with pytest.raises(KeyboardInterrupt):
                minutes_of_work()
            timer.join()
            assert threading.active_count() == 1
        assert prior.condition([[3, 4]], [2]).sample(0)[3, 4] == pytest.approx(2)
    """
    run_python(code, timeout=120)
