"""Selection of a back end: the code that draws fields with one array library on one device.

Each back end has its own folder. No other package imports CuPy, JAX, PyTorch or llvmlite, and these folders
import them only when they are needed.
"""

import contextlib
import importlib

import numpy as np

from .._errors import BackendUnavailableError
from .._support.arguments import checks
from .._support.arguments.types import BACKENDS
from .._support.arrays import (
    Array,
    LibraryArray,
    LibraryDevice,
    Namespace,
    as_real_array,
    is_traced,
    library,
    namespace,
)
from .._support.arrays.host import HOST
from .._support.arrays.ops import ArrayOps
from .base import Backend
from .cpu.backend import open_backend as open_cpu

#: The folder of each optional library's back end, and advice on installing the library.
_OPTIONAL_LIBRARIES = {
    "cupy": ("cuda", "install gpufields' [cuda13] extra, or [cuda12] for older drivers and the V100"),
    "jax": ("jax", "install gpufields' [jax] extra"),
    "torch": ("torch", "install gpufields' [torch] extra"),
}
#: The libraries that `backend="auto"` asks for an accelerator, in order of preference.
_ACCELERATOR_LIBRARIES = ("cupy", "jax")


def resolve(backend: object, device: LibraryDevice = None, workers: int | None = None) -> Backend:
    """Open the back end for a name, such as "cupy", or for an array-API namespace."""
    if isinstance(backend, str):
        name: str = checks.choice(backend, "backend", BACKENDS)
    else:
        name = getattr(backend, "__name__", "").removeprefix("array_api_compat.").removesuffix(".numpy")
    if name == "auto":
        return _open_automatic(device, workers)
    if name == "numpy":
        return open_cpu(device, workers)
    if name in _OPTIONAL_LIBRARIES:
        return _open_optional(name, device, workers)
    return _open_namespace(backend, device)


def _open_automatic(device: LibraryDevice, workers: int | None) -> Backend:
    """Open the first working accelerator back end, or NumPy's if there is none or `device="cpu"`."""
    if not (isinstance(device, str) and device == "cpu"):
        for name in _ACCELERATOR_LIBRARIES:
            with contextlib.suppress(BackendUnavailableError):
                if resolve(name).ops.is_accelerator:
                    backend = resolve(name, device)
                    backend.check_complete()
                    return backend
    return open_cpu(device, workers)


def _open_optional(name: str, device: LibraryDevice, workers: int | None) -> Backend:
    """Import and open the back end of CuPy, JAX or PyTorch."""
    folder, how_to_install = _OPTIONAL_LIBRARIES[name]
    try:
        module = importlib.import_module(f".{folder}.backend", __name__)
    except (ImportError, OSError, RuntimeError) as error:  # a mismatched jaxlib raises RuntimeError
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == name
        reason = f"{name} is not installed" if is_absent else f"{name} does not import ({error})"
        raise BackendUnavailableError(f"{reason}: {how_to_install}") from error
    return module.open_backend(device, workers)


def _open_namespace(xp: Namespace, device: LibraryDevice) -> Backend:
    """Open the generic back end on any array-API namespace that has FFTs and uint32 arithmetic."""
    if not all(hasattr(xp, name) for name in ("asarray", "fft", "__array_namespace_info__")):
        raise TypeError(f"backend must be a name or an array-API namespace with fft, got {xp!r}")
    if device is None:
        device = xp.__array_namespace_info__().default_device()
    ops = ArrayOps(xp.__name__, xp, device)
    try:
        (ops.zeros((1,), "uint32") + 1) >> 1
    except (AttributeError, NotImplementedError, RuntimeError) as error:
        raise BackendUnavailableError(
            f"{xp.__name__} lacks the uint32 arithmetic that the random number generator needs: "
            "draw with backend='numpy' or 'cupy' and convert with from_dlpack"
        ) from error
    return Backend(ops)


def owner_of(x: LibraryArray) -> Backend:
    """Return a back end on the device that holds the array `x`.

    A NumPy array gets the generic back end, which compiles no kernels.
    """
    if library(x) == "jax":
        return resolve("jax")  # JAX runs a computation on the device of its inputs
    return Backend(HOST) if namespace(x) is np else resolve(namespace(x), x.device)


def operand_for(fields: Array, value: object, name: str) -> Array:
    """Convert the user's argument `value`, called `name`, to the device and dtype of `fields`.

    Raises `ValueError` unless the value is finite and broadcasts to the shape of `fields`.
    """
    xp, ops, value = namespace(fields), owner_of(fields).ops, as_real_array(value, name)
    if is_traced(value):
        ops.require_tracing(name, value)
    value = xp.astype(ops.asarray(value), fields.dtype)
    checks.broadcasts(value.shape, fields.shape, name)
    is_finite = xp.all(xp.isfinite(value))
    if not is_traced(is_finite) and not is_finite:
        raise ValueError(f"{name} must be finite")
    return value
