import array_api_strict
import jax
import numpy as np
import pytest
import scipy.stats
from matplotlib.path import Path
from oracles import assert_close

import gpufields as gf
from gpufields._backends import resolve
from gpufields._support.arrays.host import HOST

GRID = gf.Grid.over([(0, 4), (0, 3)], (20, 12), centres=True)
POLYGON = [(0.13, 0.21), (3.7, 0.52), (1.9, 1.33), (3.1, 2.8), (0.4, 2.2)]
HOLE = [(0.6, 0.8), (1.4, 0.9), (1, 1.7)]


def test_polygons_against_matplotlib():
    outer, inner = (
        Path(ring).contains_points(GRID.points().reshape(-1, 2)).reshape(20, 12) for ring in (POLYGON, HOLE)
    )
    assert (gf.cox.mask(GRID, POLYGON) == outer).all()
    assert inner.any() and (gf.cox.mask(GRID, [POLYGON, HOLE]) == outer & ~inner).all()


def test_masked_and_intensity(put):
    z, inside = np.random.default_rng(0).normal(size=(2, 20, 12)), gf.cox.mask(GRID, POLYGON)
    np.testing.assert_array_equal(
        gf.to_numpy(gf.cox.masked(put(z), GRID, POLYGON)), np.where(inside, z, np.nan)
    )
    assert_close(gf.cox.intensity(put(z), 7 * inside, 0.5), 7 * inside * np.exp(z - 0.25), 1e-12)


def test_the_poisson_quantile_against_scipy():
    mean, z = np.meshgrid(np.geomspace(1e-6, 1e6, 150), np.linspace(-6.8, 6.8, 140))
    events = gf.cox._poisson_quantile(HOST, mean, z)
    assert (events == scipy.stats.poisson.ppf(scipy.stats.norm.cdf(z), mean)).mean() > 0.9999


def test_numpys_shortcuts_give_the_counts_of_the_bisection():
    grid = gf.Grid(200_000)
    mean = np.exp(np.random.default_rng(0).uniform(-3, 8, grid.shape))
    assert_close(gf.cox.counts(mean, grid, 0), gf.cox.counts(array_api_strict.asarray(mean), grid, 0), 0)


def test_the_poisson_quantile_in_float32():
    mean, z = np.meshgrid(np.geomspace(1, 1e9, 150, dtype="f"), np.linspace(-4, 4, 140, dtype="f"))
    events = np.asarray(jax.jit(gf.cox._poisson_quantile, static_argnums=0)(resolve("jax").ops, mean, z))
    exact = scipy.stats.poisson.ppf(scipy.stats.norm.cdf(z.astype(float)), mean.astype(float))
    assert abs(events - exact).max() <= 1 and (events == exact).mean() > 0.999


def test_counts_agree_on_every_backend_and_in_batches(put):
    intensity = np.random.default_rng(0).lognormal(3, 2, (3, 20, 12))
    counts = gf.cox.counts(intensity, GRID, 5, window=POLYGON)
    assert not counts[:, ~gf.cox.mask(GRID, POLYGON)].any()
    assert_close(gf.cox.counts(put(intensity[1:]), GRID, 5, window=POLYGON, start=1), counts[1:], 0)


def test_counts_have_the_moments_of_a_cox_process():
    # White noise, and one seed for both: the case in which shared random numbers would show most.
    grid, variance = gf.Grid((30, 30), 0.5), 0.3
    fields = gf.sample(gf.Nugget(variance=variance), grid, 0, 300, method="cholesky")
    counts = gf.cox.counts(gf.cox.intensity(fields, 8, variance), grid, 0)
    assert counts.mean() == pytest.approx(2, rel=0.01)
    assert counts.var() == pytest.approx(2 + 4 * np.expm1(variance), rel=0.02)


@pytest.mark.parametrize("mean", [3, 1e5])
def test_counts_under_jit(mean):
    counts = jax.jit(lambda x, key: gf.cox.counts(x, GRID, key))(
        np.full((50, 20, 12), 20 * mean, "f"), jax.random.key(1)
    )
    assert (counts.mean(), counts.var()) == pytest.approx((mean, mean), rel=0.05)


def test_points_fill_the_polygon_at_the_right_rate():
    intensity = np.full((2, 20, 12), 2000.0)
    first, second = gf.cox.points(intensity, GRID, 1, window=POLYGON)
    x, y = np.transpose(POLYGON)
    expected = 2000 * (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    assert Path(POLYGON).contains_points(first).all() and abs(len(first) - expected) < 4 * expected**0.5
    assert_close(gf.cox.points(intensity[1], GRID, 1, window=POLYGON, start=1), second, 0)
    cells = np.histogram2d(*gf.cox.points(intensity[0], GRID, 1).T, (20, 12), [(0, 4), (0, 3)])[0]
    assert_close(cells, gf.cox.counts(intensity[0], GRID, 1), 0)


@pytest.mark.parametrize(
    ("grid", "low"),
    [
        (gf.Grid.over([(0, 1), (0, 1)], 4, periodic=True), 0),
        (gf.Grid.over([(0.3, 1.3), (0.3, 1.3)], 7, centres=True, periodic=True), 0.3),
        (gf.Grid((4, 4), 0.25, 0.125, periodic=True), 0),
    ],
)
def test_points_fill_a_periodic_box(grid, low):
    points = gf.cox.points(np.full(grid.shape, 8000.0), grid, 0) - low
    assert points.min() >= 0 and points.max() < 1
    assert abs(np.histogram(points[:, 0], 8, (0, 1))[0] - 1000).max() < 130
