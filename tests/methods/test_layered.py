"""Thin grids: a torus along the long axes, and dense factors across the short ones."""

import numpy as np
import pytest
from oracles import assert_close, assert_covariance, assert_covary_matches, lags, variogram_of

import gpufields as gf

TURNED, IN_PLANE = gf.orientation(30, 20), gf.orientation(30, 0)
PAIR = [[1, 0.5], [0.5, 2]]
#: Model, shape, pinned torus, and words of the report that show the component under test.
SMALL = {
    "short range": (gf.Exponential(length=1), (12, 3), None, "3 layers"),
    "coarse levels": (gf.Exponential(length=9), (2, 20), (2, 48), "coarse level: 2 x"),
    "rotated": (gf.Matern(nu=1.5, length=(12, 4), angle=0.6), (40, 2), (64, 2), "coarse level: 2 x"),
    "two short axes": (gf.Spherical(length=(6, 4, 2), rotation=TURNED), (2, 12, 3), (2, 18, 3), "6 layers"),
    "two long axes": (gf.Cubic(length=(5, 3, 2), rotation=TURNED) + gf.Nugget(), (8, 2, 6), None, "2 layers"),
    "rotated within layers": (gf.Cubic(length=(5, 3, 4), rotation=IN_PLANE), (8, 6, 2), None, "2 layers"),
    "custom": (gf.Custom(gf.Exponential(length=(3, 1), angle=1).covariance), (12, 3), None, "3 layers"),
}
#: These are checked by a few rows of the covariance matrix.
LARGE = {
    "aquifer": (gf.Exponential(length=500), (120, 100, 3)),
    "borehole": (gf.Matern(nu=2.5, length=300), (4, 3, 3000)),
    "dipping": (gf.Exponential(length=(50, 20, 10), rotation=TURNED), (60, 3, 70)),
    "dipping borehole": (gf.Cauchy(alpha=1, beta=1, length=(90, 20, 40), rotation=TURNED), (2, 900, 5)),
    "smooth": (gf.Gaussian(length=30), (5, 100, 100)),
    "beyond the grid": (gf.Spherical(length=9000), (2000, 5)),
    "with a product": (gf.Exponential(length=200) + gf.Gaussian(length=9) * gf.Cubic(length=30), (900, 4)),
    "with a zonal term": (gf.Exponential(length=20) + gf.Gaussian(length=(np.inf, np.inf, 3)), (90, 80, 4)),
    "fractional": (gf.FractionalBrownian(hurst=0.8), (1000, 5)),
    "four axes": (gf.Exponential(length=3), (3, 90, 2, 80)),
}


def rows(sampler, index):
    """Some rows of the covariance matrix that the sampler's linear map implies."""
    units = np.zeros((len(index), sampler.grid.size))
    units[range(len(index)), index] = 1
    return sampler.from_noise(sampler.adjoint(units.reshape(-1, *sampler.shape))).reshape(units.shape)


@pytest.mark.parametrize("name", SMALL)
def test_all_pairs(name, backend):
    model, shape, torus, words = SMALL[name]
    sampler = gf.Sampler(model, gf.Grid(shape), method="layered", torus=torus, **backend)
    assert words in str(sampler.report)
    assert_covariance(sampler, model.covariance(lags(sampler.grid)))


@pytest.mark.parametrize("name", SMALL)
def test_the_covariance_product_that_conditioning_uses(name):
    model, shape, torus, _ = SMALL[name]
    assert_covary_matches(gf.Sampler(model, gf.Grid(shape), method="layered", torus=torus))


@pytest.mark.parametrize("name", LARGE)
def test_the_automatic_plan_is_exact_and_lean_and_can_be_pinned(name):
    model, shape = LARGE[name]
    sampler = gf.Sampler(model, grid := gf.Grid(shape), dtype="float64")
    report, points = sampler.report, grid.points().reshape(grid.size, -1)
    assert report.method == "layered"
    assert sampler.noise_size < 30 * grid.size
    index = [0, grid.size // 3, grid.size - 1]
    actual, offsets = rows(sampler, index), points - points[index, None]
    if report.stationary:
        assert_close(actual, model.covariance(offsets), report.covariance_error)
    else:
        assert_close(
            variogram_of(actual[:, index]), model.variogram(offsets[:, index]), report.covariance_error
        )
    pinned = gf.Sampler(model, grid, method="layered", torus=report.torus, dtype="float64")
    field = sampler.sample(1)
    assert field.flags.c_contiguous
    assert_close(pinned.sample(1), field, 1e-12)


def test_periodic_long_axes():
    model, grid = gf.Exponential(length=3), gf.Grid((40, 3), periodic=(True, False))
    images = sum(model.covariance(lags(grid) + (40 * k, 0)) for k in range(-5, 6))
    assert_covariance(gf.Sampler(model, grid, method="layered"), images)


def test_the_report_of_several_variables_pins_their_fields():
    model = gf.Coregional([(PAIR, gf.Exponential(length=40)), (np.eye(2), gf.Nugget())])
    sampler = gf.Sampler(model, grid := gf.Grid((5000, 4)))
    assert sampler.report.method == "layered"
    pinned = gf.Sampler(model, grid, method="layered", torus=sampler.report.torus)
    assert_close(pinned.sample(3), sampler.sample(3), 1e-12)


def test_parts_of_another_pinned_method_have_no_layers():
    model = gf.Exponential(length=40) + gf.Gaussian(length=(np.inf, 3))
    assert "layered" not in str(gf.Sampler(model, gf.Grid((5000, 4)), method="composite").report)


@pytest.mark.parametrize("offset", [0, 0.3], ids=["on the grid", "off the grid"])
def test_conditioning_agrees_with_dense_kriging(offset):
    model, grid = gf.Matern(nu=1.5, length=30), gf.Grid((2000, 3))
    data, values = np.array([(5, 0), (40, 1), (1500, 1)]) + offset, np.array([1.0, -1.0, 0.5])
    prior = gf.Sampler(model, grid, mean=0, dtype="float64")
    assert prior.report.method == "layered"
    posterior, points = prior.condition(data, values), grid.points().reshape(-1, 2)
    across = model.covariance(points[:, None] - data)
    weights = np.linalg.solve(model.covariance(data[:, None] - data), across.T)
    assert_close(posterior.mean.ravel(), values @ weights, 1e-8)
    unit = np.zeros(grid.shape)
    unit[20, 2] = 1
    expected = model.covariance(points - (20, 2)) - across[62] @ weights
    assert_close(posterior.covary(unit).ravel(), expected, 1e-8)


def test_zero_variance():
    assert not gf.sample(0 * gf.Spherical(length=50), gf.Grid((300, 4)), 0, method="layered").any()


def test_a_grid_without_a_short_axis_is_split():
    assert gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)), method="layered").report.method == "split"
