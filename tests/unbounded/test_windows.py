import pickle
import re

import jax
import numpy as np
import pytest
from oracles import assert_close

import gpufields as gf
from gpufields._operators.noise.threefry import box_muller, threefry

MODEL = gf.Exponential(length=(60, 40), angle=0.3) + gf.Nugget(variance=0.1)
SHEARED = gf.Matern(nu=2, length=(90, 3), angle=0.5) + gf.Nugget(variance=0.1)
WORLDS = [
    (gf.Matern(nu=1.2, length=900), (1,)),
    (MODEL, (1, 1)),
    (gf.Gaussian(length=(20, 9, 1)), (1, 1, 1)),
    (SHEARED, (1, 1)),
]
SEED = 2**63 + 5


@pytest.mark.parametrize(("model", "spacing"), WORLDS, ids=["line", "plane", "box", "sheared"])
def test_windows_agree_across_shapes_and_back_ends(model, spacing, backend):
    """The corners straddle 0, 2**32 and the edge of the lattice, with each parity."""
    ndim = len(spacing)
    corner, shape = np.array([-7, 2**32 - 9, -(2**40)][:ndim]), (150, 70, 20)[-ndim:]
    whole = gf.Unbounded(model, spacing).window(SEED, corner, shape, index=3)
    part = gf.Unbounded(model, spacing, **backend).window(SEED, corner + 3, [11] * ndim, index=3)
    assert_close(part, whole[(slice(3, 14),) * ndim], 1e-13)


def test_tiles_within_max_memory_leave_no_seam(backend):
    model, spacing = gf.Exponential(length=9), (1, 1)
    least = gf.Unbounded(model, spacing, **backend).report.work_memory
    world = gf.Unbounded(model, spacing, max_memory=2 * least, **backend)
    assert max(world._tile_shape((301, 157))) < 157
    assert_close(
        world.window(0, (5, -9), (301, 157)),
        gf.Unbounded(model, spacing).window(0, (5, -9), (301, 157)),
        1e-13,
    )
    with pytest.raises(MemoryError, match="raise max_memory"):
        gf.Unbounded(model, spacing, max_memory=1000, **backend)


def test_float32_loses_nothing_far_from_the_origin(backend):
    arguments = 0, (2**40, -(10**12)), (40, 50)
    single = gf.Unbounded(MODEL, (1, 1), dtype="float32", **backend).window(*arguments)
    assert gf.to_numpy(single).dtype == np.float32
    assert_close(single, gf.Unbounded(MODEL, (1, 1)).window(*arguments), 1e-5)


def test_the_noise_layout_is_as_documented():
    def words(number):
        return [np.array([x], np.uint32) for x in divmod(number % 2**64, 2**32)]

    x, y, z = -3, 2**35, -(2**33) + 1
    key = words(SEED)
    for number in 7, 1 << 32, x, y:  # the index; source 1 and level 0; the coordinates but the last
        key = threefry(*key, *words(number))
    expected = box_muller(*threefry(*key, *words(z // 2)), "float64")[z % 2]
    world = gf.Unbounded(gf.Nugget(variance=4), (1, 1, 1))
    assert_close(world.window(SEED, (x, y, z), 1, index=7).ravel(), 2 * expected, 1e-14)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (0, [0.6966806, 0.7007809]),
        (1, [0.3644526, 0.7805579]),
        (2, [-0.2120715, -0.0275431]),
        (3, [0.1792262, 0.3216164]),
    ],
)
def test_released_fields_stay(case, expected):
    model, spacing = WORLDS[case]
    assert_close(gf.Unbounded(model, spacing).window(1, 10**9, 3).ravel()[[0, -1]], expected, 1e-5)


def test_seeds_and_indices_name_independent_fields():
    world = gf.Unbounded(gf.Exponential(), (1, 1))
    fields = [world.window(seed, 0, 200, index).ravel() for seed, index in ((0, 0), (0, 1), (1, 0))]
    assert_close(np.corrcoef(fields), np.eye(3), 0.04)


def test_dask_pickles_out_and_labels():
    world = gf.Unbounded(MODEL, (2, 1))
    expected, out = world.window(4, (-30, 8), (90, 70), index=2), np.empty((90, 70))
    lazy = world.to_dask(4, (90, 70), (40, 33), corner=(-30, 8), index=2)
    assert lazy.chunks == ((40, 40, 10), (33, 33, 4))
    assert_close(lazy.compute(), expected, 1e-13)
    assert pickle.loads(pickle.dumps(world)).window(4, (-30, 8), (90, 70), 2, out=out) is out
    assert_close(out, expected, 0)
    labelled = gf.to_xarray(lazy, world.grid((-30, 8), (90, 70)), sampler=world, seed=4)
    assert labelled.x[0] == -60 and labelled.attrs["method"] == "pyramid"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "model"), [(("a", "b"), gf.Exponential(length=9)), ((None, ("b", "a")), SHEARED)], ids=["a", "b"]
)
def test_sharding_needs_no_collectives(spec, model):
    mesh = jax.sharding.Mesh(np.reshape(jax.devices()[:4], (2, 2)), ("a", "b"))
    sharding = jax.NamedSharding(mesh, jax.P(*spec))
    world = gf.Unbounded(model, (1, 1), backend="jax")
    expected = gf.Unbounded(model, (1, 1)).window(3, (10**9, -5), (30, 44), index=1)
    draw = jax.jit(lambda key, index: world.window(key, (10**9, -5), (30, 44), index, sharding))
    program = draw.lower(jax.random.key(3), 1).compile()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", program.as_text())
    for window in program(jax.random.key(3), 1), world.window(3, (10**9, -5), (30, 44), 1, sharding):
        assert window.sharding.is_equivalent_to(sharding, 2)
        assert_close(window, expected, 1e-5)
    with pytest.raises(ValueError, match="multiple"):
        world.window(3, 0, (30, 45), sharding=sharding)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gf.Unbounded(gf.FractionalBrownian(hurst=0.5), 1), ValueError, "Use a Sampler"),
        (lambda: gf.Unbounded(gf.HoleEffect(), 1), ValueError, "Use a Sampler"),
        (lambda: gf.Unbounded(gf.Exponential(length=(1, np.inf)), (1, 1)), ValueError, "finite lengths"),
        (lambda: gf.Unbounded(gf.Spherical(length=900), (1, 1)), gf.EmbeddingError, "halo of more than 1024"),
        (lambda: gf.Unbounded(gf.Gaussian(length=(9e5, 9), angle=1), (1, 1)), gf.EmbeddingError, "ratio"),
        (lambda: gf.Unbounded(MODEL, (1, 1, 1, 1)), ValueError, "spacing"),
        (lambda: gf.Unbounded(gf.Nugget(), 1).window(0, 2**40 + 1, 3), ValueError, "corner"),
        (lambda: gf.Unbounded(gf.Nugget(), 1).window(0, 0.5, 3), TypeError, "corner"),
        (lambda: gf.Unbounded(gf.Nugget(), 1).window(0, 0, 3, index=-1), ValueError, "index"),
        (lambda: gf.Unbounded(gf.Nugget(), (1, 1)).window(0, 0, 10**7), MemoryError, "to_dask"),
        (lambda: gf.Unbounded(gf.Nugget(), 1).window(0, 0, 4, sharding="x"), ValueError, "backend='jax'"),
    ],
)
def test_what_cannot_be_done_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
