import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_close, assert_exact

import gpufields as gf

SQUARE = [(0, 1), (0, 1)]
TURN = scipy.stats.ortho_group.rvs(3, random_state=1)
SMOOTH = gf.Matern(nu=2.5, length=1)


def assert_exact_rows(sampler):
    """Whole rows of the covariance matrix, through JAX's transpose of `from_noise`."""
    grid, model, report = sampler.grid, sampler.model, sampler.report
    last = np.array(grid.shape) - 1
    chosen = [tuple(p.tolist()) for p in (0 * last, last, last // 2, last * np.eye(grid.ndim, dtype=int)[0])]
    points = grid.points()
    with jax.enable_x64(True):
        twin = gf.Sampler(model, grid, backend="jax", **vars(sampler._problem.options))
        pull_back = jax.vjp(twin.from_noise, np.zeros(twin.noise_size))[1]
        for point in chosen:
            spike = np.zeros(grid.shape)
            spike[point] = 1
            row = sampler.from_noise(np.asarray(pull_back(spike)[0]))
            if report.stationary:
                expected, bound = model.covariance(points - points[point]), report.covariance_error
            else:  # three variogram values make one anchored covariance
                from_first = model.variogram(points - points[chosen[0]])
                expected = from_first + from_first[point] - model.variogram(points - points[point])
                bound = 3 * report.covariance_error
            assert_close(row, expected, bound)
    scale = (
        model.covariance(0 * last) if report.stationary else model.variogram(points - points[chosen[0]]).max()
    )
    assert report.method == "split" and report.covariance_error <= 1e-10 * scale
    assert_close(sampler.sample(2), sampler.from_noise(sampler.noise(2)), 1e-12 * scale**0.5)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "psi"),
    [
        (gf.Exponential(), lambda u: mp.exp(-mp.sqrt(u))),
        (gf.Gaussian(), lambda u: mp.exp(-u)),
        (gf.PoweredExponential(alpha=1.9), lambda u: mp.exp(-(u ** (mp.mpf(1.9) / 2)))),
        (gf.Cauchy(alpha=1.5, beta=3), lambda u: (1 + u**0.75) ** -2),
        (gf.Matern(nu=1.5), lambda u: (1 + mp.sqrt(3 * u)) * mp.exp(-mp.sqrt(3 * u))),
        (gf.FractionalBrownian(hurst=0.75), lambda u: -(u**0.75)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_bands_are_the_taylor_sums_of_the_derivation(model, psi):
    def low_pass(u, a):
        return mp.fsum(c * (-a) ** k for k, c in enumerate(mp.taylor(psi, mp.mpf(u) + a, 63, chop=False)))

    with mp.workdps(25):
        expected = [float(low_pass(u, 2) - low_pass(u, 70)) for u in (0, 0.4)]
    assert_close(model._profile().band(np.array([0, 0.4]), 2, 70), expected, 5e-15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        gf.Exponential(length=0.3),
        gf.Gaussian(length=3),
        gf.PoweredExponential(alpha=1.9),
        gf.Matern(nu=2.5, length=(0.9, 0.3), angle=0.6),
        gf.Cauchy(alpha=2, beta=1, length=0.2),
        gf.FractionalBrownian(hurst=0.25),
        gf.FractionalBrownian(hurst=0.9995, length=(2, 1), angle=1),
        SMOOTH + gf.Spherical(length=0.2) + gf.Nugget(variance=0.01),
        SMOOTH + gf.Custom(lambda h: np.exp(-9 * abs(h).sum(-1))),
        gf.FractionalBrownian(hurst=0.4) + gf.Gaussian(length=0.5) + gf.HoleEffect(length=0.1),
    ],
    ids=lambda model: "+".join(type(term).__name__ for term in getattr(model, "terms", [model])),
)
def test_all_pairs(model):
    sampler = gf.Sampler(model, gf.Grid.over(SQUARE, (30, 24)), method="split", torus=(40, 32))
    assert_exact(sampler)
    assert_close(sampler.sample(1, 2), sampler.from_noise(sampler.noise(1, 2)), 1e-13)


@pytest.mark.parametrize(
    ("model", "shape", "torus"),
    [
        (gf.Matern(nu=1.2, length=300), (400,), 480),
        (gf.Gaussian(length=(30, 9), angle=0.7), (34, 5), (36, 6)),
        (gf.FractionalBrownian(hurst=0.7), (5, 4, 3), (6, 5, 4)),
    ],
)
def test_all_pairs_on_each_backend(model, shape, torus, backend):
    assert_exact(gf.Sampler(model, gf.Grid(shape), method="split", torus=torus, **backend))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (SMOOTH, (1024, 1024)),
        (gf.Matern(nu=0.25, length=100), (501, 377)),
        (gf.Matern(nu=200, length=0.2), (500, 500)),
        (gf.Cauchy(alpha=0.25, beta=1, length=0.001), (300, 300)),
        (gf.Matern(nu=1.5, length=(1, 0.001)), (400, 900)),
        (gf.Exponential(length=(0.5, 0.02), angle=2), (256, 256)),
        (gf.FractionalBrownian(hurst=0.9), (400, 300)),
        (gf.Exponential(length=0.3), (2**20 + 1,)),
        (gf.Exponential(length=0.2), (20_000, 6)),
        (gf.Matern(nu=1, length=(900, 500), angle=0.2), (5, 9000)),
        (SMOOTH, (70, 64, 60)),
        (gf.Exponential(length=(1, 0.6, 0.4), rotation=TURN), (40, 37, 30)),
        (gf.FractionalBrownian(hurst=0.99), (40, 40, 40)),
        (gf.HoleEffect(length=0.1), (300, 200)),
    ],
    ids=str,
)
def test_chosen_rows_of_large_grids(model, shape):
    assert_exact_rows(gf.Sampler(model, gf.Grid(shape, 1 / shape[0]), method="split"))


@pytest.mark.slow
@given(
    st.sampled_from([(150,), (22, 19), (40, 3), (2, 33), (1, 60, 1)]),
    st.floats(-1, 3.5).map(lambda x: 10**x),
    st.floats(0.05, 0.999),
    st.integers(0, 3),
    st.sampled_from([1e-4, 1e-7, 1e-10]),
)
@settings(max_examples=40)
def test_the_bound_is_true_at_any_tolerance(shape, length, x, family, tol):
    models = (
        gf.Matern(nu=10 * x * x, length=length),
        gf.PoweredExponential(alpha=2 * x, length=length),
        gf.Cauchy(alpha=2 * x, beta=1.5, length=length),
        gf.FractionalBrownian(hurst=x, length=length),
    )
    torus = [n + n // 4 for n in shape]
    assert_exact(gf.Sampler(models[family], gf.Grid(shape), method="split", tol=tol, torus=torus), tol)


@pytest.mark.sweep
@pytest.mark.parametrize("length", [0.001, 0.03, 1, 100])
def test_auto_is_exact_at_the_corners_of_the_map(length):
    models = [gf.Matern(nu=nu, length=length) for nu in (0.25, 10)]
    models += [gf.PoweredExponential(alpha=alpha, length=length) for alpha in (0.25, 1.99, 2)]
    models += [gf.Cauchy(alpha=alpha, beta=1, length=length) for alpha in (0.25, 2)]
    for model in models:
        report = gf.Sampler(model, gf.Grid.over(SQUARE, 1024)).report
        assert report.exact and report.stationary and max(report.torus) < 1600


@pytest.mark.parametrize("shape", [(4096, 4096), (256, 256, 256)], ids=str)
def test_the_headline_sizes(shape):
    report = gf.Sampler(SMOOTH, gf.Grid(shape, 1 / shape[0]), dtype="float32").report
    assert report.covariance_error < 1e-10 and max(report.torus) <= 1.25 * shape[0]


def test_a_design_that_misses_is_refined_or_rejected():
    grid = gf.Grid.over(SQUARE, 200)
    assert gf.Sampler(SMOOTH, grid, method="split", tol=2e-12).report.covariance_error <= 2e-12
    with pytest.raises(gf.EmbeddingError, match="relative error"):
        gf.Sampler(SMOOTH, grid, method="split", tol=1e-14)


def test_smooth_fields_stay_smooth_in_float32(backend):
    grid = gf.Grid.over(SQUARE, 128)
    near, far = SMOOTH.covariance([[1 / 127, 0], [2 / 127, 0]])
    fields = gf.to_numpy(gf.sample(SMOOTH, grid, 0, 60, dtype="float32", **backend)).astype(float)
    for axis in 1, 2:
        squares = (np.diff(fields, 2, axis) ** 2).mean(axis=(1, 2)) / (6 - 8 * near + 2 * far)
        assert squares.mean() == pytest.approx(1, abs=4 * scipy.stats.sem(squares))


def test_no_seam_or_white_noise_shows_at_full_size():
    near, far = SMOOTH.variogram([[1 / 4096, 0], [2 / 4096, 0]])
    third = (np.diff(gf.sample(SMOOTH, gf.Grid((4096, 4096), 1 / 4096), 0), 3, axis=0) ** 2).mean(axis=1)
    expected = 30 * near - 12 * far + 2 * SMOOTH.variogram([3 / 4096, 0])
    assert third.mean() == pytest.approx(expected, rel=0.02)
    assert third.max() < 1.3 * expected


@pytest.mark.parametrize(
    "model", [gf.Spherical(length=(400, 300), angle=0.3), gf.Wendland(length=99, smoothness=0)]
)
def test_compact_models_far_longer_than_the_grid(model):
    sampler = gf.Sampler(model, gf.Grid((14, 12)), method="split")
    assert max(sampler.report.torus) < 60
    assert_exact(sampler)


@pytest.mark.parametrize("length", [1e2, 1e4, 1e6, 1e9])
def test_a_faint_fine_level_stays_short(length):
    for model in (
        gf.Gaussian(length=length),
        gf.Cauchy(alpha=2, beta=1, length=length),
        gf.Matern(nu=2, length=length),
    ):
        assert_exact(gf.Sampler(model, gf.Grid.over(SQUARE, 21), method="split", torus=24))
