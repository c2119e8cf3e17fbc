"""A sampler's density, against dense linear algebra on the covariance that its noise implies."""

import math
import pickle
import re

import numpy as np
import pytest
from oracles import assert_close, implied

import gpufields as gf

GRID, TORUS = gf.Grid((9, 8)), gf.Grid((9, 8), periodic=True)
MODEL = gf.Matern(nu=1.5, length=2, variance=2)
TWO = gf.Coregional([([[1, 3], [3, 25]], gf.Exponential(length=2)), ([[1, 0], [0, 9]], gf.Nugget())])
STEEP = gf.Spectral(lambda k: (1 + (k**2).sum(axis=-1)) ** -2)
POINTS = gf.Points(np.random.default_rng(0).uniform(0, 9, (60, 2)))
GLOBE = gf.Globe(np.arange(0, 360, 30), [-50, 0, 20, 70])

SAMPLERS = {
    "trend": lambda **x: gf.Sampler(MODEL, GRID, mean=np.linspace(0, 1, 8), **x),
    "periodic": lambda **x: gf.Sampler(MODEL, TORUS, mean=3, **x),
    "cylinder": lambda **x: gf.Sampler(MODEL, gf.Grid((9, 1, 8), periodic=(True, False, False)), **x),
    "spectral": lambda **x: gf.Sampler(STEEP, TORUS, **x),
    "no zero mode": lambda **x: gf.Sampler(gf.Spectral(STEEP.function, zero_mode=False), TORUS, **x),
    "points": lambda **x: gf.Sampler(gf.Exponential(length=3), POINTS, **x),
    "globe": lambda **x: gf.Sampler(gf.Exponential(length=4e3), GLOBE, **x),
    "variables": lambda **x: gf.Sampler(TWO, GRID, mean=[1, 20], **x),
    "periodic variables": lambda **x: gf.Sampler(TWO, TORUS, **x),
    "fractional": lambda **x: gf.Sampler(gf.FractionalBrownian(hurst=0.6), GRID, mean=1, **x),
    "approximate": lambda **x: gf.Sampler(gf.Exponential(length=30), GRID, method="approximate", **x),
    "varying": lambda **x: gf.Sampler(gf.Varying(gf.Exponential, length=np.linspace(1, 2, 8)), GRID, **x),
    "angular": lambda **x: gf.Sampler(gf.AngularSpectrum([1, 2, 0.5]) + gf.Nugget(), GLOBE, **x),
    "family": lambda **x: gf.Family(gf.Exponential, GRID, {"length": (2, 5)}, **x).at(length=3.0),
    "posterior": lambda **x: gf.Sampler(MODEL, GRID, **x).condition([(2, 3), (4.5, 1)], [1.0, -1.0]),
}
#: The samplers whose fields meet an exact constraint, and so have no density without an error variance.
CONSTRAINED = "no zero mode", "fractional", "posterior"
SPECTRAL = "spectral", "no zero mode"
CASES = [(name, error) for name in SAMPLERS for error in (0, 0.05) if error or name not in CONSTRAINED]


def assert_density(sampler, reference, error_variance, rtol=1e-8):
    density, (mean, covariance) = sampler.density(error_variance), implied(reference)
    errors = np.broadcast_to(error_variance, sampler.shape).ravel()
    values, vectors = np.linalg.eigh(covariance + np.diag(errors))
    inverse = vectors / values @ vectors.T
    fields = reference.sample(5, 6).reshape(2, 3, *sampler.shape)
    residuals = fields.reshape(6, -1) - mean
    weights = residuals @ inverse
    assert_close(
        density.solve(fields - reference.mean), weights.reshape(fields.shape), rtol * abs(weights).max()
    )
    assert_close(density.whiten(fields), reference.adjoint(weights.reshape(fields.shape)), 10 * rtol)
    expected = -((residuals * weights).sum(axis=1) + np.log(2 * np.pi * values).sum()) / 2
    assert_close(density.log_prob(fields), expected.reshape(2, 3), 100 * rtol + 4 * density.standard_error)
    return density


@pytest.mark.parametrize(("name", "error_variance"), CASES)
def test_any_sampler(name, error_variance):
    sampler = SAMPLERS[name]()
    assert assert_density(sampler, sampler, error_variance).standard_error == 0


@pytest.mark.parametrize(("name", "error_variance"), [case for case in CASES if case[0] not in SPECTRAL])
@pytest.mark.sweep
def test_any_sampler_by_conjugate_gradients(name, error_variance, force):
    sampler = SAMPLERS[name]()
    force(solver="iterative")
    assert assert_density(sampler, sampler, error_variance).standard_error < 2


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["trend", "periodic", "periodic variables", "posterior"])
@pytest.mark.parametrize("kind", [None, "iterative"])
@pytest.mark.sweep
def test_each_back_end(backend, kind, name, dtype, force):
    sampler, reference = SAMPLERS[name](dtype=dtype, **backend), SAMPLERS[name]()
    force(solver=kind)
    assert_density(sampler, reference, 0.05, rtol=1e-8 if dtype == "float64" else 1e-4)


def test_complex_cross_spectra_and_an_error_per_variable():
    def shifted(k):
        phase = np.exp(1j * k[..., 0])
        return np.stack(
            [np.stack([2 + 0 * phase, phase], -1), np.stack([phase.conj(), 1 + 0 * phase], -1)], -2
        )

    sampler = gf.Sampler(gf.Spectral(shifted), TORUS)
    for errors in (0, np.reshape([0.1, 2], (2, 1, 1)), np.linspace(0.1, 1, 8)):
        assert_density(sampler, sampler, errors)


def test_a_steep_spectrum_is_not_singular():
    sampler = gf.Sampler(gf.Spectral(lambda k: (1e-3 + k[..., 0] ** 2) ** -4), gf.Grid(512, periodic=True))
    field = sampler.sample(0)
    assert abs((sampler.density().whiten(field) ** 2).sum() / 511 - 1) < 0.2


@pytest.mark.parametrize("units", [1e-30, 1, 1e30])
@pytest.mark.parametrize(
    ("model", "steps"), [(gf.Matern(nu=1.5, length=(12, 7)), 30), (gf.Gaussian(length=9), 20)]
)
@pytest.mark.sweep
def test_a_complete_grid_with_noise_takes_few_steps(model, steps, units, force):
    force(max_solver_steps=steps)
    sampler = gf.Sampler(units**2 * model, gf.Grid((90, 70)))
    x = np.stack([np.ones((90, 70)), np.random.default_rng(0).normal(size=(90, 70))])
    weights = sampler.density(0.01 * units**2).solve(x)
    assert_close(sampler.covary(weights) + 0.01 * units**2 * weights, x, 1e-8)


def test_agrees_with_the_likelihood_and_pickles():
    sampler = gf.Sampler(MODEL, gf.Grid((80, 70)), mean=1)
    density, field = sampler.density(0.1), sampler.sample(0)
    expected = gf.log_likelihood(MODEL, sampler.grid, field, mean=1, error_variance=0.1)
    assert 0 < density.standard_error < 0.1
    assert abs(density.log_prob(field) - expected.value) < 4 * math.hypot(density.standard_error, expected[1])
    copy = pickle.loads(pickle.dumps(density))
    assert copy.log_prob(field) == density.log_prob(field)
    assert repr(copy) == f"Density({sampler!r}, error_variance=0.1)"
    assert density.solve(np.zeros((0, 80, 70))).shape == (0, 80, 70)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "grid", [gf.Grid((20, 20)), gf.Grid((40, 40), periodic=True), gf.Points([0, 1, 1, 3])]
)
@pytest.mark.parametrize("kind", [None, "iterative"])
@pytest.mark.sweep
def test_a_singular_matrix_names_an_error_variance_that_works(kind, grid, dtype, force):
    force(solver=kind)
    sampler = gf.Sampler(gf.Gaussian(length=6, variance=50), grid, dtype=dtype)
    with pytest.raises(ValueError, match="give error_variance=") as caught:
        sampler.density()
    error_variance = float(re.search(r"error_variance=(\S+)", str(caught.value))[1])
    assert error_variance <= 0.1
    field = sampler.sample(0)
    weights = sampler.density(error_variance).solve(field)
    assert_close(sampler.covary(weights) + error_variance * weights, field, 0.02)


@pytest.mark.parametrize("name", CONSTRAINED)
def test_an_exact_constraint_makes_the_matrix_singular(name):
    sampler = SAMPLERS[name]()
    with pytest.raises(ValueError, match="singular.*give error_variance=") as caught:
        sampler.density()
    error_variance = float(re.search(r"error_variance=(\S+)", str(caught.value))[1])
    density, field = sampler.density(error_variance), sampler.sample(0)
    assert density.log_prob(field + 1) < density.log_prob(field) - 1e3


def test_mistakes():
    sampler = gf.Sampler(MODEL, GRID)
    with pytest.raises(ValueError, match="error_variance must be finite and not negative"):
        sampler.density(-1)
    with pytest.raises(ValueError, match=r"fields must end in the shape of a field, \(9, 8\)"):
        sampler.density().log_prob(np.zeros((8, 9)))


def test_an_unconverged_solve_is_an_error(backend, force):
    force(solver="iterative")
    density = gf.Sampler(MODEL, GRID, **backend).density(0.3)
    force(max_solver_steps=2)
    with pytest.raises(gf.ConvergenceError, match="error_variance"):
        density.solve(np.arange(7 * 72.0).reshape(7, 9, 8))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trend", "periodic", "posterior", "fractional"])
def test_jax_transforms(name, solver):
    jax, reference = pytest.importorskip("jax"), SAMPLERS[name]()
    mean, covariance = implied(reference)
    errors = 0.05 * (name in CONSTRAINED)
    inverse, fields = np.linalg.inv(covariance + errors * np.eye(72)), reference.sample(1, 3)
    with jax.enable_x64(True):
        density = SAMPLERS[name](backend="jax").density(errors)
        assert not any(leaf.dtype.kind == "f" and leaf.size > 72 for leaf in jax.tree.leaves(density))
        scores = jax.jit(lambda own, x: jax.vmap(jax.grad(own.log_prob))(x))(density, fields)
        assert_close(scores.reshape(3, 72), (mean - fields.reshape(3, 72)) @ inverse, 1e-7)
        assert_close(jax.hessian(density.log_prob)(fields[0]).reshape(72, 72), -inverse, 1e-7)
        assert_close(jax.jit(lambda own: own.whiten(fields))(density), density.whiten(fields), 1e-9)


@pytest.mark.slow
def test_an_unconverged_solve_is_an_error_under_jit(force):
    jax = pytest.importorskip("jax")
    force(solver="iterative")
    density = gf.Sampler(MODEL, GRID, backend="jax").density(0.3)
    force(max_solver_steps=2)
    x = np.arange(5 * 72, dtype="float32").reshape(5, 9, 8)
    for function in (density.log_prob, jax.grad(lambda y: (density.solve(y) * x).sum())):
        with pytest.raises(Exception, match="did not converge"):
            jax.jit(function)(x).block_until_ready()


@pytest.mark.torch
@pytest.mark.parametrize("name", ["trend", "periodic", "posterior"])
@pytest.mark.sweep
def test_torch_derivatives(name, solver):
    torch, reference = pytest.importorskip("torch"), SAMPLERS[name]()
    mean, covariance = implied(reference)
    errors = 0.05 * (name in CONSTRAINED)
    inverse, fields = np.linalg.inv(covariance + errors * np.eye(72)), torch.tensor(reference.sample(1, 3))
    density = SAMPLERS[name](backend="torch", dtype="float64").density(errors)
    scores = torch.func.vmap(torch.func.grad(density.log_prob))(fields)
    assert_close(scores.reshape(3, 72), (mean - fields.numpy().reshape(3, 72)) @ inverse, 1e-7)
    hessian = torch.autograd.functional.hessian(density.log_prob, fields[0], vectorize=False)
    assert_close(hessian.reshape(72, 72), -inverse, 1e-7)
