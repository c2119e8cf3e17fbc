"""A batch of values in `with_values`, against dense kriging and against one posterior for each row."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conditioning.kriging import flat_points, krige
from oracles import ROOT, assert_close

import gpufields as gf

MODEL, GRID = gf.Exponential(length=3) + gf.Nugget(variance=0.1), gf.Grid((6, 5))
POINTS = np.array([(1, 2), (3.3, 0.4), (4.5, 3.9), (-0.7, 2.2)])
ROWS = np.random.default_rng(0).normal(size=(5, 4))


def at_points(**options):
    return gf.Sampler(MODEL, GRID, **options).condition(POINTS, np.zeros(4), error_variance=[0, 0, 0.1, 0])


def one_by_one(posterior, rows, seed, start=0):
    return np.stack([posterior.with_values(row).sample(seed, start=start + i) for i, row in enumerate(rows)])


@pytest.mark.parametrize("solver", [None, "iterative"])
def test_each_row_gives_its_own_field_and_mean(solver, backend, force):
    force(solver=solver)
    batch = at_points(**backend).with_values(ROWS)
    means, covariance = krige(MODEL, flat_points(GRID), POINTS, ROWS, np.array([0, 0, 0.1, 0]))
    assert batch.batch_shape == (5,) and batch.shape == (6, 5)
    assert_close(batch.mean, means.reshape(5, 6, 5), 1e-9)
    assert_close(batch.variance, covariance.diagonal().reshape(6, 5), 1e-9)
    assert_close(batch.predict(flat_points(GRID)[:7]).mean, means[:, :7], 1e-9)
    assert_close(batch.from_noise(np.zeros(batch.noise_size)), means.reshape(5, 6, 5), 1e-9)
    assert_close(batch.sample(7, start=3), one_by_one(at_points(), ROWS, 7, start=3), 1e-8)


def test_every_way_to_draw_agrees(backend):
    batch, expected = at_points(**backend).with_values(ROWS), one_by_one(at_points(), ROWS, 7)
    assert_close(batch.sample(7, 5), expected, 1e-8)
    assert_close(batch.from_noise(batch.noise(7)), expected, 1e-8)
    assert_close(pickle.loads(pickle.dumps(batch)).sample(7), expected, 1e-8)
    for first, fields in zip((0, 2, 4), batch.batches(7, batch_size=2), strict=True):
        assert_close(fields, expected[first : first + 2], 1e-8)
    assert batch.from_noise(np.zeros((3, 1, batch.noise_size))).shape == (3, 5, 6, 5)
    assert_close(batch.covary(expected[0]), at_points().covary(expected[0]), 1e-8)


def test_chunks_and_dask_keep_each_row_with_its_field():
    posterior, rows = at_points(max_memory="200k"), np.random.default_rng(1).normal(size=(400, 4))
    fields = posterior.with_values(rows).sample(2)
    assert_close(fields[:, 1, 2], rows[:, 0], 1e-9)
    assert_close(fields[-2:], one_by_one(posterior, rows[-2:], 2, start=398), 1e-9)
    assert_close(posterior.with_values(rows).to_dask(2, batch_size=150).compute(), fields, 1e-9)


def test_some_kinds_of_data_may_hold_for_all_rows():
    raster = np.where(np.eye(6, 5, k=2), 0.5, np.nan)
    posterior = at_points(mean=1.0).condition_on_raster(raster, unknown_mean=True)
    posterior = posterior.condition_on_linear(np.ones((1, 30)), [3.0])
    for values in [ROWS, raster, [3.0]], [ROWS[0], raster * ROWS[:, :1, None], ROWS[:, :1]]:
        rows = [[x[i] if np.ndim(x) > n else x for x, n in zip(values, (1, 2, 1))] for i in range(5)]
        assert_close(posterior.with_values(values).sample(1), one_by_one(posterior, rows, 1), 1e-8)
    with pytest.raises(ValueError, match=r"equally many rows, got \(5, 2\)"):
        posterior.with_values([ROWS, [raster, raster], [3.0]])


def test_further_data_hold_for_every_row():
    fields = at_points().with_values(ROWS).condition([(5, 0)], [2.0]).sample(0)
    assert_close(fields[:, [1, 5], [2, 0]], np.c_[ROWS[:, 0], np.full(5, 2.0)], 1e-9)


def test_rows_of_several_variables_are_matched_by_name():
    pandas = pytest.importorskip("pandas")
    model = gf.Coregional([([[1, 0.5], [0.5, 1]], MODEL)], names=["a", "b"])
    posterior = gf.Sampler(model, GRID).condition([(1, 2), (2.5, 3)], [[0, np.nan], [0, 0]])
    rows = np.array([[[1, np.nan], [2, 3]], [[-1, np.nan], [0, 1]]])
    tables = [pandas.DataFrame(row[:, ::-1], columns=["b", "a"]) for row in rows]
    assert_close(posterior.with_values(tables).sample(0), one_by_one(posterior, rows, 0), 1e-9)
    assert posterior.with_values(rows).predict([(0, 0)] * 3).mean.shape == (2, 3, 2)


def test_mistakes_are_named():
    posterior, with_nan = at_points(), np.where(np.eye(5, 4, k=3), np.nan, ROWS)
    with pytest.raises(ValueError, match="count=3, but the values have 5 rows"):
        posterior.with_values(ROWS).sample(0, 3)
    with pytest.raises(ValueError, match="NaN or infinite in row 3"):
        posterior.with_values(with_nan)
    with pytest.raises(ValueError, match=r"shape \(4,\).*got \(4, 5\)"):
        posterior.with_values(ROWS.T)
    with pytest.raises(ValueError, match="conflicting"):
        gf.Sampler(MODEL, GRID).condition([(1, 1), (1, 1)], [0, 0]).with_values([[1, 1], [1, 2]])
    assert posterior.with_values(ROWS[:1]).sample(0).shape == (1, 6, 5)


@pytest.mark.slow
def test_a_batch_under_jit_vmap_and_grad():
    posterior, expected = at_points(backend="jax"), one_by_one(at_points(), ROWS, 7)
    assert_close(jax.jit(lambda z: posterior.with_values(z).sample(7))(ROWS), expected, 1e-4)
    batch, keys = posterior.with_values(ROWS), jax.random.split(jax.random.key(0), 2)
    assert_close(jax.jit(lambda sampler: sampler.sample(7))(batch), expected, 1e-4)
    assert_close(jax.vmap(batch.sample)(keys)[1], batch.sample(keys[1]), 1e-4)
    gradient = jax.grad(lambda z: posterior.with_values(z).sample(7)[2, 3, 3])(jnp.asarray(ROWS))
    weights, _ = krige(MODEL, np.array([[3.0, 3]]), POINTS, np.eye(4), np.array([0, 0, 0.1, 0]))
    assert_close(gradient, np.outer(np.arange(5) == 2, weights), 1e-4)


@pytest.mark.torch
def test_a_batch_of_parameters_in_pytorch():
    import torch

    rows = torch.nn.Parameter(torch.tensor(ROWS, dtype=torch.float32))
    batch = at_points(backend="torch").with_values(rows)
    batch.sample(7)[2, 1, 2].backward()
    assert_close(rows.grad, np.outer(np.arange(5) == 2, [1, 0, 0, 0]), 1e-4)
    for sampler in batch, at_points(backend="torch").with_values(ROWS):
        draw = torch.compile(lambda sampler=sampler: 2 * sampler.sample(7), fullgraph=True, backend="eager")
        assert_close(draw().detach(), 2 * one_by_one(at_points(), ROWS, 7), 1e-4)


def test_the_manuals_gibbs_sampler_agrees_with_rejection():
    page = (ROOT / "docs/conditioning.md").read_text(encoding="utf-8")
    recipe = {"np": np, "gf": gf}
    exec(re.search(r"```python\n(from scipy.stats.*?)```", page, re.DOTALL)[1], recipe)
    generator, low, high = np.random.default_rng(0), np.array([-np.inf, 0, -0.5]), np.array([0.2, 1, np.inf])
    covariance = MODEL.covariance(POINTS[:3, None] / 3 - POINTS[:3] / 3)
    proposed = generator.multivariate_normal(np.zeros(3), covariance, 400_000)
    accepted = proposed[((low < proposed) & (proposed < high)).all(axis=1)]
    chains = recipe["gibbs"](covariance, low, high, 10_000, 10, generator)
    assert_close(chains.mean(axis=0), accepted.mean(axis=0), 0.03)
    assert_close(np.cov(chains.T), np.cov(accepted.T), 0.03)
