import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_close, assert_covariance, implied, lags

import gpufields as gf

SHAPES = [(8,), (7,), (6, 4), (5, 6), (3, 1, 4)]


def grid_of(shape):
    return gf.Grid(shape, (0.5, 0.3, 2)[: len(shape)], periodic=True)


def tilted(k):
    return 1 / (1 + (k**2).sum(axis=-1) + 1.5 * k[..., 0] * k[..., -1]) ** 2


def delayed(k):
    """The second variable is partly the first, moved along axis 0: its cross-spectrum is complex."""
    cross = 0.8 * np.exp(0.4j * k[..., 0])
    matrix = np.array([[np.ones_like(cross), cross], [cross.conj(), np.full_like(cross, 3)]])
    return np.moveaxis(matrix, (0, 1), (-2, -1)) * tilted(k)[..., None, None]


def solenoidal(k, power=-3.0, xp=np):
    squares = (k**2).sum(axis=-1)[..., None, None]
    return squares**power * (squares * xp.eye(k.shape[-1]) - k[..., None] * k[..., None, :])


def displaced(k):
    """A density with its displacement: the matrices have rank 1, except where Nyquist's aliases meet."""
    vectors = np.concatenate([np.ones_like(k[..., :1]), 1j * k], axis=-1)
    return vectors[..., :, None] * vectors.conj()[..., None, :] * tilted(k)[..., None, None]


def by_definition(function, grid, zero_mode=True):
    """The covariance matrix, with the variables first, from the sum over all frequencies."""
    axes = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing)]
    k = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, grid.ndim)[0 if zero_mode else 1 :]
    power = function(k)
    power = power[:, None, None] if power.ndim == 1 else power
    matrix = np.einsum("xyk,kij->ixjy", np.exp(1j * lags(grid) @ k.T), power).real
    return matrix.reshape(power.shape[1] * grid.size, -1) / (grid.size * np.prod(grid.spacing))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("function", [tilted, delayed, displaced])
def test_all_pairs(function, shape, backend):
    sampler = gf.Sampler(gf.Spectral(function), grid_of(shape), **backend)
    expected = by_definition(function, sampler.grid)
    assert_covariance(sampler, expected)
    assert_close(sampler.report.variance, expected.diagonal()[:: sampler.grid.size], 1e-14)


def test_without_the_zero_mode_and_in_sums():
    def power(k):
        return (k**2).sum(axis=-1) ** -1.3

    grid = grid_of((5, 6))
    expected = by_definition(power, grid, zero_mode=False)
    assert_covariance(gf.Sampler(gf.Spectral(power, zero_mode=False), grid), expected)
    model = 2 * gf.Spectral(power, False) + gf.Spectral(tilted) + gf.Nugget(variance=0.1)
    assert model.variance is None
    assert_covariance(gf.Sampler(model, grid), 2 * expected + by_definition(tilted, grid) + 0.1 * np.eye(30))


@pytest.mark.parametrize("function", [tilted, delayed])
def test_a_stated_variance_is_the_fields(function, backend):
    grid, model = grid_of((6, 4)), 1.5 * gf.Spectral(function, zero_mode=False, variance=2)
    unscaled = by_definition(function, grid, zero_mode=False)
    assert_covariance(gf.Sampler(model, grid, **backend), 3 * unscaled / unscaled.diagonal().mean())
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_family_keeps_the_stated_variance(backend):
    def of_slope(slope, variance):
        return gf.Spectral(lambda k: (1 + (k**2).sum(axis=-1)) ** -slope, variance=variance)

    family = gf.Family(of_slope, grid_of((6, 5)), {"slope": (1, 3), "variance": (1, 5)}, **backend)
    spike = np.eye(30)[0].reshape(6, 5)
    covariances = gf.to_numpy(family.covary(spike, slope=[1.0, 2.5], variance=[4.0, 2.0]))
    assert_close(covariances[:, 0, 0], [4, 2], 1e-13)


def test_a_variance_is_traced_and_excludes_a_scale():
    def variance(x):
        return gf.Sampler(gf.Spectral(tilted, variance=x**2), grid_of((8,)), backend="jax").covary(
            np.eye(8)[0]
        )[0]

    assert_close(jax.value_and_grad(variance)(3.0), [9, 6], 1e-5)
    with pytest.raises(ValueError, match="variance or scale"):
        gf.Spectral(tilted, variance=1, scale=2)


@pytest.mark.parametrize("shape", [(7, 5), (5, 3, 3)], ids=str)
def test_a_velocity_is_free_of_divergence(shape, backend):
    grid = grid_of(shape)
    sampler = gf.Sampler(gf.Spectral(solenoidal, zero_mode=False), grid, **backend)
    assert_covariance(sampler, by_definition(solenoidal, grid, zero_mode=False))
    k = np.meshgrid(*(np.fft.fftfreq(n, h) for n, h in zip(shape, grid.spacing)), indexing="ij")
    spectra = np.array([np.fft.fftn(component) for component in gf.to_numpy(sampler.sample(0))])
    assert abs((k * spectra).sum(axis=0)).max() < 1e-14 * abs(spectra).max()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gf.Spectral(lambda k: 1 - (k**2).sum(-1)), "not negative: correct"),
        (gf.Spectral(lambda k: 1 / (k**2).sum(-1)), "pass zero_mode=False"),
        (gf.Spectral(lambda k: np.sqrt(k[..., 0])), "returned nan"),
        (gf.Spectral(lambda k: 0 * tilted(k), variance=1), "no power"),
        (gf.Spectral(lambda k: k**2), "reduce over the last axis"),
        (gf.Spectral(lambda k: np.exp(k[..., 0])), "abs"),
        (gf.Spectral(lambda k: tilted(k)[..., None, None] * np.array([[1, 2], [2, 1]])), "semidefinite"),
        (gf.Spectral(lambda k: tilted(k)[..., None, None] * np.array([[1, 0.5], [0, 1]])), "Hermitian"),
        (gf.Spectral(delayed, names=["a", "b", "c"]), "names has 3"),
        (gf.Spectral(delayed) + gf.Nugget(), "same variables"),
    ],
)
def test_what_is_no_spectrum_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        gf.Sampler(model, grid_of((5, 6)))


def test_it_needs_a_periodic_grid():
    with pytest.raises(ValueError, match="pass periodic=True"):
        gf.Sampler(gf.Spectral(tilted), gf.Grid((4, 4), periodic=(True, False)))
    with pytest.raises(ValueError, match="only at the lags of a periodic grid"):
        gf.Spectral(tilted).covariance([[0.0]])


def test_conditioning_eigenvalues_and_pickles():
    grid = grid_of((5, 6))
    sampler, covariance = gf.Sampler(gf.Spectral(tilted), grid), by_definition(tilted, grid)
    posterior = pickle.loads(pickle.dumps(sampler.condition([(0.5, 0.6)], [2.0])))
    weights = covariance[8] / covariance[8, 8]
    assert_close(implied(posterior)[1], covariance - np.outer(weights, covariance[8]), 1e-14)
    assert_close(posterior.mean.ravel(), 2 * weights, 1e-12)
    assert_close(
        np.fft.ifftn(gf.eigenvalues(sampler.model, grid, grid.shape)).real.ravel(), covariance[:, 0], 1e-15
    )
    with pytest.raises(ValueError, match="snap=True"):
        sampler.condition([(0.4, 0.6)], [2.0])


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("several", [False, True])
def test_gradients(several, x64):
    grid = grid_of((5, 3))

    def energy(power, backend="jax"):
        def function(k):
            return solenoidal(k, power) if several else (k**2).sum(axis=-1) ** power

        return (gf.sample(gf.Spectral(function, zero_mode=False), grid, 0, backend=backend) ** 4).sum()

    values = [energy(-2 + step, "numpy") for step in (-1e-4, 0, 1e-4)]
    with jax.enable_x64(x64):
        assert jax.jit(jax.grad(energy))(-2.0) == pytest.approx((values[2] - values[0]) / 2e-4, rel=1e-4)
        assert jax.grad(jax.grad(energy))(-2.0) == pytest.approx(np.diff(values, 2)[0] / 1e-8, rel=1e-3)


def test_traced_power_that_is_negative_gives_nan():
    def draw(shift):
        return gf.sample(gf.Spectral(lambda k: tilted(k) - shift), grid_of((8,)), 0, backend="jax")

    assert jnp.isnan(jax.jit(draw)(0.5)).all() and jnp.isfinite(jax.jit(draw)(0.0)).all()


def operator(tau, alpha):
    return gf.Spectral(lambda k: ((k**2).sum(axis=-1) + tau**2) ** -alpha) + gf.Nugget(variance=1e-3 * tau)


def test_in_a_family(backend):
    grid, taus = grid_of((6, 5)), [1.0, 2.5, 3.0]
    family = gf.Family(operator, grid, {"tau": (1, 3), "alpha": (1, 4)}, **backend)
    rows = gf.to_numpy(family.from_noise(np.eye(family.noise_size), tau=2.0, alpha=1.5)).reshape(-1, 30)
    expected = by_definition(operator(2.0, 1.5).terms[0].function, grid) + 2e-3 * np.eye(30)
    assert_close(rows.T @ rows, expected, 1e-15)
    small = gf.Family(operator, grid, family.bounds, max_memory=family.report.work_memory, **backend)
    one_by_one = [gf.to_numpy(family.sample(0, start=i, tau=tau, alpha=2)) for i, tau in enumerate(taus)]
    assert_close(small.sample(0, tau=taus, alpha=2), one_by_one, 1e-14)


@pytest.mark.slow
def test_a_family_under_jit_and_grad():
    family = gf.Family(operator, grid_of((6, 5)), {"tau": (1, 3), "alpha": (1, 4)}, backend="jax")
    fields = jax.jit(lambda family, tau: family.sample(0, tau=tau, alpha=2))(family, jnp.array([2.0, 4.0]))
    assert_close(fields[0], family.sample(0, tau=2, alpha=2), 1e-6)
    assert jnp.isnan(fields[1]).all()

    def energy(tau):
        return (family.sample(0, tau=tau, alpha=2) ** 2).sum()

    assert jax.grad(energy)(2.0) == pytest.approx(float(energy(2.01) - energy(1.99)) / 0.02, rel=2e-3)


@pytest.mark.parametrize("entry", [np.inf, np.nan, -1])
@pytest.mark.parametrize("matrix", [1, np.array([[2, 1], [1, 2]])], ids=["one variable", "two"])
def test_a_table_may_hold_anything_at_the_zero_mode_that_is_left_out(entry, matrix):
    grid, table = gf.Grid((6, 5), periodic=True), np.multiply.outer(np.ones((6, 5)), matrix)
    table[0, 0] = entry
    expected = np.kron(matrix, np.eye(30) - 1 / 30)
    assert_covariance(gf.Sampler(gf.Spectral(lambda k: table, zero_mode=False), grid), expected, 1e-15)


@pytest.mark.parametrize("keyword", ["variance", "scale"])
def test_the_likelihood_has_a_gradient_in_a_factor_alone(keyword):
    def value(factor):
        model = gf.Spectral(tilted, **{keyword: factor})
        return gf.log_likelihood(model, grid_of((8,)), np.sin(np.arange(8.0)), mean=0.0).value

    assert jax.grad(value)(2.0) == pytest.approx((value(2.001) - value(1.999)) / 0.002, rel=1e-4)
