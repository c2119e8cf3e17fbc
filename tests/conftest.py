"""The `backend` fixture runs a test on every back end.

With GPUFIELDS_HOST_CUPY=1, CuPy runs on the host harness and only its tests are kept; test_on_host.py
starts such a run. With a real GPU, CuPy is one more back end of the ordinary run, and the tests marked `gpu`
are added. JAX stays on four CPU devices unless JAX_PLATFORMS is set, as `.ci/gpu` does.
"""

import contextlib
import functools
import gc
import importlib.metadata
import importlib.util
import os
import re

import pytest
from hypothesis import settings

ON_HARNESS = os.environ.get("GPUFIELDS_HOST_CUPY") == "1"
IS_REHEARSAL = os.environ.get("GPUFIELDS_REHEARSAL") == "1"
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests themselves run in parallel
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # CuPy may need the GPU too
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
if importlib.metadata.version("jax").startswith("0.10."):  # XLA aborts at a flag that it does not know
    # Hundreds of programs each run once on small arrays: unoptimised, they take a third of the time.
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
        "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1",
    )
if ON_HARNESS:
    import hostcupy

    hostcupy.install()
else:
    gc.set_threshold(50_000)  # JAX's caches soon hold millions of objects, which each full collection visits

import gpufields as gf  # noqa: E402
from gpufields._support import forcing  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@functools.cache
def has_cupy():
    try:
        gf.Sampler(gf.Nugget(), gf.Grid(2), backend="cupy")
    except gf.BackendUnavailableError:
        return False
    return True


HAS_TORCH = bool(importlib.util.find_spec("torch"))
collect_ignore = [] if HAS_TORCH else ["backends/torch", "backends/device/test_torch.py"]
#: Packages that only some test files import, and that a machine with a GPU often lacks.
DISPENSABLE = """
    array_api_strict dask distributed equinox gstools h5netcdf h5py matplotlib mpmath openpyxl optax pandas
    pyproj rasterio vtkmodules xarray zarr
"""


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Outside CI, skip a file that imports a missing package: one import error would stop the whole run."""
    report = yield
    missing = report.failed and re.search(r"No module named '(\w+)'", report.longreprtext)
    if missing and missing[1] in DISPENSABLE.split() and not os.environ.get("CI"):
        report.outcome, report.longrepr = "skipped", (str(collector.path), 1, f"needs {missing[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    """The markers are added before `-m` reads them, and the harness's shards are cut from what it leaves."""
    items[:] = filter(runs_here, items)
    mark_later_cases(items)
    mark_jax_cases(items)
    yield
    shard, shards = map(int, os.environ.get("GPUFIELDS_SHARD", "0/1").split("/"))
    items[:] = items[shard::shards]


def runs_here(item):
    if item.get_closest_marker("torch") and not HAS_TORCH:
        return False
    if item.get_closest_marker("gpu") and not IS_REHEARSAL and (ON_HARNESS or not has_cupy()):
        return False
    if item.get_closest_marker("harness"):
        return ON_HARNESS
    return (ON_HARNESS or has_cupy()) if item.get_closest_marker("cupy") else not ON_HARNESS


def mark_later_cases(items):
    """All but the first case of a sweep are slow. On all back ends but NumPy, every test is a sweep."""
    seen = set()
    for item in items:
        backend = backend_of(item)
        if item.get_closest_marker("sweep") or backend not in (None, "numpy"):
            if (test := (item.function, backend)) in seen:
                item.add_marker("slow")
            seen.add(test)


def mark_jax_cases(items):
    """JAX compiles for each case. Beside its own tests, it is quick only in those of draws and operators."""
    for item in items:
        if backend_of(item) == "jax" and item.path.name not in ("test_sampler.py", "test_adjoint.py"):
            item.add_marker("slow")


def backend_of(item):
    return item.callspec.params.get("backend") if hasattr(item, "callspec") else None


OPTIONAL = [pytest.param(name, marks=getattr(pytest.mark, name)) for name in ("torch", "cupy")]


@pytest.fixture(params=["numpy", "jax", "strict", *OPTIONAL])
def backend(request, monkeypatch):
    """Sampler arguments that select a back end on which float64 works."""
    scope, arguments = contextlib.nullcontext(), {"backend": request.param}
    if request.param == "jax":
        import jax

        # The kernels are NumPy's, and test_kernels.py calls them from JAX. Here XLA's operations are tested.
        monkeypatch.setenv("GPUFIELDS_JAX_KERNELS", "never")
        scope = jax.enable_x64(True)
    if request.param == "torch":
        scope = float64_in_torch()
    if request.param == "strict":
        import array_api_strict as xp

        arguments = {"backend": xp, "device": xp.Device("device1")}
    with scope:
        yield arguments


@contextlib.contextmanager
def float64_in_torch():
    import torch

    torch.set_num_threads(1)  # the tests themselves run in parallel
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.fixture
def put(backend):
    """Moves a NumPy array to the back end's device."""
    return gf._backends.resolve(**backend).ops.asarray


@pytest.fixture
def empty_cache():
    limit = gf.cache_info().limit
    gf.cache_clear()
    yield
    gf.set_cache_limit(limit)


@pytest.fixture(autouse=ON_HARNESS)
def _no_races_or_invalid_launches():
    hostcupy.state.synchronise()
    hostcupy.state.races.clear()
    hostcupy.state.refused.clear()
    yield
    assert hostcupy.state.races == hostcupy.state.refused == []


@pytest.fixture
def force():
    """`force(solver="iterative")` forces an algorithm until the test ends. `forcing.Forced` lists them."""
    with contextlib.ExitStack() as stack:
        yield lambda **choices: stack.enter_context(forcing.forced(**choices))


@pytest.fixture(params=["dense", "iterative"])
def solver(request, force):
    """Runs a test with each solver of the kriging equations, whatever their size."""
    force(solver=request.param)
    return request.param
