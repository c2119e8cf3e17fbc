"""One adapter a back end. Only this package imports CuPy, JAX or Numba, and only when asked."""

import contextlib
import importlib
import sys
from typing import Any

import numpy as np

from .. import _checks
from .._arrays import Array, as_real_array, is_traced, library, namespace
from .._errors import BackendUnavailableError
from .base import Backend
from .host import Host

NAMES = ("numpy", "cupy", "jax", "auto")
_INSTALL = {
    "cupy": "install gpufields' [cuda13] extra, or [cuda12] for older drivers and the V100",
    "jax": "install gpufields' [jax] extra",
}


def resolve(backend: Any, device: Any = None, workers: int | None = None) -> Backend:
    if isinstance(backend, str):
        name = _checks.choice(backend, "backend", NAMES)
    else:
        name = getattr(backend, "__name__", "").removeprefix("array_api_compat.").removesuffix(".numpy")
    if name == "auto":
        return _fastest(device, workers)
    if name == "numpy":
        return Host.on(device, workers)
    if name not in _INSTALL:
        return Backend.of(backend, device)
    try:
        adapter = importlib.import_module(f".{name}", __name__)
    except (ImportError, OSError, RuntimeError) as error:  # JAX raises the last for a mismatched jaxlib
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == name
        reason = f"{name} is not installed" if is_absent else f"{name} does not import ({error})"
        raise BackendUnavailableError(f"{reason}: {_INSTALL[name]}") from error
    return adapter.open_backend(device)


def owner_of(x: Array) -> Backend:
    """The back end and device that hold `x`."""
    if library(x) == "jax":
        return resolve("jax")  # JAX itself keeps a computation with its inputs
    return Host() if isinstance(x, np.ndarray | np.generic) else resolve(namespace(x), x.device)


def beside(fields: Array, value: Any, name: str) -> Array:
    """A finite number or array that broadcasts to `fields`, with their device and dtype."""
    xp, backend = namespace(fields), owner_of(fields)
    value = xp.astype(backend.asarray(as_real_array(value, name)[1]), fields.dtype)
    _checks.broadcasts(value.shape, fields.shape, name)
    if not is_traced(finite := xp.all(xp.isfinite(value))) and not finite:
        raise ValueError(f"{name} must be finite")
    return value


def _fastest(device: Any, workers: int | None) -> Backend:
    if not (isinstance(device, str) and device == "cpu"):
        for name in ("cupy", "jax"):
            with contextlib.suppress(BackendUnavailableError):
                if (backend := resolve(name)).is_accelerator:
                    backend = backend if device is None else resolve(name, device)
                    backend.check_complete()
                    return backend
    return Host.on(device, workers)


def float64_scope() -> contextlib.AbstractContextManager[Any]:
    """Let a user's function compute in float64 even if it is written with `jax.numpy`."""
    if sys.modules.get("jax") is None:
        return contextlib.nullcontext()
    from .jax import eager_float64

    return eager_float64()
