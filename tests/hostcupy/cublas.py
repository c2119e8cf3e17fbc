"""The real matrix products of cuBLAS, which is column-major."""

import ctypes as C
import importlib

import numpy as np

from . import native
from .state import state

_SOURCE = """
typedef long long wide;
typedef void* ptr;
int (*on_gemm)(wide*);
static ptr stream;
int cublasCreate_v2(ptr* handle) { *handle = &stream; return 0; }
int cublasDestroy_v2() { return 0; }
int cublasGetVersion_v2(ptr, int* v) { *v = 130000; return 0; }
int cublasSetStream_v2(ptr, ptr s) { stream = s; return 0; }
int cublasGetStream_v2(ptr, ptr* s) { *s = stream; return 0; }
int cublasSetPointerMode_v2() { return 0; }
int cublasGetPointerMode_v2(ptr, int* mode) { *mode = 0; return 0; }
int cublasSetMathMode() { return 0; }
int cublasGetMathMode(ptr, int* mode) { *mode = 0; return 0; }
#define HEAD ptr, int ta, int tb, int m, int n, int k, ptr alpha
#define RUN(type, sa, sb, sc, batch, listed) { \\
  wide x[] = {type, ta, tb, m, n, k, wide(alpha), wide(beta), wide(a), lda, sa, wide(b), ldb, sb, \\
              wide(c), ldc, sc, batch, listed, wide(stream)}; \\
  return on_gemm(x); }
int cublasGemmEx(HEAD, ptr a, int type, int lda, ptr b, int, int ldb, ptr beta, ptr c, int, int ldc)
  RUN(type, 0, 0, 0, 1, 0)
int cublasSgemmEx(HEAD, ptr a, int type, int lda, ptr b, int, int ldb, ptr beta, ptr c, int, int ldc)
  RUN(type, 0, 0, 0, 1, 0)
int cublasGemmStridedBatchedEx(HEAD, ptr a, int type, int lda, wide sa, ptr b, int, int ldb, wide sb,
  ptr beta, ptr c, int, int ldc, wide sc, int batch) RUN(type, sa, sb, sc, batch, 0)
"""
for _type, _letter in enumerate("SD"):
    _plain = "HEAD, ptr a, int lda, ptr b, int ldb, ptr beta, ptr c, int ldc"
    _SOURCE += f"""
int cublas{_letter}gemm_v2({_plain}) RUN({_type}, 0, 0, 0, 1, 0)
int cublas{_letter}gemmBatched({_plain}, int batch) RUN({_type}, 0, 0, 0, batch, 1)
int cublas{_letter}gemmStridedBatched(HEAD, ptr a, int lda, wide sa, ptr b, int ldb, wide sb,
  ptr beta, ptr c, int ldc, wide sc, int batch) RUN({_type}, sa, sb, sc, batch, 0)
"""
_NOT_SUPPORTED = 15


@C.CFUNCTYPE(C.c_int, C.POINTER(C.c_longlong))
def _on_gemm(x):
    kind, turn_a, turn_b, m, n, k, alpha, beta = x[:8]
    batch, listed, stream = x[17:20]
    if kind not in (0, 1):
        return _NOT_SUPPORTED
    dtype = np.dtype("fd"[kind])
    # An operand with a stride of 0 is one matrix for the whole batch.
    strides, sizes = (x[10], x[13], x[16]), (m * k, k * n, m * n)
    values = sum(size * (batch if stride or listed else 1) for stride, size in zip(strides, sizes))
    state.record("cublas", f"gemm {m} x {n} x {k} x {batch}", values * dtype.itemsize, stream)
    if not state.computes:
        return 0
    alpha, beta = (native.view(address, 1, dtype)[0] for address in (alpha, beta))

    def matrix(operand, index, rows, columns, turned):
        base, leading, stride = operand
        address = (
            int(native.view(base, batch, np.intp)[index])
            if listed
            else base + index * stride * dtype.itemsize
        )
        rows, columns = (columns, rows) if turned else (rows, columns)
        flat = native.view(address, (columns - 1) * leading + rows, dtype)
        values = np.ndarray((rows, columns), dtype, flat, strides=(dtype.itemsize, leading * dtype.itemsize))
        return values.T if turned else values

    for index in range(batch):
        c = matrix(x[14:17], index, m, n, False)
        product = alpha * (matrix(x[8:11], index, m, k, turn_a) @ matrix(x[11:14], index, k, n, turn_b))
        c[...] = product + beta * c if beta else product
    return 0


def install():
    user = next(native.CUPY.parent.glob("cupy_backends/cuda/libs/cublas.*.so"))
    native.library("libcublas.so.13", _SOURCE, user, on_gemm=_on_gemm)
    importlib.import_module("cupy_backends.cuda.libs.cublas")  # by name, CuPy would search for the real one
