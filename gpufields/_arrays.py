"""Helpers that work on the arrays of any library without importing it."""

import contextlib
import hashlib
import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]


def is_traced(x: object) -> bool:
    """Whether `x` stands for a value inside a JAX transform, so that it cannot be inspected."""
    return any(c.__name__ == "Tracer" and c.__module__.startswith("jax") for c in type(x).__mro__)


def library(x: object) -> str:
    """The package that the type of `x` comes from, such as "cupy" or "jax"."""
    return type(x).__module__.partition(".")[0].removesuffix("lib")


def _is_array(x: object) -> bool:
    return hasattr(x, "__array_namespace__") or is_traced(x) or library(x) in ("cupy", "torch", "dask")


def namespace(x: Array) -> Namespace:
    if isinstance(x, np.ndarray | np.generic | float | int):
        return np
    if library(x) in ("cupy", "torch"):  # these need a wrapper to conform to the standard
        return importlib.import_module(f"array_api_compat.{library(x)}")
    return x.__array_namespace__() if hasattr(x, "__array_namespace__") else compat.array_namespace(x)


def as_real_array(x: Any, name: str) -> tuple[Namespace, Array]:
    """`x` as a floating array of its own library, or of NumPy if it has none."""
    if isinstance(x, np.generic) or not _is_array(x):
        try:
            x = np.asarray(x)
        except ValueError:
            raise ValueError(f"{name} must be a rectangular array of numbers") from None
    xp = namespace(x)
    if xp.isdtype(x.dtype, "real floating"):
        return xp, x
    if xp.isdtype(x.dtype, ("integral", "bool")):
        with device_scope(x):
            return xp, xp.astype(x, xp.asarray(0.0).dtype)
    raise TypeError(f"{name} must hold real numbers, got dtype {x.dtype}")


def device_scope(x: Array) -> contextlib.AbstractContextManager[Any]:
    """Make the device of `x` current, for libraries that have a current device."""
    return x.device if library(x) == "cupy" else contextlib.nullcontext()


def like(values: object, x: Array) -> Array:
    """Host `values` with the library, dtype and device of `x`."""
    return namespace(x).asarray(values, dtype=x.dtype, device=device_of(x))


def device_of(x: Array) -> Any:
    """What to pass as `device`. Naming one would tie down a JAX array that is free to join any mesh."""
    if library(x) == "jax" and (is_traced(x) or not x.committed or len(x.devices()) > 1):
        return None
    return getattr(x, "device", None)


def to_numpy(x: Array) -> np.ndarray:
    """`x` as a NumPy array, copied from its device if need be."""
    if library(x) == "cupy":
        return np.asarray(x.get())
    if library(x) == "torch":
        return np.asarray(x.detach().cpu())
    try:
        return np.asarray(x)
    except (RuntimeError, TypeError):
        if not _is_array(x) or library(x) == "jax":
            raise
        xp = namespace(x)
        return np.from_dlpack(xp.asarray(x, device=xp.__array_namespace_info__().default_device()))


def fingerprint(*arrays: Array) -> str:
    """A short digest, by which to tell arrays apart where they cannot be stored."""
    digest = hashlib.sha256()
    for x in arrays:
        digest.update(np.ascontiguousarray(to_numpy(x)).data)
    return f"SHA-256 {digest.hexdigest()[:16]}"


def cut(x: Array, axis: int, start: int | None, stop: int | None) -> Array:
    """`x[start:stop]` along a non-negative `axis`."""
    return x[(*[slice(None)] * axis, slice(start, stop), ...)]


def middle_plane(field: Array) -> Array:
    """The first two axes, cut through the middle of the others."""
    return field[(..., *(n // 2 for n in field.shape[2:]))]


def along(x: Array, axis: int, ndim: int) -> Array:
    """A vector, shaped to broadcast along one of `ndim` axes."""
    return namespace(x).reshape(x, tuple(-1 if k == axis else 1 for k in range(ndim)))


def mesh(vectors: Sequence[Array]) -> list[Array]:
    return [along(v, k, len(vectors)) for k, v in enumerate(vectors)]


def mirror(x: Array, axis: int, size: int) -> Array:
    """Extend entries `0 .. size // 2` along `axis` to the even sequence of period `size`."""
    if size <= 2:
        return x
    xp = namespace(x)
    return xp.concat([x, xp.flip(cut(x, axis, 1, (size + 1) // 2), axis=axis)], axis=axis)


def pad(x: Array, axis: int, size: int, at: int | None = None) -> Array:
    """Lengthen `axis` to `size` with zeros, put before index `at` or else at the end."""
    if x.shape[axis] == size:
        return x
    xp = namespace(x)
    shape = (*x.shape[:axis], size - x.shape[axis], *x.shape[axis + 1 :])
    zeros = xp.zeros(shape, dtype=x.dtype, device=device_of(x))
    pieces = [x, zeros] if at is None else [cut(x, axis, 0, at), zeros, cut(x, axis, at, None)]
    return xp.concat(pieces, axis=axis)


def clip(x: Array, low: float | None, high: float | None) -> Array:
    """As the standard's `clip`, whose CuPy wrapper goes through boolean masks and waits for the device."""
    xp = namespace(x)
    x = x if low is None else xp.maximum(x, low)
    return x if high is None else xp.minimum(x, high)


def where_applied(condition: Array, function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)` where the condition holds, else 0. NumPy skips the rest; a device would stall."""
    if not isinstance(x, np.ndarray):
        return namespace(x).where(condition, function(x), 0.0)
    values = np.zeros_like(x)
    values[condition] = function(x[condition])
    return values


def safe_power(x: Array, exponent: float) -> Array:
    """`max(x, 0) ** exponent`, with a finite gradient at 0."""
    xp = namespace(x)
    if xp is np:
        return np.maximum(x, 0) ** exponent
    zero = x <= 0
    x = xp.where(zero, 1.0, x)
    return xp.where(zero, 0.0, xp.sqrt(x) if exponent == 0.5 else x**exponent)


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"this needs {package}: install it, or gpufields' [{extra}] extra") from error
