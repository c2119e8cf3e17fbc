"""A self-test of the fused FFT kernels: each is used only after it has agreed with cuFFT on the user's GPU.

The kernels are generated for each size and compiled on the user's machine, so no test has seen most of them.
The first use of a sequence of kernels ("passes") therefore runs both engines on one field of random data.
"""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import cupy
import numpy as np

from ...._operators.noise.stream import Given, Source, Stream
from ...._operators.torus import Torus
from ...._support.arrays import LibraryArray, Precision, Shape
from ...fusion import Addends
from .. import graphs, noise
from ..around_cufft import AroundCufft
from ..memory import is_out_of_memory
from ..ops import CudaOps
from .layout import Pass
from .products import Fused

#: The largest accepted difference from cuFFT, relative to the largest absolute value.
_RELATIVE_TOLERANCE = {"float32": 2e-5, "float64": 1e-13}
#: The outcome of each comparison so far, keyed by the device and the sequence of passes.
_AGREES_WITH_CUFFT: dict[tuple[int, tuple[Pass, ...]], bool] = {}
#: The devices on which a fused kernel has failed. Memory estimates there assume cuFFT, which needs more.
_FAILED_DEVICES: set[int] = set()
#: `max |a - factor * b|`. A factor of 0 gives the largest absolute value of `a`.
_LARGEST_DIFFERENCE = cupy.ReductionKernel(
    in_params="T a, T b, T factor",
    out_params="T largest",
    map_expr="abs(a - factor * b)",
    reduce_expr="a > b || a != a ? a : b",  # propagates NaN
    post_map_expr="largest = a",
    identity="0",
    name="gpufields_largest_difference",
)

Engine = Fused | AroundCufft


class CheckedFused:
    """An FFT engine with the methods of `AroundCufft`, which prefers the fused kernels.

    It falls back to cuFFT if they fail to compile or to agree. Each method defines a `trial`, which repeats
    its product on random data with a given engine.
    """

    def __init__(self, ops: CudaOps) -> None:
        self.ops, self._fused, self._cufft = ops, Fused(ops), AroundCufft(ops)

    def work_values(self, torus: Torus) -> int:
        return (self._cufft if self.ops.device in _FAILED_DEVICES else self._fused).work_values(torus)

    def draw(self, torus: Torus, source: Source, addends: Addends, out: LibraryArray) -> None:
        def trial(engine: Engine, data: _TrialData) -> LibraryArray:
            is_seeded, field = isinstance(source, Stream), cupy.empty_like(out[:1])
            noise_source = (
                Stream.of(0, 1, source.dtype) if is_seeded else Given(data.normals((1, torus.noise_size)))
            )
            engine.draw(data.torus(torus), noise_source, data.addends(addends), field)
            return field

        self._engine(self._fused.draw_passes(torus, source, addends), trial).draw(torus, source, addends, out)

    def adjoint(self, torus: Torus, x: LibraryArray, xi: LibraryArray) -> None:
        def trial(engine: Engine, data: _TrialData) -> LibraryArray:
            row = cupy.empty((1, torus.noise_size), xi.dtype)
            engine.adjoint(data.torus(torus), data.one_like(x), row)
            return row

        self._engine(self._fused.adjoint_passes(torus, x), trial).adjoint(torus, x, xi)

    def covary(self, torus: Torus, x: LibraryArray, addends: Addends, out: LibraryArray) -> None:
        def trial(engine: Engine, data: _TrialData) -> LibraryArray:
            field = cupy.empty_like(out[:1])
            engine.covary(data.torus(torus), data.one_like(x), data.addends(addends), field)
            return field

        self._engine(self._fused.covary_passes(torus, x, addends), trial).covary(torus, x, addends, out)

    def _engine(
        self, passes: tuple[Pass, ...], trial: Callable[[Engine, "_TrialData"], LibraryArray]
    ) -> Engine:
        """Return the fused engine if these passes agree with cuFFT, running `trial` on their first use."""
        key = self.ops.device, passes
        if (
            key not in _AGREES_WITH_CUFFT and not graphs.is_capturing()
        ):  # a capture cannot wait for the comparison
            attempt = functools.partial(self._failure, passes[0].dtype, trial)
            need = "new fused kernels are compared with cuFFT once, which takes about twice a draw's memory"
            remedy = "set GPUFIELDS_CUDA_FFT=fused to skip the comparison"
            failure = self.ops.memory.first_that_fits([attempt, attempt], need, remedy)
            _AGREES_WITH_CUFFT[key] = failure is None
            if failure:
                self._warn_once(passes[0].torus, failure)
        return self._fused if _AGREES_WITH_CUFFT.get(key) else self._cufft

    def _failure(self, dtype: Precision, trial: Callable[[Engine, "_TrialData"], LibraryArray]) -> str | None:
        """Run `trial` on both engines. Return `None` if they agree, and otherwise what went wrong."""
        expected = trial(self._cufft, _TrialData(dtype))
        try:
            found = trial(self._fused, _TrialData(dtype))
        except Exception as error:  # the compiler, loader and driver raise unrelated exception types
            if is_out_of_memory(error):
                raise
            return f"could not run ({type(error).__name__}: {str(error).strip()[:200]})"
        largest, difference = (float(_LARGEST_DIFFERENCE(expected, found, factor)) for factor in (0, 1))
        is_close = difference <= _RELATIVE_TOLERANCE[dtype] * largest
        return None if is_close else f"differ from cuFFT by {difference:.1e} in values of up to {largest:.1e}"

    def _warn_once(self, torus: Shape, failure: str) -> None:
        if self.ops.device not in _FAILED_DEVICES:
            _FAILED_DEVICES.add(self.ops.device)
            warnings.warn(
                f"on CUDA device {self.ops.device}, the fused kernels for a torus of {torus} {failure}. "
                "cuFFT draws the same fields instead, more slowly. Please report this, with the output of "
                "`gpufields doctor`; GPUFIELDS_CUDA_FFT=cufft skips the fused kernels.",
                RuntimeWarning,
                stacklevel=2,
            )


class _TrialData:
    """Random inputs for one field. Every instance yields the same sequence, so both engines get equal data.

    The caller's own arrays could hide a fault: they may be zero or NaN, and a typical model's spectrum is
    tiny at most frequencies.
    """

    def __init__(self, dtype: Precision) -> None:
        self._dtype, self._seed = dtype, 0

    def normals(self, shape: Shape) -> LibraryArray:
        self._seed += 1
        return noise.normals(Stream.of(self._seed, 1, self._dtype), math.prod(shape)).reshape(shape)

    def one_like(self, batch: LibraryArray) -> LibraryArray:
        """A random batch of one array, shaped like the arrays in `batch`."""
        return self.normals((1, *batch.shape[1:]))

    def torus(self, torus: Torus) -> Torus:
        """A copy of the torus with random amplitudes, scaled so that the field's variance is of order 1."""
        amplitude = np.random.default_rng(0).random(torus.amplitude.shape[-len(torus.torus) :], self._dtype)
        amplitude[..., 0] = amplitude[..., -1] = 1  # the zero and Nyquist planes must be symmetric
        amplitude *= math.prod(torus.torus) ** -0.5
        return replace(torus, amplitude=cupy.asarray(amplitude))

    def addends(self, addends: Addends) -> Addends:
        """Random addends of the same structure, for one field."""
        smooths = tuple((smooth, self.one_like(values)) for smooth, values in addends.smooths)
        mean = self.normals(addends.mean.shape) if isinstance(addends.mean, cupy.ndarray) else 1.0
        return Addends(smooths, tuple(map(self.one_like, addends.fields)), mean, addends.anchored)
