"""Which parts of CUDA work here. CuPy imports without any of them."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from types import ModuleType

import cupy

from ..._errors import BackendUnavailableError

_OLDEST = 14


def check_version() -> None:
    """The extras ask for this version, but another program may have installed CuPy."""
    if int(cupy.__version__.partition(".")[0]) < _OLDEST:
        raise BackendUnavailableError(
            f"CuPy {cupy.__version__} is too old: install CuPy {_OLDEST} or later, as gpufields' [cuda12] "
            "and [cuda13] extras do"
        )


def device_count() -> int:
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise BackendUnavailableError(
            f"CuPy finds no usable CUDA driver or GPU ({error}): install an NVIDIA driver that matches "
            "the CuPy wheel (gpufields' [cuda12] or [cuda13] extra), or use backend='numpy'"
        ) from error
    if not count:
        raise BackendUnavailableError(
            "CuPy finds no CUDA device: check CUDA_VISIBLE_DEVICES and the installed driver"
        )
    return count


@contextlib.contextmanager
def _trying(library: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # loaders, the driver and the compiler each have their own kinds
        raise BackendUnavailableError(
            f"CuPy has no working {library} ({error}): install gpufields' [cuda13] or [cuda12] extra, "
            "which brings it. CUDA 13 does not support the V100"
        ) from error


# Only success is cached, so a missing part is reported every time.


@functools.cache
def cufft() -> ModuleType:
    """Our module of that name, which loads the library."""
    with _trying("cuFFT"):
        return importlib.import_module(".cufft", __package__)


@functools.cache
def check_compiler(device: int) -> None:
    with _trying("NVRTC"), cupy.cuda.Device(device):
        cupy.RawKernel('extern "C" __global__ void gpufields_probe() {}', "gpufields_probe").compile()


@functools.cache
def cublas_handle(device: int) -> tuple[int, contextlib.AbstractContextManager[object]]:
    """A handle for all threads, and the lock to hold while giving it a stream and a call.

    CuPy keeps its own handles in thread-local storage, which XLA's threads lose after each call.
    """
    with _trying("cuBLAS"), cupy.cuda.Device(device):
        return cupy.cuda.cublas.create(), threading.Lock()


def versions() -> str:
    """The libraries' versions, for a report of a fault or of a timing."""
    driver, runtime = cupy.cuda.runtime.driverGetVersion(), cupy.cuda.runtime.runtimeGetVersion()
    return f"driver {driver}, runtime {runtime}, cuFFT {cufft().cufft.getVersion()}"
