"""Each route of the likelihood against SciPy's multivariate normal, and its gradients against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conditioning.observing import with_gaps
from oracles import TILTED, assert_close, implied, lags
from scipy.stats import multivariate_normal

import gpufields as gf

GRID, RING = gf.Grid((7, 6), (1, 1.5)), gf.Grid((8, 5), periodic=True)
POINTS = np.random.default_rng(0).uniform(0, 9, (30, 2))
FULL, GAPS = with_gaps(RING.shape, share=0), with_gaps(RING.shape)


def falling(k, slope=1.5):
    return 3 / (1 + (k**2).sum(axis=-1)) ** slope


def density(covariance, values, mean=0.0, errors=0.0):
    known = ~np.isnan(values).ravel()
    matrix = covariance + np.diag(np.broadcast_to(errors, values.shape).ravel())
    return multivariate_normal(cov=matrix[known][:, known]).logpdf((values - mean).ravel()[known])


def test_scattered_data():
    points, values, errors = 6e6 + POINTS, with_gaps(30, share=0), np.linspace(0, 0.3, 30)
    points[7] = points[0]
    model = TILTED + gf.Nugget(variance=0.1)
    expected = density(model.covariance(points[:, None] - points), values, POINTS[:, 0], errors)
    assert gf.log_likelihood(model, points, values, POINTS[:, 0], errors) == pytest.approx(
        (expected, 0), rel=1e-12
    )
    assert gf.log_likelihood(gf.Nugget(variance=4), [3], [2]).value == pytest.approx(
        -0.5 - np.log(8 * np.pi) / 2
    )


@pytest.mark.parametrize("values", [FULL, GAPS], ids=["complete", "gaps"])
@pytest.mark.parametrize("errors", [0.1, np.linspace(0, 1, 5)], ids=["one error", "several"])
@pytest.mark.parametrize(
    ("model", "periodic"),
    [
        (TILTED, False),
        (TILTED, (True, False)),
        (TILTED, True),
        (gf.Spectral(falling) + gf.Exponential(), True),
    ],
)
def test_gridded_data(model, periodic, errors, values):
    grid = gf.Grid((8, 5), (1, 0.7), periodic=periodic)
    expected = density(implied(gf.Sampler(model, grid))[1], values, 2, errors)
    assert gf.log_likelihood(model, grid, values, 2, errors) == pytest.approx((expected, 0), rel=1e-8)


def test_a_zero_mode_that_is_left_out_is_no_datum():
    model = gf.Spectral(falling, zero_mode=False)
    law = multivariate_normal(cov=implied(gf.Sampler(model, RING))[1], allow_singular=True)
    assert gf.log_likelihood(model, RING, FULL).value == pytest.approx(
        law.logpdf((FULL - FULL.mean()).ravel())
    )


@pytest.mark.parametrize(
    ("model", "errors", "most_error"),
    [
        (gf.Exponential(length=(20, 9), angle=1), 0, 0.1),
        (gf.Spherical(length=12) + gf.Nugget(variance=0.2), 0.1, 0.5),
        (gf.Gaussian(length=6), 0.01, 2),
        (gf.Nugget(), 0.5, 1e-9),
    ],
    ids=["exponential", "spherical", "smooth and noisy", "white"],
)
def test_many_data_are_within_their_standard_error(model, errors, most_error, force):
    grid = gf.Grid((45, 36))
    values = gf.sample(model + gf.Nugget(variance=errors), grid, 0) + 0 * with_gaps(grid.shape)
    expected = density(model.covariance(lags(grid)), values, 0.1, errors)
    force(solver="iterative")
    value, standard_error = gf.log_likelihood(model, grid, values, 0.1, errors)
    assert abs(value - expected) <= 4 * standard_error + 1e-8 and standard_error < most_error


GLOBE = gf.Globe(np.arange(0, 360, 15), np.linspace(-90, 90, 13), radius=5)


@pytest.mark.parametrize("domain", [GLOBE, gf.Points(GLOBE.positions)], ids=["globe", "points"])
def test_any_domain_takes_either_solver(domain, solver):
    """The globe has gaps. Each pole repeats one exact datum, which counts once."""
    model, positions = gf.Exponential(length=4), GLOBE.positions
    values = gf.sample(model, domain, 0)
    if domain is GLOBE:
        values[3:6, 4:7] = np.nan
    distinct = np.unique(positions.round(9), axis=0, return_index=True)[1]
    lags = positions[distinct, None] - positions[distinct]
    expected = density(model.covariance(lags), values.ravel()[distinct], 0.1)
    value, standard_error = gf.log_likelihood(model, domain, values, 0.1)
    assert (0 < standard_error < 0.1) if solver == "iterative" else standard_error == 0
    assert abs(value - expected) <= 4 * standard_error + 1e-8


@pytest.mark.parametrize("shape", [(8, 5), (3, 6), (4,)])
def test_a_periodic_grid_of_any_shape(shape):
    model, grid = gf.Exponential(length=2), gf.Grid(shape, periodic=True)
    sampler, field = gf.Sampler(model, grid), with_gaps(shape, share=0)
    expected = multivariate_normal(cov=implied(sampler)[1] + 0.1 * np.eye(grid.size)).logpdf(field.ravel())
    assert_close(gf.log_likelihood(model, grid, field, error_variance=0.1).value, expected, 1e-9)
    assert_close(sampler.density(0.1).log_prob(field), expected, 1e-9)


def of_numbers(name, xp):
    """Its five numbers: two of the model's, the mean, the error variance and a factor on the values."""
    where, values = {"points": (POINTS, FULL.ravel()[:30]), "grid": (GRID, with_gaps(GRID.shape))}.get(
        name, (RING, GAPS if "gaps" in name else FULL)
    )

    def value(x):
        model = gf.Exponential(length=(x[0], 1.5), angle=0.3) + gf.Nugget(variance=x[1])
        if "spectrum" in name:
            model = gf.Spectral(lambda k: falling(xp.asarray(k), x[0]), variance=x[1])
        scaled = values if np.isnan(values).any() else xp.asarray(values) * x[4]
        return gf.log_likelihood(model, where, scaled, x[2], x[3]).value

    return value


ROUTES = ["points", "grid", "periodic", "periodic, gaps", "spectrum", "spectrum, gaps"]
AT = np.array([1.7, 0.3, 0.5, 0.1, 1.2])


def differences(name):
    value = of_numbers(name, np)
    return value(AT), [(value(AT + step) - value(AT - step)) / 2e-6 for step in 1e-6 * np.eye(5)]


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ROUTES)
def test_jax_differentiates_the_exact_routes(name, x64):
    expected = differences(name)
    with jax.enable_x64(x64):
        found = jax.jit(jax.value_and_grad(of_numbers(name, jnp)))(jnp.asarray(AT))
    for actual, wanted in zip(found, expected):
        assert_close(actual, wanted, 1e-6 if x64 else 2e-4)


@pytest.mark.torch
@pytest.mark.parametrize("name", ROUTES)
def test_pytorch_differentiates_the_exact_routes(name):
    torch = pytest.importorskip("torch")
    x = torch.tensor(AT, requires_grad=True)
    value = of_numbers(name, torch)(x)
    for actual, wanted in zip((value, *torch.autograd.grad(value, x)), differences(name)):
        assert_close(actual, wanted, 1e-6)


def test_a_gradient_in_values_with_gaps():
    values = with_gaps(GRID.shape)
    known, expected = ~np.isnan(values), np.zeros(GRID.shape)
    expected[known] = -np.linalg.solve(
        TILTED.covariance(lags(GRID))[known.ravel()][:, known.ravel()], values[known]
    )
    assert_close(
        jax.grad(lambda z: gf.log_likelihood(TILTED, GRID, z).value)(jnp.asarray(values)), expected, 1e-4
    )


@pytest.mark.parametrize(
    "model_of",
    [lambda x: x * gf.Exponential(length=30), lambda x: gf.Exponential(length=(np.inf, x)) + gf.Nugget()],
    ids=["variance at a long range", "beside an infinite length"],
)
def test_gradients_with_endless_periodic_images(model_of):
    def value(x):
        return gf.log_likelihood(model_of(x), RING, FULL).value

    assert jax.grad(value)(1.3) == pytest.approx((value(1.3001) - value(1.2999)) / 2e-4, rel=1e-4)


def test_what_cannot_be_traced_says_so():
    def value(length, grid):
        return gf.log_likelihood(gf.Exponential(length=length), grid, np.zeros(grid.shape)).value

    assert jnp.isnan(jax.jit(value, static_argnums=1)(99.0, RING))
    for grid, message in (
        (gf.Grid(6000), "no derivative"),
        (gf.Grid((4, 4), periodic=(True, False)), "or on none"),
    ):
        with pytest.raises(ValueError, match=message):
            jax.grad(value)(2.0, grid)


@pytest.mark.parametrize(
    ("model", "where", "values", "options", "message"),
    [
        (gf.Nugget(), [1, 1], [0, 1], {}, "duplicates: rows 0, 1 .*error_variance"),
        (gf.Gaussian(length=9), np.arange(30), np.zeros(30), {}, "singular"),
        (gf.Gaussian(length=9), gf.Grid(99, periodic=True), np.zeros(99), {}, "singular"),
        (gf.Gaussian(length=9), gf.Grid(9999), np.zeros(9999), {}, "singular"),
        (gf.FractionalBrownian(hurst=0.5), [1, 2], [0, 1], {}, "no variance"),
        (gf.Coregional([(np.eye(2), gf.Nugget())]), [1, 2], [0, 1], {}, "a column for each variable"),
        (gf.Spectral(falling), [1, 2], [0, 1], {}, "periodic grid"),
        (gf.Nugget(), [1, 2], [0, 1], {"mean": [1, 2, 3]}, "mean must be a scalar or broadcast"),
        (gf.Nugget(), [1, 2], [0, 1], {"mean": np.nan}, "mean must be finite"),
        (gf.Nugget(), [1, 2], [0, 1], {"error_variance": -1}, "not negative"),
    ],
)
def test_bad_arguments(model, where, values, options, message):
    with pytest.raises(ValueError, match=message):
        gf.log_likelihood(model, where, values, **options)


@pytest.mark.torch
def test_a_spectrum_gets_wave_vectors_on_the_accelerator_of_its_parameter(monkeypatch):
    """PyTorch's meta device stands in for a GPU. It holds no values, so the function supplies them."""
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("meta"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 1)
    level = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)

    def white(k):
        torch.ones(2, device="meta") * k  # raises unless k is on that device
        return level.expand(RING.shape)

    value = gf.log_likelihood(gf.Spectral(white), RING, FULL).value
    assert value.item() == pytest.approx(multivariate_normal(cov=2 * np.eye(RING.size)).logpdf(FULL.ravel()))
    assert torch.autograd.grad(value, level)[0].item() == pytest.approx((FULL**2 / 8 - 1 / 4).sum())


@pytest.mark.parametrize("x64", [False, True])
def test_a_periodic_likelihood_is_refused_for_a_tpu(x64):
    gradient = jax.jit(jax.grad(lambda z: gf.log_likelihood(TILTED, RING, z).value))
    with jax.enable_x64(x64), pytest.raises(ValueError, match="TPU has no float64.*log_likelihood"):
        jax.export.export(gradient, platforms=["tpu"])(jnp.asarray(FULL))


@pytest.mark.slow
def test_too_many_scattered_data_for_a_dense_factor():
    """An exponential field on a line is a Markov chain, whose likelihood has a closed form."""
    generator = np.random.default_rng(0)
    x, z = np.cumsum(generator.uniform(0.5, 1.5, 50_000)), generator.normal(size=50_000)
    correlation = np.r_[0, np.exp(-np.diff(x) / 2)]
    variance = 1 - correlation**2
    expected = -np.sum((z - correlation * np.roll(z, 1)) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
    value, standard_error = gf.log_likelihood(gf.Exponential(length=2), x, z)
    assert abs(value - expected) < 4 * standard_error + 1e-3 and standard_error < 1
