"""`AngularSpectrum`, against SciPy's spherical harmonics and the Legendre sum."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from oracles import assert_close
from scipy.special import eval_legendre, sph_harm_y

import gpufields as gf

POWER = np.array([0.5, 2.0, 0.0, 1.0, 0.3, 0.7, 0.2])
MODEL = gf.AngularSpectrum(POWER)
GLOBE = gf.Globe(np.arange(0, 360, 20), np.linspace(90, -90, 9))
STATIONS = gf.Points.on_sphere([4.9, -74.0, 151.2, 33.0], [52.4, 40.7, -33.9, -89.0])


def scattered(count):
    generator = np.random.default_rng(0)
    longitudes, latitudes = generator.uniform(-180, 360, count), generator.uniform(-90, 90, count)
    return gf.Points.on_sphere([*longitudes, 0, 180, -1e-14, 7, 9], [*latitudes, 0, 3, 5, 90, -90])


DOMAINS = {
    "whole": GLOBE,
    "at Nyquist, offset": gf.Globe(np.arange(7, 367, 30), np.linspace(90, -90, 7)),
    "aliased, westward, seam twice": gf.Globe(np.arange(360, -1, -40), [3, -40, 90], radius=1),
    "far too coarse": gf.Globe([5.0], [0.0, 12.0]),
    "odd circle": gf.Globe(np.arange(15) * 24, [10, 10, -10]),
    "region": gf.Globe(np.arange(100, 200, 5), [20, 21, 60]),
    "no circle": gf.Globe(3 + 0.123 * np.arange(5), [-3.0, -4.0]),
    "several turns": gf.Globe(0.7 * np.arange(600), [-3.0]),
    "few points": STATIONS,
    "many points": scattered(5000),
    "many points in a region": gf.Points.on_sphere(*np.random.default_rng(1).uniform(-30, -20, (2, 5000))),
}


def harmonic(degree, order, where):
    longitude, latitude = np.radians(where.points().reshape(-1, 2).T)
    value = (-1) ** order * sph_harm_y(degree, abs(order), np.pi / 2 - latitude, longitude % (2 * np.pi))
    return value.real if order == 0 else np.sqrt(2) * (value.real if order > 0 else value.imag)


def factor(power, where):
    """A row per normal and a column per point."""
    return np.array(
        [np.sqrt(c) * harmonic(n, m, where) for n, c in enumerate(power) for m in range(-n, n + 1)]
    )


def directions(where):
    longitude, latitude = np.radians(where.points().reshape(-1, 2).T)
    return np.c_[np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]


def legendre_sum(power, cosines):
    return sum((2 * n + 1) * c * eval_legendre(n, cosines) for n, c in enumerate(power)) / (4 * np.pi)


def covariances(a, b, power=POWER, other=None):
    first, second = directions(a), directions(b)
    values = legendre_sum(power, first @ second.T)
    return values + other.covariance(a.radius * (first[:, None] - second)) if other else values


def matrix_of(sampler):
    fields = gf.to_numpy(sampler.from_noise(np.eye(sampler.noise_size))) - gf.to_numpy(sampler.mean)
    return fields.reshape(sampler.noise_size, -1)


@pytest.mark.parametrize("name", DOMAINS)
def test_the_noise_holds_the_coefficients_of_the_real_harmonics(name, backend):
    sampler = gf.Sampler(MODEL, DOMAINS[name], **backend)
    assert sampler.noise_size == len(POWER) ** 2 and sampler.report.exact
    assert_close(matrix_of(sampler), factor(POWER, DOMAINS[name]), 1e-13)


@pytest.mark.parametrize("dtype, tolerance", [("float64", 1e-11), ("float32", 1e-4)])
@pytest.mark.parametrize("where", [gf.Globe(np.arange(1, 361, 1.5), np.arange(-90, 91, 9)), scattered(300)])
def test_several_runs_of_orders(where, dtype, tolerance, backend):
    generator, lmax = np.random.default_rng(0), 120
    xi, expected = np.zeros((lmax + 1) ** 2), 0
    for degree, order in [(120, 120), (120, -120), (119, 0), (97, -96), (48, 48), (100, -47), (120, 49)]:
        xi[degree**2 + degree + order] = weight = generator.normal()
        expected = expected + weight * harmonic(degree, order, where)
    sampler = gf.Sampler(gf.AngularSpectrum(np.ones(lmax + 1)), where, **backend | {"dtype": dtype})
    field = gf.to_numpy(sampler.from_noise(xi))
    assert field.dtype == dtype
    assert_close(field.ravel(), expected, tolerance)


def test_degree_1_is_y_z_and_x():
    rows = matrix_of(gf.Sampler(gf.AngularSpectrum([0, 4 * np.pi / 3]), STATIONS))[1:]
    assert_close(rows.T, directions(STATIONS)[:, [1, 2, 0]], 1e-15)


def test_one_seed_gives_one_field_and_the_same_large_scales():
    coarse = gf.sample(MODEL, GLOBE, seed=3)
    fine = gf.sample(MODEL, gf.Globe(np.arange(0, 360, 2), np.linspace(90, -90, 81), radius=2), seed=3)
    longer = gf.sample(gf.AngularSpectrum([*POWER, 0, 0, 0]), GLOBE, seed=3)
    at_points = gf.sample(MODEL, gf.Points.on_sphere(*GLOBE.points().reshape(-1, 2).T), seed=3)
    for other in fine[::10, ::10], longer, at_points.reshape(GLOBE.shape):
        assert_close(other, coarse, 1e-13)
    assert not np.ptp(fine[:, [0, -1]], axis=0).any()


@pytest.mark.slow
def test_high_degrees_keep_the_variance_near_the_poles():
    """By the addition theorem. At 68°, the recurrence starts below the least float64 and grows to order 1."""
    power = np.zeros(2201)
    power[-1] = 1
    sampler = gf.Sampler(gf.AngularSpectrum(power), gf.Globe([11.0], [89.99, 68.4]))
    variances = (sampler.adjoint(np.eye(2)[:, None]) ** 2).sum(axis=1)
    assert_close(variances, np.full(2, 4401 / (4 * np.pi)), sampler.report.covariance_error)
    gf.cache_clear()


def test_a_weather_model_has_its_reference_correlations():
    degrees = np.arange(201)
    model = gf.AngularSpectrum(np.exp(-((500 / 6371) ** 2) / 2 * degrees * (degrees + 1)))
    angles = np.degrees(np.array([0, 500, 1000]) / 6371)
    drawn = gf.Sampler(model, gf.Globe([0.0], angles)).covary([[1, 0, 0]])[0]
    for values in drawn, model.covariance_at_angle(angles):
        assert_close(values / model.variance, [1, 0.606842, 0.135614], 5e-7)


def test_sums_and_several_variables(backend):
    other = gf.Exponential(length=3000) + gf.Nugget(variance=0.1)
    sampler = gf.Sampler(other + 0.5 * MODEL + gf.AngularSpectrum(POWER[:3]), GLOBE, **backend)
    power, rows = POWER / 2 + np.pad(POWER[:3], (0, 4)), matrix_of(sampler)
    assert_close(rows[:49], factor(power, GLOBE), 1e-13)
    expected = legendre_sum(power, directions(GLOBE) @ directions(GLOBE).T)
    alone = matrix_of(gf.Sampler(other, GLOBE))
    assert_close(rows.T @ rows, expected + alone.T @ alone, 1e-12)
    assert sampler.report.variance == pytest.approx(legendre_sum(power, 1) + 1.1)

    mixing = np.array([[1, 0.5], [0.5, 2]])
    rows = matrix_of(gf.Sampler(gf.Coregional([(mixing, MODEL), (np.eye(2), other)]), STATIONS, **backend))
    of_other = covariances(STATIONS, STATIONS, [0], other)
    assert_close(
        rows.T @ rows, np.kron(mixing, covariances(STATIONS, STATIONS)) + np.kron(np.eye(2), of_other), 1e-9
    )


@pytest.mark.parametrize("other", [None, gf.Matern(nu=1.5, length=2000)], ids=["alone", "in a sum"])
@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("where", [GLOBE, scattered(40)], ids=["globe", "points"])
def test_conditioning_is_kriging(where, on_grid, other, backend):
    data = gf.Points.on_sphere(*where.points().reshape(-1, 2)[[3, 14, 30, 38]].T) if on_grid else STATIONS
    values, cov = np.array([1.0, -0.5, 0.3, 2.0]), functools.partial(covariances, other=other)
    posterior = gf.Sampler(MODEL + other if other else MODEL, where, **backend).condition(data, values)
    weights = np.linalg.solve(cov(data, data), cov(data, where))
    expected, rows = cov(where, where) - cov(where, data) @ weights, matrix_of(posterior)
    assert_close(gf.to_numpy(posterior.mean).ravel(), values @ weights, 1e-8)
    assert_close(gf.to_numpy(posterior.variance).ravel(), expected.diagonal(), 1e-8)
    assert_close(rows.T @ rows, expected, 1e-8)


def test_the_likelihood_uses_the_legendre_sum():
    power, where = 1 / (1 + np.arange(60.0)), scattered(30)
    values, matrix = np.sin(np.arange(where.size)), covariances(where, where, power)
    expected = -(values @ np.linalg.solve(matrix, values) + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2
    assert gf.log_likelihood(gf.AngularSpectrum(power), where, values, mean=0).value == pytest.approx(
        expected, rel=1e-11
    )

    def traced(power):
        model = gf.AngularSpectrum(power) + gf.Nugget()
        return gf.log_likelihood(model, STATIONS, values[:4], mean=0).value

    step = 1e-6 * np.eye(len(POWER))[3]
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(traced))(POWER)[3].item()
    assert gradient == pytest.approx((traced(POWER + step) - traced(POWER - step)) / 2e-6, rel=1e-7)


def gradient_in_power(where):
    """The gradient of the sum of the squares of seed 0's field."""
    rows, xi = factor(np.ones(len(POWER)), where), gf.Sampler(MODEL, where).noise(0)
    by_degree = np.array([xi[n**2 : (n + 1) ** 2] @ rows[n**2 : (n + 1) ** 2] for n in range(len(POWER))])
    roots = np.sqrt(POWER + 1)
    return by_degree @ (roots @ by_degree) / roots


@pytest.mark.parametrize("name", ["whole", pytest.param("many points", marks=pytest.mark.slow)])
def test_gradients_in_jax(name):
    def field(power):
        return gf.sample(gf.AngularSpectrum(power), DOMAINS[name], 0, backend="jax")

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda power: (field(power) ** 2).sum()))
        np.testing.assert_allclose(gradient(POWER + 1), gradient_in_power(DOMAINS[name]), rtol=1e-10)
        assert np.isfinite(gradient(POWER)).all()
        valid, negative = jax.jit(jax.vmap(field))(np.stack([POWER, POWER - 0.1]))
    assert_close(valid, gf.sample(MODEL, DOMAINS[name], 0), 1e-12)
    assert np.isnan(negative).all()


def test_the_model_is_a_pytree():
    def loss(model):
        return (gf.sample(model, STATIONS, 0, backend="jax") ** 2).sum()

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(loss))(gf.AngularSpectrum(POWER + 1))
        doubled = jax.tree.map(lambda power: 2 * jnp.asarray(power), MODEL)
        assert_close(gf.sample(doubled, GLOBE, 0), np.sqrt(2) * gf.sample(MODEL, GLOBE, 0), 1e-13)
    np.testing.assert_allclose(gradient.power, gradient_in_power(STATIONS), rtol=1e-10)


@pytest.mark.torch
@pytest.mark.parametrize("name", ["whole", "few points", "many points"])
def test_gradients_in_torch(name):
    torch = pytest.importorskip("torch")
    power, options = torch.tensor(POWER + 1, requires_grad=True), {"backend": "torch", "dtype": "float64"}
    family = gf.Family(lambda a: a * gf.AngularSpectrum(POWER + 1), DOMAINS[name], {"a": (0, 2)}, **options)
    (gf.sample(gf.AngularSpectrum(power), DOMAINS[name], 0, **options) ** 2).sum().backward()
    np.testing.assert_allclose(power.grad, gradient_in_power(DOMAINS[name]), rtol=1e-10)
    a = torch.ones(2, dtype=torch.float64, requires_grad=True)
    sums = (family.sample(0, a=a) ** 2).flatten(1).sum(dim=1)
    np.testing.assert_allclose(torch.autograd.grad(sums.sum(), a)[0], sums.detach(), rtol=1e-10)
    with pytest.raises(TypeError, match="power has a gradient"):
        gf.Sampler(gf.AngularSpectrum(power), GLOBE)


def power_law(slope):
    return gf.AngularSpectrum((1 + np.arange(9.0)) ** -slope)


def test_a_family_gives_each_field_its_own_spectrum(backend):
    family, slopes = gf.Family(power_law, GLOBE, {"slope": (1, 4)}, **backend), [1.0, 2.5, 4.0]
    expected = [gf.sample(power_law(slope), GLOBE, 0, start=i) for i, slope in enumerate(slopes)]
    assert_close(family.sample(0, slope=slopes), np.array(expected), 1e-13)
    assert_close(family.at(slope=1.0).sample(0), expected[0], 1e-13)
    ours, theirs = (
        x.condition(STATIONS, [1, 2, 0, 1]) for x in (family.at(slope=2), gf.Sampler(power_law(2), GLOBE))
    )
    assert_close(ours.mean, theirs.mean, 1e-10)


def test_a_family_in_jax():
    with jax.enable_x64(True):
        family = gf.Family(power_law, STATIONS, {"slope": (1, 4)}, backend="jax")
        loss = jax.jit(lambda family, slopes: jnp.sum(family.sample(0, slope=slopes) ** 2))
        slopes, step = jnp.array([2.0, 3.0]), jnp.array([1e-6, 0])
        difference = (loss(family, slopes + step) - loss(family, slopes - step)) / 2e-6
        assert jax.grad(loss, 1)(family, slopes)[0].item() == pytest.approx(difference.item(), rel=1e-7)
        assert np.isnan(loss(family, slopes + 2))


def test_pickles_and_files(tmp_path):
    sampler, family = gf.Sampler(MODEL, GLOBE), gf.Family(power_law, GLOBE, {"slope": (1, 4)})
    assert pickle.loads(pickle.dumps(MODEL)) == MODEL != 2 * MODEL
    assert repr(MODEL) == f"AngularSpectrum(<degrees 0 to 6, variance {legendre_sum(POWER, 1):.6g}>)"
    for each in sampler, sampler.condition(STATIONS, [1, 2, 0, 1]), family.at(slope=2):
        assert np.array_equal(pickle.loads(pickle.dumps(each)).sample(0), each.sample(0))
    gf.io.write(tmp_path / "field.nc", sampler.sample(0), sampler, seed=0)
    with xr.open_dataarray(tmp_path / "field.nc") as read:
        assert np.array_equal(read.transpose("longitude", "latitude"), sampler.sample(0))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: gf.AngularSpectrum([]), "power must be a vector"),
        (lambda: gf.AngularSpectrum(np.ones((3, 2))), "power must be a vector"),
        (lambda: gf.AngularSpectrum([np.inf, 1]), r"power\[0\] is inf"),
        (lambda: gf.AngularSpectrum([1, 1, -1]), r"power\[2\] is -1"),
        (lambda: gf.Sampler(MODEL, gf.Grid((4, 4))), "needs a sphere"),
        (lambda: gf.Sampler(MODEL + gf.Nugget(), gf.Points(np.eye(3))), "needs a sphere"),
        (lambda: gf.Sampler(MODEL, GLOBE, method="cholesky"), "leave it unset"),
        (lambda: gf.Sampler(MODEL + gf.Gaussian(length=(1, 2, 3)), GLOBE), "isotropic"),
        (lambda: gf.Sampler(MODEL, GLOBE, tol=1e-14), "use tol=2e-14"),
        (
            lambda: gf.Sampler(gf.AngularSpectrum(np.ones(10**5)), GLOBE, max_memory="1G"),
            "Legendre functions",
        ),
        (lambda: MODEL.covariance([[1.0, 0, 0]]), "covariance_at_angle"),
        (lambda: MODEL * gf.Gaussian(), "cannot be part of a product"),
        (lambda: gf.Family(gf.Gaussian, GLOBE, {"length": (1, 2)}), "must return an AngularSpectrum"),
        (lambda: gf.Family(lambda n: gf.AngularSpectrum(np.ones(int(n))), GLOBE, {"n": (1, 5)}), "pad it"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, MemoryError, gf.EmbeddingError), match=message):
        call()


GAUSSIAN_LATITUDES = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(12)[0]))
#: Whole globes, each with the highest degree that it resolves.
WHOLE = {
    "with poles": (gf.Globe(np.arange(0, 360, 10), np.linspace(90, -90, 19)), 17),
    "cell centres, westward": (gf.Globe(np.arange(175, -180, -10), np.arange(-85, 90, 10)), 17),
    "Gaussian, seam twice": (gf.Globe(np.linspace(0, 360, 33), GAUSSIAN_LATITUDES), 11),
    "one pole": (gf.Globe(np.arange(0, 360, 10), np.arange(-90, 90, 20)), 8),
    "few meridians": (gf.Globe(np.arange(0, 360, 40), np.linspace(-90, 90, 31)), 4),
}


@pytest.mark.parametrize("name", WHOLE)
def test_the_power_spectrum_is_the_mean_square_of_the_coefficients(name, backend):
    globe, lmax = WHOLE[name]
    xi = np.random.default_rng(0).normal(size=(2, 3, (lmax + 1) ** 2))
    fields = (xi @ factor(np.ones(lmax + 1), globe)).reshape(2, 3, *globe.shape)
    on_device = gf.Sampler(0 * MODEL, globe, mean=fields[0, 0], **backend).mean
    expected = np.stack([(xi[..., n**2 : (n + 1) ** 2] ** 2).mean(axis=-1) for n in range(lmax + 1)], axis=-1)
    degrees, power, modes = gf.stats.power_spectrum(fields, globe)
    assert degrees.tolist() == list(range(lmax + 1)) and np.array_equal(modes, 2 * degrees + 1)
    assert_close(power, expected, 1e-12)
    assert_close(gf.stats.power_spectrum(on_device, globe).power, expected[0, 0], 1e-12)


def test_the_power_spectrum_of_labelled_fields_in_bands_and_on_uneven_latitudes():
    globe = gf.Globe(np.arange(0, 360, 5), np.degrees(np.arcsin(np.linspace(-1, 1, 41))))
    sampler = gf.Sampler(MODEL, globe)
    field, xi = sampler.sample(0), sampler.noise(0)
    squares = xi**2 * POWER.repeat(2 * np.arange(7) + 1)
    degrees, power, modes = gf.stats.power_spectrum(gf.to_xarray(field, sampler).T, globe, bins=[0, 2, 6])
    assert_close(power, [squares[1:9].mean(), squares[9:].mean()], 1e-12)
    assert modes.tolist() == [8, 40] and degrees[0] == 13 / 8
    assert gf.stats.power_spectrum(field.astype("float32"), globe).power.dtype == "float32"
    for part in (
        gf.Globe(globe.longitudes[1:], globe.latitudes),
        gf.Globe(globe.longitudes, np.arange(-60, 61)),
    ):
        with pytest.raises(ValueError, match="needs a whole globe"):
            gf.stats.power_spectrum(np.zeros(part.shape), part)
    with pytest.raises(TypeError, match="must be a Globe"):
        gf.stats.power_spectrum(np.zeros(4), STATIONS)
