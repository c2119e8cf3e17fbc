"""CuPy's array-API namespace, with a `concat` and a `stack` that copy nothing from the host.

To join more than eight arrays, CuPy uploads a table of their pointers. That upload stalls the stream, and a
CUDA graph cannot capture it. The replacements copy the arrays into the result one at a time instead.
"""

from collections.abc import Sequence
from types import ModuleType

import array_api_compat.cupy
import cupy
import numpy as np

from ..._support.arrays import LibraryArray, cut

#: The largest number of arrays that CuPy joins without uploading a table.
_MAX_ARRAYS_WITHOUT_UPLOAD = 8


def _concat(arrays: Sequence[LibraryArray], /, *, axis: int = 0) -> LibraryArray:
    if len(arrays) <= _MAX_ARRAYS_WITHOUT_UPLOAD:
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


#: The namespace: a copy of `array_api_compat.cupy` with those two functions replaced.
XP = ModuleType(array_api_compat.cupy.__name__)
vars(XP).update(vars(array_api_compat.cupy), concat=_concat, stack=_stack)
