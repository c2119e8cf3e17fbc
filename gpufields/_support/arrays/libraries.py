"""Identifying and converting arrays of NumPy, CuPy, JAX and PyTorch, without importing those libraries.

An array is *traced* if a JAX transform or PyTorch's autograd is tracking it. Converting it to NumPy would
fail, or lose its gradient. It is *abstract* if it also has no readable value, as inside `jax.jit`.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import array_api_compat as compat
import numpy as np

from .batched import Batched
from .protocol import Array, LibraryArray, LibraryDevice, Namespace, Precision

TORCH_TRACER_MESSAGE = (
    "torch.export, make_fx and torch.jit.trace cannot record this call, which runs outside PyTorch: make it "
    "outside the traced module and pass its result in, or use torch.compile"
)


@functools.cache
def itemsize(dtype: str) -> int:
    return np.dtype(dtype).itemsize


def is_traced(x: object) -> bool:
    """Whether JAX or PyTorch is tracking `x`, so that it must stay in its library. `Batched` counts too."""
    kind: type = type(x)
    return _is_tracer(kind) or (_is_tensor(kind) and _is_tracked(x))


def is_abstract(x: object) -> bool:
    """Whether `x` has no readable value: a JAX tracer, a tensor in a `torch.func` transform, or `Batched`."""
    kind: type = type(x)
    return _is_tracer(kind) or (_is_tensor(kind) and _is_wrapped(x))


@functools.cache
def _is_tensor(kind: type) -> bool:
    return any(c.__name__ == "Tensor" and c.__module__ == "torch" for c in kind.__mro__)


def _is_wrapped(tensor: LibraryArray) -> bool:
    """Whether a `torch.func` transform, such as `vmap` or `grad`, has wrapped the tensor."""
    return sys.modules["torch"].func.debug_unwrap(tensor, recurse=False) is not tensor


def _is_tracked(tensor: LibraryArray) -> bool:
    """Whether reverse-mode or forward-mode autograd, or a `torch.func` transform, is tracking the tensor."""
    if tensor.requires_grad or _is_wrapped(tensor):
        return True
    return sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent is not None


@functools.cache
def _is_tracer(kind: type) -> bool:
    return kind is Batched or any(
        c.__name__ == "Tracer" and c.__module__.startswith("jax") for c in kind.__mro__
    )


def library(x: object) -> str:
    """The package that the type of `x` comes from, such as "cupy" or "jax" (also for jaxlib)."""
    kind: type = type(x)
    return "torch" if _is_tensor(kind) else kind.__module__.partition(".")[0].removesuffix("lib")


def _is_array(x: object) -> bool:
    return hasattr(x, "__array_namespace__") or is_traced(x) or library(x) in ("cupy", "torch", "dask")


def namespace(x: object) -> Namespace:
    """The array-API namespace of `x`, which is NumPy for Python's numbers."""
    if isinstance(x, np.ndarray | np.generic | float | int):
        return np
    if library(x) in ("cupy", "torch"):  # these need a wrapper to conform to the standard
        return importlib.import_module(f"array_api_compat.{library(x)}")
    return x.__array_namespace__() if hasattr(x, "__array_namespace__") else compat.array_namespace(x)


def precision_of(x: Array) -> Precision:
    return "float32" if x.dtype == namespace(x).float32 else "float64"


def as_real_array(x: Any, name: str) -> LibraryArray:
    """Convert `x` to a floating-point array of its own library, or of NumPy if it has none."""
    if isinstance(x, np.generic) or not _is_array(x):
        try:
            x = np.asarray(x)
        except ValueError:
            raise ValueError(f"{name} must be a rectangular array of numbers") from None
    xp = namespace(x)
    if xp.isdtype(x.dtype, "real floating"):
        return x
    if not xp.isdtype(x.dtype, ("integral", "bool")):
        raise TypeError(f"{name} must hold real numbers, got dtype {x.dtype}")
    with device_scope(x):
        default_float = xp.asarray(0.0).dtype
        return xp.astype(x, default_float)


def device_scope(x: Array) -> contextlib.AbstractContextManager[object]:
    """Make the device of `x` current, for libraries that have a current device."""
    return x.device if library(x) == "cupy" else contextlib.nullcontext()


def device_of(x: LibraryArray) -> LibraryDevice:
    """The `device` keyword with which to create an array that will be combined with `x`.

    This is `None` for a traced, uncommitted or sharded JAX array, so that JAX remains free to place the
    result.
    """
    if library(x) == "jax" and (is_traced(x) or not x.committed or len(x.devices()) > 1):
        return None
    return getattr(x, "device", None)


def like(values: object, x: Array) -> LibraryArray:
    """Convert `values` from the host to an array with the library, dtype and device of `x`."""
    if library(x) == "torch":  # PyTorch warns if it shares the memory of a read-only array
        values = np.array(values)
    return namespace(x).asarray(values, dtype=x.dtype, device=device_of(x))


def to_numpy(x: object) -> np.ndarray:
    """Convert an array of any back end to a NumPy array on the host.

    Parameters
    ----------
    x : array
        An array of NumPy, CuPy, JAX, PyTorch or another array-API library.

    Returns
    -------
    numpy.ndarray
        A copy if `x` is on a device; otherwise it may share memory with `x`.

    Examples
    --------
    >>> import gpufields as gf
    >>> field = gf.sample(gf.Exponential(), gf.Grid((4, 3)), seed=0, backend="auto")
    >>> type(gf.to_numpy(field))
    <class 'numpy.ndarray'>
    """
    array: LibraryArray = x
    if library(array) == "cupy":
        return np.asarray(array.get())
    if library(array) == "torch":
        refuse_torch_tracers()
        is_foreign = array.dtype == sys.modules["torch"].bfloat16  # NumPy has no such type
        return (array.float() if is_foreign else array).numpy(force=True)
    try:
        return np.asarray(array)
    except (RuntimeError, TypeError):
        if not _is_array(array) or library(array) == "jax":
            raise
        xp = namespace(array)
        default_device = xp.__array_namespace_info__().default_device()
        return np.from_dlpack(xp.asarray(array, device=default_device))


def is_index(x: Any) -> bool:
    """Whether `x` is an array of signed integers."""
    return _is_array(x) and bool(namespace(x).isdtype(x.dtype, "signed integer"))


def fingerprint(*arrays: Array | float) -> str:
    """A short hash of the arrays' bytes, for comparing arrays without keeping them."""
    digest = hashlib.sha256()
    for x in arrays:
        digest.update(np.ascontiguousarray(to_numpy(x)).data)
    return f"SHA-256 {digest.hexdigest()[:16]}"


# The functions below look for JAX and PyTorch in `sys.modules`. If the user has not imported a library, none
# of its arrays exist, and there is nothing to do.


def with_tensors_if_needed(
    function: Callable[..., Any], device: LibraryDevice = "cpu", /, *args: Any, **keywords: Any
) -> Any:
    """Call a user's function with numbers or NumPy arrays, and if that fails, retry with PyTorch tensors.

    The tensors are float64, except on MPS. They are tried on `device` and then on each accelerator, since the
    function may hold parameters there. If every attempt fails, the first error is raised.
    """
    try:
        return function(*args, **keywords)
    except (TypeError, AttributeError, RuntimeError) as error:
        torch = sys.modules.get("torch")
        if torch is None or any(map(is_traced, (*args, *keywords.values()))):
            raise
        failure = error
    kind = torch.accelerator.current_accelerator()
    accelerators = [torch.device(kind.type, index) for index in range(torch.accelerator.device_count())]
    for each in device, *accelerators:
        dtype = torch.float32 if str(each).startswith("mps") else torch.float64
        tensor = functools.partial(torch.tensor, dtype=dtype, device=each)
        with contextlib.suppress(TypeError, AttributeError, RuntimeError):
            return function(*map(tensor, args), **{name: tensor(value) for name, value in keywords.items()})
    raise failure


@contextlib.contextmanager
def jax_in_float64() -> Iterator[None]:
    """Make `jax.numpy` compute eagerly and in float64 within the block, even inside `jit` or with x64 off."""
    jax = sys.modules.get("jax")
    if jax is None:
        yield
        return
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        yield


def refuse_torch_tracers() -> None:
    """Raise within `torch.export`, `make_fx` or `torch.jit.trace`, which see only tensor operations."""
    torch, fx = sys.modules.get("torch"), sys.modules.get("torch.fx.experimental.proxy_tensor")
    if torch and (torch.jit.is_tracing() or (fx and fx.get_proxy_mode())):
        raise TypeError(TORCH_TRACER_MESSAGE)


def is_replayed() -> bool:
    """Whether this call is being traced by a JAX transform other than a derivative, such as `jit` or `vmap`.

    The Python code then runs once for many evaluations, which would all share any seed that it drew.
    """
    if "jax" not in sys.modules:
        return False
    trace = importlib.import_module("jax.extend.core").find_top_trace(())
    while type(trace).__name__ in ("JVPTrace", "LinearizeTrace"):
        trace = trace.parent_trace
    return type(trace).__name__ != "EvalTrace"


def jax_key_words(key: Array) -> LibraryArray:
    """The raw integers of a typed or legacy JAX random key, as a NumPy array unless the key is traced."""
    jax = sys.modules["jax"]
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if is_traced(key):
        return jax.random.key_data(key) if is_typed else key
    with jax.ensure_compile_time_eval():
        return np.array(jax.random.key_data(key) if is_typed else key)
