"""`gpufields doctor`: which back ends run here, whether they are right, and how fast."""

import sys
import time
from argparse import Namespace
from typing import Any, NamedTuple

from .. import _backends
from .._arguments import checks
from .._arguments.types import BACKENDS
from .._arrays import to_numpy
from .._arrays.host import HOST
from .._errors import BackendUnavailableError
from .._geometry.grid import Grid
from .._models.base import Model
from .._models.matern import Matern
from .._models.powered import Exponential
from .._noise.stream import Stream
from .._samplers.base import field_map_of
from .._samplers.sampler import Sampler
from .._version import __version__

#: The seed fills both words.
_SEED, _COUNT = 2**63 + 12345, 3
#: Well above round-off, which for a smooth model is the square root of the precision's.
_LIMITS = {"float32": 1e-4, "float64": 1e-6}
_TIMED_DRAWS = 4


class _Case(NamedTuple):
    label: str
    model: Model
    grid: Grid
    options: dict[str, Any]


_ROUGH = Exponential(length=5)
_CASES = (
    # cuFFT has corrupted real transforms of exactly 8192 points whose input was not quite Hermitian.
    _Case("8192-point line", _ROUGH, Grid(4097), {"method": "standard", "torus": 8192}),
    _Case("8192-point rows", _ROUGH, Grid((3, 4097)), {"method": "standard", "torus": (96, 8192)}),
    _Case(
        "rotated, odd torus",
        Exponential(length=(3, 1), angle=0.5),
        Grid((33, 20)),
        {"method": "standard", "torus": 75},
    ),
    _Case("scale split", Matern(nu=1.5, length=200), Grid((256, 200)), {"method": "split"}),
    _Case("three dimensions", Exponential(length=1), Grid((12, 10, 9)), {"method": "standard"}),
)


def run(args: Namespace) -> int:
    size = checks.size(args.size, "--size")
    print(f"gpufields {__version__}, Python {sys.version.split()[0]}")
    results = [_examine(name, size) for name in BACKENDS if name != "auto"]
    print(f"\nbackend='auto' picks {_backends.resolve('auto').ops.name}.")
    if all(results):
        print("All available back ends agree with NumPy.")
        return 0
    print("Some checks FAILED: do not trust those back ends.")
    return 1


def _examine(name: str, size: int) -> bool:
    """Whether each device of a back end passes. One that is unavailable has not failed."""
    try:
        backend = _backends.resolve(name)
        backend.check_complete()
    except BackendUnavailableError as error:
        print(f"\n{name}: unavailable. {error}")
        return True
    healthy = True
    dtypes = sorted({"float32", backend.ops.widest_dtype()})
    for device, description in backend.devices():
        print(f"\n{name} {sys.modules[name].__version__}: {description}", flush=True)
        results = [
            _check(case, backend=name, device=device, dtype=dtype) for case in _CASES for dtype in dtypes
        ]
        healthy &= all(results) and _time(size, backend=name, device=device)
    return healthy


def _check(case: _Case, **where: Any) -> bool:
    """Against plain NumPy in float64, which shares no kernel with any tuned path."""
    label, model, grid, options = case
    factors = field_map_of(Sampler(model, grid, **options)).factors
    expected = factors.reference(HOST, Stream.of(_SEED, _COUNT))
    try:
        fields = to_numpy(Sampler(model, grid, **options, **where).sample(_SEED, _COUNT))
    except Exception as failure:
        print(f"  FAILED  {label}, {where['dtype']}: {failure}")
        return False
    error = abs(fields - expected).max()
    passed = bool(error <= _LIMITS[where["dtype"]])
    print(
        f"  {'ok' if passed else 'FAILED':<6}  {label}, {where['dtype']}: differs by {error:.1e}", flush=True
    )
    return passed


def _time(size: int, **where: Any) -> bool:
    ops, times = _backends.resolve(**where).ops, []
    try:
        sampler = Sampler(Exponential(length=0.05 * size), Grid((size, size)), dtype="float32", **where)
        for seed in range(_TIMED_DRAWS):
            start = time.perf_counter()
            ops.wait(sampler.sample(seed))
            times.append(time.perf_counter() - start)
    except Exception as failure:
        print(f"  FAILED  a {size} x {size} draw: {failure}")
        return False
    print(f"  time    {1e3 * min(times):.2f} ms for a warm {size} x {size} float32 field", flush=True)
    return True
