import itertools
import pickle

import mpmath as mp
import numpy as np
import pytest
from oracles import REFERENCE, assert_close, assert_covariance, implied, lags, operator_of

import gpufields as gf

TORUS, CYLINDER = gf.Grid((9, 8), (1, 0.5), periodic=True), gf.Grid((9, 8), periodic=(False, True))


def summed(model, grid, h, images):
    """By brute force."""
    periods = np.multiply(grid.shape, grid.spacing)
    turns = np.array(list(itertools.product(*(range(-images * p, images * p + 1) for p in grid.periodic))))
    distinct, index = np.unique(h.reshape(-1, grid.ndim), axis=0, return_inverse=True)
    values = np.array([model.covariance(lag + turns * periods).sum() for lag in distinct])
    return values[index.ravel()].reshape(h.shape[:-1])


CASES = {
    "short": (gf.Exponential(length=(2, 1), angle=0.4) + gf.Nugget(variance=0.1), TORUS, "auto", 20),
    "compact": (gf.Spherical(length=20), TORUS, "auto", 6),
    "long": (gf.Matern(nu=1.5, length=12), TORUS, "standard", 75),
    "long, split": (gf.Matern(nu=1.5, length=(12, 5), angle=1), TORUS, "split", 75),
    "cylinder": (gf.Exponential(length=(3, 2), angle=0.4), CYLINDER, "standard", 20),
    "cylinder, split": (
        gf.Matern(nu=2.5, length=(90, 40), angle=0.4) + gf.Cubic(length=9),
        CYLINDER,
        "split",
        300,
    ),
    "cylinder, dense": (gf.Gaussian(length=(70, 50), angle=0.4), CYLINDER, "cholesky", 80),
    "one point": (gf.Exponential(length=2), gf.Grid((7, 1), periodic=(False, True)), "auto", 90),
    "channel": (gf.Gaussian(length=3), gf.Grid((4, 5, 3), periodic=(True, False, True)), "auto", 8),
    "product": (gf.Gaussian(length=3) * gf.HoleEffect(length=2), TORUS, "auto", 6),
    "space-time": (
        gf.Cauchy(alpha=1, beta=0.5, length=(3, np.inf)) * gf.Gaussian(length=(np.inf, 6)),
        CYLINDER,
        "composite",
        8,
    ),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_all_pairs(name, backend):
    model, grid, method, images = CASES[name]
    sampler = gf.Sampler(model, grid, method=method, **backend)
    expected, report = summed(model, grid, lags(grid), images), sampler.report
    assert_covariance(sampler, expected, slack=2e-15)
    assert report.variance == pytest.approx(expected[0, 0], rel=1e-13)
    if method in ("cholesky", "composite"):
        assert report.torus is None
    else:
        assert all(
            m == n for m, n, wraps in zip(report.torus, grid.shape, grid.periodic, strict=True) if wraps
        )


@pytest.mark.parametrize("method", ["standard", "split"])
def test_a_slow_tail_that_has_a_sum(method):
    """The images of 1 / (1 + r²) on a line have a closed form."""
    grid, length = gf.Grid(50, periodic=True), 7
    a, angles = 2 * np.pi * length / 50, 2 * np.pi * lags(grid)[..., 0] / 50
    expected = a / 2 * np.sinh(a) / (np.cosh(a) - np.cos(angles))
    assert_covariance(
        gf.Sampler(gf.Cauchy(alpha=2, beta=2, length=length), grid, method=method), expected, 1e-14
    )


@pytest.mark.slow
def test_a_slow_tail_on_a_cylinder():
    grid = gf.Grid((12, 6), periodic=(False, True))
    sampler = gf.Sampler(gf.Cauchy(alpha=2, beta=1.5, length=4), grid, method="split")
    for x in 0, 11:
        with mp.workdps(20):  # far images are a Hurwitz zeta function, term by term
            c = (16 + x * x) / mp.mpf(36)
            far = mp.fsum(mp.binomial(-0.75, j) * c**j * mp.zeta(1.5 + 2 * j, 20) for j in range(12))
            near = c**-0.75 + 2 * mp.fsum((c + m * m) ** -0.75 for m in range(1, 20))
            expected = float((near + 2 * far) * (mp.mpf(16) / 36) ** 0.75)
        assert abs(implied(sampler)[1][0, 6 * x] - expected) <= sampler.report.covariance_error


@pytest.mark.sweep
@pytest.mark.parametrize("periodic", [True, (True, False), (False, True)], ids=str)
def test_rows_of_a_large_grid(periodic):
    model, grid = gf.Matern(nu=1.5, length=(150, 90), angle=0.3), gf.Grid((301, 256), periodic=periodic)
    sampler = gf.Sampler(model, grid)
    assert sampler.noise_size < 3 * grid.size
    spike = np.zeros((1, *grid.shape))
    spike[0, 0, 0] = 1
    where = (slice(None, None, 50), slice(None, None, 51))
    row = operator_of(sampler).covary(REFERENCE, spike)[0]
    assert_close(row[where], summed(model, grid, grid.points()[where], 15), sampler.report.covariance_error)
    assert_close(sampler.sample(0), sampler.from_noise(sampler.noise(0)), 1e-12)
    pinned = gf.Sampler(model, grid, method=sampler.report.method, torus=sampler.report.torus)
    assert_close(pinned.sample(0), sampler.sample(0), 0)


def test_a_custom_function_is_read_at_the_nearest_image():
    grid = gf.Grid(10, periodic=True)
    distances = np.minimum(abs(lags(grid)[..., 0]), 10 - abs(lags(grid)[..., 0]))
    assert_covariance(
        gf.Sampler(gf.Custom(lambda h: np.exp(-abs(h[..., 0]) / 9)), grid), np.exp(-distances / 9)
    )
    with pytest.raises(gf.EmbeddingError):
        gf.Sampler(gf.Custom(lambda h: np.exp(-(h[..., 0] ** 2) / 40)), grid)


@pytest.mark.parametrize(
    "model", [gf.Cauchy(alpha=1, beta=2), gf.FractionalBrownian(hurst=0.3), gf.HoleEffect()], ids=repr
)
def test_images_without_a_sum_are_refused(model):
    with pytest.raises(ValueError, match="no finite sum.*zero_mode=False"):
        gf.Sampler(model, TORUS)


def test_what_does_not_apply_says_so():
    with pytest.raises(ValueError, match="periodic axes"):
        gf.Sampler(gf.Exponential(), CYLINDER, torus=16)
    with pytest.raises(gf.EmbeddingError, match="does not take periodic grids"):
        gf.Sampler(gf.Exponential(), CYLINDER, method="cutoff")
    with pytest.raises(TypeError, match="periodic"):
        gf.Grid(4, periodic=1)


@pytest.mark.sweep
@pytest.mark.parametrize("grid", [TORUS, CYLINDER], ids=["torus", "cylinder"])
@pytest.mark.parametrize("points", [[(2, 1), (7, 3)], [(2.3, 1.2), (8.6, 3.9)]], ids=["on", "off"])
def test_conditioning_sees_across_the_seam(grid, points):
    model, values = gf.Exponential(length=3), np.array([1.0, -2.0])
    given = np.add(points, np.multiply(grid.shape, grid.spacing) * grid.periodic)  # a period away
    posterior = gf.Sampler(model, grid).condition(given, values)
    everywhere = np.vstack([grid.points().reshape(-1, 2), points])
    joint = summed(model, grid, everywhere[:, None] - everywhere, 30)
    weights = np.linalg.solve(joint[-2:, -2:], joint[-2:, :-2]).T
    mean, covariance = implied(posterior)
    assert_close(mean, weights @ values, 1e-9)
    assert_close(covariance, joint[:-2, :-2] - weights @ joint[-2:, :-2], 1e-9)
    assert_close(posterior.variance.ravel(), covariance.diagonal(), 1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("function", "images"),
    [
        (lambda a: gf.Matern(nu=a / 4, length=a) + gf.Nugget(variance=0.1), 70),
        (lambda a: gf.Exponential(length=(a, 2), angle=a), 70),
        (lambda a: gf.Gaussian(length=(a, 2), angle=0.5) + gf.Spherical(length=a), 12),
    ],
)
def test_a_family(function, images):
    family = gf.Family(function, TORUS, {"a": (1, 6)})
    for a in 1, 3.3, 6:
        rows = family.from_noise(np.eye(family.noise_size), a=a).reshape(-1, TORUS.size)
        expected = summed(function(a), TORUS, lags(TORUS), images)
        assert_close(rows.T @ rows, expected, min(1e-10 * expected.max(), family.report.covariance_error))


def test_the_grid():
    grid = gf.Grid.over([(0, 1), (0, 1)], 4, periodic=(True, False))
    assert grid.spacing == (1 / 4, 1 / 3) and grid != gf.Grid(grid.shape, grid.spacing)
    assert pickle.loads(pickle.dumps(grid)) == grid == eval(repr(grid), vars(gf))
    assert_close(
        gf.eigenvalues(gf.Spherical(length=4), gf.Grid(3, periodic=True), 3).mean(), 1 + 2 * 11 / 128, 1e-15
    )


@pytest.mark.parametrize(("shape", "length"), [((1, 2, 1, 3), 1.83), ((8, 8, 8, 8), 8), ((1, 2, 300), 100)])
def test_millions_of_images_are_not_summed_one_by_one(shape, length):
    """By Poisson's formula, the least frequency's power is the sum of the spectrum over its aliases."""
    model, grid, ndim = gf.Matern(nu=6, length=length), gf.Grid(shape, periodic=True), len(shape)
    assert gf.Sampler(gf.Exponential(length=length), grid).report.method == "standard"
    scale, aliases = length**2 / 12, 2 * np.pi * (np.indices((13,) * ndim) - 6)
    peak = (4 * np.pi * scale) ** (ndim / 2) * float(mp.gamma(6 + ndim / 2) / mp.gamma(6))
    expected = peak * ((1 + scale * (aliases**2).sum(axis=0)) ** -(6 + ndim / 2)).sum()
    assert gf.eigenvalues(model, grid, shape).flat[0] == pytest.approx(expected, rel=1e-13)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "model",
    [
        gf.Exponential(length=(2, 1, 3)),
        gf.PoweredExponential(alpha=1.5, length=4),
        gf.Gaussian(length=6),
        gf.Cauchy(alpha=2, beta=40, length=5),
    ],
    ids=repr,
)
def test_a_sum_by_gaussians_against_brute_force(model, backend, force):
    force(sum_by_gaussians=True)
    grid = gf.Grid((3, 2, 2), (1, 1.5, 1), periodic=(True, True, False))
    assert_covariance(gf.Sampler(model, grid, **backend), summed(model, grid, lags(grid), 30))


def test_only_the_parts_of_a_plan_are_charged_for_images_that_are_summed_by_gaussians():
    """The grid itself is the cheapest torus. A part keeps the split, which its pin has always meant."""
    model, grid = gf.Exponential(length=30), gf.Grid((8, 8, 16), periodic=True)
    assert gf.Sampler(model, grid).report.method == "standard"
    assert gf.Sampler(model, grid, method="composite").report.method == "split"
    assert gf.Sampler(gf.Coregional([(np.eye(2), model)] * 2), grid).report.method == "split"


def test_the_report_names_a_fast_size_near_a_prime_period():
    def report(periodic):
        return str(gf.Sampler(gf.Exponential(length=2), gf.Grid((127, 112), periodic=periodic)).report)

    assert "128 x 112 would draw several times faster" in report(True)
    assert "faster" not in report((False, True))
