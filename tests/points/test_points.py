import pickle
import re
import tracemalloc

import jax
import numpy as np
import pytest
from oracles import assert_close, assert_covariance, implied, variogram_of
from points.places import assert_rows_exact, cartesian, matrix, quadtree, scatter

import gpufields as gf

ROUGH = gf.Exponential(length=0.3)
NESTED = gf.Matern(nu=1.3, length=(0.4, 0.1), angle=0.6) + gf.Spherical(length=0.04) + gf.Nugget(variance=0.1)


def details(sampler):
    return "; ".join(sampler.report.details)


def crowded(count, ndim=2):
    """Some points repeat, and some nearly do."""
    points = scatter(count, ndim)
    points[1:4] = points[0] + np.array([0, 1e-13, 1e-7])[:, None]
    points[-1] = points[5]
    return points


@pytest.mark.parametrize(
    "model, ndim",
    [
        (NESTED, 2),
        (gf.Gaussian(length=2), 1),
        (gf.HoleEffect(length=0.1) * gf.Exponential(length=(1, 2, np.inf)), 3),
        (gf.Custom(lambda h: np.exp(-abs(h).sum(axis=-1))), 2),
        (gf.Coregional([([[1, 0.5], [0.5, 2]], ROUGH), (np.eye(2), gf.Nugget())]), 2),
    ],
)
def test_few_points_take_any_model(model, ndim):
    points = crowded(40, ndim)
    sampler = gf.Sampler(model, gf.Points(points))
    assert sampler.report.method == "cholesky"
    assert_covariance(sampler, matrix(model, points))


def test_some_thousands_take_choleskys_factor():
    sampler = gf.Sampler(gf.Gaussian(length=0.3) + gf.Cubic(length=2), gf.Points(crowded(1300)))
    assert sampler.report.method == "cholesky"
    assert_rows_exact(sampler)


@pytest.mark.parametrize(
    "where", [gf.Points(scatter(30) + 100), gf.Globe(range(0, 360, 60), [40, 0, -90], 1)]
)
def test_a_fractional_field_starts_at_its_mean(where):
    model, points = gf.FractionalBrownian(hurst=0.7), cartesian(where)
    sampler = gf.Sampler(model, where, mean=3)
    error = abs(variogram_of(implied(sampler)[1]) - model.variogram(points[:, None] - points)).max()
    assert error <= sampler.report.covariance_error < 1e-9 and sampler.sample(0).flat[0] == 3


@pytest.mark.slow
def test_the_whole_matrix_of_a_lattice_and_a_sparse_factor():
    points = crowded(1500)
    sampler = gf.Sampler(NESTED, gf.Points(points), method="split")
    assert "lattice" in details(sampler) and details(sampler).count("sparse") == 2
    transposed = sampler.adjoint(np.eye(1500))
    assert (
        abs(transposed @ transposed.T - matrix(NESTED, points)).max()
        <= sampler.report.covariance_error
        < 2.1e-10
    )
    noise = sampler.noise(0, 2)
    assert_close(sampler.sample(0, 2), noise @ transposed.T, 1e-12)


LAYERED = gf.Exponential(length=(1, 0.5, 0.05), rotation=gf.orientation(30, 10, 5))
MANY = {
    "rough": (ROUGH, crowded(6000)),
    "line": (gf.Matern(nu=0.2, length=0.1), crowded(5000, 1)),
    "space": (ROUGH, crowded(5000, 3)),
    "layers": (LAYERED + gf.Nugget(), crowded(3000, 3)),
    "smooth": (gf.Matern(nu=2.5, length=0.05), crowded(6000)),
    "very smooth and long": (gf.Matern(nu=30, length=100), crowded(3000)),
    "long, in space": (gf.Matern(nu=1.5, length=30), crowded(5000, 3)),
    "Gaussian, as long as the spacing": (gf.Gaussian(length=0.02), crowded(6000)),
    "shorter than the spacing": (gf.Exponential(length=1e-4), crowded(3000)),
    "one lattice for two": (gf.Cauchy(alpha=1.5, beta=0.5, length=0.1) + ROUGH, crowded(5000)),
    "very rough": (gf.PoweredExponential(alpha=0.3, length=0.2), crowded(5000)),
    "map coordinates": (gf.Exponential(length=900, variance=1e-12), 4000 * scatter(5000) + (4e5, 5e6)),
    "zonal": (gf.Exponential(length=(np.inf, 0.2)), gf.Grid((3, 2500), 1 / 2500).points().reshape(-1, 2)),
    "a slanted plane": (ROUGH, scatter(5000) @ [[1, 0.3, 0.5], [0, 1, 0.7]]),
    "a constant coordinate": (ROUGH, scatter(5000, 3) * (1, 0, 1)),
    "short and compact": (gf.Spherical(length=0.02) + gf.Wendland(length=0.03), crowded(5000)),
    "long, compact and smooth": (gf.Wendland(smoothness=3, length=0.5), crowded(11_000)),
    "waves": (gf.HoleEffect(length=0.05), crowded(3000)),
    "a smooth product": (
        gf.Gaussian(length=(0.2, np.inf)) * gf.Cauchy(alpha=2, beta=2, length=(np.inf, 50)),
        scatter(3000) * (1, 400),
    ),
    "cells from 1 to 32": (gf.Exponential(length=8), quadtree(40, 5)),
    "the same, smooth": (gf.Matern(nu=1.5, length=3), quadtree(40, 5)),
    "only a nugget": (gf.Nugget() + gf.Exponential(variance=0), crowded(3000)),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", MANY)
def test_many_points(name):
    model, points = MANY[name]
    sampler = gf.Sampler(model, gf.Points(points), method="split")
    assert_rows_exact(sampler)
    assert_close(sampler.sample(1, 2), sampler.from_noise(sampler.noise(1, 2)), 1e-11)


@pytest.mark.parametrize("count", [2501, 2502])
def test_no_two_parts_share_a_normal(count):
    """A lattice takes its normals in pairs, and here follows parts of odd sizes."""
    model = gf.Exponential(length=3) + gf.Matern(nu=1.5, length=(0.2, 0.1)) + gf.Gaussian(length=(0.1, 0.3))
    sampler = gf.Sampler(model, gf.Points(scatter(count)), method="split")
    assert details(sampler).count("lattice") == 3 and "rank" in details(sampler)
    assert_close(sampler.sample(1, 2), sampler.from_noise(sampler.noise(1, 2)), 1e-11)


@pytest.mark.slow
def test_far_clusters_have_lattices_of_their_own():
    points = np.vstack([scatter(12_000), scatter(9000, seed=1) + 300, [(-1e4, 3)]])
    sampler = gf.Sampler(ROUGH, gf.Points(points))
    assert details(sampler).count("lattice") >= 2
    assert_close(sampler.sample(1), sampler.from_noise(sampler.noise(1)), 1e-11)
    assert_rows_exact(sampler)


@pytest.mark.slow
def test_a_radial_mesh_is_peeled_ring_by_ring():
    angles, radii = np.arange(128) * np.pi / 64, np.geomspace(0.01, 1000, 160)[:, None]
    mesh = gf.Points(np.c_[(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    sampler = gf.Sampler(gf.Exponential(length=100), mesh)
    assert sampler.report.memory < 2**28
    assert_rows_exact(sampler, count=5)


@pytest.mark.parametrize(
    "centre, side, length",
    [
        ((179, 45), 3, 8.6),
        pytest.param((5, -30), 3, 300, marks=pytest.mark.slow),
        pytest.param((5, 89), 0.05, 0.2, marks=pytest.mark.slow),
        pytest.param((-70, 0), 15, 50, marks=pytest.mark.slow),
    ],
)
def test_a_region_of_a_sphere_has_its_lattice_on_that_sphere(centre, side, length):
    where = gf.Points.on_sphere(*(centre + side * (scatter(3000) - 0.5)).T)
    sampler = gf.Sampler(gf.Exponential(length=length), where, method="split")
    assert "a globe of" in str(sampler.report)
    assert_rows_exact(sampler, count=5)


def test_on_a_sphere_distance_is_the_chord():
    longitude, latitude = (scatter(2500) * (720, 180) - (360, 90)).T
    longitude[:4], latitude[:4] = (10, 250, -170, 190), (90, 90, 5, 5)
    sampler = gf.Sampler(
        gf.Exponential(length=3000) + gf.Nugget(), gf.Points.on_sphere(longitude, latitude), method="split"
    )
    assert_rows_exact(sampler)
    field = sampler.sample(0)
    assert field[0] == field[1] and field[2] == field[3]


@pytest.mark.parametrize("method", ["cholesky", "split"])
def test_a_place_has_one_value_whatever_the_order(method):
    points = crowded(300)
    field = gf.sample(NESTED, gf.Points(points), 0, method=method)
    assert field[0] == field[1] != field[2] and field[-1] == field[5]
    assert np.array_equal(gf.sample(NESTED, gf.Points(points[::-1]), 0, method=method), field[::-1])


@pytest.mark.parametrize("where", [gf.Points([[1, 2]] * 3), gf.Points(scatter(2, 3))])
@pytest.mark.parametrize("method", ["auto", "split"])
def test_hardly_any_points(where, method):
    assert_rows_exact(gf.Sampler(ROUGH, where, method=method))


@pytest.mark.sweep
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_long_compact_model_is_refused_with_a_tol_that_works(ndim):
    model, where = gf.Spherical(length=0.5) + gf.Nugget(variance=0.1), gf.Points(crowded(12_000, ndim))
    with pytest.raises(gf.EmbeddingError, match="too many for a sparse factor") as refusal:
        gf.Sampler(model, where)
    tol = float(re.search(r"could use tol=([\d.e-]+),", str(refusal.value))[1])
    assert tol < 0.05
    assert_rows_exact(gf.Sampler(model, where, tol=tol), count=6)


@pytest.mark.parametrize("ndim", [2, 1, 3])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.sweep
def test_every_back_end_has_the_same_three_products(backend, ndim, dtype):
    model, where = gf.Matern(nu=1.5, length=2) + gf.Nugget(variance=0.1), gf.Points(crowded(2500, ndim))
    reference = gf.Sampler(model, where, method="split", tol=1e-7)
    sampler = gf.Sampler(model, where, method="split", tol=1e-7, dtype=dtype, **backend)
    assert "lattice" in details(sampler)
    x, atol = reference.sample(1, 2) / 50, 1e-11 if dtype == "float64" else 5e-4
    assert_close(sampler.sample(0, 3), reference.sample(0, 3), atol)
    assert_close(sampler.adjoint(x), reference.adjoint(x), atol)
    assert_close(sampler.covary(x), reference.covary(x), atol)


@pytest.mark.parametrize("kernels", ["always", "never"])
def test_jax_compiles_maps_and_differentiates_it(kernels, monkeypatch):
    monkeypatch.setenv("GPUFIELDS_JAX_KERNELS", kernels)
    reference = gf.Sampler(ROUGH, gf.Points(crowded(2100)), method="split")
    sampler, x = reference.to("jax", dtype="float32"), reference.sample(1)
    fields = jax.jit(lambda own, seeds: jax.vmap(own.sample)(seeds))(sampler, np.arange(2))
    assert_close(fields[1], x, 1e-4)
    gradient = jax.grad(lambda xi: sampler.from_noise(xi) @ x / 100)(sampler.noise(0))
    assert_close(gradient, reference.adjoint(x / 100), 1e-4)
    with pytest.raises(TypeError, match="traced on a Grid, but not on Points"):
        jax.grad(lambda length: gf.sample(gf.Gaussian(length=length), sampler.grid, 0, backend="jax")[0])(1.0)


@pytest.mark.torch
def test_autograd_gives_the_adjoint():
    torch = pytest.importorskip("torch")
    reference = gf.Sampler(ROUGH, gf.Points(crowded(2100)), method="split")
    sampler, x = reference.to("torch"), reference.sample(1)
    noise = sampler.noise(0).requires_grad_()
    (sampler.from_noise(noise) @ torch.from_numpy(x)).backward()
    assert_close(noise.grad, reference.adjoint(x), 1e-9)


@pytest.mark.parametrize(
    "where",
    [gf.Points(scatter(9)), gf.Points.on_sphere([0, 9, 20], [5, 0, 80], 2), gf.Globe([0, 9], [5, 0, 80], 2)],
)
def test_pickles_dask_means_and_the_cache(where, empty_cache):
    trend = where.points()[..., 1]
    sampler = gf.Sampler(ROUGH, where, mean=trend)
    again = pickle.loads(pickle.dumps(sampler))
    assert again.grid == where != gf.Points([1]) and gf.cache_info().hits == 1 and repr(where) in repr(again)
    assert_close(again.to_dask(0, 3, batch_size=2).compute(), gf.sample(ROUGH, where, 0, 3) + trend, 1e-13)


def test_it_keeps_a_copy_of_the_coordinates():
    points = scatter(3)
    where = gf.Points(points)
    points[0] = 7
    assert np.array_equal(where.coordinates, scatter(3)) and not where.coordinates.flags.writeable


def test_variograms_likelihoods_and_fits_take_them():
    where = gf.Points.on_sphere(*(scatter(80) * 60).T)
    model, space = gf.Exponential(length=900), cartesian(where)
    values = gf.sample(model, where, 0)
    assert_close(
        gf.stats.empirical_variogram(where, values), gf.stats.empirical_variogram(space, values), 1e-9
    )
    assert gf.log_likelihood(model, where, values) == pytest.approx(gf.log_likelihood(model, space, values))
    assert gf.fit(model, where, values).model.length == pytest.approx(
        gf.fit(model, space, values).model.length, 1e-3
    )


FEW, SPHERE = gf.Points(scatter(5)), gf.Points.on_sphere([0, 10], [0, 10])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: gf.Points(scatter(2, 50)), r"shape \(n, d\)"),
        (lambda: gf.Points([]), r"shape \(n, d\)"),
        (lambda: gf.Points([[0, 1], [np.nan, 2]]), "NaN or infinite in row 1"),
        (lambda: gf.Points.on_sphere([0, 1], [0, 1, 2]), "gf.Globe"),
        (lambda: gf.Points.on_sphere([50], [120]), "longitudes come first"),
        (lambda: gf.Points.on_sphere([50], [10], radius=0), "radius"),
        (lambda: gf.Sampler(ROUGH, scatter(5)), r"gf.Points\(coordinates\)"),
        (lambda: gf.Sampler(ROUGH, FEW, method="cutoff"), "method must be one of .* for Points"),
        (lambda: gf.Sampler(ROUGH, FEW, torus=8), "torus applies to a Grid"),
        (lambda: gf.Sampler(gf.Spectral(np.exp), FEW), "periodic Grid"),
        (lambda: gf.Sampler(NESTED, SPHERE), "isotropic"),
        (lambda: gf.Sampler(gf.Custom(lambda h: np.exp(-abs(h).sum(axis=-1) / 900)), SPHERE), "isotropic"),
        (
            lambda: gf.Sampler(
                gf.Custom(lambda h: 1.0 * (abs(h).max(axis=-1) < 0.5)), gf.Points(scatter(50))
            ),
            "semidefinite",
        ),
        (lambda: gf.Sampler(gf.FractionalBrownian(hurst=0.5), FEW, method="split"), "needs a dense factor"),
        (lambda: gf.Sampler(ROUGH, gf.Points(scatter(5000)), max_memory="1M"), "max_memory"),
        (lambda: gf.Sampler(ROUGH, FEW).sample_dependent(0), "no torus.*on a Grid"),
        (lambda: gf.Family(gf.Exponential, FEW, {"length": (1, 2)}), "must be a Grid"),
        (lambda: gf.stats.power_spectrum(np.ones(5), FEW), "must be a Grid"),
        (lambda: gf.stats.variogram(np.ones(5), FEW, [1]), "must be a Grid"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()


def test_too_many_points_are_refused_before_any_part_is_built():
    """The refusal is of the whole set-up, and the lattice's weights alone would take 115 MB."""
    points = gf.Points(np.random.default_rng(0).random((300_000, 3)))
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="set-up on Points.*max_memory"):
            gf.Sampler(gf.Exponential(length=0.2), points, max_memory="500M")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
