"""`gpufields doctor`: which back ends run here, whether they are right, and how fast."""

import math
import os
import sys
import time
import timeit
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from .. import BackendUnavailableError, Exponential, Grid, Matern, Sampler, __version__, _backends, to_numpy
from .._backends.base import Backend
from .._operators.noise.stream import Stream
from .._operators.operator import Steps
from .._samplers.drawing import field_map_of
from .._support.arguments import checks
from .._support.arguments.types import BACKENDS
from .._support.arrays import Array
from .._support.arrays.host import HOST

#: The seed fills both words.
_SEED, _COUNT = 2**63 + 12345, 3
#: Well above round-off, which for a smooth model is the square root of the precision's.
_LIMITS = {"float32": 1e-4, "float64": 1e-6}
#: Fields are timed in pairs, since the textbook method gets two fields from a transform.
_TIMED_DRAWS, _TIMED_FIELDS = 4, 2
_standard, _ROUGH = partial(Sampler, method="standard"), Exponential(length=5)
#: The samplers that are checked, by their labels.
_CASES = {
    # cuFFT has corrupted real transforms of exactly 8192 points whose input was not quite Hermitian.
    "8192-point line": partial(_standard, _ROUGH, Grid(4097), torus=8192),
    "8192-point rows": partial(_standard, _ROUGH, Grid((3, 4097)), torus=(96, 8192)),
    "rotated, odd torus": partial(_standard, Exponential(length=(3, 1), angle=0.5), Grid((33, 20)), torus=75),
    "scale split": partial(Sampler, Matern(nu=1.5, length=200), Grid((256, 200)), method="split"),
    "three dimensions": partial(_standard, Exponential(length=1), Grid((12, 10, 9))),
}


def run(args: Namespace) -> int:
    size = checks.size(args.size, "--size")
    # By default JAX takes 75% of a GPU's memory on first use, which would starve the other back ends.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(f"gpufields {__version__}, Python {sys.version.split()[0]}")
    results = [_examine(name, size) for name in args.backend or BACKENDS if name != "auto"]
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


def _check(label: str, **where: Any) -> bool:
    """Against plain NumPy in float64, which shares no kernel with any tuned path."""
    operator = field_map_of(_CASES[label]()).operator
    expected = operator.apply(Steps(HOST), Stream.of(_SEED, _COUNT, "float64"))
    try:
        fields = to_numpy(_CASES[label](**where).sample(_SEED, _COUNT))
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
    backend, length = _backends.resolve(**where), 0.05 * size
    try:
        sampler = Sampler(Exponential(length=length), Grid((size, size)), dtype="float32", **where)
        with backend.ops.scope():
            whole = _best(backend, lambda: sampler.sample(0, _TIMED_FIELDS))
            print(f"  time    {whole:.2f} ms for a warm {size} x {size} float32 field", flush=True)
            if backend.ops.name == "cupy":
                _print_stages(backend, sampler, whole, length)
    except Exception as failure:
        print(f"  FAILED  a {size} x {size} draw: {failure}")
        return False
    return True


def _best(backend: Backend, draw: Callable[[], Array]) -> float:
    """Milliseconds a field."""
    seconds = timeit.repeat(lambda: backend.ops.wait(draw()), number=1, repeat=_TIMED_DRAWS)
    return 1e3 * min(seconds) / _TIMED_FIELDS


def _stage_times(backend: Any, sampler: Sampler) -> dict[str, float]:
    """Milliseconds a field. The device is waited for after each stage, so their sum exceeds a whole draw."""
    operator, best = field_map_of(sampler).operator, dict[str, float]()
    out, start = backend.ops.empty((_TIMED_FIELDS, *operator.shape), "float32"), 0.0

    def record(stage: str) -> None:
        nonlocal start
        backend.ops.wait(out)
        best[stage] = min(best.get(stage, math.inf), 1e3 * (time.perf_counter() - start) / _TIMED_FIELDS)
        start = time.perf_counter()

    backend.ops.on_stage = record
    for _ in range(_TIMED_DRAWS):
        start = time.perf_counter()
        backend.apply(operator, Stream.of(0, _TIMED_FIELDS, "float32"), out=out)
    return best


def _textbook_pairs(side: int, length: float) -> Callable[[], Array]:
    """A function that draws two exponential float32 fields from one complex FFT of the doubled torus."""
    cupy = sys.modules["cupy"]
    steps = cupy.arange(2 * side, dtype="float64")
    lags = cupy.minimum(steps, 2 * side - steps) / length
    eigenvalues = cupy.fft.fft2(cupy.exp(-cupy.hypot(lags[:, None], lags))).real
    amplitude = cupy.sqrt(cupy.maximum(eigenvalues, 0) / eigenvalues.size).astype("float32")
    generator = cupy.random.default_rng(0)

    def draw() -> Array:
        z = generator.standard_normal((*amplitude.shape, 2), dtype=cupy.float32).view("complex64")[..., 0]
        z *= amplitude
        z = cupy.fft.fft2(z)[:side, :side]
        return cupy.stack([z.real, z.imag])

    return draw


def _print_stages(backend: Backend, sampler: Sampler, whole: float, length: float) -> None:
    """Print the times of the stages and of the textbook method in Markdown, to paste into a report."""
    plan = f"{sampler.report.method}, torus {' x '.join(map(str, sampler.report.torus or ()))}"
    print(f"\n| {plan}, in pairs | ms a field |\n|---|--:|")
    for name, milliseconds in (_stage_times(backend, sampler) | {"whole draw": whole}).items():
        print(f"| {name} | {milliseconds:.3f} |")
    try:
        textbook = _best(backend, _textbook_pairs(sampler.grid.shape[0], length))
        result = f"{textbook:.3f}, or {textbook / whole:.1f} times ours"
    except Exception as failure:  # no fault of ours: it needs cuRAND, and much more memory
        result = f"not run: {str(failure).splitlines()[0] if str(failure) else type(failure).__name__}"
    print(f"| textbook {sampler.backend}, doubled torus | {result} |", flush=True)
