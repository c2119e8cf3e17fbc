import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import METHODS, assert_close, sampler_for

import gpufields as gf

GRID, AT = gf.Grid((8, 7)), np.array([1.5, 1.0, 2.0, 0.5, 0.25])
WEIGHTS = np.random.default_rng(0).normal(size=GRID.shape)
FAMILIES = {
    "exponential": gf.Exponential,
    "gaussian": gf.Gaussian,
    "powered": lambda **k: gf.PoweredExponential(alpha=1.4, **k),
    "matern 0.3": lambda **k: gf.Matern(nu=0.3, **k),
    "matern 2.5": lambda **k: gf.Matern(nu=2.5, **k),
    "matern 200": lambda **k: gf.Matern(nu=200, **k) + gf.Nugget(variance=0.01),
    "cauchy": lambda **k: gf.Cauchy(alpha=1, beta=4, **k),
    "compact": lambda **k: gf.Spherical(**k) + gf.Wendland(**k) + gf.Cubic(**k),
}


def loss(p, family="exponential", backend="jax"):
    model = FAMILIES[family](length=(p[0], p[1]), variance=p[2], angle=p[3])
    field = gf.sample(model, GRID, 0, method="standard", torus=40, mean=p[4], backend=backend)
    return (field**2 * WEIGHTS.astype(field.dtype)).sum()


def differences(function, at, step=1e-5):
    return np.array([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))])


@pytest.mark.sweep
@pytest.mark.parametrize("name", METHODS)
def test_through_from_noise(name):
    sampler, exact = sampler_for(name, backend="jax"), sampler_for(name)
    gradient = jax.grad(lambda xi: jnp.sin(sampler.from_noise(xi)).mean())(sampler.noise(0))
    direction = exact.noise(1)
    slope = differences(
        lambda t: np.sin(exact.from_noise(exact.noise(0) + t * direction)).mean(), np.zeros(1)
    )
    assert np.asarray(gradient) @ direction == pytest.approx(slope[0], abs=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("family", FAMILIES)
def test_parameters_against_finite_differences(family):
    expected = differences(lambda p: loss(p, family, "numpy"), AT)
    assert_close(jax.jit(jax.grad(loss), static_argnums=1)(AT, family), expected, 1e-4 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad(loss),
        jax.grad(jax.jit(loss)),
        jax.jacfwd(loss),
        lambda p: jax.vmap(jax.jit(jax.grad(loss)))(p[None])[0],
    ],
    ids=["grad", "grad of jit", "forward", "vmap of jit of grad"],
)
def test_transforms_compose(derivative, x64):
    expected = differences(lambda p: loss(p, backend="numpy"), AT)
    with jax.enable_x64(x64):
        assert_close(derivative(jnp.asarray(AT)), expected, 1e-6 if x64 else 1e-3)


def test_second_derivatives():
    expected = differences(lambda q: differences(lambda p: loss(p, backend="numpy"), q, 1e-4), AT, 1e-4)
    assert_close(jax.jit(jax.hessian(loss))(AT), expected, 1e-2)


@pytest.mark.slow
def test_traced_set_up_stays_float64():
    def draw(length, backend="jax"):
        return gf.sample(
            gf.Gaussian(length=length), gf.Grid(64), 0, method="standard", torus=256, backend=backend
        )

    assert_close(
        jax.jit(draw)(10.0), draw(10.0, "numpy"), 3e-6
    )  # float32 eigenvalues would add noise of 1e-4
    assert np.isfinite(jax.grad(lambda length: draw(length).sum())(10.0))


def test_an_invalid_embedding_is_nan_and_flagged():
    @jax.jit
    def draw(length):
        sampler = gf.Sampler(
            gf.Gaussian(length=length), gf.Grid(16), method="standard", torus=24, backend="jax"
        )
        assert "traced" in str(sampler.report)
        return sampler.sample(0), sampler.report.exact

    for length, valid in (1.0, True), (2.3, False), (9.0, False), (-1.0, False), (np.nan, False):
        field, exact = draw(length)
        assert exact == valid and (np.isfinite(field) == valid).all()


def test_an_unpinned_plan_says_what_to_pin():
    with pytest.raises(ValueError, match="method='standard' and torus="):
        jax.grad(lambda x: gf.sample(gf.Exponential(length=x), GRID, 0, backend="jax").sum())(1.0)


def test_the_mean_needs_no_pin():
    assert jax.grad(lambda mean: sampler_for("split", backend="jax", mean=mean).sample(0).mean())(
        0.0
    ) == pytest.approx(1, 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("family", [*FAMILIES, "hole"])
def test_covariances_have_finite_gradients_at_lag_zero(family):
    make, h = FAMILIES.get(family, gf.HoleEffect), np.array([[0.0, 0.0], [0.3, 0.4], [1e4, 0]])
    by_length, by_lag = jax.jit(jax.grad(lambda x, h: make(length=x).covariance(h)[:2].sum(), (0, 1)))(1.0, h)
    expected = differences(lambda x: make(length=x[0]).covariance(h)[:2].sum(), np.ones(1))
    assert by_length == pytest.approx(expected[0], abs=1e-4) and np.isfinite(by_lag).all()


def test_a_traced_factor_and_a_vector_of_lengths():
    def scaled(p, backend="jax"):
        model = p[2] * (gf.Exponential(length=p[:2]) + gf.Nugget())
        return (gf.sample(model, GRID, 0, method="standard", torus=24, backend=backend) ** 2).mean()

    assert_close(jax.jit(jax.grad(scaled))(AT[:3]), differences(lambda p: scaled(p, "numpy"), AT[:3]), 1e-4)
