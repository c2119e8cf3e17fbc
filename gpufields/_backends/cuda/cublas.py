"""Matrix products as one call of cuBLAS each.

CuPy's own `matmul` copies operands that are not contiguous, spends three launches on pointers when it
broadcasts, and may round to TF32.
"""

from typing import NamedTuple

import cupy
import numpy as np

from ..._arrays import LibraryArray
from ..._errors import SizeLimitError
from . import install

_LONGEST_SIDE = 2**31 - 1
#: cuBLAS reads the factors of `1 * a @ b + 0 * out` from the host's memory.
_ONE_AND_ZERO = {np.dtype(name): np.array([1, 0], name) for name in ("float32", "float64")}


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
    install.check_cublas(cupy.cuda.runtime.getDevice())
    if (longest := max(a.shape + b.shape)) > _LONGEST_SIDE:
        raise SizeLimitError(f"cuBLAS takes sides below 2**31, not {longest}: use a smaller grid")
    dtype, (rows, inner), columns = np.result_type(a.dtype, b.dtype), a.shape[-2:], b.shape[-1]
    batch = a.shape[:-2] or b.shape[:-2]
    if out is None:
        out = (cupy.empty if inner else cupy.zeros)((*batch, rows, columns), dtype)
    if not (inner and out.size):
        return out
    left, right, result = (_as_stack(x.astype(dtype, copy=False)) for x in (a, b, out))
    library, one = cupy.cuda.cublas, _ONE_AND_ZERO[dtype].ctypes.data
    gemm = library.sgemmStridedBatched if dtype == np.float32 else library.dgemmStridedBatched
    handle, sides = cupy.cuda.device.get_cublas_handle(), (columns, rows, inner)
    operands = (one, *right.arguments, *left.arguments, one + dtype.itemsize, *result.arguments)
    gemm(handle, right.is_transposed, left.is_transposed, *sides, *operands, batch[0] if batch else 1)
    return out


def _as_stack(x: LibraryArray) -> _Stack:
    (rows, columns), (*by_matrix, by_row, by_column) = x.shape[-2:], (s // x.itemsize for s in x.strides)
    stride = by_matrix[0] if by_matrix and len(x) > 1 else 0
    if rows == 1:
        by_row = columns * max(by_column, 1)
    if stride >= 0 and max(by_row, by_column) <= _LONGEST_SIDE:
        if (by_column == 1 or columns == 1) and by_row >= columns:
            return _Stack(x, False, by_row, stride)
        if (by_row == 1 or rows == 1) and by_column >= rows:
            return _Stack(x, True, by_column, stride)
    return _Stack(x.copy(order="C"), False, columns, rows * columns if stride else 0)
