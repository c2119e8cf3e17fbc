"""`gpufields doctor`: which back ends run here, whether they are right, and how fast."""

import sys
import time
from argparse import Namespace
from typing import Any

import numpy as np

from .. import _backends, _checks
from .._arrays import to_numpy
from .._backends.host import Host
from .._errors import BackendUnavailableError
from .._grid import Grid
from .._models.matern import Matern
from .._models.mixtures import Exponential
from .._noise import Stream
from .._sampler import Sampler
from .._version import __version__

_SEED, _COUNT = 2**63 + 12345, 3
_LIMITS = {"float32": 1e-4, "float64": 1e-6}
_ROUGH = Exponential(length=5)
# cuFFT has corrupted real transforms of exactly 8192 points whose input was not quite Hermitian.
_CHECKS: dict[str, tuple[Any, Grid, dict[str, Any]]] = {
    "8192-point line": (_ROUGH, Grid(4097), {"method": "standard", "torus": 8192}),
    "8192-point rows": (_ROUGH, Grid((3, 4097)), {"method": "standard", "torus": (96, 8192)}),
    "rotated, odd torus": (
        Exponential(length=(3, 1), angle=0.5),
        Grid((33, 20)),
        {"method": "standard", "torus": 75},
    ),
    "scale split": (Matern(nu=1.5, length=200), Grid((256, 200)), {"method": "split"}),
    "three dimensions": (Exponential(length=1), Grid((12, 10, 9)), {"method": "standard"}),
}


def run(args: Namespace) -> int:
    size, healthy = _checks.size(args.size, "--size"), True
    print(f"gpufields {__version__}, Python {sys.version.split()[0]}")
    for name in ("numpy", "cupy", "jax"):
        try:
            backend = _backends.resolve(name)
            backend.check_complete()
        except BackendUnavailableError as error:
            print(f"\n{name}: unavailable. {error}")
            continue
        for device, description in backend.devices():
            print(f"\n{name} {sys.modules[name].__version__}: {description}", flush=True)
            dtypes = dict.fromkeys(["float32", backend.widest_dtype()])
            results = [
                _check(label, backend=name, device=device, dtype=t) for label in _CHECKS for t in dtypes
            ]
            healthy &= all(results) and _time(size, backend=name, device=device)
    print(f"\nbackend='auto' picks {_backends.resolve('auto').name}.")
    print(
        "All available back ends agree with NumPy."
        if healthy
        else "Some checks FAILED: do not trust those back ends."
    )
    return int(not healthy)


def _check(label: str, **where: Any) -> bool:
    """Against plain NumPy in float64, which shares no kernel with any tuned path."""
    model, grid, options = _CHECKS[label]
    stream = Stream(np.array([*divmod(_SEED, 2**32), 0, 0], np.uint32), _COUNT)
    expected = Sampler(model, grid, **options)._law.reference(Host(), stream)
    try:
        error = abs(to_numpy(Sampler(model, grid, **options, **where).sample(_SEED, _COUNT)) - expected).max()
    except Exception as failure:
        print(f"  FAILED  {label}, {where['dtype']}: {failure}")
        return False
    passed = bool(error <= _LIMITS[where["dtype"]])
    print(
        f"  {'ok    ' if passed else 'FAILED'}  {label}, {where['dtype']}: differs by {error:.1e}", flush=True
    )
    return passed


def _time(size: int, **where: Any) -> bool:
    times = []
    try:
        sampler = Sampler(Exponential(length=0.05 * size), Grid((size, size)), dtype="float32", **where)
        for seed in range(4):
            start = time.perf_counter()
            sampler._backend.wait(sampler.sample(seed))
            times.append(time.perf_counter() - start)
    except Exception as failure:
        print(f"  FAILED  a {size} x {size} draw: {failure}")
        return False
    print(f"  time    {1e3 * min(times):.2f} ms for a warm {size} x {size} float32 field", flush=True)
    return True
