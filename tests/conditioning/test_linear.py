"""Conditioning on linear observations, against dense generalised least squares."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse
from oracles import assert_close, implied
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpufields as gf

GRID = gf.Grid((9, 8))
MODEL = gf.Matern(nu=1.5, length=3, variance=2)
TWO = gf.Coregional([([[1, 30], [30, 2500]], gf.Exponential(length=3)), ([[1, 0], [0, 9]], gf.Nugget())])


def observations(size, count=12, seed=0):
    """Sparse rows of very different lengths and scales, their values and their error variances."""
    random = np.random.default_rng(seed)
    is_used = random.random((count, size)) < np.geomspace(0.6, 0.01, count)[:, None]
    is_used[range(count), random.choice(size, count, replace=False)] = True
    scales = np.geomspace(1e-2, 1e3, count)
    matrix = is_used * random.uniform(-0.2, 1, (count, size)) * scales[:, None]
    return matrix, random.normal(size=count) * scales, 0.1 * scales**2 * (np.arange(count) % 2)


def solved(mean, covariance, matrix, values, errors, functions=None):
    """The posterior mean and covariance. The columns of `functions` have unknown coefficients."""
    functions = np.zeros((len(mean), 0)) if functions is None else functions
    scales = abs(matrix).sum(axis=1)
    matrix, values, errors = matrix / scales[:, None], values / scales, errors / scales**2
    seen, zeros = matrix @ functions, np.zeros((functions.shape[1],) * 2)
    system = np.block([[matrix @ covariance @ matrix.T + np.diag(errors), seen], [seen.T, zeros]])
    cross = np.vstack([matrix @ covariance, functions.T])
    weights = np.linalg.solve(system, cross)
    return mean + (values - matrix @ mean) @ weights[: len(values)], covariance - cross.T @ weights


def assert_posterior(posterior, mean, covariance, atol=1e-8):
    atol, size = atol * abs(covariance).max(), len(mean)
    assert_close(posterior.mean, mean.reshape(posterior.shape), atol)
    assert_close(posterior.variance, covariance.diagonal().reshape(posterior.shape), atol)
    found = posterior.covary(np.eye(size)[::5].reshape(-1, *posterior.shape))
    assert_close(gf.to_numpy(found).reshape(-1, size), covariance[::5], atol)


@pytest.mark.parametrize("kind", ["sparse", "dense", "copied", "kept"])
def test_each_kind_of_matrix_on_each_back_end(backend, put, solver, force, kind):
    matrix, values, errors = observations(GRID.size)
    if kind == "dense":
        matrix = matrix + 0.01 * abs(matrix).max(axis=1, keepdims=True)
    given = {"sparse": scipy.sparse.coo_matrix, "dense": put}.get(kind, aslinearoperator)(matrix)
    prior = gf.Sampler(MODEL, GRID, mean=0.5, **backend)
    force(piece_size=matrix.size - 1 if kind == "kept" else None)
    posterior = prior.condition_on_linear(given, put(values), error_variance=errors)
    expected = solved(*implied(gf.Sampler(MODEL, GRID, mean=0.5)), matrix, values, errors)
    assert_posterior(posterior, *expected)
    field = gf.to_numpy(posterior.sample(0)).ravel()
    np.testing.assert_allclose((matrix @ field)[::2], values[::2], rtol=1e-7)


PRIORS = {
    "trend": lambda: gf.Sampler(MODEL, GRID, mean=np.linspace(0, 1, 8)),
    "periodic": lambda: gf.Sampler(MODEL, gf.Grid((9, 8), periodic=True)),
    "points": lambda: gf.Sampler(MODEL, gf.Points(np.random.default_rng(0).uniform(0, 9, (60, 2)))),
    "globe": lambda: gf.Sampler(
        gf.Exponential(length=4e3), gf.Globe(np.arange(0, 360, 30), [-50, 0, 20, 70])
    ),
    "variables": lambda: gf.Sampler(TWO, GRID, mean=[1, 20]),
    "fractional": lambda: gf.Sampler(gf.FractionalBrownian(hurst=0.6), GRID, mean=1, method="intrinsic"),
    "varying": lambda: gf.Sampler(gf.Varying(gf.Exponential, length=2, variance=np.linspace(1, 3, 8)), GRID),
    "family": lambda: gf.Family(gf.Exponential, GRID, {"length": (2, 5)}).at(length=3.0),
}


@pytest.mark.parametrize("unknown_mean", [False, True])
@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.sweep
def test_any_prior(name, unknown_mean, solver):
    prior = PRIORS[name]()
    size, variables = math.prod(prior.shape), len(prior.variables) or 1
    matrix, values, errors = observations(size)
    constants = np.kron(np.eye(variables), np.ones((prior.grid.size, 1))) if unknown_mean else None
    posterior = prior.condition_on_linear(matrix, values, error_variance=errors, unknown_mean=unknown_mean)
    covariance = prior.covary(np.eye(size).reshape(size, *prior.shape)).reshape(size, size)
    assert_posterior(posterior, *solved(prior.mean.ravel(), covariance, matrix, values, errors, constants))


@pytest.mark.parametrize("order", ["lpr", "prl", "rlp"])
def test_with_points_off_the_grid_a_raster_and_a_drift_in_any_order(order, solver):
    points, targets = np.array([[2.3, 4.1], [7.5, -1], [4, 4]]), np.array([[1.2, 6.6], [3, 2]])
    everywhere = np.vstack([GRID.points().reshape(-1, 2), points, targets])
    matrix, values, errors = observations(GRID.size)
    raster, at_points, drift = np.array([[0.3, np.nan], [-1, 0.2], [0.5, 1]]), [1.0, 0.2, -0.4], GRID.points()
    posterior = gf.Sampler(MODEL, GRID)
    for kind in order:
        if kind == "l":
            options = {"error_variance": errors, "drift": drift[..., 0], "unknown_mean": True}
            posterior = posterior.condition_on_linear(matrix, values, **options)
        elif kind == "p":
            posterior = posterior.condition(points, at_points, drift=(drift[..., 0], points[:, 0]))
        else:
            posterior = posterior.condition_on_raster(raster, block=(3, 4), drift=drift[..., 0])
    means = np.kron(np.kron(np.eye(3), np.ones(3) / 3), np.kron(np.eye(2), np.ones(4) / 4))[[0, 2, 3, 4, 5]]
    mean, covariance = solved(
        np.zeros(77),
        MODEL.covariance(everywhere[:, None] - everywhere),
        np.vstack([np.pad(np.vstack([matrix, means]), [(0, 0), (0, 5)]), np.eye(77)[72:75]]),
        np.r_[values, raster[~np.isnan(raster)], at_points],
        np.pad(errors, (0, 8)),
        np.c_[np.ones(77), everywhere[:, 0]],
    )
    assert_posterior(posterior, mean[:72], covariance[:72, :72])
    assert_close(implied(posterior)[1], covariance[:72, :72], 1e-8)
    for rows in ([75, 76], [76]):
        found = posterior.predict(everywhere[rows], drift=everywhere[rows, 0])
        assert_close(found.mean, mean[rows], 1e-8)
        assert_close(found.variance, covariance.diagonal()[rows], 1e-8)


def test_beside_a_point_off_the_grid_on_each_back_end(backend):
    def posterior(**options):
        prior = gf.Sampler(MODEL, GRID, **options).condition([(2.5, 3.5)], [1.0])
        return prior.condition_on_linear(matrix, values, error_variance=errors)

    matrix, values, errors = observations(GRID.size)
    assert_close(posterior(**backend).sample(0), posterior().sample(0), 1e-8)


def test_rays_that_a_large_raster_nearly_determines_take_few_steps(force):
    prior = gf.Sampler(gf.Exponential(length=10), gf.Grid((40, 40)))
    image, matrix = prior.sample(1), np.kron(np.tri(40), np.ones(40))
    values = matrix @ image.ravel()
    image[15:25, 10:30] = np.nan
    with_rays = prior.condition_on_linear(matrix, values, error_variance=0.1)
    expected = with_rays.condition_on_raster(image).mean
    force(solver="iterative", max_solver_steps=60)
    posterior = prior.condition_on_raster(image).condition_on_linear(matrix, values, error_variance=0.1)
    assert "conjugate gradients" in repr(posterior.report)
    assert_close(posterior.mean, expected, 1e-7)


def test_observations_that_are_almost_all_noise(solver):
    prior, (matrix, values, _) = gf.Sampler(MODEL, GRID), observations(GRID.size)
    errors = 1e4 * abs(matrix).sum(axis=1) ** 2
    posterior = prior.condition_on_linear(matrix, values, error_variance=errors)
    assert_posterior(posterior, *solved(*implied(prior), matrix, values, errors))


def test_a_large_linear_operator_is_given_flat_vectors(force):
    weights, prior = np.linspace(1, 2, 72), gf.Sampler(MODEL, GRID)
    force(piece_size=1000)
    matrix = LinearOperator((72, 72), lambda x: weights * x, lambda y: weights * y)
    posterior = prior.condition_on_linear(matrix, weights, unknown_mean=True)
    assert_close(posterior.predict([(0, 0), (3.5, 2.5)]).mean, np.ones(2), 1e-8)


def test_other_values_pickles_estimates_and_single_precision(solver):
    (matrix, values, errors), prior = observations(GRID.size), gf.Sampler(MODEL, GRID)
    posterior = prior.condition_on_linear(matrix, values, error_variance=errors)
    assert "12 linear observations" in repr(posterior)
    assert_close(posterior.with_values(-2 * values).mean, -2 * posterior.mean, 1e-9)
    assert_close(pickle.loads(pickle.dumps(posterior)).sample(3), posterior.sample(3), 1e-12)
    assert_close(posterior.to(dtype="float32").sample(3), posterior.sample(3), 2e-4)
    variance, error = posterior.estimate_variance(seed=0, count=200)
    assert (abs(variance - posterior.variance) <= 5 * error + 1e-9).all()
    flipped = prior.condition_on_linear(-matrix, values, error_variance=errors)
    assert_close(flipped.mean, -posterior.mean, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["jax", pytest.param("torch", marks=pytest.mark.torch)])
@pytest.mark.parametrize("kind", ["own sparse", "kept"])
def test_gradients_in_the_values(library, kind, solver, force):
    module, (matrix, values, errors) = pytest.importorskip(library), observations(GRID.size)
    reference = gf.Sampler(MODEL, GRID).condition_on_linear(matrix, values, error_variance=errors)
    expected = [reference.with_values(unit).mean[4, 3] for unit in np.eye(12)]
    force(piece_size=matrix.size - 1 if kind == "kept" else None)

    def at_one_point(given):
        prior = gf.Sampler(MODEL, GRID, backend=library, dtype="float64")
        posterior = prior.condition_on_linear(given, values, error_variance=errors)
        return lambda y: posterior.with_values(y).sample(0)[4, 3]

    if library == "jax":
        from jax.experimental.sparse import BCOO

        with module.enable_x64(True):
            function = at_one_point(aslinearoperator(matrix) if kind == "kept" else BCOO.fromdense(matrix))
            found = module.jit(module.grad(function))(values)
    else:
        given = aslinearoperator(matrix) if kind == "kept" else module.tensor(matrix).to_sparse()
        found = module.autograd.functional.jacobian(at_one_point(given), module.tensor(values))
    np.testing.assert_allclose(gf.to_numpy(found), expected, rtol=1e-6)


ROWS = np.eye(72)[:2] + np.eye(72)[5:7]


@pytest.mark.parametrize(
    ("matrix", "values", "options", "message"),
    [
        (ROWS.T, [0, 0], {}, r"matrix must have shape \(k, 72\)"),
        (ROWS, [0], {}, r"values must have shape \(2,\)"),
        (ROWS, [0, np.nan], {}, "values are NaN or infinite in row 1"),
        (ROWS * [[1], [np.nan]], [0, 0], {}, "matrix has NaN or infinite entries in row 1"),
        (scipy.sparse.csr_array(ROWS * 1j), [0, 0], {}, "matrix must be real"),
        (ROWS, [0, 0], {"error_variance": -1}, "error_variance must be finite and not negative"),
        (ROWS[[0, 1, 0]], [0, 0, 0], {}, "singular.* of matrix.*error_variance"),
        (ROWS * [[1], [0]], [0, 0], {}, "singular.*row 1 of matrix"),
        (ROWS[:1] - ROWS[1:], [0], {"unknown_mean": True}, "do not determine"),
        (ROWS, [300, 301], {}, "no mean was given.*average 150"),
        (LinearOperator((2, 72), ROWS.dot), [0, 0], {}, "give it an rmatvec"),
        (LinearOperator((2, 72), ROWS.dot, ROWS[::-1].T.dot), [0, 0], {}, "not the transpose"),
    ],
)
def test_mistakes(matrix, values, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.Sampler(MODEL, GRID).condition_on_linear(matrix, values, **options)


def test_an_unconverged_solve_is_an_error(force):
    force(solver="iterative", max_solver_steps=2)
    matrix, values, errors = observations(GRID.size)
    with pytest.raises(gf.ConvergenceError, match="error_variance"):
        gf.Sampler(MODEL, GRID).condition_on_linear(matrix, values, error_variance=errors)


def test_the_variance_is_as_accurate_as_a_loose_plan():
    sampler = gf.Sampler(gf.Gaussian(length=8), gf.Grid((16, 12)), tol=1e-2)
    posterior = sampler.condition_on_linear(np.eye(3, 192), [0.1, 0.2, 0.3], error_variance=0.1)
    diagonal = posterior.covary(np.eye(192).reshape(-1, 16, 12)).reshape(192, 192).diagonal()
    assert_close(posterior.variance.ravel(), diagonal, sampler.report.covariance_error)
