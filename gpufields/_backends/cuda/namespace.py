"""CuPy's array-API namespace, with a `concat` and a `stack` that upload nothing.

CuPy joins more than eight arrays through tables of pointers, which it copies from the host. Those copies
stall the stream, and a CUDA graph cannot capture them.
"""

from collections.abc import Sequence
from types import ModuleType

import array_api_compat.cupy
import cupy
import numpy as np

from ..._support.arrays import LibraryArray, cut

#: The most arrays that CuPy joins without tables.
_MAX_JOINED = 8


def _concat(arrays: Sequence[LibraryArray], /, *, axis: int = 0) -> LibraryArray:
    if len(arrays) <= _MAX_JOINED:
        return cupy.concatenate(arrays, axis)
    shape, axis = list(arrays[0].shape), axis % arrays[0].ndim
    shape[axis] = sum(x.shape[axis] for x in arrays)
    out, first = cupy.empty(shape, np.result_type(*{x.dtype for x in arrays})), 0
    for x in arrays:
        cut(out, axis, first, first + x.shape[axis])[...] = x
        first += x.shape[axis]
    return out


def _stack(arrays: Sequence[LibraryArray], /, *, axis: int = 0) -> LibraryArray:
    return _concat([cupy.expand_dims(x, axis) for x in arrays], axis=axis)


XP = ModuleType(array_api_compat.cupy.__name__)
vars(XP).update(vars(array_api_compat.cupy), concat=_concat, stack=_stack)
