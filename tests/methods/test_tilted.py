import numpy as np
import pytest
from oracles import (
    assert_close,
    assert_covariance,
    assert_covary_matches,
    lags,
    variogram_of,
)

import gpufields as gf

DIPPING = gf.orientation(30, 8)
PLANE, BOX = gf.Grid((14, 12)), gf.Grid((6, 5, 4))
RESERVOIR = gf.Grid((60, 50, 20), (25, 25, 1))
#: Model, grid, torus, and a word of the report that shows the component under test.
SMALL = {
    "layers": (gf.Spherical(length=(1e9, 5), angle=0.7), PLANE, None, "layers"),
    "layers in 3-D": (gf.Cubic(length=(40, 20, 2), rotation=DIPPING), BOX, None, "layers"),
    "torus": (gf.Spherical(length=(20, 5), angle=0.7) + gf.Nugget(), PLANE, (36, 30), "tilted"),
    "rays": (gf.HoleEffect(length=(4, 0.3), angle=2), PLANE, None, "plane waves"),
    "rays in 3-D": (gf.HoleEffect(length=(4, 2, 0.3), rotation=DIPPING), BOX, None, "plane waves"),
    "zonal": (gf.Exponential(length=(np.inf, 2), angle=0.5), PLANE, (14, 128), "layers"),
    "with a product": (
        gf.Spherical(length=(20, 5), angle=0.7) + gf.Gaussian(length=2) * gf.Spherical(length=3),
        PLANE,
        None,
        "other terms",
    ),
}
#: These have far more normals than points.
SHEARED = {
    "plane": (gf.Matern(nu=1.5, length=(20, 2), angle=0.4), gf.Grid((24, 9)), (48, 20)),
    "box": (gf.Gaussian(length=(9, 5, 1.5), rotation=DIPPING), gf.Grid((3, 2, 20)), 24),
    "fractional": (gf.FractionalBrownian(hurst=0.6, length=(9, 2), angle=2), gf.Grid((24, 5)), 40),
    "zonal": (gf.Gaussian(length=(np.inf, np.inf, 3), rotation=DIPPING), gf.Grid((3, 2, 25)), None),
}


@pytest.mark.parametrize("name", SMALL)
def test_all_pairs(name, backend):
    model, grid, torus, word = SMALL[name]
    sampler = gf.Sampler(model, grid, method="tilted", torus=torus, **backend)
    assert word in str(sampler.report)
    assert_covariance(sampler, model.covariance(lags(grid)))


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (
            gf.HoleEffect(length=2),
            (30_000, 2),
        ),  # an FFT along the long axis, and Gauss's rule in asymptotic form
        (gf.HoleEffect(length=(np.inf, 9, 5, 7), rotation=np.kron(*[gf.orientation(30)] * 2)), (3, 2, 3, 2)),
    ],
    ids=["strip", "four axes"],
)
def test_plane_waves_have_the_hole_effect_at_every_lag(model, shape):
    sampler = gf.Sampler(model, gf.Grid(shape), method="tilted")
    spike = np.eye(1, sampler.grid.size).reshape(shape)
    assert_close(
        sampler.covary(spike), model.covariance(sampler.grid.points()), sampler.report.covariance_error
    )


@pytest.mark.parametrize("name", SMALL)
def test_the_covariance_product_that_conditioning_uses(name):
    model, grid, torus, _ = SMALL[name]
    assert_covary_matches(gf.Sampler(model, grid, method="tilted", torus=torus))


@pytest.mark.sweep
@pytest.mark.parametrize("name", SHEARED)
def test_all_pairs_of_sheared_levels(name, backend):
    """The map's transpose gives its covariance, and one product shows that it is the transpose."""
    model, grid, torus = SHEARED[name]
    sampler = gf.Sampler(model, grid, method="tilted", torus=torus)
    assert "sheared" in str(sampler.report)
    xi, x = sampler.noise(0), np.random.default_rng(0).normal(size=grid.shape)
    assert np.vdot(sampler.from_noise(xi), x) == pytest.approx(np.vdot(xi, sampler.adjoint(x)))
    if backend["backend"] == "numpy":
        covariance = sampler.covary(np.eye(grid.size).reshape(-1, *grid.shape)).reshape(grid.size, -1)
        assert_close(
            variogram_of(covariance), model.variogram(lags(grid)), 2 * sampler.report.covariance_error
        )
        if sampler.report.stationary:
            assert_close(covariance, model.covariance(lags(grid)), sampler.report.covariance_error)
    twin = gf.Sampler(model, grid, method="tilted", torus=torus, **backend)
    assert_close(twin.sample(1, 2), sampler.from_noise(sampler.noise(1, 2)), 1e-11)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (gf.Exponential(length=(1000, 400, 5), rotation=gf.orientation(30, 3)), RESERVOIR),
        (gf.Gaussian(length=(1000, 400, 5), rotation=gf.orientation(30, 5)), RESERVOIR),
        (gf.Matern(nu=1.5, length=(1000, 400, 5), rotation=gf.orientation(30, 10)), RESERVOIR),
        (
            gf.Cauchy(alpha=2, beta=1, length=(2630, 122, 1.4), rotation=gf.orientation(40, 0)),
            gf.Grid((85, 86, 15), (25, 25, 1)),
        ),
        (
            gf.Spherical(length=(8280, 3080, 22), rotation=gf.orientation(40, 3)),
            gf.Grid((54, 109, 26), (25, 25, 1)),
        ),
        (gf.HoleEffect(length=(300, 100, 4), rotation=DIPPING), RESERVOIR),
        (gf.Spherical(length=(1e9, 1e3), angle=np.pi / 4), gf.Grid((78, 104), 40)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_auto_takes_it_for_dipping_layers_and_it_can_be_pinned(model, grid):
    sampler = gf.Sampler(model, grid)
    report, points = sampler.report, grid.points()
    assert report.method == "tilted" and sampler.noise_size <= 40 * grid.size
    for corner in (0, 0, 0), (-1, 0, -1):
        spike = np.zeros(grid.shape)
        spike[corner[: grid.ndim]] = 1
        row = sampler.covary(spike)
        assert_close(row, model.covariance(points - points[corner[: grid.ndim]]), report.covariance_error)
    pinned = gf.Sampler(model, grid, method=report.method, torus=report.torus, dtype="float32")
    assert_close(pinned.sample(3), sampler.sample(3), 3e-5)


def test_an_ordinary_rotation_keeps_its_plan():
    assert (
        gf.Sampler(gf.Exponential(length=(90, 30), angle=0.5), gf.Grid((512, 512))).report.method == "split"
    )


@pytest.mark.sweep
def test_data_at_grid_points_are_honoured(backend):
    model, grid, _ = SHEARED["plane"]
    sampler = gf.Sampler(model + gf.Nugget(variance=0.1), grid, method="tilted", torus=(24, 40), **backend)
    fields = gf.to_numpy(sampler.condition([(3, 4), (20, 7)], [1.0, -2.0]).sample(0, 2))
    assert_close(fields[:, [3, 20], [4, 7]], [[1, -2]] * 2, 1e-9)


def test_the_dense_method_is_tried_before_a_small_grid_is_refused():
    """No torus within the limit is exact. Only a lack of memory then stops the slow factorisation."""
    model = gf.Custom(gf.Gaussian(length=4000).covariance)
    with pytest.raises(MemoryError, match="a dense factor of 5000 points"):
        gf.Sampler(model, gf.Grid(5000), max_torus=10_000, max_memory="100M")
