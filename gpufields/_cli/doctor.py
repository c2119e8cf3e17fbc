"""`gpufields doctor`: lists the available back ends, checks their fields against NumPy's, and times them.

A seed gives the same fields on every back end up to round-off, so a larger difference reveals a fault.
"""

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

#: The seed of the checks. Both of its 32-bit halves are non-zero, so that both are exercised.
_SEED = 2**63 + 12345
#: The number of fields compared in each check.
_CHECKED_FIELDS = 3
#: The largest absolute difference from the reference that passes, by dtype. It is well above round-off, which
#: for a smooth model is about the square root of the machine epsilon.
_MAX_ERROR = {"float32": 1e-4, "float64": 1e-6}
#: The number of repetitions of a timing, of which the fastest is reported.
_TIMED_DRAWS = 4
#: The number of fields per timed draw. The textbook method gets two fields from each complex FFT.
_TIMED_FIELDS = 2
_standard_sampler = partial(Sampler, method="standard")
_ROUGH_MODEL = Exponential(length=5)
#: The test cases by label. Each builds a sampler from the keywords `backend`, `device` and `dtype`.
_CASES = {
    # cuFFT has corrupted real transforms of exactly 8192 points whose input was not quite Hermitian.
    "8192-point line": partial(_standard_sampler, _ROUGH_MODEL, Grid(4097), torus=8192),
    "8192-point rows": partial(_standard_sampler, _ROUGH_MODEL, Grid((3, 4097)), torus=(96, 8192)),
    "rotated, odd torus": partial(
        _standard_sampler, Exponential(length=(3, 1), angle=0.5), Grid((33, 20)), torus=75
    ),
    "scale split": partial(Sampler, Matern(nu=1.5, length=200), Grid((256, 200)), method="split"),
    "three dimensions": partial(_standard_sampler, Exponential(length=1), Grid((12, 10, 9))),
}


def run(args: Namespace) -> int:
    """Check and time each requested back end. Return the exit status, which is 1 if any check failed."""
    size = checks.size(args.size, "--size")
    # By default JAX takes 75% of a GPU's memory on first use, which would starve the other back ends.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(f"gpufields {__version__}, Python {sys.version.split()[0]}")
    results = [_check_backend(name, size) for name in args.backend or BACKENDS if name != "auto"]
    print(f"\nbackend='auto' picks {_backends.resolve('auto').ops.name}.")
    if all(results):
        print("All available back ends agree with NumPy.")
        return 0
    print("Some checks FAILED: do not trust those back ends.")
    return 1


def _check_backend(name: str, size: int) -> bool:
    """Run every case on each of a back end's devices. Return whether all pass; an unavailable one passes."""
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
            _check_case(case, backend=name, device=device, dtype=dtype) for case in _CASES for dtype in dtypes
        ]
        healthy &= all(results) and _time_draw(size, backend=name, device=device)
    return healthy


def _check_case(label: str, **placement: Any) -> bool:
    """Print and return whether a case's fields match the reference, on the given back end and device.

    The reference is plain NumPy in float64, which shares no kernel with the optimised code.
    """
    operator = field_map_of(_CASES[label]()).operator
    expected = operator.apply(Steps(HOST), Stream.of(_SEED, _CHECKED_FIELDS, "float64"))
    try:
        fields = to_numpy(_CASES[label](**placement).sample(_SEED, _CHECKED_FIELDS))
    except Exception as failure:
        print(f"  FAILED  {label}, {placement['dtype']}: {failure}")
        return False
    error = abs(fields - expected).max()
    passed = bool(error <= _MAX_ERROR[placement["dtype"]])
    print(
        f"  {'ok' if passed else 'FAILED':<6}  {label}, {placement['dtype']}: differs by {error:.1e}",
        flush=True,
    )
    return passed


def _time_draw(size: int, **placement: Any) -> bool:
    """Print the time per field on a `size` x `size` grid. Return whether the draw succeeded."""
    backend, length = _backends.resolve(**placement), 0.05 * size
    try:
        sampler = Sampler(Exponential(length=length), Grid((size, size)), dtype="float32", **placement)
        with backend.ops.scope():
            total_ms = _best_ms_per_field(backend, lambda: sampler.sample(0, _TIMED_FIELDS))
            print(f"  time    {total_ms:.2f} ms for a warm {size} x {size} float32 field", flush=True)
            if backend.ops.name == "cupy":
                _print_stages(backend, sampler, total_ms, length)
    except Exception as failure:
        print(f"  FAILED  a {size} x {size} draw: {failure}")
        return False
    return True


def _best_ms_per_field(backend: Backend, draw: Callable[[], Array]) -> float:
    """The fastest of several calls of `draw`, in milliseconds per field."""
    seconds = timeit.repeat(lambda: backend.ops.wait(draw()), number=1, repeat=_TIMED_DRAWS)
    return 1e3 * min(seconds) / _TIMED_FIELDS


def _stage_times(backend: Any, sampler: Sampler) -> dict[str, float]:
    """Milliseconds per field in each stage of a CuPy draw.

    The device is synchronised after each stage, so the sum exceeds the time of an ordinary draw.
    """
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


def _textbook_drawer(side: int, length: float) -> Callable[[], Array]:
    """The baseline for timing: a function that draws two exponential fields by textbook circulant embedding.

    It takes the real and imaginary parts of one complex FFT, on a periodic grid of twice the side, in CuPy.
    """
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


def _print_stages(backend: Backend, sampler: Sampler, total_ms: float, length: float) -> None:
    """Print the times of the stages and of the textbook method in Markdown, to paste into a report."""
    plan = f"{sampler.report.method}, torus {' x '.join(map(str, sampler.report.torus or ()))}"
    print(f"\n| {plan}, in pairs | ms per field |\n|---|--:|")
    for name, milliseconds in (_stage_times(backend, sampler) | {"whole draw": total_ms}).items():
        print(f"| {name} | {milliseconds:.3f} |")
    try:
        textbook = _best_ms_per_field(backend, _textbook_drawer(sampler.grid.shape[0], length))
        result = f"{textbook:.3f}, or {textbook / total_ms:.1f} times ours"
    except Exception as failure:  # not a failed check: the baseline needs cuRAND, and much more memory
        result = f"not run: {str(failure).splitlines()[0] if str(failure) else type(failure).__name__}"
    print(f"| textbook {sampler.backend}, doubled torus | {result} |", flush=True)
