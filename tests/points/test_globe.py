import tracemalloc

import numpy as np
import pytest
from oracles import assert_close, assert_covariance
from points.places import assert_rows_exact, cartesian, matrix

import gpufields as gf

NESTED = gf.Exponential(length=3000) + gf.Spherical(length=8000) + gf.Nugget(variance=0.1)
SMALL = {
    "falling, with the poles": (range(0, 360, 30), np.linspace(90, -90, 7)),
    "odd, with a meridian twice": (np.linspace(-180, 180, 10), [-60, 10, 35]),
    "any latitudes": (range(0, 360, 90), [12.5, -90, 80, 12.5, 0]),
    "a region": (np.arange(-20, 40, 10), [30, 40, 55]),
    "falling longitudes": (np.arange(50, 0, -10), [30, 40]),
    "a step that divides no single turn": (np.arange(0, 170, 16), [-10, 20]),
    "one meridian": ([5], [0, 45, 90]),
    "one pole": ([0, 120, 240], [90]),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_whole_matrix(name):
    globe = gf.Globe(*SMALL[name])
    sampler = gf.Sampler(NESTED, globe)
    assert sampler.report.method == "standard" and sampler.shape == tuple(map(len, SMALL[name]))
    assert_covariance(sampler, matrix(NESTED, cartesian(globe)))


def test_a_step_that_never_closes_the_circle_has_scattered_points():
    globe = gf.Globe(np.pi * np.arange(8), [10, 20, 30])
    sampler = gf.Sampler(NESTED, globe)
    assert sampler.report.method == "cholesky"
    assert_covariance(sampler, matrix(NESTED, cartesian(globe)))
    with pytest.raises(gf.EmbeddingError, match="do not extend to an evenly spaced circle"):
        gf.Sampler(NESTED, globe, method="standard")


def test_several_variables():
    model = gf.Coregional([([[1, -0.4], [-0.4, 3]], gf.Exponential(length=2000))])
    globe = gf.Globe(*SMALL["a region"])
    assert_covariance(gf.Sampler(model, globe), matrix(model, cartesian(globe)))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "model",
    [
        gf.Matern(nu=2.5, length=1500),
        NESTED,
        gf.Gaussian(length=3000),
        gf.Gaussian(length=100),
        gf.Exponential(length=1e6),
        gf.HoleEffect(length=500) * gf.Exponential(length=5000),
        gf.Custom(lambda h: np.exp(-np.linalg.norm(h, axis=-1) / 700), variance=1e-20),
    ],
)
def test_one_degree(model):
    sampler = gf.Sampler(model, gf.Globe(np.arange(360), np.linspace(90, -90, 181)))
    assert_rows_exact(sampler, count=9)
    field = sampler.sample(0)
    assert not np.ptp(field[:, [0, -1]], axis=0).any()


def test_a_fine_region_needs_no_whole_circle():
    globe = gf.Globe(5 + 0.001234 * np.arange(100), 50 + 0.001 * np.arange(70))
    sampler = gf.Sampler(gf.Exponential(length=1), globe)
    assert sampler.report.method == "standard" and sampler.noise_size < 20 * globe.size
    assert_rows_exact(sampler)


def test_rounded_longitudes_are_made_even():
    globe = gf.Globe(np.arange(-1799, 1800, 6, dtype=np.float32) / 10, [0, 1])
    assert np.ptp(np.diff(globe.longitudes)) < 1e-12
    assert "of 600 meridians" in gf.Sampler(NESTED, globe).report.details[0]


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_back_end_has_the_same_three_products(backend, dtype):
    model, globe = gf.Exponential(length=200), gf.Globe(np.arange(0, 360, 9), np.linspace(90, -90, 140))
    reference, sampler = gf.Sampler(model, globe), gf.Sampler(model, globe, dtype=dtype, **backend)
    x, atol = reference.sample(1, 2) / 10, 1e-11 if dtype == "float64" else 1e-4
    assert_close(sampler.sample(0, 3), reference.sample(0, 3), atol)
    assert_close(sampler.adjoint(x), reference.adjoint(x), atol)
    assert_close(sampler.covary(x), reference.covary(x), atol)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([0, 1, 3], [0]), "evenly spaced"),
        (([170, 180, -170], [0]), "np.unwrap"),
        (([5, 5], [0]), "evenly spaced"),
        (([0, 10], [0, 180]), "longitudes come first"),
        (([0, 10], []), "latitudes must be a vector"),
        ((np.zeros((2, 2)), [0]), "longitudes must be a vector"),
        (([0, np.nan], [0]), "NaN"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        gf.Globe(*arguments)


def along_great_circles(h):
    """Beyond the diameter this warns, and is NaN."""
    return np.exp(-2 * np.arcsin(np.linalg.norm(h, axis=-1) / (2 * 6371)))


def test_a_custom_function_on_a_sphere_keeps_the_dense_factor_beyond_2000_points():
    """A lattice would have lags beyond the diameter."""
    points = gf.Points.on_sphere(*np.random.default_rng(0).uniform(-80, 80, (2, 2001)))
    assert gf.Sampler(gf.Custom(along_great_circles), points).report.method == "cholesky"


@pytest.mark.parametrize("as_points", [False, True])
def test_a_custom_function_gets_no_distance_beyond_the_diameter(as_points):
    globe = gf.Globe(range(7, 360, 20), [-90, -61, -33, 0, 33, 61])  # with many antipodes
    longitude, latitude = np.radians(globe.points().reshape(-1, 2).T)
    domain = gf.Points.on_sphere(*globe.points().reshape(-1, 2).T) if as_points else globe
    cosines = np.outer(*[np.sin(latitude)] * 2) + np.outer(*[np.cos(latitude)] * 2) * np.cos(
        longitude[:, None] - longitude
    )
    expected = np.exp(-np.arccos(cosines.clip(-1, 1)))
    sampler = gf.Sampler(gf.Custom(along_great_circles), domain)
    assert_covariance(
        sampler, expected, slack=1e-7
    )  # both inverse functions lose half their digits at the ends
    assert_close(sampler.condition([(187, -33)], [1.0]).predict([(7, 33)]).mean, np.exp(-np.pi), 1e-7)


@pytest.mark.parametrize("step", [0.01, 0.0123457])
@pytest.mark.parametrize(
    "model", [NESTED, gf.FractionalBrownian(hurst=0.4)], ids=["stationary", "fractional"]
)
def test_a_huge_globe_is_refused_before_anything_is_built(model, step):
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="max_memory"):
            gf.Sampler(model, gf.Globe(np.arange(9000) * step, np.linspace(-45, 45, 9001)), max_memory="1G")
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()
