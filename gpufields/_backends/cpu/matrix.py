"""The memory of the spectra between the two passes."""

import collections
import contextlib
import math

import numpy as np

from ..._machine.cache import CACHE
from . import fft
from .pointers import CACHE_LINE

#: A larger matrix would leave the caches before the second pass, and so is written past them.
_STREAMED_BYTES = 2**22
#: The last such matrix's memory is kept, if it is not huge: faulting in fresh pages costs a tenth of a draw.
_SPARE: collections.deque[np.ndarray] = collections.deque(maxlen=1)
_MOST_SPARE_BYTES = 2**28
CACHE.on_clear.append(_SPARE.clear)


def acquire(height: int, width: int, dtype: np.dtype) -> np.ndarray:
    """A complex matrix whose rows are aligned, and have room for whole blocks of columns."""
    lanes = fft.lanes(dtype)
    pitch = (math.ceil(width / lanes) | 1) * lanes * dtype.itemsize  # odd, or rows would share cache sets
    memory = _memory(height * pitch + CACHE_LINE)
    return np.ndarray(
        (height, width), dtype, memory, -memory.ctypes.data % CACHE_LINE, (pitch, dtype.itemsize)
    )


def release(matrix: np.ndarray) -> None:
    if isinstance(matrix.base, np.ndarray) and _STREAMED_BYTES < matrix.base.size <= _MOST_SPARE_BYTES:
        _SPARE.append(matrix.base)


def is_streamed(matrix: np.ndarray) -> bool:
    return matrix.nbytes > _STREAMED_BYTES


def _memory(size: int) -> np.ndarray:
    if size > _STREAMED_BYTES:
        with contextlib.suppress(IndexError):
            if (spare := _SPARE.pop()).size == size:  # one step, so two threads cannot both take it
                return spare
    return np.empty(size, np.uint8)
