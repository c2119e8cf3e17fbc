"""`Varying` against its defining formula, and against Paciorek and Schervish's closed form."""

import functools
import pickle
import re

import numpy as np
import pytest
import xarray as xr
from oracles import assert_close, implied

import gpufields as gf

GRID = gf.Grid((16, 12), spacing=(1.0, 1.25))


def uniform(low, high, shape=GRID.shape):
    return np.random.default_rng(abs(int(10 * high))).uniform(low, high, shape)


def channel(angle, length=3.0):
    return gf.Exponential(length=(length, length / 2), angle=angle)


def matrix_of(sampler):
    size = np.prod(sampler.shape)
    return gf.to_numpy(sampler.covary(np.eye(size).reshape(size, *sampler.shape))).reshape(size, size)


def by_definition(function, maps, grid, side, points):
    """The covariances of some points: the average of `sqrt(S_x S_y) exp(i k (x - y))` on a large torus."""
    lags = np.stack(
        np.meshgrid(*(np.fft.fftfreq(side, 1 / side) * h for h in grid.spacing), indexing="ij"), -1
    )
    waves = np.stack(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side)] * grid.ndim, indexing="ij"), -1)
    steps = [side // n if wraps else 1 for n, wraps in zip(grid.shape, grid.periodic)]
    own = tuple(slice(None, None, step) for step in steps)  # a periodic axis has only its own frequencies
    rows = []
    for index in zip(*np.unravel_index(points, grid.shape)):
        model = function(**{name: np.broadcast_to(x, grid.shape)[index] for name, x in maps.items()})
        root = np.sqrt(np.maximum(np.fft.fftn(model.covariance(lags)).real, 0))
        rows.append((root * np.exp(1j * (waves @ index)))[own].ravel())
    return (np.array(rows) @ np.conj(rows).T).real / len(rows[0])


ZONES = [gf.Spherical(length=4), gf.Exponential(length=2, variance=3), gf.Nugget(), channel(1.0)]
ZONE_MAP = np.arange(GRID.size).reshape(GRID.shape) % 4
MATERN = functools.partial(gf.Matern, nu=1.5)
#: The function, its maps, the grid, `tol`, and the side of the torus for the defining formula.
CASES = {
    "length": (MATERN, {"length": uniform(1, 4)}, GRID, 1e-10, 192),
    "angle": (channel, {"angle": uniform(-7, 7)}, GRID, 1e-6, 192),
    "part of a turn": (channel, {"angle": uniform(-0.3, 0.5)}, GRID, 1e-8, 192),
    "degrees": (lambda degrees: channel(np.radians(degrees)), {"degrees": uniform(0, 360)}, GRID, 1e-3, 96),
    "smoothness": (functools.partial(gf.Matern, length=2), {"nu": uniform(0.5, 2.5)}, GRID, 1e-6, 128),
    "variance": (MATERN, {"length": uniform(1, 2), "variance": uniform(-1, 5).clip(0)}, GRID, 1e-8, 128),
    "deviation": (lambda s: gf.Exponential(variance=s**2), {"s": uniform(-1, 3).clip(0)}, GRID, 1e-10, 96),
    "mostly zero": (
        lambda s: gf.Exponential(variance=s**2),
        {"s": np.eye(16, 12) * np.arange(12)},
        GRID,
        1e-8,
        96,
    ),
    "two maps": (channel, {"angle": uniform(0, 4), "length": uniform(1.5, 2)}, GRID, 1e-3, 64),
    "broadcast": (channel, {"angle": uniform(0, 1, (16, 1)), "length": uniform(1, 2, 12)}, GRID, 1e-5, 96),
    "zones": (lambda zone: ZONES[zone], {"zone": ZONE_MAP}, GRID, 1e-10, 256),
    "zones and a map": (gf.Matern, {"nu": 0.5 + ZONE_MAP % 2, "length": uniform(1, 2)}, GRID, 1e-6, 96),
    "spherical": (gf.Spherical, {"length": uniform(3, 5)}, GRID, 1e-3, 128),
    "custom": (lambda a: gf.Custom(channel(a).covariance), {"a": ZONE_MAP}, GRID, 1e-6, 192),
    "line": (MATERN, {"length": uniform(1, 30, 300)}, gf.Grid(300), 1e-10, 4096),
    "volume": (MATERN, {"length": uniform(0.5, 1.2, (6, 6, 5))}, gf.Grid((6, 6, 5)), 1e-6, 48),
    "periodic": (channel, {"angle": uniform(0, 4)}, gf.Grid((16, 12), periodic=True), 1e-8, 192),
    "cylinder": (MATERN, {"length": uniform(1, 4)}, gf.Grid((16, 12), periodic=(False, True)), 1e-8, 192),
    "wide period": (MATERN, {"length": uniform(1, 2, 200)}, gf.Grid((2, 200), periodic=True), 1e-8, 400),
}


@pytest.mark.sweep
@pytest.mark.parametrize("case", CASES)
def test_the_report_bounds_the_difference_from_the_defining_formula(case):
    function, maps, grid, tol, side = CASES[case]
    sampler = gf.Sampler(gf.Varying(function, **maps), grid, tol=tol)
    points = np.r_[0:6, grid.size - 6 : grid.size, 13 : grid.size : 29]
    units = np.eye(grid.size)[points].reshape(-1, *grid.shape)
    found = sampler.covary(units).reshape(len(points), -1)[:, points]
    error, report = abs(found - by_definition(function, maps, grid, side, points)).max(), sampler.report
    assert error <= report.covariance_error <= tol * report.variance
    assert report.exact and "not stationary" in repr(report)


@pytest.mark.parametrize(
    ("major", "minor", "angle"),
    [(uniform(4, 9), None, 0.0), (8.0, 5.0, uniform(0, 3.2))],
    ids=["length", "angle"],
)
def test_gaussian_models_have_paciorek_and_schervishs_covariance(major, minor, angle):
    """The lengths are of several cells, so that the lattice's spectrum is that of the plane."""
    grid, minor = gf.Grid(GRID.shape, spacing=0.5), major if minor is None else minor
    function = (
        (lambda a, t: gf.Gaussian(length=a))
        if np.ndim(major)
        else lambda a, t: gf.Gaussian(length=(a, minor), angle=t)
    )
    sampler = gf.Sampler(gf.Varying(function, a=major, t=angle), grid)
    a, b, t = (np.broadcast_to(x, grid.shape).ravel() for x in (major, minor, angle))
    axes = np.array([[a * np.cos(t), -b * np.sin(t)], [a * np.sin(t), b * np.cos(t)]]).transpose(2, 0, 1)
    kernels, points = axes @ axes.swapaxes(1, 2), grid.points().reshape(-1, 2)
    means, lags, roots = (kernels + kernels[:, None]) / 2, points - points[:, None], np.sqrt(a * b)
    squares = np.einsum("ijk,ijkl,ijl->ij", lags, np.linalg.inv(means), lags)
    expected = np.outer(roots, roots) / np.sqrt(np.linalg.det(means)) * np.exp(-squares)
    assert abs(matrix_of(sampler) - expected).max() <= sampler.report.covariance_error <= 1e-10


LENGTHS = uniform(0.6, 1.5)
MODEL = gf.Varying(gf.Matern, nu=1.5, length=LENGTHS, variance=uniform(0.5, 2))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_back_end_gives_the_same_products(backend, dtype):
    model = gf.Varying(channel, angle=uniform(0, 1), length=1.5) + gf.Nugget(variance=0.1)
    reference, atol = gf.Sampler(model, GRID, tol=1e-3), 1e-12 if dtype == "float64" else 1e-4
    sampler = gf.Sampler(model, GRID, tol=1e-3, dtype=dtype, **backend)
    x, xi = uniform(-1, 1, (2, *GRID.shape)), uniform(-1, 1, (2, sampler.noise_size))
    assert_close(sampler.sample(3, 2), reference.sample(3, 2), atol)
    assert_close(sampler.from_noise(xi), reference.from_noise(xi), atol)
    assert_close(sampler.adjoint(x), reference.adjoint(x), atol)
    assert_close(sampler.covary(x), reference.covary(x), 10 * atol)


def test_sums_and_multiples_add_covariances():
    other, stationary = gf.Varying(gf.Exponential, length=LENGTHS[0]), gf.Spherical(length=5) + gf.Nugget()
    parts = [matrix_of(gf.Sampler(model, GRID, tol=1e-8)) for model in (MODEL, other, stationary)]
    sampler = gf.Sampler(2 * MODEL + other + stationary, GRID, tol=1e-6)
    assert_close(implied(sampler)[1], 2 * parts[0] + parts[1] + parts[2], sampler.report.covariance_error)
    assert_close(sampler.from_noise(sampler.noise(4)), sampler.sample(4), 1e-12)


def test_terms_are_few_where_values_are():
    def terms(**maps):
        return gf.Sampler(gf.Varying(gf.Exponential, **maps), GRID).report.details

    assert terms(length=1.0 + ZONE_MAP) == ("varying: 4 terms",)
    assert terms(length=2, variance=uniform(0, 3)) == terms(length=2) == ("varying: 1 terms",)
    assert not gf.sample(gf.Varying(gf.Exponential, length=LENGTHS, variance=0), GRID, 0).any()


def test_a_tuple_holds_a_map_per_axis():
    per_axis = gf.Varying(gf.Exponential, length=(LENGTHS, 2), angle=0.3)
    by_function = gf.Varying(lambda a: gf.Exponential(length=(a, 2), angle=0.3), a=LENGTHS)
    assert_close(gf.sample(per_axis, GRID, 0, tol=1e-3), gf.sample(by_function, GRID, 0, tol=1e-3), 0)


def test_an_axis_of_one_point_takes_no_part():
    flat = gf.Varying(gf.Exponential, length=LENGTHS[:, None])
    fields = gf.sample(flat, gf.Grid((16, 1, 12)), 0, tol=1e-3)[:, 0]
    assert_close(
        fields, gf.sample(gf.Varying(gf.Exponential, length=LENGTHS), gf.Grid((16, 12)), 0, tol=1e-3), 1e-9
    )


def test_gradients_in_jax_are_the_adjoint():
    import jax

    sampler, x = gf.Sampler(MODEL, GRID, backend="jax", tol=1e-3), uniform(-1, 1)
    gradient = jax.jit(jax.grad(lambda xi, s: (s.from_noise(xi) * x).sum()))
    assert_close(gradient(np.zeros(sampler.noise_size), sampler), sampler.to("numpy").adjoint(x), 1e-4)
    with pytest.raises(TypeError, match="length cannot be traced"):
        jax.grad(lambda length: gf.Varying(gf.Exponential, length=length).factor)(LENGTHS)


@pytest.mark.torch
def test_gradients_in_torch_are_the_adjoint():
    import torch

    sampler, x = gf.Sampler(MODEL, GRID, backend="torch", dtype="float64", tol=1e-3), uniform(-1, 1)
    xi = torch.zeros(sampler.noise_size, dtype=torch.float64, requires_grad=True)
    (sampler.from_noise(xi) * torch.tensor(x)).sum().backward()
    assert_close(xi.grad, sampler.to("numpy").adjoint(x), 1e-12)


def test_a_labelled_map_is_aligned_by_its_labels():
    x, y = GRID.axes
    north_up = xr.DataArray(LENGTHS.T[None, ::-1], {"band": [1], "y": y[::-1], "x": x}, ("band", "y", "x"))
    along_x = xr.DataArray(uniform(1, 2, 16), {"x": x})
    labelled = gf.Varying(gf.Exponential, length=north_up, variance=along_x)
    plain = gf.Varying(gf.Exponential, length=LENGTHS, variance=along_x.values[:, None])
    assert_close(gf.sample(labelled, GRID, 0, tol=1e-3), gf.sample(plain, GRID, 0, tol=1e-3), 0)
    assert pickle.loads(pickle.dumps(labelled)) == labelled != plain
    with pytest.raises(ValueError, match="labels of length must agree"):
        gf.Sampler(labelled, gf.Grid(GRID.shape))


def test_a_model_keeps_its_own_maps_and_files_hold_none(tmp_path):
    lengths = LENGTHS.copy()
    sampler = gf.Sampler(model := 2 * gf.Varying(gf.Exponential, length=lengths), GRID, tol=1e-3)
    lengths[:] = 9
    assert (
        model == 2 * gf.Varying(gf.Exponential, length=LENGTHS) != gf.Varying(gf.Exponential, length=LENGTHS)
    )
    gf.cache_clear()
    assert_close(pickle.loads(pickle.dumps(sampler)).sample(1), sampler.sample(1), 0)
    text = gf.to_xarray(sampler.sample(1), sampler, seed=1).attrs["model"]
    assert re.fullmatch(
        r"2.0 \* Varying\(Exponential, length=<map of shape \(16, 12\), from \S+ to \S+>\)", text
    )


def test_a_function_that_has_changed_gets_a_new_plan():
    zones = list(ZONES)
    model = gf.Varying(lambda zone: zones[zone], zone=ZONE_MAP)
    before = gf.Sampler(model, GRID, tol=1e-3).report.variance
    zones[1] = gf.Nugget(variance=7)
    assert (before, gf.Sampler(model, GRID, tol=1e-3).report.variance) == (3, 7)


def test_a_reports_torus_can_be_pinned():
    free = gf.Sampler(MODEL, GRID, tol=1e-6)
    pinned = gf.Sampler(MODEL, GRID, tol=1e-6, method=free.report.method, torus=free.report.torus)
    assert_close(pinned.sample(0), free.sample(0), 0)
    assert free.report.method == pinned.report.method == "varying"


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {"max_torus": 30}),
        (gf.Varying(gf.Spherical, length=uniform(3, 5)), {}),
        (gf.Varying(gf.Cauchy, alpha=1, beta=2, length=LENGTHS), {}),
    ],
    ids=["torus", "terms", "slow decay"],
)
def test_a_refusal_names_a_tol_that_works(model, options):
    with pytest.raises(gf.EmbeddingError, match="which works") as refusal:
        gf.Sampler(model, GRID, **options)
    tol = float(re.search(r"Use tol=(\S+),", str(refusal.value))[1])
    assert gf.Sampler(model, GRID, tol=tol, **options).report.exact


def with_value(value):
    return np.where(ZONE_MAP == 3, value, LENGTHS)


@pytest.mark.parametrize(
    ("function", "maps", "message"),
    [
        (gf.Exponential, {"length": with_value(np.nan)}, r"map of length .* 48 NaN .* \[0, 3\]"),
        (gf.Exponential, {"length": np.ma.masked_less(LENGTHS, 1)}, "map of length needs a finite value"),
        (gf.Exponential, {"length": with_value(-1)}, "at length=-1.0: length must be"),
        (gf.PoweredExponential, {"alpha": with_value(2.5)}, "at alpha=2.5"),
        (gf.Exponential, {"length": LENGTHS.T}, r"map of length .* \(16, 12\), got \(12, 16\)"),
        (gf.Exponential, {"length": "lengths.tif"}, "length must be a rectangular array"),
        (gf.Exponential, {"lenght": LENGTHS}, "lenght"),
        (gf.Exponential(), {"length": LENGTHS}, "takes a function of keywords"),
        (lambda a: a, {"a": LENGTHS}, "must return a stationary model"),
        (gf.FractionalBrownian, {"hurst": LENGTHS / 2}, "must return a stationary model"),
        (lambda a: gf.Spectral(lambda k: a), {"a": LENGTHS}, "must return a"),
        (lambda a: MODEL, {"a": LENGTHS}, "must return a"),
    ],
)
def test_bad_arguments_are_refused_by_name(function, maps, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gf.Sampler(gf.Varying(function, **maps), GRID)


PLACES = uniform(0, 10, (30, 2))
MEANINGLESS = {
    "points": lambda model: gf.Sampler(model, gf.Points(PLACES)),
    "globe": lambda model: gf.Sampler(model, gf.Globe([0, 120, 240], [-30, 30])),
    "unbounded": lambda model: gf.Unbounded(model, (1, 1)),
    "family": lambda model: gf.Family(lambda v: v * model, GRID, {"v": (1, 2)}),
    "fit": lambda model: gf.fit(model, PLACES, PLACES[:, 0]),
    "likelihood": lambda model: gf.log_likelihood(model, GRID, LENGTHS),
    "covariance": lambda model: model.covariance(PLACES),
    "variogram": lambda model: model.variogram(PLACES),
    "eigenvalues": lambda model: gf.eigenvalues(model, GRID, 32),
    "product": lambda model: model * gf.Exponential(),
    "method": lambda model: gf.Sampler(model, GRID, method="cholesky"),
    "lognormal": lambda model: gf.transforms.lognormal_model(model, GRID, mean=1),
    "fractional": lambda model: gf.Sampler(model + gf.FractionalBrownian(hurst=0.5), GRID),
}


@pytest.mark.parametrize("use", MEANINGLESS)
def test_it_is_refused_where_it_has_no_meaning(use):
    with pytest.raises(ValueError, match="a Varying model|Varying cannot|(for|hold) Varying"):
        MEANINGLESS[use](MODEL + gf.Nugget())


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["points", "snapped", "raster", "blocks", "linear"])
@pytest.mark.parametrize(
    "extra", [gf.Nugget(variance=0.1), gf.Varying(channel, angle=ZONE_MAP)], ids=["nugget", "tilted"]
)
def test_conditioning_is_dense_kriging(kind, extra):
    prior, index = gf.Sampler(MODEL + extra, GRID, tol=1e-6, mean=0), np.arange(5, GRID.size, 16)
    matrix, values, points = np.eye(GRID.size)[index], uniform(-1, 1, 12), GRID.points().reshape(-1, 2)
    if kind == "blocks":
        matrix = np.eye(GRID.size).reshape(-1, 4, 4, 3, 4).mean(axis=(2, 4)).reshape(-1, 12).T
        posterior = prior.condition_on_raster(values.reshape(4, 3), block=4)
    elif kind == "raster":
        posterior = prior.condition_on_raster(
            np.where(matrix.any(0), values @ matrix, np.nan).reshape(GRID.shape)
        )
    elif kind == "linear":
        posterior = prior.condition_on_linear(matrix := uniform(0, 1, matrix.shape), values)
    else:
        posterior = prior.condition(points[index] + 0.2 * (kind == "snapped"), values, snap=kind == "snapped")
    covariance = matrix_of(prior)
    weights = np.linalg.solve(matrix @ covariance @ matrix.T, matrix @ covariance)
    expected = covariance - weights.T @ matrix @ covariance
    assert_close(posterior.mean.ravel(), values @ weights, 1e-7)
    assert_close(posterior.variance.ravel(), expected.diagonal(), 1e-7)
    assert_close(posterior.predict(points[:3]).variance, expected.diagonal()[:3], 1e-7)
    assert_close(matrix_of(posterior), expected, 1e-7)
    assert_close(matrix @ posterior.sample(0).ravel(), values, 1e-7)


def test_the_kriging_variance_of_several_variables():
    prior = gf.Sampler(gf.Coregional([([[2, 1], [1, 3]], MODEL)]), GRID, tol=1e-6, mean=0)
    posterior = prior.condition([[2.0, 2.5]], [[0.5, np.nan]])
    assert_close(posterior.variance.ravel(), matrix_of(posterior).diagonal(), 1e-7)


def test_data_between_grid_points_are_refused():
    with pytest.raises(ValueError, match="snap"):
        gf.Sampler(MODEL, GRID, tol=1e-3).condition([[0.5, 0.5]], [1.0])
