"""Every kind of plan is a linear operator `A`: `adjoint` is its transpose, and `covary` is `A Aᵀ`."""

import inspect
from functools import partial

import numpy as np
import pytest
from oracles import METHODS, REFERENCE, TILTED, assert_close, implied, operator_of, sampler_for
from releases import cases
from scipy.sparse.linalg import aslinearoperator

import gpufields as gf
from gpufields._data.solvers.base import Solver
from gpufields._data.solvers.eigenvectors import ModalRoot
from gpufields._data.solvers.preconditioner import Level
from gpufields._operators.algebra import CovarianceMatrix, Transposed
from gpufields._operators.cluster import Cluster
from gpufields._operators.components import Components
from gpufields._operators.factored import ByAmplitudes, Factored, factored
from gpufields._operators.matrix import Selection
from gpufields._operators.noise.stream import Given, Stream
from gpufields._operators.operator import Operator
from gpufields._operators.torus import Torus, half
from gpufields._support.forcing import forced

GRID, RING = gf.Grid((7, 6)), gf.Grid((6, 5), periodic=True)
ON, OFF, VALUES = np.array([(1, 2), (5, 3), (6, 0)]), np.array([(1.5, 2.2), (5, 3), (-2.3, 7)]), [1, -1, 2]
WELLS = np.random.default_rng(0).uniform(0, 35, (150, 2))
MOTION, INF = gf.FractionalBrownian(hurst=0.6), np.inf


def plain(model, grid, **options):
    return lambda **where: (gf.Sampler(model, grid, mean=1.5, **options, **where), {})


def posterior(model, grid, points, **options):
    return lambda **where: (
        gf.Sampler(model, grid, **where).condition(points, np.resize(VALUES, len(points)), **options),
        {},
    )


def family(function, grid, **parameters):
    bounds = {name: (min(values), max(values)) for name, values in parameters.items()}
    return lambda **where: (gf.Family(function, grid, bounds, mean=1.5, **where), parameters)


def given_host_products(**where):
    prior, matrix = gf.Sampler(TILTED, GRID, **where), np.tri(3, GRID.size, 5)
    with forced(piece_size=matrix.size - 1):  # too large to be copied
        return prior.condition_on_linear(aslinearoperator(matrix), VALUES, error_variance=0.1), {}


DEGREES = gf.AngularSpectrum([1, 0, 2, 0.5, 0.1, 0.3, 1])
#: Each makes a sampler, and gives the parameters for two fields.
PLANS = {name: plain(model, grid, **options) for name, (model, grid, options) in METHODS.items()} | {
    "no noise": plain(0 * gf.Gaussian(), GRID, method="split"),
    "a multiple": plain(gf.HoleEffect(length=2, variance=3), GRID, method="tilted"),
    "a flat axis": plain(gf.Exponential(length=2), gf.Grid((5, 1, 4)), method="standard", torus=(9, 1, 8)),
    "long line": plain(gf.Exponential(length=2000), gf.Grid(9000), method="split"),
    "two tori": plain(
        gf.Matern(nu=1, length=30) + gf.Custom(TILTED.covariance), gf.Grid((40, 33)), method="split"
    ),
    "fractional zone": plain(gf.FractionalBrownian(hurst=0.3, length=(INF, 1)) + TILTED, GRID),
    "varying": plain(gf.Varying(gf.Exponential, length=np.linspace(1, 2, 6)), GRID, tol=1e-6),
    "periodic": plain(gf.Exponential(length=9), RING),
    "spectral": plain(cases.spectral(2.0), RING),
    "cross-spectral": plain(gf.Spectral(cases.cross_power), RING),
    "harmonics, aliased": plain(DEGREES + gf.Nugget(), gf.Globe(np.arange(5, 365, 40), [90, -30, 10, 30])),
    "harmonics, in a region": plain(DEGREES, gf.Globe(0.123 * np.arange(4), [-3, 50])),
    "harmonics, interpolated": plain(
        DEGREES, gf.Points.on_sphere(np.arange(6000), np.linspace(-90, 90, 6000))
    ),
    "coregional": plain(
        gf.Coregional([(cases.PAIR, MOTION), (np.ones((2, 2)), gf.Cubic(length=3))]), gf.Grid(9)
    ),
    "given data": posterior(TILTED, GRID, ON),
    "given noisy data and a drift": posterior(
        TILTED,
        GRID,
        ON,
        error_variance=[0, 0.1, 0.3],
        unknown_mean=True,
        drift=(GRID.points()[..., 0], ON[:, 0]),
    ),
    "given products on the host": given_host_products,
    "given data, anchored": posterior(MOTION, GRID, ON, unknown_mean=False),
    "given data, dense": posterior(TILTED, GRID, OFF, error_variance=0.1),
    "given data, with stencils": posterior(gf.Gaussian(length=12), gf.Grid((40, 36)), OFF),
    "given data, with patches": posterior(
        gf.Exponential(length=5), gf.Grid((40, 36)), OFF, unknown_mean=True
    ),
    "given data, in thin layers": posterior(gf.Exponential(length=(60, 2)), gf.Grid((40, 36)), WELLS),
    "given data, in dipping layers": posterior(
        gf.Exponential(length=(60, 2), angle=0.5), gf.Grid((40, 36)), OFF
    ),
    "given data, whitened": posterior(gf.Spherical(length=9) + gf.Nugget(), gf.Grid((80, 60)), OFF),
    "given data, by parts": posterior(
        gf.Spherical(length=40) + gf.Gaussian(length=12), gf.Grid((110, 100)), OFF
    ),
    "given blocks of several variables": lambda **where: (
        gf.Sampler(gf.Coregional([(cases.PAIR, TILTED)]), gf.Grid((6, 4)), **where)
        .condition_on_raster(np.ones((2, 3, 2)), block=2, unknown_mean=True)
        .condition(OFF, [(1, np.nan), (2, 3), (np.nan, 0)]),
        {},
    ),
    "clusters of points": plain(
        gf.Exponential(length=30), gf.Points(np.r_[np.linspace(0, 1, 4000), 1e7]), method="split"
    ),
    "a globe, given stations": posterior(
        gf.Exponential(length=9000), gf.Globe(range(0, 360, 40), [90, 3, -50]), OFF
    ),
    "family": family(gf.Matern, GRID, nu=[0.5, 2], length=[20, 1]),
    "turned family": family(partial(cases.turned, "spherical"), GRID, length=[2, 5], angle=[0, 1]),
    "fractional family": family(gf.FractionalBrownian, GRID, hurst=[0.3, 0.8]),
    "spectral family": family(cases.spectral, RING, slope=[1, 3]),
}


@pytest.mark.parametrize("name", PLANS)
def test_the_transpose_and_the_covariance(name, backend):
    sampler, parameters = PLANS[name](**backend)
    rng = np.random.default_rng(0)
    xi, x = rng.normal(size=(2, sampler.noise_size)), rng.normal(size=(2, *sampler.shape))
    mean = gf.to_numpy(sampler.from_noise(0 * xi, **parameters))
    # Off the grid, `mean` comes from the model and the fields from the plan, so they agree to `tol`.
    assert_close(sampler.mean, mean[0], 1e-10)

    def linear(noise):
        return gf.to_numpy(sampler.from_noise(noise, **parameters)) - mean

    fields, back = linear(xi), gf.to_numpy(sampler.adjoint(x, **parameters))
    assert back.shape == xi.shape and sampler.mean.shape == sampler.shape
    size = np.linalg.norm(fields) * np.linalg.norm(x)
    assert_close((fields * x).reshape(2, -1).sum(axis=1), (xi * back).sum(axis=1), 1e-12 * size)
    expected = linear(back)
    assert_close(sampler.covary(x, **parameters), expected, 1e-12 * abs(expected).max())


def test_those_plans_have_every_kind_of_operator():
    def kinds(node):
        children = (
            gf._support.arrays.tree.flatten(node)[0]
            if isinstance(node, gf._support.arrays.tree.Node)
            else node
        )
        return {type(node)}.union(*map(kinds, children if isinstance(children, tuple) else ()))

    def subclasses(kind):
        return set(kind.__subclasses__()).union(*map(subclasses, kind.__subclasses__()))

    samplers = {name: make()[0] for name, make in PLANS.items()}
    unused = subclasses(Operator) - kinds(tuple(map(operator_of, samplers.values())))
    tested_elsewhere = {ByAmplitudes, Cluster, CovarianceMatrix, Factored, Transposed}
    tested_elsewhere |= {Level, ModalRoot, *subclasses(Solver)}
    assert {kind for kind in unused if not inspect.isabstract(kind)} <= tested_elsewhere
    stencils, patches, thin, dipping = (
        operator_of(s) for name, s in samplers.items() if name.endswith(("stencils", "patches", "layers"))
    )
    assert stencils.measured.interpolation_error is None and patches.measured.interpolation_error
    assert thin.window.ranges[1].step > 1 and isinstance(dipping.window, Selection)


@pytest.mark.parametrize("model", [TILTED, MOTION], ids=["stationary", "anchored"])
def test_a_cluster_is_an_operator(model):
    operator = Cluster.of(operator_of(gf.Sampler(model, gf.Grid((4, 3)), method="intrinsic", torus=15)))
    matrix = operator.apply(REFERENCE, Given(np.eye(operator.noise_size))).reshape(operator.noise_size, -1).T
    spikes = np.eye(operator.points).reshape(-1, *operator.shape)
    assert_close(operator.adjoint(REFERENCE, spikes), matrix, 1e-13)
    assert_close(operator.covary(REFERENCE, spikes).reshape(len(matrix), -1), matrix @ matrix.T, 1e-11)


@pytest.mark.parametrize("torus", [(9,), (8, 9), (9, 8, 2), (2, 1, 8)])
@pytest.mark.parametrize("folded", [False, True])
def test_a_torus_is_linear_in_its_amplitudes_too(torus, folded):
    rng, shape, stream = np.random.default_rng(0), tuple(min(m, 4) for m in torus), Stream.of(0, 2, "float64")
    amplitude = rng.uniform(size=[m // 2 + 1 for m in torus] if folded else half(torus))
    plan = Components(shape, (Torus(shape, amplitude, torus, folded),))
    fields, x = plan.apply(REFERENCE, stream), rng.normal(size=(2, *shape))
    assert_close(factored(plan).apply(REFERENCE, stream), fields, 1e-13)
    assert_close(factored(plan).covary(REFERENCE, x), plan.covary(REFERENCE, x), 1e-11)
    gradient = ByAmplitudes.of(REFERENCE.ops, plan.members[0], stream).adjoint(REFERENCE, x)
    assert_close(gradient @ amplitude.ravel(), (fields * x).reshape(2, -1).sum(axis=1), 1e-11)


@pytest.mark.parametrize("passes", [1, 3])
def test_a_posteriors_covariance_is_that_of_dense_kriging(passes, force):
    force(off_grid="patches", refinement_passes=passes)
    sampler = gf.Sampler(TILTED, GRID).condition(OFF, VALUES, error_variance=0.1)
    points = GRID.points().reshape(-1, 2)
    of_grid, between, of_data = (
        TILTED.covariance(a[:, None] - b) for a, b in ((points, points), (points, OFF), (OFF, OFF))
    )
    expected = of_grid - between @ np.linalg.solve(of_data + 0.1 * np.eye(3), between.T)
    assert operator_of(sampler).passes == passes
    assert_close(sampler.covary(np.eye(42).reshape(-1, 7, 6)).reshape(42, 42), expected, 1e-9)


def test_shapes_precision_and_chunks(backend):
    free = sampler_for("standard", dtype="float32", **backend)
    tight = sampler_for("standard", dtype="float32", max_memory=10**6, **backend)
    spikes = np.eye(42, dtype=int).reshape(2, 21, 7, 6)
    for sampler in free, tight:
        product = gf.to_numpy(sampler.covary(spikes))
        assert (product.shape, product.dtype) == (spikes.shape, "float32")
        assert_close(product.reshape(42, 42), implied(sampler_for("standard"))[1], 1e-6)
    shapes = [tuple(free.adjoint(np.ones((*leading, 7, 6))).shape) for leading in ((), (0,))]
    assert shapes == [(free.noise_size,), (0, free.noise_size)]
    with pytest.raises(ValueError, match=r"x must end in the shape of a field, \(7, 6\)"):
        free.covary(np.ones((6, 7)))


def test_jax_differentiates_and_compiles_them():
    import jax

    sampler = sampler_for("standard", backend="jax").condition(ON, VALUES)
    x = np.random.default_rng(0).normal(size=GRID.shape)
    gradient = jax.jit(jax.grad(lambda x, s: (s.adjoint(x) ** 2).sum() / 2))(x, sampler)
    assert_close(gradient, sampler.covary(x), 1e-4)
    line = gf.Family(gf.Exponential, gf.Grid(5), {"length": (1, 4)}, backend="jax")
    slope = jax.grad(lambda length: line.covary(np.eye(5)[0], length=length)[3])(2.0)
    assert slope == pytest.approx(3 / 4 * np.exp(-3 / 2), rel=1e-4)


@pytest.mark.torch
def test_autograd_passes_through_them():

    sampler = sampler_for("split", backend="torch", dtype="float64")
    x = sampler.sample(0).requires_grad_()
    (sampler.adjoint(x) ** 2).sum().backward()
    assert_close(x.grad, 2 * sampler.covary(x.detach()), 1e-9)
    with pytest.raises(TypeError, match="x has a gradient"):
        sampler_for("split").covary(x)
