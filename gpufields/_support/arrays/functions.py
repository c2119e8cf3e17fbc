"""Small array functions that the array API standard lacks, or that some library implements slowly.

A *batch of fields* is an array whose first axis counts the fields.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from .libraries import device_of, library, namespace
from .protocol import Array, LibraryArray

Function = TypeVar("Function", bound=Callable[..., Any])

#: For each array type, a function `fuser(function, *arguments)` that runs an `elementwise` function as one
#: fused kernel. The CUDA back end registers one for CuPy's arrays.
FUSERS: dict[type, Callable[..., Any]] = {}


def elementwise(function: Function) -> Function:
    """Decorate a function so that a GPU may fuse its operations into one kernel, instead of launching each.

    The function must be elementwise, and must not branch on its array or float arguments. Its first argument
    is an array. If it returns several arrays, each has the broadcast shape of the arguments.
    """

    @functools.wraps(function)
    def run(*arguments: object) -> Any:
        fuser = FUSERS.get(type(arguments[0]))
        return fuser(function, *arguments) if fuser else function(*arguments)

    return cast(Function, run)


def cut(x: Array, axis: int, start: int | None, stop: int | None) -> LibraryArray:
    """`x[start:stop]` along a non-negative `axis`."""
    return x[(*[slice(None)] * axis, slice(start, stop), ...)]


def flat(fields: Array) -> LibraryArray:
    """Reshape a batch of fields to one row per field."""
    return namespace(fields).reshape(fields, (fields.shape[0], math.prod(fields.shape[1:])))


def middle_plane(field: Array) -> LibraryArray:
    """The 2-D section along the first two axes, at the middle index of every other axis."""
    return field[(..., *(n // 2 for n in field.shape[2:]))]


def along(x: Array, axis: int, ndim: int) -> LibraryArray:
    """Reshape a vector to `ndim` axes, all of length 1 except `axis`."""
    return namespace(x).reshape(x, tuple(-1 if k == axis else 1 for k in range(ndim)))


def mesh(vectors: Sequence[Array]) -> list[LibraryArray]:
    """Reshape vector `k` to lie along axis `k`, like `np.meshgrid(*vectors, indexing="ij", sparse=True)`."""
    return [along(v, k, len(vectors)) for k, v in enumerate(vectors)]


def permuted(fields: Array, order: Sequence[int]) -> LibraryArray:
    """Permute the axes of each field in a batch into `order`. The batch axis stays first."""
    return namespace(fields).permute_dims(fields, (0, *(axis + 1 for axis in order)))


def unpermuted(fields: Array, order: Sequence[int]) -> LibraryArray:
    """Undo `permuted(fields, order)`."""
    return permuted(fields, np.argsort(order).tolist())


def mirror(x: Array, axis: int, size: int) -> LibraryArray:
    """Extend entries `0 .. size // 2` along `axis` to a symmetric sequence: `x[size - j] = x[j]`."""
    if size <= 2:
        return x
    xp = namespace(x)
    if library(x) == "jax":  # in JAX 0.10, fusing a concatenation into a loop can stop its vectorisation
        index = xp.arange(size)
        return xp.take(x, xp.minimum(index, size - index), axis=axis, mode="clip")
    repeated = cut(x, axis, 1, (size + 1) // 2)
    return xp.concat([x, xp.flip(repeated, axis=axis)], axis=axis)


def pad(x: Array, axis: int, size: int, at: int | None = None) -> LibraryArray:
    """Lengthen `axis` to `size` with zeros, put before index `at` or else at the end."""
    if x.shape[axis] == size:
        return x
    xp = namespace(x)
    shape = (*x.shape[:axis], size - x.shape[axis], *x.shape[axis + 1 :])
    zeros = xp.zeros(shape, dtype=x.dtype, device=device_of(x))
    parts = [x, zeros] if at is None else [cut(x, axis, 0, at), zeros, cut(x, axis, at, None)]
    return xp.concat(parts, axis=axis)


def total(parts: Iterable[Array]) -> LibraryArray:
    """The sum of one or more arrays. The built-in `sum` would spend a pass on adding 0."""
    rest = iter(parts)
    return sum(rest, start=next(rest))


def polynomial(coefficients: Sequence[float], x: Array) -> LibraryArray:
    """Evaluate `sum(coefficients[k] * x**k)` by Horner's rule."""
    value: LibraryArray = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def clip(x: LibraryArray, low: float | None, high: float | None) -> LibraryArray:
    """Limit `x` to `[low, high]`. CuPy's array-API `clip` would use boolean masks, and so synchronise."""
    if library(x) == "torch":  # `torch.maximum` does not accept Python scalars
        return x.clamp(low, high)
    xp = namespace(x)
    x = x if low is None else xp.maximum(x, low)
    return x if high is None else xp.minimum(x, high)


def where_applied(
    condition: LibraryArray, function: Callable[[LibraryArray], LibraryArray], x: LibraryArray
) -> LibraryArray:
    """Return `function(x)` where `condition` holds, and 0 elsewhere.

    NumPy evaluates only the selected entries. Other libraries evaluate all, since selecting would make the
    host wait for the device.
    """
    if not isinstance(x, np.ndarray):
        return namespace(x).where(condition, function(x), 0.0)
    values = np.zeros_like(x)
    values[condition] = function(x[condition])
    return values


def safe_power(x: LibraryArray, exponent: float) -> LibraryArray:
    """`max(x, 0) ** exponent`, with a finite gradient at 0."""
    xp = namespace(x)
    if xp is np:
        return np.maximum(x, 0) ** exponent
    is_zero = x <= 0
    x = xp.where(is_zero, 1.0, x)
    return xp.where(is_zero, 0.0, xp.sqrt(x) if exponent == 0.5 else x**exponent)
