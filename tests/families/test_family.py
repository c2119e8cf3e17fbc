"""Families on every back end: their law, their tuned kernels, and what they refuse."""

import pickle

import array_api_strict
import numpy as np
import pytest
from families.boxes import (
    BOX,
    BOXES,
    LINE,
    MATERN,
    PLANE,
    assert_exact_at,
    corners,
    inner_points,
    layered,
    tilted,
    with_length,
)
from oracles import assert_close

import gpufields as gf


@pytest.mark.sweep
@pytest.mark.parametrize("name", BOXES)
def test_law_at_corners_and_inner_points(name, backend):
    function, grid, bounds = BOXES[name]
    family = gf.Family(function, grid, bounds, **backend)
    points = corners(bounds) + inner_points(bounds, 4)
    for point in points if backend["backend"] == "numpy" else [points[0], *points[-5:-2]]:
        assert_exact_at(family, function, point)


@pytest.mark.parametrize("name", ["matern line", "motion line", "wendland", "gaussian"])
def test_from_noise_has_that_law(name):
    function, grid, bounds = BOXES[name]
    assert_exact_at(gf.Family(function, grid, bounds), function, inner_points(bounds, 1)[0], by_noise=True)


def test_a_turning_volume():
    def function(a, angle):
        cos, sin = np.cos(angle), np.sin(angle)
        return gf.Matern(nu=1, length=(a, 3, 2), rotation=[[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])

    family = gf.Family(function, gf.Grid((3, 2, 2)), {"a": (2, 5), "angle": (0, 1)}, tol=1e-6)
    assert_exact_at(family, function, {"a": 4.1, "angle": 0.6}, tol=1e-6)


MIXED = {
    "swapped axes": lambda a: gf.Gaussian(length=(a, 3), angle=np.pi / 2) + gf.Exponential(length=(2, a)),
    "aligned beside rotated": lambda a: (
        gf.Gaussian(length=(a, a / 2), angle=0.4) + gf.Cauchy(alpha=2, beta=3, length=a) + gf.Cubic(length=a)
    ),
    "two fractional terms": lambda a: (
        gf.FractionalBrownian(hurst=0.8, length=(a, 5))
        + gf.FractionalBrownian(hurst=0.3, length=(3, 2), angle=a)
    ),
    "only white noise": lambda a: gf.Gaussian(length=(a / 1e3, a / 2e3), angle=a),
    "rotated and never aliased": lambda a: gf.Gaussian(length=(9 + a, 9), angle=a),
}


@pytest.mark.parametrize("name", MIXED)
def test_terms_that_take_different_routes(name):
    family = gf.Family(MIXED[name], PLANE, {"a": (2, 8)})
    for a in 2, 4.7, 8:
        assert_exact_at(family, MIXED[name], {"a": a})


@pytest.mark.parametrize("shape", [(1,), (2,), (1, 9), (8, 1), (3, 2, 3)])
def test_thin_and_solid_grids(shape):
    family = gf.Family(gf.Matern, gf.Grid(shape), {"nu": (0.5, 2), "length": (1, 20)})
    assert_exact_at(family, gf.Matern, {"nu": 1.1, "length": 7.0})


@pytest.mark.parametrize("shape", [(700, 520), (70_000,)])
@pytest.mark.parametrize("point", [{"nu": 0.3, "length": 3.0}, {"nu": 4.0, "length": 900.0}])
def test_large_grids_with_interpolation(shape, point):
    family = gf.Family(gf.Matern, gf.Grid(shape), {"nu": (0.25, 5), "length": (2, 1000)})
    assert_exact_at(family, gf.Matern, point, columns=[0, 12_345, -1])


@pytest.mark.parametrize("tol", [0.5, 1e-5, 1e-12])
def test_tol(tol):
    family = gf.Family(gf.Matern, LINE, MATERN, tol=tol)
    assert family.report.covariance_error <= tol
    for point in corners(MATERN):
        assert_exact_at(family, gf.Matern, point, tol)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("matern line", (50,)),
        ("cauchy", (300_000,)),
        ("layered", (20, 30)),
        ("layered", (520, 300)),
        ("nested", (260, 300)),
        ("tilted motion", (40, 30)),
        ("wendland", (40, 50, 45)),
    ],
)
def test_each_field_has_its_own_parameters(name, shape, backend):
    function, _, bounds = BOXES[name]
    points = inner_points(bounds, 3)
    columns = {key: [point[key] for point in points] for key in bounds}
    family = gf.Family(function, gf.Grid(shape), bounds, **backend)
    reference = gf.Family(function, gf.Grid(shape), bounds)
    expected = [reference.from_noise(reference.noise(7, start=2 + i), **p) for i, p in enumerate(points)]
    assert_close(family.sample(7, start=2, **columns), np.stack(expected), atol=1e-9)


@pytest.mark.slow
def test_chunks_do_not_change_fields(backend):
    roomy = gf.Family(gf.Matern, PLANE, MATERN, **backend)
    tight = gf.Family(gf.Matern, PLANE, MATERN, max_memory=3 * roomy.report.work_memory, **backend)
    parameters = {"nu": 1.5, "length": np.geomspace(1, 200, 7)}
    assert_close(tight.sample(0, **parameters), roomy.sample(0, **parameters), atol=1e-12)
    assert_close(tight.from_noise(tight.noise(0, 7), **parameters), roomy.sample(0, **parameters), atol=1e-12)


def test_shapes():
    family = gf.Family(gf.Exponential, LINE, {"length": (1, 9)})
    xi = family.noise(0, 3)
    assert family.sample(0, length=2).shape == (50,)
    assert family.sample(0, 4, length=2).shape == (4, 50)
    assert family.sample(0, length=[2]).shape == (1, 50)
    assert family.sample(0, length=[]).shape == (0, 50)
    table = family.from_noise(xi, length=[[2], [5]])
    assert_close(table[1, 2], family.from_noise(xi[2], length=5), atol=1e-12)


def test_smooth_fields_stay_smooth_in_float32(backend):
    parameters = {"nu": 5.0, "length": 250.0}
    exact = gf.Family(gf.Matern, gf.Grid((64, 64)), MATERN)
    single = gf.Family(gf.Matern, gf.Grid((64, 64)), MATERN, dtype="float32", **backend)
    xi = exact.noise(0)
    assert single.from_noise(xi, **parameters).dtype == single.noise(0).dtype
    assert_close(single.from_noise(xi, **parameters), exact.from_noise(xi, **parameters), atol=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["matern line", "gaussian", "powered", "cauchy"])
def test_no_jumps_as_the_length_moves(name):
    """Halving the step must quarter the second differences, which a jump or a kink would not allow."""
    function, grid, bounds = BOXES[name]
    family = gf.Family(function, grid, bounds)
    point = inner_points(bounds, 1)[0] | {"length": np.geomspace(*bounds["length"], 1601)}
    fields = family.from_noise(family.noise(0), **point)
    fine, coarse = (abs(np.diff(fields[::step], 2, axis=0)).max() for step in (1, 2))
    assert coarse > 3.5 * fine


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_any_units_fit_float32(unit):
    def family(unit):
        bounds = {"length": (2 * unit, 90 * unit), "variance": (0, unit**2)}
        return gf.Family(gf.Exponential, gf.Grid((9, 8), unit), bounds, dtype="float32")

    field = family(unit).sample(0, length=30 * unit, variance=unit**2)
    assert_close(field / unit, family(1.0).sample(0, length=30, variance=1), atol=1e-5)
    assert not family(unit).sample(0, length=30 * unit, variance=0).any()


@pytest.mark.parametrize("name", ["powered", "gaussian"])
def test_a_long_line_whose_widths_move(name):
    function = {"powered": with_length(gf.PoweredExponential, alpha=1.6), "gaussian": gf.Gaussian}[name]
    family = gf.Family(function, gf.Grid(2500), {"length": (0.5, 300)})
    for length in 0.5, 3.3, 40.0, 300.0:
        assert_exact_at(family, function, {"length": length}, columns=[0, 1234])
    lengths = [0.7, 9.0, 55.0]
    by_tables = family.to(array_api_strict).sample(0, length=lengths)
    assert_close(family.sample(0, length=lengths), by_tables, 1e-12)


def counted(function):
    def wrapper(**parameters):
        wrapper.calls += 1
        return function(**parameters)

    wrapper.calls = 0
    return wrapper


def plainly(function):
    """The same function, which can take only one field's numbers."""
    return lambda **parameters: function(**{name: float(x) for name, x in parameters.items()})


def turned(a, b):
    a *= 2
    return b * gf.Exponential(length=(np.exp(a), np.where(b > 1, b, 1.0)), angle=a**b) + gf.Nugget(
        variance=0.1
    )


def two_spectra(a, b):
    power_law = gf.Spectral(lambda k: np.linalg.norm(k, axis=-1) ** -a, zero_mode=False, variance=b)
    return power_law + gf.Spectral(lambda k: np.exp(-((b * k) ** 2).sum(-1) - (a * k[..., 0]) ** 2))


@pytest.mark.parametrize("function", [turned, two_spectra])
def test_one_call_of_the_function_serves_a_batch(function, backend):
    grid = gf.Grid((6, 5), periodic=function is two_spectra)
    bounds, at = (
        {"a": (0.1, 0.5), "b": (0.5, 2)},
        {"a": np.linspace(0.1, 0.5, 7), "b": np.linspace(2, 0.5, 7)},
    )
    watched = counted(function)
    family = gf.Family(watched, grid, bounds, **backend)
    watched.calls = 0
    fields = family.sample(0, **at)
    assert watched.calls <= 2  # a spectrum is tried on the device, and then on the host
    assert_close(fields, gf.Family(plainly(function), grid, bounds).sample(0, **at), 1e-6)


def test_many_small_fields_do_not_depend_on_the_threads():
    at = {"nu": np.linspace(0.25, 5, 90), "length": np.linspace(250, 1, 90)}
    one, three = (gf.Family(gf.Matern, PLANE, MATERN, workers=n, max_memory="9M") for n in (1, 3))
    np.testing.assert_array_equal(one.sample(0, **at), three.sample(0, **at))


def test_pickling():
    family = gf.Family(layered, PLANE, BOXES["layered"][2], dtype="float32", tol=1e-6)
    restored = pickle.loads(pickle.dumps(family))
    assert repr(restored) == repr(family)
    assert_close(restored.sample(1, a=3, b=4, nugget=1), family.sample(1, a=3, b=4, nugget=1), atol=0)


def test_a_function_that_leaves_the_plan_is_caught():
    def peaked(x):
        return gf.Exponential(length=1e4 if x == 0.123 else 5 + x)

    def fickle(x):
        return gf.Gaussian(length=5) if x == 0.123 else gf.Exponential(length=5 + x)

    def turning(x):
        return tilted(1.0, 5, 1.0 if x == 0.123 else 0.0)

    for function, message in [(peaked, "lies beyond"), (fickle, "another kind"), (turning, "lies beyond")]:
        with pytest.raises(ValueError, match=message):
            gf.Family(function, PLANE, {"x": (0, 1)}).sample(0, x=[0.5, 0.123])


@pytest.mark.parametrize(
    ("bounds", "value", "bound"),
    [
        ((0.05, 0.5), np.nextafter(0.05, 0), 0.05),
        ((0.05, 0.1), np.float32(0.1000001), 0.1),
        ((0, 2), -1e-16, 0),
    ],
)
def test_round_off_at_a_bound_is_that_bound(bounds, value, bound):
    family = gf.Family(gf.Nugget, LINE, {"variance": bounds})
    assert_close(family.sample(0, variance=value), family.sample(0, variance=bound), 0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"nu": 1, "length": 251}, ValueError, "length=251.0 is outside its bounds"),
        ({"nu": 1, "length": 250.000001}, ValueError, "length=250.000001 is outside its bounds"),
        ({"nu": [1, np.nan], "length": 3}, ValueError, "nu=nan is outside"),
        ({"nu": 1}, TypeError, "takes the keywords nu, length"),
        ({"nu": 1, "length": 3, "angle": 0}, TypeError, "takes the keywords"),
        ({"nu": "smooth", "length": 3}, TypeError, "nu must hold real numbers"),
        ({"nu": [1, 2], "length": [3, 4, 5]}, ValueError, r"length must be a number or have shape \(2,\)"),
        ({"nu": [1, 2], "length": 3, "count": 3}, ValueError, "nu must be a number"),
        ({"nu": [[1]], "length": 3}, ValueError, "nu must be a number"),
    ],
)
def test_bad_parameters(arguments, error, message):
    with pytest.raises(error, match=message):
        gf.Family(gf.Matern, LINE, MATERN).sample(0, **arguments)


@pytest.mark.parametrize(
    ("function", "bounds", "error", "message"),
    [
        (gf.Gaussian(length=1), {"length": (1, 2)}, TypeError, "function must take"),
        (lambda length: length, {"length": (1, 2)}, TypeError, "must return a model"),
        (gf.Gaussian, {}, TypeError, "bounds must map"),
        (gf.Gaussian, {"range": (1, 2)}, TypeError, "bounds must name the keywords"),
        (gf.Gaussian, {"length": 2}, TypeError, "must be a pair"),
        (gf.Gaussian, {"length": (2, 1)}, ValueError, "in that order"),
        (gf.Gaussian, {"length": (1, np.inf)}, ValueError, "must be finite"),
        (gf.Gaussian, {"length": (0, 1)}, ValueError, "length"),
        (lambda start: gf.Gaussian(length=start), {"start": (1, 2)}, ValueError, "rename"),
        (gf.PoweredExponential, {"length": (1, 2), "alpha": (1, 1.5)}, ValueError, "another kind"),
        (gf.HoleEffect, {"length": (1, 2)}, ValueError, "cannot hold HoleEffect"),
        (gf.Spherical, {"length": (1, 1e6)}, MemoryError, "narrow its bounds"),
    ],
)
def test_bad_families(function, bounds, error, message):
    with pytest.raises(error, match=message):
        gf.Family(function, BOX, bounds)


def test_a_tol_beyond_reach():
    with pytest.raises(gf.EmbeddingError, match="Raise tol"):
        gf.Family(gf.Matern, LINE, MATERN, tol=1e-14)


@pytest.mark.parametrize("alpha", [1.3, 1.5])
def test_the_fields_do_not_depend_on_the_processors_round_off(alpha):
    """The last bits of `alpha` change the round-off of the model's quadrature, as another processor does."""

    def fields(alpha):
        family = gf.Family(with_length(gf.PoweredExponential, alpha=alpha), PLANE, {"length": (1, 60)})
        return family.sample(0, length=np.geomspace(1, 60, 9))

    assert 0 < abs(fields(alpha + 1e-15) - fields(alpha)).max() < 1e-6


@pytest.mark.parametrize("spacing", [1e-12, 1e9])
def test_a_fractional_family_fits_float32_in_any_units(spacing):
    family = gf.Family(
        gf.FractionalBrownian, gf.Grid((32, 32), spacing), {"hurst": (0.2, 0.9)}, dtype="float32"
    )
    neighbour = np.eye(1024)[1].reshape(32, 32)  # of the first point, where the field is 0
    variance = (family.adjoint(neighbour, hurst=0.9).astype(float) ** 2).sum()
    assert variance / spacing**1.8 == pytest.approx(2, rel=1e-5)
