"""`vmap` for NumPy and CuPy: a user's function runs once, on values that stand for one of each field."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .protocol import LibraryArray, Namespace, Shape

_REDUCTIONS = np.sum, np.prod, np.max, np.min, np.mean, np.linalg.norm


class Batched(NDArrayOperatorsMixin):
    """It has arithmetic, ufuncs, `where`, slices and reductions. Anything else raises `TypeError`.

    Models take it as they take a traced number, which they cannot check.
    """

    def __init__(self, values: LibraryArray) -> None:
        #: Its first axis counts fields.
        self.values = values
        self.shape: Shape = values.shape[1:]
        self.ndim, self.dtype = len(self.shape), values.dtype

    def __array_namespace__(self) -> Namespace:
        return np  # which hands CuPy's arrays on to CuPy

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        target, *_ = options.pop("out", (self,))  # `x += y` may make a new one, as it does of a number
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or options or target is not self:
            return NotImplemented
        return _entry_by_entry(ufunc, *operands)

    def __cupy_override_elementwise_kernel__(self, ufunc: Callable[..., Any], *operands: Any) -> Batched:
        return _entry_by_entry(ufunc, *operands)

    def __array_function__(self, function: Any, types: object, arguments: Any, options: Any) -> Any:
        if function is np.where and len(arguments) == 3:
            return _entry_by_entry(np.where, *arguments)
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

    def _has_no_one_value(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("this stands for a value of each field")

    __bool__ = __array__ = __iter__ = _has_no_one_value


def _entry_by_entry(function: Callable[..., Any], *operands: Any) -> Batched:
    arrays = {type(x.values) for x in operands if isinstance(x, Batched)}
    if not all(isinstance(x, (Batched, int, float, np.number, np.ndarray, *arrays)) for x in operands):
        raise TypeError("this is of another library than the fields' values")
    ndim = max(getattr(x, "ndim", 0) for x in operands)
    aligned = (
        x.values[(slice(None), *[None] * (ndim - x.ndim))] if isinstance(x, Batched) else x for x in operands
    )
    return Batched(function(*aligned))


def vmap(function: Callable[[Any], Any], stack: LibraryArray) -> LibraryArray:
    result = function(Batched(stack))
    if isinstance(result, Batched):
        return result.values
    return np.broadcast_to(result, (len(stack), *result.shape))
