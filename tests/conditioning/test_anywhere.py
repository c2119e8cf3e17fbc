"""Data between grid points and outside the grid, against dense kriging at the true coordinates."""

import pickle

import numpy as np
import pytest
from conditioning.kriging import assert_law, flat_points, krige
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import TILTED, assert_close, operator_of
from scipy.interpolate import RegularGridInterpolator

import gpufields as gf
from gpufields._support import forcing

LINE, PLANE = gf.Grid(40, 0.5, 100), gf.Grid((9, 7), (1, 1.5), (3, -2))
NUGGET = gf.Nugget(variance=0.1)


@pytest.fixture
def on_a_lattice(force):
    """Small problems take stencils and patches, with nothing to fall back on."""
    force(off_grid="patches")


@pytest.fixture(params=["dense", "lattice"])
def route(request):
    if request.param == "lattice":
        request.getfixturevalue("on_a_lattice")


def awkward_data(grid, seed=0):
    """Scattered, outside, three in one cell, on a grid point, and nearly on one."""
    generator, on_grid = np.random.default_rng(seed), flat_points(grid)
    margin = 2 * np.array(grid.spacing)
    scattered = generator.uniform(on_grid[0] - margin, on_grid[-1] + margin, (5, grid.ndim))
    cluster = on_grid[5] + generator.random((3, grid.ndim)) * grid.spacing
    points = np.vstack([scattered, on_grid[-1] + margin, cluster, on_grid[9], on_grid[12] + 1e-4])
    return points, generator.normal(size=len(points))


def check(model, grid, points, values, errors=0.0, **sampler):
    prior = gf.Sampler(model, grid, **sampler)
    posterior = prior.condition(points, values, error_variance=errors, unknown_mean=False)
    anchor = flat_points(grid)[0] if "Brownian" in repr(model) else None
    assert_law(posterior, *krige(model, flat_points(grid), points, values, errors, anchor=anchor))
    assert posterior.report.exact
    return posterior


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "grid", "errors"),
    [
        (gf.Exponential(length=4), LINE, 0),
        (gf.PoweredExponential(alpha=0.6, length=4), LINE, 0),
        (gf.FractionalBrownian(hurst=0.3), LINE, 0),
        (gf.FractionalGaussianNoise(hurst=0.7), LINE, 0),
        (gf.Cauchy(alpha=2, beta=1, length=1) + NUGGET, LINE, 0),
        (gf.Spherical(length=3) + gf.Exponential(length=30), LINE, 0),
        (gf.Spherical(length=(7.3, 4), angle=1) + NUGGET, PLANE, 0),
        (gf.Spherical(length=700), PLANE, 0.01),
        (gf.Cubic(length=9), PLANE, 0.01),
        (gf.Wendland(smoothness=3, length=6), PLANE, 0.01),
        (gf.Gaussian(length=3), PLANE, 0.01),
        (gf.Gaussian(length=60), PLANE, 0.01),
        (gf.Matern(nu=2.5, length=2), PLANE, 0.01),
        (gf.HoleEffect(length=4) + NUGGET, PLANE, 0),
        (gf.Nugget(), PLANE, 0),
        (gf.Custom(lambda h: np.exp(-abs(h).sum(-1) / 20)), PLANE, 0),
        (gf.Custom(TILTED.covariance) + NUGGET, PLANE, 0),
        (gf.Spherical(length=3), gf.Grid((14, 1)), 0),
        (gf.Spherical(length=(3, 2, 2)) + NUGGET, gf.Grid((4, 3, 3)), 0),
    ],
    ids=lambda x: repr(x).split("(")[0],
)
def test_every_model(model, grid, errors, route):
    check(model, grid, *awkward_data(grid), errors)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "model", [gf.Exponential(length=3) + NUGGET, gf.Gaussian(length=40)], ids=["rough", "smooth"]
)
def test_every_back_end_draws_the_same(model, route, backend):
    points, values = awkward_data(LINE)
    posterior = check(model, LINE, points, values, 0.05, **backend)
    expected = gf.Sampler(model, LINE).condition(points, values, error_variance=0.05).sample(3, 2)
    assert_close(posterior.sample(3, 2), expected, 1e-6)
    single = gf.Sampler(model, LINE, dtype="float32", **backend).condition(
        points, values, error_variance=0.05
    )
    assert_close(single.sample(3, 2), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "is_compressed"),
    [(gf.Exponential(length=(9, 2)), True), (gf.Spherical(length=40) + NUGGET, False)],
    ids=["compressed", "a shell"],
)
def test_the_patches_of_wells_in_several_batches(model, is_compressed, backend, on_a_lattice, force):
    grid = gf.Grid((50, 30))
    wells = [(x, depth) for x in (3.3, 21.7) for depth in np.linspace(-1, 29.4, 60)]
    points = np.vstack([awkward_data(grid)[0], wells])
    values = np.sin(np.arange(len(points)))
    expected = gf.Sampler(model, grid).condition(points, values).sample(0, 2)
    force(piece_size=2**12)
    posterior = gf.Sampler(model, grid, **backend).condition(points, values)
    assert any(operator_of(posterior).measured.interpolation_error.with_torus.maps) == is_compressed
    assert_close(posterior.sample(0, 2), expected, 1e-8)


@pytest.mark.slow
def test_a_sheared_lattice_on_every_back_end(backend, on_a_lattice):
    model, grid = gf.Exponential(length=(400, 2), angle=0.1), gf.Grid((12, 8), (25, 1))
    points, values = awkward_data(grid)
    posterior = gf.Sampler(model, grid, **backend).condition(points, values)
    assert hasattr(operator_of(posterior).window, "index")  # an upright lattice needs only a slice
    assert_close(posterior.mean, krige(model, flat_points(grid), points, values)[0].reshape(12, 8), 1e-9)
    assert_close(posterior.sample(0, 2), gf.Sampler(model, grid).condition(points, values).sample(0, 2), 1e-8)


def test_a_kink_too_far_along_dipping_layers_is_refused():
    model = gf.Spherical(length=(9000, 7000, 6), rotation=gf.orientation(40, 4))
    prior = gf.Sampler(model, gf.Grid((40, 40, 7), (25, 25, 1)))
    posterior = prior.condition([[110, 230, 3.3]], [1.0])
    assert_close(posterior.mean, model.covariance(prior.grid.points() - [110, 230, 3.3]), 1e-12)
    with pytest.raises(gf.EmbeddingError, match="patch of over.*snap=True"):
        posterior.sample(0)
    assert prior.condition([[110, 230, 3.3]], [1.0], snap=True).sample(0)[4, 9, 3] == pytest.approx(1)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.integers(0, 2),
)
def test_seeded_cases(seed, ndim, has_nugget, has_errors, is_dense, drift_columns):
    generator = np.random.default_rng(seed)
    grid = gf.Grid(
        generator.integers(4, 8, ndim) * (5 if ndim == 1 else 1), generator.uniform(0.7, 1.4, ndim), 50
    )
    geometry = {"length": generator.uniform(1.5, 5, ndim), "angle": generator.uniform(0, 3) * (ndim == 2)}
    # On a plane's lattice the others have too much noise for this oracle: test_large.py checks their rows.
    kinds = [gf.Spherical, gf.Exponential, lambda **k: gf.Matern(nu=0.8, **k)][
        : 3 if is_dense or ndim == 1 else 1
    ]
    model = generator.choice(kinds)(**geometry)
    model = model + NUGGET if has_nugget else model
    targets, (points, values) = flat_points(grid), awkward_data(grid, seed)
    errors = generator.uniform(0, 0.2, len(points)) * has_errors
    unknown_mean = bool(generator.integers(2))
    on_grid, at_points = (
        np.stack([x[:, 0], np.sin(x[:, -1])], 1)[:, :drift_columns] for x in (targets, points)
    )
    drift = (on_grid.reshape(*grid.shape, -1), at_points) if drift_columns else None
    with forcing.forced(off_grid="dense" if is_dense else "not dense"):
        posterior = gf.Sampler(model, grid, mean=2).condition(
            points, values, error_variance=errors, unknown_mean=unknown_mean, drift=drift
        )
    functions = [np.hstack([np.ones((len(x), int(unknown_mean))), x]) for x in (on_grid, at_points)]
    mean, covariance = krige(model, targets, points, values - 2, errors, functions)
    assert_law(posterior, mean + 2, covariance)
    predicted = posterior.predict(targets, drift=on_grid if drift_columns else None)
    assert_close(predicted, [mean + 2, covariance.diagonal()], 1e-9)


def test_a_datum_between_grid_points_leaves_their_nuggets_alone():
    prior = gf.Sampler(gf.Spherical(length=900, variance=0.59) + gf.Nugget(variance=0.05), gf.Grid(50, 40))
    assert prior.condition([415], [1.0]).variance[10] == pytest.approx(0.123, abs=5e-4)
    assert prior.condition([415], [1.0], snap=True).variance[10] == pytest.approx(0)
    assert_close(prior.condition([395, 410], [1.0, 1.2]).predict([395, 410]), [[1.0, 1.2], [0, 0]], 1e-12)


def test_far_data_do_not_stretch_the_lattice(on_a_lattice):
    points, values = np.array([[103.3], [1e7], [1e7 + 0.7], [-4e9]]), np.array([1.0, 3, 2, -1])
    for model in gf.Exponential(length=2), gf.Gaussian(length=20):
        posterior = gf.Sampler(model, LINE).condition(points, values, unknown_mean=True)
        assert_law(
            posterior,
            *krige(model, flat_points(LINE), points, values, drift=(np.ones((40, 1)), np.ones((4, 1)))),
        )
        assert posterior.noise_size < 1000


def test_an_array_mean_is_interpolated_within_the_grid(route, backend):
    points, values = awkward_data(PLANE)
    trend = np.sin(flat_points(PLANE)).sum(1)
    interpolator = RegularGridInterpolator(PLANE.axes, trend.reshape(9, 7))
    points = np.clip(points, flat_points(PLANE)[0], flat_points(PLANE)[-1])
    model, at_points = gf.Spherical(length=4), interpolator(points)
    posterior = gf.Sampler(model, PLANE, mean=trend.reshape(9, 7), **backend).condition(points, values)
    mean, covariance = krige(model, flat_points(PLANE), points, values - at_points)
    assert_law(posterior, mean + trend, covariance)
    assert_close(posterior.predict(points).mean, values, 1e-10)


@pytest.mark.parametrize("method", ["cutoff", "intrinsic", "cholesky"])
def test_any_exact_prior_serves(method, on_a_lattice):
    model, (points, values) = gf.Exponential(length=3), awkward_data(LINE)
    posterior = gf.Sampler(model, LINE, method=method).condition(points, values, unknown_mean=True)
    assert_law(
        posterior,
        *krige(model, flat_points(LINE), points, values, drift=(np.ones((40, 1)), np.ones((11, 1)))),
    )
    assert_close(pickle.loads(pickle.dumps(posterior)).sample(0), posterior.sample(0), 1e-8)


@pytest.mark.parametrize("unknown_mean", [False, True])
def test_a_fractional_field_with_a_drift(unknown_mean, route):
    model, (points, values) = gf.FractionalBrownian(hurst=0.4), awkward_data(LINE)
    targets = flat_points(LINE)
    points[0] = targets[0]
    posterior = gf.Sampler(model, LINE, mean=3).condition(
        points, values, drift=(np.cos(targets), np.cos(points)), unknown_mean=unknown_mean
    )
    functions = [np.hstack([np.ones((len(x), int(unknown_mean))), np.cos(x)]) for x in (targets, points)]
    mean, covariance = krige(model, targets, points, values - 3, drift=functions, anchor=targets[0])
    assert_law(posterior, mean + 3, covariance)
    assert_close(posterior.predict(targets, drift=np.cos(targets)), [mean + 3, covariance.diagonal()], 1e-9)


def test_a_linear_trend_in_map_coordinates_in_float32(backend):
    grid = gf.Grid((12, 10), 40, (178_460, 6_329_620))
    model, (points, values) = gf.Spherical(length=200) + NUGGET, awkward_data(grid)
    prior = gf.Sampler(model, grid, dtype="float32", **backend)
    posterior = prior.condition(points, values, unknown_mean=True, drift=(grid.points(), points))
    functions = [np.hstack([np.ones((len(x), 1)), x - grid.origin]) for x in (flat_points(grid), points)]
    assert_law(posterior, *krige(model, flat_points(grid), points, values, drift=functions), atol=1e-3)
    assert_close(pickle.loads(pickle.dumps(posterior)).mean, posterior.mean, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": np.ones((9, 7, 1))}, "drift must be a pair"),
        ({"drift": (np.ones((7, 9, 1)), np.ones((3, 1)))}, r"drift on the grid must have shape \(9, 7, p\)"),
        ({"drift": (np.ones((9, 7, 2)), np.ones((3, 1)))}, r"drift at the points must have shape \(3, 2\)"),
        ({"drift": (np.full((9, 7), np.nan), [1, 2, 3])}, "drift on the grid has NaN"),
        ({"drift": (np.ones((9, 7)), [1, np.inf, 3])}, "drift is NaN or infinite in row 1"),
        ({"drift": (np.ones((9, 7)), [5, 5, 5]), "unknown_mean": True}, "dependent.*constant"),
        ({"drift": (np.ones((9, 7, 3)), np.eye(3)), "unknown_mean": True}, "at least 4 distinct data"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.Sampler(TILTED, PLANE).condition([[3.2, 0], [5, 1.1], [7, 3]], [1, 2, 3], **options)


def test_predict_needs_the_drift_that_conditioning_had():
    prior, data = gf.Sampler(TILTED, PLANE), ([[3.2, 0], [5, 1.1]], [1, 2])
    with pytest.raises(ValueError, match=r"drift must be given.*\(1, 1\)"):
        prior.condition(*data, drift=(np.ones((9, 7)), [1, 2])).predict([[0, 0]])
    with pytest.raises(ValueError, match="drift applies only"):
        prior.condition(*data).predict([[0, 0]], drift=[1])
    assert prior.condition(*data).predict(np.zeros((0, 2))).mean.shape == (0,)


def test_what_is_beyond_the_limits_is_refused_with_a_true_remedy():
    prior = gf.Sampler(gf.Cauchy(alpha=1, beta=1), gf.Grid((200, 200)), max_memory="1G")
    spherical = gf.Sampler(gf.Spherical(length=50), gf.Grid((200, 200)), max_memory="1G")
    many = np.random.default_rng(0).uniform(0, 199, (50_000, 2))
    only_at_whole_lags = gf.Custom(lambda h: np.where(h[..., 0] == 0, 1, 0.9 * (h[..., 0] % 1 != 0)))
    for sampler, points, error, message in (
        (spherical, many[:20_000], MemoryError, "20000 data"),
        (prior, [[1e7, 1e7]], MemoryError, "holds the grid and all the data"),
        (gf.Sampler(only_at_whole_lags, gf.Grid(9)), [0.5], gf.EmbeddingError, "not positive semidefinite"),
    ):
        with pytest.raises(error, match=message) as failure:
            sampler.condition(points, np.ones(len(points)), extrapolate=True).sample(0)
        assert "snap" not in str(failure.value)
    with pytest.raises(gf.EmbeddingError, match="50000 data off the grid.*You could use tol=.*snap=True"):
        spherical.condition(many, np.ones(len(many)))
