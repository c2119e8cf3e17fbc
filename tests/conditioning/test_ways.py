"""The ways to draw points off the grid: each is exact, the cheapest is taken, and a long one says so."""

import re
from dataclasses import replace

import numpy as np
import pytest
from conditioning.kriging import assert_law, flat_points, krige
from conditioning.test_anywhere import LINE, NUGGET, PLANE, awkward_data, check
from oracles import assert_close, operator_of

import gpufields as gf
from gpufields._data.conditioning import off_grid
from gpufields._data.conditioning.off_grid.request import Request
from gpufields._data.observations.kernel import KrigingCovariance
from gpufields._embedding.plan import Rejected
from gpufields._support import forcing


def scattered(grid, count):
    return np.random.default_rng(0).uniform(0, np.subtract(grid.shape, 1), (count, grid.ndim)) * grid.spacing


def assert_rows(posterior, points, values, atol=1e-9):
    """The mean everywhere, and the covariances with grid points beside some data."""
    grid, targets = posterior.grid, flat_points(posterior.grid)
    index = [np.linalg.norm(targets - point, axis=1).argmin() for point in points[:3]]
    spikes = np.zeros((3, grid.size))
    spikes[range(3), index] = 1
    some = np.r_[index, np.random.default_rng(0).choice(grid.size, 200)]
    mean, covariance = krige(posterior.model, targets[some], points, values)
    assert_close(posterior.mean.ravel()[some], mean, 100 * atol)
    assert_close(
        posterior.covary(spikes.reshape(3, *grid.shape)).reshape(3, -1)[:, some], covariance[:3], atol
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (gf.Spherical(length=(7.3, 4), angle=1) + NUGGET, PLANE),
        (gf.Spherical(length=3), LINE),
        (gf.Spherical(length=30), PLANE),
        (gf.Spherical(length=0.4) + gf.Cubic(length=5), PLANE),
        (gf.Nugget(), PLANE),
        (gf.Spherical(length=3), gf.Grid((14, 1))),
        (gf.Spherical(length=(3, 2, 2), rotation=gf.orientation(20, 30)) + NUGGET, gf.Grid((4, 3, 3))),
    ],
    ids=lambda x: repr(x).split("(")[0],
)
def test_whitened_rows(model, grid, backend, force):
    force(off_grid="whitened")
    check(model, grid, *awkward_data(grid), **backend)


def test_whitened_rows_in_many_blocks_and_batches(force):
    force(off_grid="whitened", piece_size=2**14)
    grid, model = gf.Grid((60, 1, 50)), gf.Spherical(length=(14, 9, 9)) + NUGGET
    points = np.vstack([scattered(grid, 150), [(1e6, 0, 3.5), (1e6 + 2, 0, 4), (7, 0, 7)]])
    values = np.sin(np.arange(153))
    posterior = gf.Sampler(model, grid).condition(points, values, unknown_mean=False)
    assert posterior.report.torus[1] == 1 and posterior.noise_size < 10_000
    assert_rows(posterior, points, values)


@pytest.mark.parametrize("other", [gf.Gaussian(length=9), gf.FractionalBrownian(hurst=0.4)], ids=type)
def test_a_sum_by_parts(other, force):
    force(off_grid="whitened")
    check(gf.Spherical(length=3) + other + NUGGET, LINE, *awkward_data(LINE))


@pytest.mark.sweep
@pytest.mark.parametrize(("shape", "count"), [((37, 33), 4), ((40, 31), 4), ((2, 1), 1200)])
@pytest.mark.parametrize("model", [gf.Exponential(length=(5, 2), angle=1), gf.Gaussian(length=9)], ids=type)
def test_a_large_dense_factor_is_choleskys_by_halves(model, shape, count, force):
    force(off_grid="dense")
    grid, points = gf.Grid(shape), np.random.default_rng(0).uniform(-2, 38, (count, 2))
    points[0] = 1, 0
    values, errors = np.sin(np.arange(count)), np.full(count, 0.05)
    posterior = gf.Sampler(model, grid).condition(points, values, error_variance=errors)
    assert (operator_of(posterior).measured.prior.factor == 0).mean() > 0.4  # a symmetric root is full
    mean, covariance = krige(model, flat_points(grid), points, values, errors)
    assert_close(posterior.mean.ravel(), mean, 1e-8)
    assert_close(
        posterior.covary(np.eye(grid.size).reshape(-1, *shape)).reshape(grid.size, -1), covariance, 1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "grid", "count", "way"),
    [
        (gf.Spherical(length=(70, 55), angle=0.6) + NUGGET, gf.Grid((100, 90)), 300, "whitened rows"),
        (
            gf.Exponential(length=(12, 8, 4), rotation=gf.orientation(60, 6)),
            gf.Grid((16, 14, 12)),
            99,
            "dense",
        ),
        (gf.Exponential(length=30), gf.Grid((100, 90)), 300, "stencils"),
        (gf.Spherical(length=5), gf.Grid((600, 500)), 400, "whitened rows"),
        (gf.Spherical(length=4000), gf.Grid((120, 90)), 50, "stencils"),
        (gf.Spherical(length=60) + gf.Exponential(length=90), gf.Grid((120, 90)), 200, "whitened.*stencils"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_the_way_that_is_taken(model, grid, count, way):
    points, values = scattered(grid, count), np.sin(np.arange(count))
    posterior = gf.Sampler(model, grid).condition(points, values)
    assert re.search(way, " ".join(posterior.report.details))
    assert posterior.report.covariance_error <= 1e-10 * model.covariance(np.zeros(grid.ndim))
    assert_rows(posterior, points, values, atol=1e-8 if way == "stencils" else 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_long_set_up_warns_first_and_names_a_tol_that_works():
    model, large = gf.Spherical(length=100) + NUGGET, gf.Grid((2200, 2200))
    with forcing.forced(off_grid="whitened"), pytest.raises(RuntimeWarning, match="minutes") as warning:
        gf.Sampler(model, large).condition(scattered(large, 4500), np.sin(np.arange(4500)))
    tol, grid = float(re.search(r"tol=([\d.e-]+),", str(warning.value))[1]), gf.Grid((400, 400))
    points, values = scattered(grid, 20), np.sin(np.arange(20))
    posterior = gf.Sampler(model, grid, tol=tol).condition(points, values)
    assert max(map(int, re.search(r"patches of (\d+) x (\d+)", str(posterior.report)).groups())) < 40
    assert_rows(posterior, points, values, atol=tol)


@pytest.mark.slow
def test_a_refusal_names_a_tol_that_works():
    model, grid = gf.Spherical(length=(400, 400, 300)) + NUGGET, gf.Grid((280, 280, 270))
    prior, point = gf.Sampler(gf.Nugget(), grid)._problem, np.array([(100.5, 90.2, 7.7)])
    terms = gf._models.base.terms_of(model, 3)

    def request(tol):
        problem = replace(prior, terms=terms, options=replace(prior.options, tol=tol))
        return Request(problem, KrigingCovariance(terms, grid.spacing, False), point, 1.1, False, None)

    with pytest.raises(Rejected, match="patch of over"):
        off_grid.interpolation.Lattice(request(1e-10), 12)._margin()
    tol = float(re.search(r"tol=([\d.e-]+),", off_grid.kinks.remedy(request(1e-10)))[1])
    assert np.max(off_grid.interpolation.Lattice(request(tol), 12)._margin()) < 12


SPACE, TIME = gf.Exponential(length=(30, 20, np.inf)), gf.Matern(nu=1.5, length=(np.inf, np.inf, 1.6))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "times"),
    [
        (SPACE * TIME, [0, 1, 3]),
        (SPACE * TIME + gf.Nugget(variance=0.1), [0.4, 1, 5.5]),
        (40 * SPACE * TIME + SPACE + gf.Exponential(length=(9, 9, 2)), [0, 2]),
    ],
    ids=["whole times", "any times", "a sum"],
)
def test_a_separable_model_is_drawn_factor_by_factor(model, times, backend, force):
    force(off_grid="not dense")
    grid, stations = gf.Grid((4, 5, 4), (10, 10, 1)), [(3.3, 7.1), (21.0, 44.5), (10, 20)]
    points = np.array([(x, y, t) for x, y in stations for t in times])[1:]
    values = np.sin(np.arange(len(points)))
    posterior = gf.Sampler(model, grid, **backend).condition(points, values)
    mean, covariance = krige(model, flat_points(grid), points, values)
    unit_fields = np.eye(grid.size).reshape(-1, *grid.shape)[::9]
    noise = posterior.adjoint(unit_fields)
    assert_close(posterior.from_noise(0 * noise[0, ...]), mean.reshape(grid.shape), 1e-8)
    assert_close(posterior.from_noise(noise), (mean + covariance[::9]).reshape(-1, *grid.shape), 1e-8)
    assert "axes (2,)" in str(posterior.report)


def test_stations_at_whole_times_need_no_more_noise_than_the_prior():
    prior = gf.Sampler(SPACE * TIME, gf.Grid((12, 14, 20), (10, 10, 1)))
    points = [(x, 1.3 * x, t) for x in (3.3, 47.1, 80.2) for t in range(20)]
    assert prior.condition(points, np.zeros(60)).noise_size < 2 * prior.noise_size


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_the_grid_and_the_data_as_one_cloud_of_points(solver, backend, force):
    force(off_grid="points", solver=solver)
    model, grid = (
        gf.Exponential(length=(9, 4), angle=0.4) + gf.Nugget(variance=0.1),
        gf.Grid((9, 7), (1, 1.5), 50),
    )
    points = np.vstack([np.random.default_rng(0).uniform(48, 60, (40, 2)), [(52, 53)]])
    values = np.sin(points.sum(axis=1))
    posterior = gf.Sampler(model, grid, **backend).condition(points, values)
    assert_law(posterior, *krige(model, flat_points(grid), points, values))


def test_a_short_range_nested_in_one_far_beyond_the_grid():
    grid, model = gf.Grid((150, 140)), gf.Spherical(length=5) + gf.Spherical(length=1e4)
    points, values = scattered(grid, 20), np.sin(np.arange(20))
    assert_rows(gf.Sampler(model, grid).condition(points, values), points, values)
