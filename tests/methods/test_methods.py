"""Cut-off, intrinsic, fractional, dense and approximate embeddings, and the search among them."""

import re

import numpy as np
import pytest
import scipy.stats
from oracles import (
    TILTED,
    assert_close,
    assert_exact,
    implied,
    lags,
    operator_of,
    variogram_of,
)

import gpufields as gf

GRID = gf.Grid((7, 5), (0.8, 1.3))
LONG = gf.Exponential(length=(20, 9), angle=0.4, variance=2)


@pytest.mark.parametrize(
    ("method", "model", "grid"),
    [
        ("cutoff", gf.Exponential(length=(8, 5), angle=0.4), GRID),
        ("cutoff", gf.PoweredExponential(alpha=0.5, length=8) + gf.Nugget(), gf.Grid((5, 4))),
        ("cutoff", gf.Cauchy(alpha=1, beta=2) + gf.Matern(nu=0.4, length=3), GRID),
        ("cutoff", gf.Exponential(length=1), gf.Grid((3, 3, 2))),
        ("intrinsic", LONG, GRID),
        ("intrinsic", gf.Matern(nu=0.9, length=9) + gf.Spherical(length=2), GRID),
        ("intrinsic", gf.Exponential(length=1e6), gf.Grid((3, 4, 2))),
        ("cholesky", LONG + gf.HoleEffect(), GRID),
        ("cholesky", gf.Gaussian(length=300), GRID),  # singular to round-off
        ("cholesky", gf.FractionalBrownian(hurst=0.99), gf.Grid((3, 1, 4))),
        ("standard", gf.FractionalGaussianNoise(hurst=0.9), gf.Grid(50)),
        ("standard", gf.FractionalGaussianNoise(hurst=0.1), gf.Grid(33)),
    ],
)
def test_the_oracle(method, model, grid, backend):
    sampler = gf.Sampler(model, grid, method=method, **backend)
    assert sampler.report.method == method
    assert sampler.report.stationary == (
        method != "intrinsic" and not isinstance(model, gf.FractionalBrownian)
    )
    assert_exact(sampler)


@pytest.mark.parametrize("hurst", [0.02, 0.5, 0.8, 0.999])
@pytest.mark.parametrize("shape", [(2,), (37,), (8, 6), (3, 3, 2)], ids=str)
def test_fractional_brownian_fields(hurst, shape, backend):
    grid = gf.Grid(shape, 0.3)
    sampler = gf.Sampler(
        gf.FractionalBrownian(hurst=hurst, scale=2), grid, method="intrinsic", mean=5, **backend
    )
    assert (gf.to_numpy(sampler.sample(0, 3)).reshape(3, -1)[:, 0] == 5).all()
    assert_exact(gf.Sampler(sampler.model, grid, method="intrinsic", **backend))


def test_standard_motion():
    grid = gf.Grid(20, 0.1)
    for method in "auto", "standard":
        sampler = gf.Sampler(gf.FractionalBrownian(hurst=0.5, scale=0.5), grid, method=method)
        assert_close(implied(sampler)[1], np.minimum.outer(*grid.axes * 2), 1e-13)


@pytest.mark.parametrize("method", ["intrinsic", "split"])
@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_long_motion_keeps_its_finest_increments(hurst, method):
    path = gf.sample(gf.FractionalBrownian(hurst=hurst, scale=0.5), gf.Grid(2**20), 0, method=method)
    assert np.diff(path, 2).var() == pytest.approx(4 - 2 ** (2 * hurst), rel=0.01)


def test_the_radius_is_no_larger_than_needed():
    def report(hurst, **options):
        return gf.Sampler(
            gf.FractionalBrownian(hurst=hurst), gf.Grid((200, 200)), method="intrinsic", **options
        ).report

    assert report(0.75).radius == 1
    assert 1.1 < report(0.95).radius < 1.25
    assert report(0.95, radius=2).torus > report(0.95).torus
    with pytest.raises(gf.EmbeddingError, match="r = 1: relative error"):
        report(0.95, radius=1)


@pytest.mark.parametrize(("length", "tail"), [(1, "square-root"), (8, "square")])
def test_cutoff_takes_the_shorter_tail(length, tail):
    model, grid = gf.PoweredExponential(alpha=0.5, length=length), gf.Grid((9, 9), 2**-0.5 / 8)
    slope = 0.5 * length**-0.5
    shortest = min((1 + 1 / (2 * slope)) ** 2, 1 + 2 / slope)
    report = gf.Sampler(model, grid, method="cutoff").report
    assert report.radius == pytest.approx(shortest)
    assert report.details[0].startswith(f"{tail} tail")


@pytest.mark.parametrize(("rescale", "power"), [("least_error", 1), ("variance", 0.5), ("none", 0)])
@pytest.mark.parametrize("padding", ["values", "zeros"])
def test_approximation_against_the_dense_circulant(rescale, power, padding, backend):
    model, grid, side = gf.Gaussian(length=4, variance=3), gf.Grid((4, 4)), 8
    h = lags(gf.Grid((side, side)))
    h = np.minimum(abs(h), side - abs(h))
    values, vectors = np.linalg.eigh(model.covariance(h) * ((h < 4).all(-1) | (padding == "values")))
    negative, inside = -values[values < 0], (np.indices((side, side)) < 4).all(0).ravel()
    rho = (values.sum() / values[values > 0].sum()) ** power
    variance = ((1 - rho) ** 2 * values.sum() + rho**2 * negative.sum()) / side**2

    sampler = gf.Sampler(
        model, grid, method="approximate", torus=side, rescale=rescale, padding=padding, **backend
    )
    report, covariance = sampler.report, implied(sampler)[1]
    assert_close(covariance, rho**2 * (vectors * np.maximum(values, 0) @ vectors.T)[inside][:, inside], 1e-12)
    assert not report.exact and "NOT exact" in str(report)
    assert abs(covariance - model.covariance(lags(grid))).max() <= report.covariance_error
    figures = (
        report.rho,
        report.error_variance,
        report.min_eigenvalue,
        report.negative_sum,
        report.negative_sum_squares,
    )
    assert figures == pytest.approx((rho, variance, values[0], negative.sum(), negative @ negative))
    assert report.negative_count == len(negative)
    assert report.error_probability(1.5) == pytest.approx(
        1 - (2 * scipy.stats.norm.cdf(1.5 / variance**0.5) - 1) ** 16
    )


def test_approximation_is_exact_if_max_torus_allows():
    model, grid = gf.Gaussian(length=4), gf.Grid((6, 6))
    assert_exact(gf.Sampler(model, grid, method="approximate", max_torus=100))
    report = gf.Sampler(model, grid, method="approximate", max_torus=20).report
    assert (report.exact, report.torus) == (False, (20, 20))


def test_auto_respects_stationary():
    model, grid = gf.Custom(gf.Exponential(length=5000).covariance), gf.Grid((110, 110))
    with pytest.raises(gf.EmbeddingError) as failure:
        gf.Sampler(model, grid, max_torus=400)
    for text in (
        "standard: torus 240 x 240: relative error",
        "cutoff:",
        "cholesky:",
        "max_torus",
        "approximate",
    ):
        assert text in str(failure.value)
    model, grid = gf.Exponential(length=50), gf.Grid((30, 30))
    assert gf.Sampler(model, grid).report.stationary
    report = gf.Sampler(model, grid, stationary=False).report
    assert (report.method, report.exact, report.stationary) == ("intrinsic", True, False)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "shape", "options", "expected"),
    [
        (gf.Matern(nu=1.5, length=20), (64, 64), {"method": "standard", "torus": 64}, 1),
        (gf.Matern(nu=1.5, length=20), (64, 64), {"method": "standard", "torus": 200}, 2),
        (gf.Matern(nu=2.5, length=900), (20, 20), {"method": "standard"}, 4),
        (gf.Spherical(length=90), (120, 120), {"max_torus": 128}, 1),
        (gf.Gaussian(length=50), (30, 30), {"method": "intrinsic", "radius": 1.5}, 1),
        (gf.Gaussian(length=50), (30, 30), {"method": "approximate", "torus": 32}, 1),
        (gf.FractionalBrownian(hurst=0.5), (120, 120), {"method": "cutoff"}, 1),
        (gf.HoleEffect(length=0.1), (1000, 1000), {}, 1),
    ],
)
def test_a_failure_is_short_and_each_remedy_works(model, shape, options, expected):
    def build(options):
        return gf.Sampler(model, gf.Grid(shape), **options)

    with pytest.raises(gf.EmbeddingError) as failure:
        build(options)
    assert len(str(failure.value).splitlines()) <= 11 and len(str(failure.value)) < 900
    remedies = str(failure.value).partition("You could use:\n")[2].splitlines()
    assert len(remedies) >= expected
    for remedy in remedies:
        if unset := re.search("leave (.*) unset", remedy):
            assert build({k: v for k, v in options.items() if k not in unset[1].split()}).report.exact
        else:
            change = eval(f"dict({remedy.split(',')[0]})")
            assert build(options | change).report.exact or change == {"method": "approximate"}


@pytest.mark.parametrize(
    ("model", "shape", "method"),
    [
        (gf.Exponential(length=2), (64, 64), "standard"),
        (gf.Exponential(length=50), (1024, 1024), "split"),
        (gf.Gaussian(length=100), (6, 6), "cholesky"),
    ],
)
def test_auto_takes_the_cheapest(model, shape, method):
    assert gf.Sampler(model, gf.Grid(shape)).report.method == method


def test_auto_computes_nothing_that_it_has_costed_out(empty_cache):
    """Setting up the standard method's first torus would exceed this `max_memory`."""
    model, grid = gf.Exponential(length=50), gf.Grid((1024, 1024))
    assert gf.Sampler(model, grid, max_memory="36M", dtype="float32").report.method == "split"
    with pytest.raises(MemoryError, match="set-up on torus"):
        gf.Sampler(model, grid, max_memory="36M", dtype="float32", method="standard")


@pytest.mark.parametrize("method", ["standard", "cutoff", "intrinsic", "split"])
def test_a_reported_plan_can_be_pinned(method):
    model, grid = gf.Matern(nu=0.8, length=(40, 25), angle=1), gf.Grid((150, 120))
    free = gf.Sampler(model, grid, method=method)
    radius = free.report.radius if method == "intrinsic" else None
    assert_close(
        gf.sample(model, grid, 1, method=method, torus=free.report.torus, radius=radius), free.sample(1), 0
    )


def test_the_first_dependent_field_is_the_ordinary_one(backend):
    sampler = gf.Sampler(TILTED, gf.Grid((4, 3)), method="cutoff", torus=(40, 25), mean=2, **backend)
    fields = gf.to_numpy(sampler.sample_dependent(5, 2))
    assert fields.shape == (2, 10 * 8, 4, 3)
    assert_close(fields[:, 0], sampler.sample(5, 2), 1e-13)


@pytest.mark.parametrize("method", ["standard", "intrinsic"])
def test_dependent_fields_against_the_oracle(method):
    from gpufields._operators.cluster import Cluster
    from gpufields._operators.noise.stream import Given

    grid = gf.Grid((4, 3))
    sampler = gf.Sampler(gf.Exponential(length=3), grid, method=method, torus=15)
    rows = Cluster.of(operator_of(sampler)).apply(
        gf._backends.resolve("numpy"), Given(np.eye(sampler.noise_size))
    )
    windows = rows.reshape(len(rows), -1, grid.size).transpose(1, 0, 2)
    assert len(windows) >= 4
    for window in windows:
        assert_close(variogram_of(window.T @ window), sampler.model.variogram(lags(grid)), 1e-13)
    assert abs(windows[0].T @ windows[1]).max() > 0.1


def test_a_sum_with_a_fractional_term_is_anchored_as_a_whole():
    model = gf.FractionalBrownian(hurst=0.5) + gf.Nugget(variance=3)
    assert_close(implied(gf.Sampler(model, gf.Grid(4)))[1].diagonal(), [0, 8, 10, 12], 1e-12)
