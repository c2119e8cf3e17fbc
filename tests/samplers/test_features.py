"""The manual's table of samplers against features: each cell works, or is refused with a remedy."""

import pickle
import re
from functools import partial

import jax
import numpy as np
import pytest
import xarray as xr
from oracles import ROOT, assert_close

import gpufields as gf

MODEL, GRID, MEAN = gf.Exponential(length=3), gf.Grid((6, 5)), 2.0
#: By the table's columns.
SAMPLERS = {
    "`Sampler`": partial(gf.Sampler, MODEL, GRID, mean=MEAN, method="standard"),
    "Several variables": partial(gf.Sampler, gf.Coregional([([[1, 0.5], [0.5, 1]], MODEL)]), GRID, mean=MEAN),
    "Posterior": lambda **where: gf.Sampler(MODEL, GRID, mean=MEAN, **where).condition([(1, 1)], [MEAN]),
    "`Family`": partial(gf.Family, gf.Exponential, GRID, {"length": (1, 4)}, mean=MEAN),
    "`Unbounded`": partial(gf.Unbounded, MODEL, (1, 1), mean=MEAN),
}


def own(sampler):
    return {"length": 3.0} if isinstance(sampler, gf.Family) else {}


def field(sampler, **options):
    if isinstance(sampler, gf.Unbounded):
        return sampler.window(0, 0, GRID.shape, **options)
    return sampler.sample(0, **options, **own(sampler))


def check_batches(s):
    fields = s.sample(0, 3, **own(s))
    assert_close(np.concatenate(list(s.batches(0, 3, 2, **own(s)))), fields, 1e-13)


def check_noise(s):
    assert_close(s.from_noise(s.noise(0), **own(s)), field(s), 1e-12)


def check_products(s):
    x = field(s)
    assert np.vdot(x, s.covary(x, **own(s))) == pytest.approx((s.adjoint(x, **own(s)) ** 2).sum())


def check_mean(s):
    assert_close(s.mean, np.full(() if isinstance(s, gf.Unbounded) else s.shape, MEAN), 1e-13)


def check_moving(s):
    moved = s.to(backend="jax", dtype="float32")
    assert (type(moved), moved.backend, moved.to().backend, moved.to("numpy").dtype) == (
        type(s),
        "jax",
        "jax",
        "float32",
    )
    assert_close(field(moved), field(s), 1e-5)
    assert_close(field(pickle.loads(pickle.dumps(s))), field(s), 0)


def check_dask(s):
    lazy = s.to_dask(0, GRID.shape) if isinstance(s, gf.Unbounded) else s.to_dask(0, 3, 2, **own(s))[0]
    assert_close(lazy.compute(), field(s), 1e-13)


def check_files(s):
    place = {"corner": 0} if isinstance(s, gf.Unbounded) else {}
    gf.io.write("z.nc", field(s), s, **place)
    with xr.open_dataarray("z.nc") as stored:
        assert_close(stored.values, field(s), 0)
        assert (
            stored.attrs["mean"] == gf.to_xarray(field(s), s, **place).attrs["mean"] == MEAN
            and "Exponential" in stored.model
        )


def check_out(s):
    out = np.empty_like(field(s))
    assert field(s, out=out) is out
    assert_close(out, field(s), 0)


def check_jit(s):
    assert_close(jax.jit(field)(s.to("jax", dtype="float32")), field(s), 1e-5)


def check_condition(s):
    s = s.at(**own(s)) if own(s) else s
    several = np.shape(field(s))[:-2]
    assert s.condition([(4, 3)], [np.full(several, 7.0)]).sample(0)[..., 4, 3] == pytest.approx(7)
    assert s.condition_on_raster(np.ones((*several, 1, 1)), block=GRID.shape).sample(
        0
    ).mean() == pytest.approx(1)


def check_kriging(s):
    assert s.predict([(4, 3)]).variance == pytest.approx(s.variance[4, 3])
    assert s.estimate_variance(0, 400).variance[4, 3] == pytest.approx(s.variance[4, 3], rel=0.3)
    assert s.with_values([5.0]).mean[1, 1] == pytest.approx(5)


def check_dependent(s):
    assert_close(s.sample_dependent(0)[0], field(s), 1e-13)


def check_window(s):
    assert_close(s.window(0, (1, 2), 3), field(s)[1:4, 2:], 1e-13)


#: By the table's rows.
FEATURES = {
    "`sample`, `batches`": check_batches,
    "`window`": check_window,
    "`out=`": check_out,
    "`to_dask`": check_dask,
    "`noise`, `from_noise`": check_noise,
    "`adjoint`, `covary`": check_products,
    "`mean`": check_mean,
    "`condition`, `condition_on_raster`": check_condition,
    "`variance`, `estimate_variance`, `predict`, `with_values`": check_kriging,
    "`sample_dependent`": check_dependent,
    "`to`, pickles": check_moving,
    "`to_xarray`, `io.write`": check_files,
    "An argument of `jax.jit`": check_jit,
}


def table():
    text = (ROOT / "docs/samplers.md").read_text("utf-8").partition("## What each sampler can do")[2]
    header, _, *rows = (
        line.strip("|").split("|") for line in re.search(r"(^\|.*\n)+", text, re.M)[0].splitlines()
    )
    return {
        (row[0].strip(), kind.strip()): cell.strip()
        for row in rows
        for kind, cell in zip(header[1:], row[1:])
    }


@pytest.mark.parametrize("kind", SAMPLERS)
@pytest.mark.parametrize("feature", FEATURES)
def test_a_cell(feature, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sampler = SAMPLERS[kind]()
    if table()[feature, kind].startswith("yes"):
        FEATURES[feature](sampler)
    else:
        with pytest.raises((TypeError, ValueError), match=r"(has no \w+|several variables): \w+ \w+"):
            FEATURES[feature](sampler)


def test_the_table_has_no_other_cells():
    assert set(table()) == {(feature, kind) for feature in FEATURES for kind in SAMPLERS}


@pytest.mark.parametrize("kind", SAMPLERS)
def test_what_any_sampler_has_the_others_have_or_explain(kind):
    sampler, only_of_one = SAMPLERS[kind](), {"at", "bounds", "ndim", "spacing", "tol", "snap_distance"}
    names = {name for make in SAMPLERS.values() for name in dir(make()) if not name.startswith("_")}
    for name in names - only_of_one - set(dir(sampler)):
        with pytest.raises(TypeError, match=f"has no {name}: "):
            getattr(sampler, name)()
    assert not hasattr(sampler, "colour") and hasattr(sampler, "predict") == (kind == "Posterior")


def test_moving_keeps_all_else(backend):
    trend = np.arange(5.0)
    sampler = gf.Sampler(
        MODEL, GRID, mean=trend, method="cutoff", torus=50, tol=1e-8, max_memory="1G", workers=1
    )
    posterior = sampler.condition(
        [(1.2, 1), (4, 3)], [1, 2], error_variance=0.1, snap=True, unknown_mean=True
    )
    for original in sampler, posterior:
        moved = original.to(**backend)
        assert (moved.report.torus, moved.report.snap_distance) == ((50, 50), original.report.snap_distance)
        assert_close(moved.sample(0), original.sample(0), 1e-12)
        assert_close(moved.to(dtype="float32").to("numpy").mean, original.mean, 1e-5)
        assert moved._resources.max_memory == 2**30
    with pytest.raises(ValueError, match="backend must be one of"):
        sampler.to("cuda")


def test_moving_between_devices_and_shards():
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()[:2]), "batch"), jax.P("batch"))
    sampler = gf.Sampler(MODEL, GRID, backend="jax", sharding=sharding)
    assert sampler.to(dtype="float32").sample(0, 2).sharding.is_equivalent_to(sharding, 3)
    assert sampler.to(device=3).to(backend="jax").sample(0, 2).devices() == {jax.devices()[3]}


def test_a_familys_trend_and_parameters_in_batches(backend):
    trend, lengths = np.arange(5.0), np.linspace(1, 4, 5)
    family = gf.Family(gf.Exponential, GRID, {"length": (1, 4)}, mean=trend, **backend)
    expected = gf.Family(gf.Exponential, GRID, {"length": (1, 4)}).sample(0, start=2, length=lengths) + trend
    batches = family.batches(0, batch_size=2, start=2, length=lengths)
    assert_close(np.concatenate(list(map(gf.to_numpy, batches))), expected, 1e-12)
    lazy = family.to("numpy").to_dask(0, batch_size=2, length=lengths)
    assert_close(lazy.compute(), family.sample(0, length=lengths), 1e-12)
    with pytest.raises(TypeError, match="count is needed"):
        family.batches(0, length=2)


def test_an_unbounded_fields_mean_and_corner(backend):
    world = gf.Unbounded(MODEL, (2, 1), mean=-3, **backend)
    window = world.window(0, (-4, 9), GRID.shape)
    assert_close(window, gf.Unbounded(MODEL, (2, 1)).window(0, (-4, 9), GRID.shape) - 3, 1e-13)
    assert gf.io.grid_of(gf.to_xarray(window, world, corner=(-4, 9))) == gf.Grid((6, 5), (2, 1), (-8, 9))
    with pytest.raises(TypeError, match="mean must be one number"):
        gf.Unbounded(MODEL, (2, 1), mean=np.ones(5))


def test_conditioning_again_is_conditioning_on_all():
    prior, points, values = (
        gf.Sampler(MODEL, GRID),
        np.array([(1, 1), (2.5, 3), (5, 0), (4, 4.2)]),
        [1, 2, 0, 3],
    )
    slope = GRID.points()[..., 0]
    first = prior.condition(points[:3], values[:3], unknown_mean=True, drift=(slope, points[:3, 0]))
    errors, drift = [0, 0, 0, 0.2], (slope, points[:, 0])
    expected = prior.condition(points, values, error_variance=errors, unknown_mean=True, drift=drift).sample(
        0
    )
    for drift in [4], (slope, [4]):
        assert_close(
            first.condition(points[3:], values[3:], error_variance=0.2, drift=drift).sample(0),
            expected,
            1e-12,
        )
    for options, message in (
        ({}, "drift must be given"),
        ({"drift": (2 * slope, [8])}, "same functions"),
        ({"drift": [4], "unknown_mean": False}, "unknown already"),
    ):
        with pytest.raises(ValueError, match=message):
            first.condition(points[3:], values[3:], **options)
    with pytest.raises(ValueError, match="rows 0, 3 give different values"):
        first.condition(points[:1], [9.0], drift=[1])
