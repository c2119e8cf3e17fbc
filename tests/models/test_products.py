import pickle

import jax
import numpy as np
import pytest
from oracles import assert_close, assert_covary_matches, assert_exact, implied

import gpufields as gf

INF = np.inf
SPACE, TIME = gf.Matern(nu=2.5, length=(30, 20, INF)), gf.Gaussian(length=(INF, INF, 9), variance=2)
COMMON = gf.Exponential(length=INF, variance=2)
BOX = gf.Grid((5, 4, 6))
CASES = {
    "separable": (SPACE * TIME, BOX),
    "time first": (gf.Cauchy(alpha=1, beta=1, length=(INF, 3, INF)) * gf.Gaussian(length=(9, INF, 5)), BOX),
    "three factors, one axis left": (
        gf.Gaussian(length=(9, INF, INF, INF))
        * gf.Cubic(length=(INF, INF, 30, INF))
        * gf.Gaussian(length=(INF, 4, INF, INF)),
        gf.Grid((3, 4, 3, 2)),
    ),
    "sums as factors": ((SPACE + gf.Nugget(variance=0.1)) * TIME + 0.5 * TIME, BOX),
    "not separable": (gf.Exponential(length=4) * gf.HoleEffect(length=(1, 3), angle=1), gf.Grid((9, 8))),
    "custom factor": (gf.Custom(lambda h: np.cos(h[..., 0])) * gf.Exponential(length=3), gf.Grid((9, 8))),
    "zonal": (
        gf.Spherical(length=(INF, 5)) + gf.Exponential(length=2) + gf.Gaussian(length=(30, INF)),
        gf.Grid((9, 8)),
    ),
    "zonal and turned": (gf.Exponential(length=(6, 2, INF), rotation=gf.orientation(20, 0)), BOX),
    "zonal fractional": (
        gf.FractionalBrownian(hurst=0.3, length=(INF, 2)) + gf.Gaussian(length=3),
        gf.Grid((9, 8)),
    ),
    "constant here": (gf.Exponential(length=(INF, 2)) + gf.Nugget(), gf.Grid((9, 1))),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_all_pairs(name, backend):
    sampler = gf.Sampler(*CASES[name], method="composite", **backend)
    assert_exact(sampler)
    assert_close(sampler.sample(1, 2), sampler.from_noise(sampler.noise(1, 2)), 1e-12)


@pytest.mark.parametrize("name", ["separable", "time first", "three factors, one axis left", "zonal"])
def test_the_covariance_product_that_conditioning_uses(name):
    assert_covary_matches(gf.Sampler(*CASES[name], method="composite"))


def test_the_covariance_is_the_product():
    h = np.random.default_rng(0).normal(size=(7, 3)) * 9
    space = gf.Matern(nu=2.5, length=(30, 20)).covariance(h[:, :2])
    assert_close((3 * (SPACE * TIME)).covariance(h), 6 * space * np.exp(-((h[:, 2] / 9) ** 2)), 1e-15)


def test_a_product_prints_compares_and_pickles():
    model = CASES["sums as factors"][0]
    assert eval(repr(model), vars(gf) | {"inf": INF}) == model == pickle.loads(pickle.dumps(model))
    assert model.variance == pytest.approx(3.2)


def test_smooth_long_factors_are_exact_on_a_large_grid_and_can_be_pinned():
    grid = gf.Grid((100, 90, 50))
    sampler = gf.Sampler(gf.Matern(nu=2.5, length=(300, 200, INF)) * TIME, grid)
    assert sampler.report.exact and sampler.noise_size < 10 * grid.size
    pinned = gf.Sampler(sampler.model, grid, method=sampler.report.method, torus=sampler.report.torus)
    assert_close(pinned.sample(0), sampler.sample(0), 0)


def test_a_method_is_handed_down():
    sampler = gf.Sampler(SPACE * TIME, BOX, method="split")
    assert sampler.report.method == "split" and all("split" in line for line in sampler.report.details)
    assert_exact(sampler)


@pytest.mark.sweep
@pytest.mark.parametrize("shape", [(9, 8), (40, 36)], ids=str)
@pytest.mark.parametrize("offset", [0, 0.3])
def test_conditioning(shape, offset):
    model = gf.Exponential(length=(INF, 3)) * gf.Exponential(length=(2, INF)) + gf.Spherical(length=(INF, 5))
    grid, points, values = gf.Grid(shape), np.array([(2, 1), (7, 3)]) + offset, np.array([1.0, -2.0])
    posterior = gf.Sampler(model, grid).condition(points, values)
    with_data = model.covariance(grid.points().reshape(-1, 1, 2) - points)
    weights = np.linalg.solve(model.covariance(points[:, None] - points), with_data.T).T
    mean, covariance = implied(posterior)
    assert_close(mean, weights @ values, 1e-9)
    assert_close(covariance.diagonal(), 2 - (weights * with_data).sum(axis=1), 1e-9)
    assert_close(posterior.variance.ravel(), covariance.diagonal(), 1e-9)


@pytest.mark.slow
def test_a_factor_may_be_traced():
    def variance(v):
        model = gf.Exponential(length=2) * gf.Spherical(length=4, variance=v)
        sampler = gf.Sampler(model, gf.Grid(6), method="standard", torus=12, backend="jax")
        return (sampler.from_noise(np.eye(sampler.noise_size))[:, 0] ** 2).sum()

    assert jax.grad(variance)(3.0) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("constant", [COMMON, gf.Spherical(length=(INF, INF), angle=0.3, variance=2)])
@pytest.mark.parametrize(
    ("domain", "method"),
    [
        (gf.Grid((7, 6)), "auto"),
        (gf.Grid((7, 6)), "split"),
        (gf.Grid((7, 6), periodic=(True, False)), "auto"),
        (gf.Points(np.random.default_rng(0).uniform(0, 9, (30, 2))), "auto"),
        (gf.Points(np.random.default_rng(0).uniform(0, 9, (30, 2))), "split"),
    ],
    ids=str,
)
def test_a_constant_term_adds_its_variance_to_every_covariance(constant, domain, method):
    local = gf.Exponential(length=2)
    without = implied(gf.Sampler(local, domain))[1]
    assert_close(implied(gf.Sampler(constant + local, domain, method=method))[1], without + 2, 4e-10)
    assert_close(implied(gf.Sampler(constant, domain, method=method))[1], 2, 2e-10)


def test_a_datum_informs_the_constant_term_at_any_distance():
    prior = gf.Sampler(COMMON + gf.Spherical(length=3), gf.Grid((60, 50)), mean=0)
    posterior = prior.condition([(2.5, 3.1)], [1.5])
    assert_close([posterior.mean[-1, -1], posterior.variance[-1, -1]], [1, 3 - 4 / 3], 1e-9)


def test_what_does_not_apply_says_so():
    with pytest.raises(ValueError, match="FractionalBrownian cannot be part of a product"):
        TIME * (SPACE + gf.FractionalBrownian(hurst=0.5))
    with pytest.raises(ValueError, match="length must be finite on some axis"):
        gf.FractionalBrownian(hurst=0.5, length=INF)
    with pytest.raises(ValueError, match="cannot tell the constant term"):
        gf.fit(COMMON + gf.Exponential(), np.arange(9.0), np.sin(np.arange(9.0)))
    with pytest.raises(ValueError, match="Family cannot hold length=inf"):
        gf.Family(lambda a: gf.Exponential(length=(a, INF)), gf.Grid((4, 4)), {"a": (1, 2)})
    with pytest.raises(ValueError, match="Family cannot hold Product"):
        gf.Family(lambda a: gf.Exponential(length=a) * gf.Gaussian(), gf.Grid(4), {"a": (1, 2)})
    with pytest.raises(gf.EmbeddingError, match="length=inf"):
        gf.Sampler(gf.Cubic(length=(1e5, 1e4, 5)), gf.Grid((40, 40, 20)), method="standard", max_torus=80)
