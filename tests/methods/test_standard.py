import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import TILTED, assert_close, assert_exact, implied

import gpufields as gf

SHAPES = [
    (1,),
    (2,),
    (9,),
    (16,),
    (1, 1),
    (1, 6),
    (5, 1),
    (7, 5),
    (8, 10),
    (5, 6),
    (4, 1, 3),
    (3, 4, 5),
    (2, 3, 2, 3),
]


def rotation(ndim, seed=0):
    return scipy.stats.ortho_group.rvs(ndim, random_state=seed) if ndim > 1 else [[1.0]]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("rotated", [False, True])
def test_implied_covariance(shape, rotated, backend):
    ndim = len(shape)
    lengths = np.linspace(1.2, 0.7, ndim) / ndim
    model = gf.Exponential(length=lengths, variance=2.5, rotation=rotation(ndim) if rotated else None)
    assert_exact(gf.Sampler(model, gf.Grid(shape, np.linspace(0.9, 1.1, ndim)), method="standard", **backend))


@pytest.mark.parametrize("torus", [(15, 15), (16, 15), (15, 16), (16, 18)], ids=str)
@pytest.mark.parametrize(
    "model", [gf.Exponential(length=1.5), gf.Exponential(length=(1.5, 1), angle=1)], ids=str
)
def test_odd_and_even_tori(model, torus, backend):
    sampler = gf.Sampler(model, gf.Grid((5, 6)), method="standard", torus=torus, **backend)
    assert sampler.report.torus == torus
    assert_exact(sampler)
    assert_close(sampler.sample(3, 2), sampler.from_noise(sampler.noise(3, 2)), 1e-13)


@pytest.mark.parametrize(
    "model",
    [
        gf.Gaussian(length=3),
        gf.Matern(nu=2.2, length=2) + gf.Nugget(variance=0.3),
        gf.PoweredExponential(alpha=1.5, length=3) + 2 * gf.Spherical(length=(9, 4), angle=2),
        gf.Cauchy(alpha=1, beta=3, length=2),
        gf.Wendland(length=12) + gf.Cubic(length=5),
        gf.Custom(lambda h: np.exp(-abs(h[..., 0] + h[..., 1]) / 2 - abs(h[..., 1]) / 3)),
        gf.Custom(lambda h: np.exp(-(h**2).sum(-1))) + gf.Nugget(),
    ],
    ids=lambda model: type(getattr(model, "terms", [model])[0]).__name__,
)
def test_every_model(model, backend):
    assert_exact(gf.Sampler(model, gf.Grid((9, 8)), method="standard", **backend))


@st.composite
def problems(draw):
    shape = draw(st.lists(st.integers(1, 6), min_size=1, max_size=4).filter(lambda s: np.prod(s) <= 60))
    ndim = len(shape)
    lengths = draw(st.lists(st.floats(0.1, 6 / ndim**2), min_size=ndim, max_size=ndim))
    common = {
        "length": lengths,
        "rotation": draw(st.none() | st.integers(0, 99).map(lambda k: rotation(ndim, k))),
    }
    model = draw(
        st.sampled_from([gf.Exponential(**common), gf.Gaussian(**common)])
        | st.floats(0.1, 8).map(lambda nu: gf.Matern(nu=nu, **common))
    )
    return draw(st.floats(1e-6, 1e6)) * model, gf.Grid(shape, draw(st.floats(0.8, 2)))


@given(problems(), st.sampled_from(["standard", "auto"]))
@settings(max_examples=80)
def test_any_problem_is_exact(problem, method):
    assert_exact(gf.Sampler(*problem, method=method))


@pytest.mark.slow
def test_any_problem_is_exact_on_any_backend(backend):
    @given(problems())
    @settings(max_examples=8)
    def check(problem):
        assert_exact(gf.Sampler(*problem, method="standard", **backend))

    check()


def test_the_ends_do_not_wrap():
    assert implied(gf.Sampler(gf.Exponential(length=16), gf.Grid(64), method="standard"))[1][
        0, -1
    ] == pytest.approx(0.0195, abs=5e-5)


def test_fields_are_not_renormalised():
    fields = gf.sample(gf.Exponential(length=30), gf.Grid((100, 100)), 0, 2000)
    variances = fields.var(axis=(1, 2))
    assert variances.mean() == pytest.approx(0.7593, abs=4 * scipy.stats.sem(variances))


def test_round_off_negatives_are_clipped_and_counted():
    sampler = gf.Sampler(gf.Gaussian(length=20), gf.Grid((256, 256)), method="standard")
    assert sampler.report.negative_count > 0 > sampler.report.min_eigenvalue
    assert (
        sampler.report.negative_sum / np.prod(sampler.report.torus) < sampler.report.covariance_error < 1e-10
    )
    assert np.isfinite(sampler.sample(0)).all()


@pytest.mark.parametrize(
    "model", [gf.Spherical(length=4), gf.Custom(lambda h: np.exp(-(h**2).sum(-1)))], ids=["", "custom"]
)
def test_the_torus_shrinks_where_the_covariance_has_died(model):
    sampler = gf.Sampler(model, gf.Grid((25, 20)), method="standard")
    assert sampler.report.torus <= (30, 30)
    assert_exact(sampler)


def test_only_the_axis_that_needs_it_grows():
    sampler = gf.Sampler(gf.Gaussian(length=(20, 1)), gf.Grid((12, 12)), method="standard")
    assert sampler.report.torus[0] > 150 and sampler.report.torus[1] <= 24
    assert_exact(sampler)


@pytest.mark.parametrize("torus", [(8, 8), (12, 10)], ids=["wraps", "two values at the middle lag"])
def test_a_pinned_torus_that_is_too_short_is_refused(torus):
    with pytest.raises(gf.EmbeddingError, match="torus"):
        gf.Sampler(0.3 * TILTED + gf.Nugget(variance=9), gf.Grid((7, 6)), method="standard", torus=torus)


def test_zero_padding():
    model, grid = gf.Exponential(length=0.7), gf.Grid((6, 5))
    zeros, values = (
        gf.Sampler(model, grid, method="standard", torus=16, padding=p) for p in ("zeros", "values")
    )
    assert_exact(zeros)
    assert zeros.report.min_eigenvalue != values.report.min_eigenvalue


@pytest.mark.parametrize("torus", [(7, 5), (8, 6), (5, 6), (1, 4)], ids=str)
@pytest.mark.parametrize("model", [TILTED, gf.Gaussian(length=4)], ids=["uneven", "even"])
def test_eigenvalues_are_the_dft_of_the_first_row(model, torus):
    row = model.covariance(
        np.stack(np.meshgrid(*[np.fft.fftfreq(m) * m * 0.5 for m in torus], indexing="ij"), -1)
    )
    eigenvalues = gf.eigenvalues(model, gf.Grid((1, 3), 0.5), torus)
    assert_close(eigenvalues, np.fft.fft2(row).real, 1e-13)
