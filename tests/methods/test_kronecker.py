"""Small boxes: the split's coarse part as a sum of Kronecker products."""

import numpy as np
import pytest
from oracles import assert_close, assert_covariance, lags, variogram_of

import gpufields as gf

MODELS = {
    "Matérn": gf.Matern(nu=1.5, length=6, variance=3),
    "anisotropic": gf.Exponential(length=(40, 3, 9, 1)),
    "heavy tail": gf.Cauchy(alpha=1, beta=0.5, length=5),
    "far beyond the grid": gf.PoweredExponential(alpha=1.7, length=1e4),
    "sum": gf.Gaussian(length=7) + gf.Exponential(length=0.1) + gf.Nugget(),
}


@pytest.mark.parametrize("name", MODELS)
def test_rows_of_the_covariance_matrix(name):
    model, grid = MODELS[name], gf.Grid((9, 7, 10, 8))
    sampler = gf.Sampler(model, grid, method="kronecker", dtype="float64")
    index, points = [0, grid.size // 3, grid.size - 1], grid.points().reshape(grid.size, -1)
    units = np.zeros((3, grid.size))
    units[range(3), index] = 1
    rows = sampler.from_noise(sampler.adjoint(units.reshape(3, *grid.shape))).reshape(3, -1)
    assert_close(rows, model.covariance(points - points[index, None]), sampler.report.covariance_error)


@pytest.mark.parametrize("hurst", [0.05, 0.6, 0.995])
def test_the_variogram_of_a_fractional_field(hurst):
    model, grid = gf.FractionalBrownian(hurst=hurst, length=(3, 2, 5)), gf.Grid((8, 6, 7))
    sampler = gf.Sampler(model, grid, method="kronecker", dtype="float64")
    covariance = sampler.covary(np.eye(grid.size).reshape(-1, *grid.shape)).reshape(grid.size, -1)
    assert_close(variogram_of(covariance), model.variogram(lags(grid)), sampler.report.covariance_error)


def test_all_pairs(backend):
    model, grid = gf.Exponential(length=9), gf.Grid((4, 3, 3))
    sampler = gf.Sampler(model, grid, method="kronecker", torus=6, **backend)
    assert "Kronecker products" in str(sampler.report)
    assert_covariance(sampler, model.covariance(lags(grid)))


@pytest.mark.parametrize("variables", [None, [[1, 0.5], [0.5, 1]]], ids=["one variable", "two"])
def test_four_axes_get_a_lean_plan_that_can_be_pinned(variables):
    model, grid = gf.Matern(nu=1.5, length=6), gf.Grid((14, 14, 14, 14))
    model = gf.Coregional([(variables, model)]) if variables else model
    sampler = gf.Sampler(model, grid)
    assert sampler.report.method == "kronecker"
    assert sampler.noise_size < 25 * np.prod(sampler.shape)
    pinned = gf.Sampler(model, grid, method="kronecker", torus=sampler.report.torus)
    assert_close(pinned.sample(1), sampler.sample(1), 1e-12)


def test_a_rotated_model_is_refused():
    with pytest.raises(gf.EmbeddingError, match="not rotated"):
        gf.Sampler(gf.Exponential(length=(9, 2), angle=0.3), gf.Grid((9, 8)), method="kronecker")
