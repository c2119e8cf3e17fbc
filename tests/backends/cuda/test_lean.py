"""What each kind of warm draw asks of the host, read from the harness."""

import collections
import gc
from functools import partial

import numpy as np
import pytest
from families.boxes import BOXES
from hostcupy import graphs, state
from operators.test_adjoint import PLANS
from oracles import assert_close, sampler_for

import gpufields as gf

pytestmark = [pytest.mark.harness, pytest.mark.usefixtures("empty_cache")]
LAUNCHES = "kernel", "cublas", "cufft", "D2D"


def power_law(slope):
    return gf.Spectral(lambda k: np.linalg.norm(k, axis=-1) ** -slope, zero_mode=False)


FAMILIES = BOXES | {"spectrum": (power_law, gf.Grid((8, 6), periodic=True), {"slope": (1, 3)})}


def warm(draw):
    """The launches, and the bytes of all else by its kind."""
    draw()
    state.log.clear()
    draw()
    others = collections.Counter()
    for event in state.log:
        if event.kind not in LAUNCHES:
            others[event.kind] += event.bytes
    return sum(event.kind in LAUNCHES for event in state.log), dict(others)


def of_a_family(name, count, backend="cupy"):
    function, grid, bounds = FAMILIES[name]
    family = gf.Family(function, grid, bounds, backend=backend)
    return partial(family.sample, 0, **{key: np.linspace(*pair, count) for key, pair in bounds.items()})


def of_a_window(shape, backend="cupy"):
    world = gf.Unbounded(gf.Exponential(length=6), (1,) * len(shape), backend=backend, tol=1e-4)
    return partial(world.window, 0, [-(2**33) - 3] * len(shape), shape)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["tilted", *(name for name in FAMILIES if name != "tilted")])
def test_a_familys_launches_do_not_grow_and_only_its_numbers_go_up(name):
    (few, _), (many, others) = (warm(of_a_family(name, count)) for count in (2, 7))
    assert few == many
    assert others.pop("H2D") <= 7 * 8 * 24
    assert others == ({"D2H": 8, "sync": 0} if name == "spectrum" else {})


def test_a_matern_family_takes_few_launches():
    assert warm(of_a_family("matern plane", 3))[0] <= 30


@pytest.mark.sweep
@pytest.mark.parametrize("shape", [(9, 8), (500,), (5, 4, 6)])
def test_a_window_uploads_nothing(shape):
    assert warm(of_a_window(shape))[1] == {}
    assert_close(of_a_window(shape)(), of_a_window(shape, "numpy")(), 1e-11)


def test_four_axes_take_the_noise_kernel():
    sampler = gf.Sampler(gf.Exponential(), gf.Grid((3,) * 4), backend="cupy", method="standard")
    assert warm(partial(sampler.sample, 0, 2))[0] <= 30
    assert_close(sampler.sample(0, 2), sampler.to("numpy").sample(0, 2), 1e-12)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name",  # a draw that calls a `LinearOperator` on the host must wait, so no graph can capture it
    [
        "split",
        "a family",
        "a window",
        *(x for x in PLANS if x not in ("split", "given products on the host")),
    ],
)
def test_a_graph_can_capture_a_warm_draw(name):
    import cupy

    if name in PLANS:
        sampler, parameters = PLANS[name](backend="cupy")
        draw = partial(sampler.sample, 0, 2, **parameters)
    else:
        draw = of_a_family("matern line", 300) if name == "a family" else of_a_window((9, 8))
    with cupy.cuda.Stream() as stream:
        expected = draw().get()
        state.log.clear()
        with graphs.capture(stream) as destroy:
            fields = draw()
        assert {(event.kind, event.stream) for event in state.log} <= {(x, stream.ptr) for x in LAUNCHES}
        assert_close(fields, expected, 1e-13)
        destroy()


@pytest.mark.parametrize("switch", ["cufft", "fused"])
def test_a_graph_owns_its_memory_until_it_is_destroyed(switch, monkeypatch):
    import cupy

    def free_what_can_be():
        gf.cache_clear()
        gc.collect()
        return pool.used_bytes()

    monkeypatch.setenv("GPUFIELDS_CUDA_FFT", switch)
    pool = cupy.get_default_memory_pool()
    before = free_what_can_be()
    with cupy.cuda.Stream() as stream:
        sampler = sampler_for("split", backend="cupy", mean=np.ones(70))
        sampler.sample(0, 2)
        with graphs.capture(stream) as destroy:
            sampler.sample(0, 2)
        del sampler
        assert free_what_can_be() > before
        later = [cupy.empty(512, "u1") for _ in range(pool.free_bytes() // 512)]  # all that the pool has left
        assert not {array.data.ptr for array in later} & state.captured
    del later
    destroy()
    assert free_what_can_be() == before


@pytest.mark.slow
def test_joining_many_arrays_uploads_nothing():
    points = gf.Points(np.random.default_rng(0).uniform(0, 1, (12_000, 2)))
    sampler = gf.Sampler(gf.Exponential(length=0.1), points, backend="cupy")
    assert warm(partial(sampler.sample, 0, 2))[1] == {}
    xp, parts = gf._backends.resolve("cupy").ops.xp, np.arange(72.0).reshape(12, 2, 3)
    on_device = list(xp.asarray(parts))
    assert warm(partial(xp.stack, on_device, axis=-1))[1] == {}
    assert_close(xp.stack(on_device, axis=-1), np.stack(parts, axis=-1), 0)
    assert_close(xp.concat(on_device, axis=1), np.concatenate(parts, axis=1), 0)
