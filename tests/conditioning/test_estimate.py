"""The variance from draws: centred on the exact one, with honest standard errors."""

import numpy as np
import pytest
from conditioning.observing import with_gaps
from conditioning.test_variables import METALS
from oracles import TILTED, assert_close

import gpufields as gf

GRID = gf.Grid((30, 24))


def cloudy(shape):
    raster = with_gaps(shape, share=0.2)
    raster[..., shape[-2] // 4 : shape[-2] // 2, shape[-1] // 3 :] = np.nan
    return raster


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gf.Exponential(length=8), {}),
        (gf.Gaussian(length=6), {"error_variance": 0.05}),
        (gf.FractionalBrownian(hurst=0.6), {"unknown_mean": True, "drift": np.sin(GRID.points() / 9)}),
        (gf.Matern(nu=1.5, length=5), {"block": 3, "unknown_mean": True}),
        (METALS, {"unknown_mean": True}),
    ],
    ids=["gaps", "smooth and noisy", "drift", "blocks", "two variables"],
)
def test_errors_are_as_stated(model, options, solver, force):
    prior = gf.Sampler(model, GRID)
    raster = cloudy((*prior.shape[:-2], *np.floor_divide(GRID.shape, options.get("block", 1))))
    posterior = prior.condition_on_raster(raster, **options)
    estimates, errors = np.swapaxes([posterior.estimate_variance(seed, 24) for seed in range(16)], 0, 1)
    force(solver="dense")
    exact = gf.Sampler(model, GRID).condition_on_raster(raster, **options).variance
    is_open = exact > 1e-9
    assert not estimates[:, ~is_open].any() and not errors[:, ~is_open].any()
    usual_errors = errors[:, is_open].mean(axis=0)
    scores = (estimates - exact)[:, is_open] / usual_errors
    assert abs(scores.mean()) < 0.2 and 0.85 < scores.std() < 1.2
    # Neighbours explain most of the variance, and so at least halve the error of plain mean squares.
    assert (
        np.median(usual_errors / exact[is_open]) < (0.5 if solver == "iterative" else 1.1) * (2 / 24) ** 0.5
    )


def test_every_back_end_gives_the_same(solver, backend):
    estimates = [
        gf.Sampler(TILTED, gf.Grid((8, 6)), **where)
        .condition_on_raster(with_gaps((8, 6)))
        .estimate_variance(3, 4)
        for where in (backend, {})
    ]
    for found, expected in zip(*estimates):
        assert_close(found, expected, 1e-9)


def test_the_count_is_checked():
    with pytest.raises(ValueError, match="count must be at least 2"):
        gf.Sampler(TILTED, GRID).condition([(1, 1)], [1]).estimate_variance(0, 1)


@pytest.mark.harness
def test_no_field_is_copied_to_the_host(solver):
    from hostcupy import state

    posterior = gf.Sampler(TILTED, GRID, backend="cupy").condition_on_raster(cloudy(GRID.shape))
    state.log.clear()
    posterior.estimate_variance(0, 12)
    copied = sum(event.bytes for event in state.log if event.kind == "D2H")
    assert 0 < copied < 2 * 8 * GRID.size


def test_a_memory_limit_that_allows_a_draw_allows_estimates_and_predictions(force):
    force(solver="iterative")
    model, grid = gf.Exponential(length=4), gf.Grid((100, 100))
    raster = with_gaps(grid.shape, share=0.95)
    free = gf.Sampler(model, grid).condition_on_raster(raster)
    limited = gf.Sampler(model, grid, max_memory=free.report.work_memory).condition_on_raster(raster)
    assert_close(limited.estimate_variance(0, 3).variance, free.estimate_variance(0, 3).variance, 1e-8)
    assert_close(limited.predict([(1.5, 2)]).variance, free.predict([(1.5, 2)]).variance, 1e-8)
