"""A small equivalent of `jax.vmap` for NumPy and CuPy.

When each field of a batch has its own model parameters, the user's function from parameters to model would
run once per field. `vmap` runs it once for all, on a `Batched` object that acts like one field's value.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .protocol import LibraryArray, Namespace, Shape

#: The NumPy reductions that `Batched` supports, along one axis at a time.
_REDUCTIONS = np.sum, np.prod, np.max, np.min, np.mean, np.linalg.norm


class Batched(NDArrayOperatorsMixin):
    """A stack of arrays, one per field, that behaves like a single one of them.

    Arithmetic, ufuncs, `np.where`, `np.stack`, slicing and reductions apply to every field at once. Anything
    else raises `TypeError`. Models accept a `Batched` parameter unchecked, as they do a JAX tracer.
    """

    def __init__(self, values: LibraryArray) -> None:
        #: The stack, with shape `(fields, *self.shape)`.
        self.values = values
        self.shape: Shape = values.shape[1:]
        self.ndim, self.dtype = len(self.shape), values.dtype

    def __array_namespace__(self) -> Namespace:
        return np  # NumPy's functions dispatch CuPy arrays to CuPy

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        target, *_ = options.pop("out", (self,))  # `x += y` returns a new object, as for a float
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or options or target is not self:
            return NotImplemented
        return _apply_elementwise(ufunc, *operands)

    def __cupy_override_elementwise_kernel__(self, ufunc: Callable[..., Any], *operands: Any) -> Batched:
        return _apply_elementwise(ufunc, *operands)

    def __array_function__(self, function: Any, types: object, arguments: Any, options: Any) -> Any:
        if function is np.where and len(arguments) == 3:
            return _apply_elementwise(np.where, *arguments)
        is_plain_stack = function is np.stack and len(arguments) == 1 and not options
        if is_plain_stack and all(isinstance(x, Batched) for x in arguments[0]):
            return Batched(np.stack([x.values for x in arguments[0]], axis=1))
        if function in _REDUCTIONS and (len(arguments) == 1 or function is not np.linalg.norm):
            return self._reduced(function, *arguments[1:], **options)
        return NotImplemented

    def sum(self, axis: int | None = None, *, keepdims: bool = False) -> Batched:
        return self._reduced(np.sum, axis, keepdims=keepdims)

    def _reduced(self, function: Any, axis: int | None = None, *, keepdims: bool = False) -> Batched:
        if not isinstance(axis, int):
            raise TypeError("only one axis can be reduced for all fields at once")
        return Batched(function(self.values, axis=range(1, self.ndim + 1)[axis], keepdims=keepdims))

    def __getitem__(self, index: Any) -> Batched:
        parts = index if isinstance(index, tuple) else (index,)
        if not all(part is None or part is ... or isinstance(part, int | slice) for part in parts):
            raise TypeError("only slices can be taken for all fields at once")
        return Batched(self.values[(slice(None), *parts)])

    def _refuse_conversion(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "this holds one value per field, so it cannot be used as a single bool, array or sequence"
        )

    __bool__ = __array__ = __iter__ = _refuse_conversion


def _apply_elementwise(function: Callable[..., Any], *operands: Any) -> Batched:
    """Apply an elementwise function. Axes are inserted after the batch axis so that operands broadcast."""
    arrays = {type(x.values) for x in operands if isinstance(x, Batched)}
    if not all(isinstance(x, (Batched, int, float, np.number, np.ndarray, *arrays)) for x in operands):
        raise TypeError("an operand belongs to another array library than the per-field values")
    ndim = max(getattr(x, "ndim", 0) for x in operands)
    aligned = (
        x.values[(slice(None), *[None] * (ndim - x.ndim))] if isinstance(x, Batched) else x for x in operands
    )
    return Batched(function(*aligned))


def vmap(function: Callable[[Any], Any], stack: LibraryArray) -> LibraryArray:
    """Compute `np.stack([function(x) for x in stack])` with a single call of `function`."""
    result = function(Batched(stack))
    if isinstance(result, Batched):
        return result.values
    return np.broadcast_to(result, (len(stack), *result.shape))
