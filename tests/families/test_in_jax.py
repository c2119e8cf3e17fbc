"""Families under JAX's transforms, with x64 off."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families.boxes import BOXES, MATERN, PLANE, corners, inner_points
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from oracles import assert_close

import gpufields as gf

NUS, LENGTHS = np.linspace(0.25, 5, 8), np.geomspace(0.3, 250, 8)


@pytest.fixture(scope="module")
def family():
    return gf.Family(gf.Matern, PLANE, MATERN, backend="jax")


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name in BOXES if name != "matern line"])
def test_values_and_gradients_against_float64_differences(name):
    function, grid, bounds = BOXES[name]
    on_host, in_jax = (gf.Family(function, grid, bounds, backend=name) for name in ("numpy", "jax"))
    xi, direction = on_host.noise(0), np.random.default_rng(1).normal(size=grid.shape)

    def loss(family, point):
        return (family.from_noise(xi, **point) * direction).mean()

    with_gradient = jax.jit(jax.value_and_grad(loss, argnums=1))
    for point in inner_points(bounds, 2):
        value, gradient = with_gradient(in_jax, point)
        assert value == pytest.approx(loss(on_host, point), rel=1e-4, abs=1e-6)
        for key, x in point.items():
            step = 1e-4 * abs(x)
            above, below = (loss(on_host, point | {key: x + sign * step}) for sign in (1, -1))
            assert gradient[key] == pytest.approx((above - below) / (2 * step), rel=2e-3, abs=2e-6), key
    for corner in corners(bounds):
        value, gradient = with_gradient(in_jax, {key: float(x) for key, x in corner.items()})
        assert np.isfinite([value, *gradient.values()]).all(), corner


@pytest.mark.slow
@pytest.mark.parametrize("name", ["matern plane", "gaussian", "tilted"])
def test_second_derivatives_in_both_modes(name):
    function, grid, bounds = BOXES[name]
    on_host, in_jax = (gf.Family(function, grid, bounds, backend=name) for name in ("numpy", "jax"))
    xi, point, length, step = on_host.noise(0), inner_points(bounds, 1)[0], 11.0, 0.02

    def loss(length, family=in_jax):
        return (family.from_noise(xi, **point | {"length": length}) ** 2).mean()

    below, middle, above = (loss(length + k * step, on_host) for k in (-1, 0, 1))
    for outer in (jax.jacfwd, jax.grad):
        curvature = jax.jit(outer(jax.grad(loss)))(length)
        assert curvature == pytest.approx((above - 2 * middle + below) / step**2, rel=5e-3, abs=1e-6)


def test_one_compilation_serves_all_parameters(family):
    traces = []

    @jax.jit
    def draw(family, nu, length):
        traces.append(1)
        return family.sample(0, nu=nu, length=length)

    for nu, length in zip(NUS, LENGTHS):
        assert_close(draw(family, nu, length), family.sample(0, nu=nu, length=length), atol=2e-5)
    draw(gf.Family(gf.Matern, PLANE, MATERN, backend="jax"), NUS[0], LENGTHS[0])
    assert len(traces) == 1


@pytest.mark.slow
def test_vmap_scan_and_sharding_match_a_batch(family):
    def one(index, nu, length):
        return family.sample(3, start=index, nu=nu, length=length)

    expected, columns = family.sample(3, nu=NUS, length=LENGTHS), (jnp.arange(8), NUS, LENGTHS)
    assert_close(jax.vmap(one)(*columns), expected, atol=2e-5)
    assert_close(jax.lax.scan(lambda _, row: (None, one(*row)), None, columns)[1], expected, atol=2e-5)

    sharding = NamedSharding(Mesh(np.array(jax.devices()), "fields"), PartitionSpec("fields"))

    def spread(family, nu):
        return family.sample(3, nu=nu, length=LENGTHS, sharding=sharding)

    for fields in (spread(family, NUS), jax.jit(spread)(family, jax.device_put(NUS, sharding))):
        assert len(fields.sharding.device_set) == jax.device_count()
        assert_close(fields, expected, atol=2e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["matern plane", "nested", "motion line", "long gaussian", "nugget"])
def test_only_the_fields_out_of_bounds_are_nan(name):
    function, grid, bounds = BOXES[name]
    family, point = gf.Family(function, grid, bounds, backend="jax"), inner_points(bounds, 1)[0]
    key, (low, high) = next(iter(bounds.items()))
    values = jnp.array([low, high * 1.001, high, low * 0.999, jnp.nan])
    fields = jax.jit(lambda x: family.sample(0, **point | {key: x}))(values).reshape(5, -1)
    assert np.isfinite(fields[jnp.array([0, 2])]).all()
    assert np.isnan(fields[jnp.array([1, 3, 4]), 1:]).all()


def test_a_traced_function_that_leaves_the_plan_gives_nan():
    def peaked(x):
        return gf.Exponential(length=jnp.where(abs(x - 0.123) < 1e-6, 1e4, jnp.exp(x)))

    family = gf.Family(peaked, PLANE, {"x": (0, 1)}, backend="jax")
    fields = jax.jit(lambda x: family.sample(0, x=x))(jnp.array([0.5, 0.123]))
    assert_close(fields[0], family.sample(0, x=0.5), atol=2e-5)
    assert np.isnan(fields[1]).all()


def test_an_optimiser_cannot_change_the_plan(family):
    assert {leaf.dtype.kind for leaf in jax.tree.leaves(family)} == {"i"}


def test_an_optimiser_can_change_a_mean_that_was_given():
    family = gf.Family(gf.Exponential, gf.Grid(5), {"length": (1, 4)}, mean=np.zeros(5), backend="jax")
    gradient = eqx.filter_grad(lambda family: family.sample(0, length=2.0).sum())(family)
    assert [leaf.tolist() for leaf in jax.tree.leaves(gradient)] == [[1] * 5]


def test_a_donated_family_still_draws():
    family = gf.Family(gf.Matern, PLANE, MATERN, backend="jax")
    before = family.sample(0, nu=1, length=9)
    jax.jit(lambda family: family, donate_argnums=0)(family)
    assert_close(family.sample(0, nu=1, length=9), before, atol=0)


def test_traced_parameters_need_the_jax_back_end():
    family = gf.Family(gf.Matern, PLANE, MATERN)
    with pytest.raises(TypeError, match="use backend='jax'"):
        jax.jit(lambda nu: family.sample(0, nu=nu, length=3))(1.0)


def test_round_off_at_a_bound_is_accepted_with_its_gradient():
    family = gf.Family(gf.Nugget, PLANE, {"variance": (0.05, 0.5)}, backend="jax")
    beyond = np.float32([0.05 * (1 - 1e-6), 0.5 * (1 + 1e-6)])
    first = jax.jit(jax.vmap(jax.value_and_grad(lambda x: family.sample(0, variance=x)[0, 0])))
    (values, slopes), bounds = first(beyond), np.array([0.05, 0.5])
    assert_close(values, [family.sample(0, variance=x)[0, 0] for x in bounds], 1e-6)
    assert_close(slopes, values / (2 * bounds), 1e-5)


def power_law(slope, nugget):
    return gf.Spectral(lambda k: (1 + (k**2).sum(-1)) ** -slope) + gf.Nugget(variance=nugget)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "grid", "bounds"),
    [
        (gf.Matern, gf.Grid((6, 5)), {"length": (1, 9), "nu": (0.5, 2)}),
        (gf.FractionalBrownian, gf.Grid(20), {"hurst": (0.2, 0.8), "scale": (1, 2)}),
        (power_law, gf.Grid((6, 5), periodic=True), {"slope": (1, 3), "nugget": (0.1, 1)}),
        (
            lambda angle, nu: gf.Matern(nu=nu, length=(3, 2), angle=angle),
            gf.Grid((6, 5)),
            {"angle": (0, 1), "nu": (0.5, 2)},
        ),
    ],
    ids=["matern", "fractional", "spectral", "rotated"],
)
def test_vmap_over_a_parameter_on_an_explicit_mesh(function, grid, bounds):
    family = gf.Family(function, grid, bounds, backend="jax")
    (varied, ends), (fixed, (low, _)) = bounds.items()
    values = np.linspace(*ends, 8, dtype="float32")

    def draw(family, value):
        return family.sample(0, **{varied: value, fixed: low})

    on_host = family.to("numpy", dtype="float64")
    expected = np.array([draw(on_host, value) for value in values])
    with jax.set_mesh(jax.make_mesh((4,), "x", devices=jax.devices("cpu")[:4])):
        spread = jax.device_put(values, jax.P("x"))
        program = jax.jit(jax.vmap(lambda value: draw(family, value))).lower(spread).compile()
        assert varied == "angle" or not re.search("all-gather|all-reduce|all-to-all", program.as_text())
        assert jax.typeof(program(spread)).sharding.spec[0] == "x"
        assert_close(program(spread), expected, 1e-4 * abs(expected).max())
