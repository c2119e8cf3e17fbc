import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import assert_close, assert_exact, members_of

import gpufields as gf
from gpufields._operators.torus import Torus

pytestmark = pytest.mark.usefixtures("empty_cache")
GRID = gf.Grid((12, 10))


def build(length=1.0, grid=GRID, **arguments):
    return gf.Sampler(gf.Exponential(length=length), grid, **arguments)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (gf.Exponential(length=3), "standard"),
        (gf.Matern(nu=1.5, length=30) + gf.Nugget(variance=0.1), "split"),
        (gf.Spherical(length=(1e9, 5), angle=0.7), "tilted"),
    ],
    ids=["standard", "split", "tilted"],
)
def test_a_new_variance_needs_no_new_plan(model, method, backend):
    first = gf.Sampler(0.7 * model, GRID, method=method, **backend)
    second = gf.Sampler(6.3 * model, GRID, method=method, **backend)
    assert gf.cache_info()[:2] == (1, 1)
    assert_close(second.sample(0), 3 * gf.to_numpy(first.sample(0)), 1e-12)
    x = np.eye(1, GRID.size).reshape(GRID.shape)
    assert_close(second.covary(x), 6.3 * model.covariance(GRID.points()), second.report.covariance_error)
    assert second.report.variance == pytest.approx(6.3 * model.variance)


def test_a_refusal_names_the_variance_that_was_given():
    with pytest.raises(gf.EmbeddingError, match=r"variance=7\.0"):
        gf.Sampler(gf.Gaussian(length=30, variance=7), GRID, method="standard", torus=24)


def test_a_hit_shares_the_device_arrays(backend):
    first = build(**backend)
    second = build(np.float32(1), gf.Grid([12, 10]), mean=3, workers=1, **backend)
    assert members_of(second, Torus)[0].amplitude is members_of(first, Torus)[0].amplitude
    assert gf.cache_info()[:3] == (1, 1, first.report.memory)


def test_whatever_changes_the_factors_changes_the_key():
    changes = [{}, {"length": 1.1}, {"grid": gf.Grid((12, 10), 2)}, {"dtype": "float32"}, {"tol": 1e-6}]
    changes += [{"backend": "jax"}, {"backend": "jax", "device": 1}, {"torus": 30}, {"method": "cutoff"}]
    for change in changes:
        build(**change)
    assert gf.cache_info()[:2] == (0, len(changes))


def test_a_plan_does_not_depend_on_what_the_library_has_cached_for_itself():
    """The likelihood tabulates the covariance with a plan for `wide`, which has no layers."""
    model = gf.Exponential(length=30)
    grid, wide = (gf.Grid((3000, layers), periodic=(True, False)) for layers in (3, 5))
    values = np.full(grid.shape, np.nan)
    values[::100] = 1
    gf.log_likelihood(model, grid, values, mean=0.0)
    assert gf.Sampler(model, wide).report.method == "layered"


def test_least_recently_used_goes_first():
    size = build(1, torus=30).report.memory
    gf.set_cache_limit(2 * size)
    for length in 1.1, 1, 1.2, 1:
        build(length, torus=30)
    assert gf.cache_info()[:3] == (2, 3, 2 * size)
    build(1.1, torus=30)
    assert gf.cache_info().misses == 4
    gf.set_cache_limit(size - 1)
    assert_exact(build(1, torus=30))
    assert gf.cache_info().bytes == 0


def test_a_custom_function_is_never_stale():
    length = [1.0]
    model = gf.Custom(lambda h: np.exp(-abs(h).sum(-1) / length[0]))
    for length[0] in 1.0, 2.0, 1.0:
        assert_exact(gf.Sampler(model, GRID))
    assert gf.cache_info()[:2] == (1, 2)


class Table:
    def __call__(self, h):
        return np.exp(-np.sqrt((h**2).sum(-1)))

    lookup = __call__


@pytest.mark.parametrize("domain", [GRID, gf.Points(GRID.points()[0])], ids=["grid", "points"])
@pytest.mark.parametrize(
    "model_of",
    [
        gf.Custom,
        lambda table: gf.Custom(table.lookup) * gf.Gaussian(),
        lambda table: gf.Coregional([(np.eye(2), gf.Custom(table))]),
    ],
)
def test_the_cache_keeps_no_function_alive(model_of, domain):
    table = Table()
    for _ in range(2):
        gf.Sampler(model_of(table), domain)
    assert gf.cache_info().hits == gf.cache_info().misses > 0
    reference = weakref.ref(table)
    del table
    gc.collect()
    assert reference() is None


def test_threads_build_once():
    with ThreadPoolExecutor(8) as pool:
        fields = list(
            pool.map(lambda _: gf.sample(gf.Matern(nu=1.1, length=99), gf.Grid((300, 300)), 0), range(16))
        )
    assert gf.cache_info()[:2] == (15, 1)
    assert_close(fields, [fields[0]] * 16, 0)


def test_a_failure_leaves_nothing_behind():
    for _ in range(2):
        with pytest.raises(gf.EmbeddingError):
            build(50, method="standard", torus=24)
    assert gf.cache_info()[:4] == (0, 2, 0, 0)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("2G", 2**31),
        ("1.5 GiB", 3 * 2**29),
        ("2gb", 2 * 10**9),
        ("500m", 500 * 2**20),
        ("3e7", 3e7),
        ("9B", 9),
    ],
)
def test_sizes_with_units(text, size):
    gf.set_cache_limit(text)
    assert gf.cache_info().limit == size
