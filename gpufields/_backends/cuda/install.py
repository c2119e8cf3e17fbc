"""Checks of the CUDA installation: CuPy's version, the driver, cuFFT, the compiler NVRTC and cuBLAS.

CuPy imports even if all of those libraries are missing. Each check here raises `BackendUnavailableError` with
advice on what to install.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from types import ModuleType

import cupy

from ..._errors import BackendUnavailableError

#: The oldest supported major version of CuPy.
_MIN_CUPY_VERSION = 14


def check_version() -> None:
    """Refuse an old CuPy. Our extras require a recent one, but CuPy may have been installed without them."""
    if int(cupy.__version__.partition(".")[0]) < _MIN_CUPY_VERSION:
        raise BackendUnavailableError(
            f"CuPy {cupy.__version__} is too old: install CuPy {_MIN_CUPY_VERSION} or later, "
            "as gpufields' [cuda12] and [cuda13] extras do"
        )


def device_count() -> int:
    """The number of CUDA devices. Raises if there is no device or no usable driver."""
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
def _unavailable_on_error(library: str) -> Iterator[None]:
    """Report any error in the block, except `MemoryError`, as a missing or broken `library`."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # the loader, driver and compiler raise unrelated exception types
        raise BackendUnavailableError(
            f"CuPy has no working {library} ({error}): install gpufields' [cuda13] or [cuda12] extra, "
            "which brings it. CUDA 13 does not support the V100"
        ) from error


# The three functions below cache only success, so a missing part is reported every time.


@functools.cache
def cufft() -> ModuleType:
    """Import and return CuPy's module for cuFFT, which loads the cuFFT library."""
    with _unavailable_on_error("cuFFT"):
        return importlib.import_module("cupy.cuda.cufft")


@functools.cache
def check_compiler(device: int) -> None:
    """Check that NVRTC can compile an empty kernel for the device."""
    with _unavailable_on_error("NVRTC"), cupy.cuda.Device(device):
        cupy.RawKernel('extern "C" __global__ void gpufields_probe() {}', "gpufields_probe").compile()


@functools.cache
def cublas_handle(device: int) -> tuple[int, contextlib.AbstractContextManager[object]]:
    """Return a cuBLAS handle that all threads share, and the lock to hold while using it.

    CuPy keeps its own handles in thread-local storage, which is lost after each call that JAX makes.
    """
    with _unavailable_on_error("cuBLAS"), cupy.cuda.Device(device):
        return cupy.cuda.cublas.create(), threading.Lock()


def versions() -> str:
    """The versions of the CUDA libraries, as text for bug reports and benchmark results."""
    driver, runtime = cupy.cuda.runtime.driverGetVersion(), cupy.cuda.runtime.runtimeGetVersion()
    return f"driver {driver}, runtime {runtime}, cuFFT {cufft().getVersion()}"
