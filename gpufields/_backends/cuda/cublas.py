"""Batched matrix products, each as one call of cuBLAS's `gemmStridedBatched`.

CuPy's own `matmul` is avoided because it copies operands that are not contiguous, takes three extra launches
to set up pointers when it broadcasts, and may round to TF32.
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

#: The largest matrix dimension or leading dimension, since cuBLAS takes them as 32-bit integers.
_MAX_SIDE = 2**31 - 1
#: The scalars alpha = 1 and beta = 0 of `alpha * a @ b + beta * out`, which cuBLAS reads from host memory.
_ONE_AND_ZERO = {np.dtype(name): np.array([1, 0], name) for name in ("float32", "float64")}

#: The C types that describe one operand: its pointer, leading dimension and stride between matrices.
_STACK_PARAMETERS = c_void_p, c_int, c_longlong
#: The C types of `gemmStridedBatched`: handle, two transpose flags, m, n, k, alpha, A, B, beta, C, batch
#: size.
_GEMM_PARAMETERS = (
    c_void_p,
    *[c_int] * 5,
    c_void_p,
    *_STACK_PARAMETERS,
    *_STACK_PARAMETERS,
    c_void_p,
    *_STACK_PARAMETERS,
    c_int,
)


class _Stack(NamedTuple):
    """A stack of matrices as a cuBLAS operand. cuBLAS is column-major, so it sees each matrix transposed."""

    array: LibraryArray
    #: Whether the array's columns, rather than its rows, are contiguous.
    is_transposed: bool
    #: The leading dimension: the stride in elements along the axis that is not contiguous.
    leading: int
    #: The stride in elements between matrices, or 0 to broadcast one matrix.
    stride: int

    @property
    def arguments(self) -> tuple[int, int, int]:
        return self.array.data.ptr, self.leading, self.stride


def matmul(a: LibraryArray, b: LibraryArray, out: LibraryArray | None = None) -> LibraryArray:
    """Compute `a @ b`, where each operand is a matrix or a 3-D stack of matrices.

    `out`, if given, must be a stack whose rows are contiguous.
    """
    handle, lock = install.cublas_handle(cupy.cuda.runtime.getDevice())
    if (longest := max(a.shape + b.shape)) > _MAX_SIDE:
        raise SizeLimitError(f"cuBLAS needs matrix dimensions below 2**31, got {longest}: use a smaller grid")
    dtype, (rows, inner), columns = np.result_type(a.dtype, b.dtype), a.shape[-2:], b.shape[-1]
    batch = a.shape[:-2] or b.shape[:-2]
    if out is None:
        out = (cupy.empty if inner else cupy.zeros)((*batch, rows, columns), dtype)
    if not (inner and out.size):
        return out
    left, right, result = (_as_stack(x.astype(dtype, copy=False)) for x in (a, b, out))
    one, stream = _ONE_AND_ZERO[dtype].ctypes.data, cupy.cuda.get_current_stream()
    # Column-major cuBLAS computes the transpose, `b.T @ a.T`, so the operands are swapped.
    sides = columns, rows, inner
    operands = (one, *right.arguments, *left.arguments, one + dtype.itemsize, *result.arguments)
    arguments = (handle, right.is_transposed, left.is_transposed, *sides, *operands, batch[0] if batch else 1)
    letter = "s" if dtype == np.float32 else "d"
    with lock:
        if stream.is_capturing():
            _call_directly("cublasSetStream_v2", (c_void_p, c_void_p), handle, stream.ptr)
            _call_directly(f"cublas{letter.upper()}gemmStridedBatched", _GEMM_PARAMETERS, *arguments)
        else:
            getattr(cupy.cuda.cublas, f"{letter}gemmStridedBatched")(*arguments)
    return out


def _call_directly(name: str, parameters: tuple[type, ...], *arguments: int) -> None:
    """Call cuBLAS through ctypes. CUDA graphs can capture cuBLAS calls, but CuPy's wrapper refuses."""
    major = cupy.cuda.runtime.runtimeGetVersion() // 1000
    library = ctypes.CDLL(f"cublas64_{major}.dll" if sys.platform == "win32" else f"libcublas.so.{major}")
    if status := ctypes.CFUNCTYPE(c_int, *parameters)((name, library))(*arguments):
        raise cupy.cuda.cublas.CUBLASError(status)


def _as_stack(x: LibraryArray) -> _Stack:
    """Describe a matrix or stack to cuBLAS, copying it only if cuBLAS cannot express its strides."""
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
