"""Matrix products as one call of cuBLAS each.

CuPy's own `matmul` copies operands that are not contiguous, spends three launches on pointers when it
broadcasts, and may round to TF32.
"""

import ctypes
import sys
from ctypes import c_int, c_longlong, c_void_p
from typing import NamedTuple

import cupy
import numpy as np

from ..._errors import SizeLimitError
from ..._support.arrays import LibraryArray
from . import install

_MAX_SIDE = 2**31 - 1
#: cuBLAS reads the factors of `1 * a @ b + 0 * out` from the host's memory.
_ONE_AND_ZERO = {np.dtype(name): np.array([1, 0], name) for name in ("float32", "float64")}

_STACK = c_void_p, c_int, c_longlong
_GEMM_PARAMETERS = c_void_p, *[c_int] * 5, c_void_p, *_STACK, *_STACK, c_void_p, *_STACK, c_int


class _Stack(NamedTuple):
    """Matrices in cuBLAS's terms. It is column-major, so it sees each one transposed."""

    array: LibraryArray
    is_transposed: bool
    leading: int
    stride: int

    @property
    def arguments(self) -> tuple[int, int, int]:
        return self.array.data.ptr, self.leading, self.stride


def matmul(a: LibraryArray, b: LibraryArray, out: LibraryArray | None = None) -> LibraryArray:
    """As `ArrayOps.matmul`. `out` must be a stack whose rows are contiguous."""
    handle, lock = install.cublas_handle(cupy.cuda.runtime.getDevice())
    if (longest := max(a.shape + b.shape)) > _MAX_SIDE:
        raise SizeLimitError(f"cuBLAS takes sides below 2**31, not {longest}: use a smaller grid")
    dtype, (rows, inner), columns = np.result_type(a.dtype, b.dtype), a.shape[-2:], b.shape[-1]
    batch = a.shape[:-2] or b.shape[:-2]
    if out is None:
        out = (cupy.empty if inner else cupy.zeros)((*batch, rows, columns), dtype)
    if not (inner and out.size):
        return out
    left, right, result = (_as_stack(x.astype(dtype, copy=False)) for x in (a, b, out))
    one, stream = _ONE_AND_ZERO[dtype].ctypes.data, cupy.cuda.get_current_stream()
    sides = columns, rows, inner
    operands = (one, *right.arguments, *left.arguments, one + dtype.itemsize, *result.arguments)
    arguments = (handle, right.is_transposed, left.is_transposed, *sides, *operands, batch[0] if batch else 1)
    letter = "s" if dtype == np.float32 else "d"
    with lock:
        if stream.is_capturing():
            _call("cublasSetStream_v2", (c_void_p, c_void_p), handle, stream.ptr)
            _call(f"cublas{letter.upper()}gemmStridedBatched", _GEMM_PARAMETERS, *arguments)
        else:
            getattr(cupy.cuda.cublas, f"{letter}gemmStridedBatched")(*arguments)
    return out


def _call(name: str, parameters: tuple[type, ...], *arguments: int) -> None:
    """cuBLAS lets a graph capture its calls, but CuPy's wrapper refuses. This bypasses it."""
    major = cupy.cuda.runtime.runtimeGetVersion() // 1000
    library = ctypes.CDLL(f"cublas64_{major}.dll" if sys.platform == "win32" else f"libcublas.so.{major}")
    if status := ctypes.CFUNCTYPE(c_int, *parameters)((name, library))(*arguments):
        raise cupy.cuda.cublas.CUBLASError(status)


def _as_stack(x: LibraryArray) -> _Stack:
    (rows, columns), (*by_matrix, by_row, by_column) = x.shape[-2:], (s // x.itemsize for s in x.strides)
    stride = by_matrix[0] if by_matrix and len(x) > 1 else 0
    if rows == 1:
        by_row = columns * max(by_column, 1)
    if stride >= 0 and max(by_row, by_column) <= _MAX_SIDE:
        if (by_column == 1 or columns == 1) and by_row >= columns:
            return _Stack(x, False, by_row, stride)
        if (by_row == 1 or rows == 1) and by_column >= rows:
            return _Stack(x, True, by_column, stride)
    return _Stack(x.copy(order="C"), False, columns, rows * columns if stride else 0)
