"""A thin wrapper of cuFFT, whose plans do not own a work area.

cuFFT's work area can be 8 times the size of the data. Each of CuPy's plans holds one for as long as it lives,
and lets two streams use it at once. Here each call borrows its work area from the current allocator, like any
other temporary. So one plan can serve all threads, streams and CUDA graphs.
"""

import ctypes
import functools
import math
import threading
import weakref
from ctypes import byref, c_int, c_size_t, c_void_p

import cupy
import numpy as np

from ..._support.arrays import LibraryArray, Shape, pad
from ..._support.arrays.fft import Transforms
from ..._support.machine.cache import CACHE
from . import graphs, install

#: The number of plans that are cached. Each holds its twiddle factors on the device.
_MAX_PLANS = 64
#: cuFFT's kinds of transform, by the NumPy type characters of the input and the output.
_KINDS = {"FF": "C2C", "fF": "R2C", "Ff": "C2R", "DD": "Z2Z", "dD": "D2Z", "Dd": "Z2D"}


class _Plan:
    """A cuFFT plan for `batch` contiguous transforms of shape `sizes`. `kind` is a value of `_KINDS`."""

    def __init__(self, sizes: Shape, batch: int, kind: str) -> None:
        self._kind, self._handle, self._work_bytes = kind, c_int(), c_size_t()
        #: The lock is held while a call is queued, since the stream and the work area are state of the plan.
        self._lock = threading.Lock()
        _call("cufftCreate", byref(self._handle))
        weakref.finalize(self, _library().cufftDestroy, self._handle).atexit = False
        _call("cufftSetAutoAllocation", self._handle, 0)
        lengths, contiguous = (c_int * len(sizes))(*sizes), (None, 1, 0)
        code = getattr(install.cufft(), f"CUFFT_{kind}")
        layout = len(sizes), lengths, *contiguous, *contiguous
        _call("cufftMakePlanMany", self._handle, *layout, code, batch, byref(self._work_bytes))

    def execute(self, x: LibraryArray, out: LibraryArray, inverse: bool) -> None:
        work = cupy.cuda.alloc(max(self._work_bytes.value, 1))
        sign = [1 if inverse else -1] if x.dtype == out.dtype else []  # of the exponent
        graphs.keep(self)
        with self._lock:
            _call("cufftSetStream", self._handle, c_void_p(cupy.cuda.get_current_stream().ptr))
            _call("cufftSetWorkArea", self._handle, c_void_p(work.ptr))
            _call(f"cufftExec{self._kind}", self._handle, c_void_p(x.data.ptr), c_void_p(out.data.ptr), *sign)


@functools.lru_cache(maxsize=_MAX_PLANS)
def _plan(device: int, sizes: Shape, batch: int, kind: str) -> _Plan:
    """Create or reuse a plan. `device` must be the current device's index, and only keys the cache."""
    return _Plan(sizes, batch, kind)


drop_plans = _plan.cache_clear
CACHE.on_clear.append(drop_plans)


class CudaTransforms(Transforms):
    """Unnormalised FFTs of CuPy arrays along one axis, which leave their input intact."""

    limited_library = "cuFFT"

    def transform(self, kind: str, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        to_real, frequencies = kind == "irfft", size // 2 + 1
        result = x.real.dtype if to_real else np.result_type(x.dtype, 1j)
        x = cupy.moveaxis(pad(x, axis, frequencies if to_real else size), axis, -1)
        self.check_size((*x.shape[:-1], size))
        if size == 1:
            out = (x.real if to_real else x).astype(result)
        else:
            x = x.copy(order="C") if to_real else cupy.ascontiguousarray(x)
            out = cupy.empty((*x.shape[:-1], frequencies if x.dtype.kind == "f" else size), result)
            execute(x, out, (size,), inverse=kind.startswith("i"))
        return cupy.moveaxis(out, -1, axis)


def execute(x: LibraryArray, out: LibraryArray, sizes: Shape, inverse: bool = False) -> None:
    """Write the unnormalised FFT of `x`, over its last `len(sizes)` axes, into `out`.

    `x` must be contiguous, and cuFFT may overwrite it. The dtypes select a real or a complex transform, and
    `inverse` sets the direction of a complex one. Over several axes, either `x` or `out` must be real.
    """
    if x.dtype.kind == "f" and x.data.ptr % (2 * x.itemsize):  # cuFFT reads real values in aligned pairs
        x = x.copy()
    batch, kind = math.prod(x.shape[: -len(sizes)]), _KINDS[x.dtype.char + out.dtype.char]
    if batch:
        _plan(x.device.id, sizes, batch, kind).execute(x, out, inverse)


def _call(name: str, *arguments: object) -> None:
    if status := getattr(_library(), name)(*arguments):
        raise install.cufft().CuFFTError(status)


@functools.cache
def _library() -> ctypes.CDLL:
    """Load the copy of cuFFT that CuPy uses. CuPy does not wrap `cufftSetWorkArea`, so we need ctypes."""
    from cuda import pathfinder  # comes with CuPy

    return ctypes.CDLL(pathfinder.load_nvidia_dynamic_lib("cufft").abs_path)
