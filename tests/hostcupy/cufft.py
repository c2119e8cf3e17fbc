"""A cuFFT that makes undefined behaviour visible: non-Hermitian input gives NaN, and input is destroyed."""

import ctypes as C
import math

import numpy as np
import scipy.fft

from . import native
from .state import state

_SOURCE = """
int (*on_plan)(int, int, int*, int, int, int, size_t*);
int (*on_exec)(int, void*, void*, int, void*);
void (*on_count)(int);
void (*on_work_area)(int, void*);
static int plans;
static void* stream;
int cufftCreate(int* p) { *p = ++plans; on_count(1); return 0; }
int cufftDestroy(int) { on_count(-1); return 0; }
int cufftGetVersion(int* v) { *v = 12000; return 0; }
int cufftSetStream(int, void* s) { stream = s; return 0; }
int cufftSetAutoAllocation() { return 0; }
int cufftSetWorkArea(int p, void* w) { on_work_area(p, w); return 0; }
int cufftMakePlan1d(int p, int n, int t, int b, size_t* w) { return on_plan(p, 1, &n, 1, t, b, w); }
int cufftMakePlanMany(int p, int r, int* n, int*, int s, int, int*, int, int, int t, int b, size_t* w) {
  return on_plan(p, r, n, s, t, b, w);
}
"""
for _kind in ("C2C", "Z2Z"):
    _SOURCE += (
        f"int cufftExec{_kind}(int p, void* i, void* o, int d) {{ return on_exec(p, i, o, d, stream); }}\n"
    )
for _kind in ("R2C", "D2Z", "C2R", "Z2D"):
    _SOURCE += f"int cufftExec{_kind}(int p, void* i, void* o) {{ return on_exec(p, i, o, 0, stream); }}\n"

_DTYPES = {0x29: "FF", 0x2A: "fF", 0x2C: "Ff", 0x69: "DD", 0x6A: "dD", 0x6C: "Dd"}
_ALLOC_FAILED, _INVALID_VALUE, _INVALID_SIZE = 2, 4, 8
_plans = {}
#: The size and the address of each plan's work area.
_work_bytes, _work_areas = {}, {}
_on_work_area = C.CFUNCTYPE(None, C.c_int, C.c_void_p)(_work_areas.__setitem__)


@C.CFUNCTYPE(None, C.c_int)
def _on_count(change, gpu=state):
    gpu.live_plans += change


@C.CFUNCTYPE(C.c_int, C.c_int, C.c_int, C.POINTER(C.c_int), C.c_int, C.c_int, C.c_int, C.POINTER(C.c_size_t))
def _on_plan(plan, rank, sizes, stride, kind, batch, work):
    if batch > state.largest_batch:
        return _ALLOC_FAILED
    if batch * math.prod(sizes[:rank]) >= 2**31:
        return _INVALID_SIZE
    _plans[plan] = tuple(sizes[:rank]), stride, _DTYPES[kind], batch
    _work_bytes[plan] = work[0] = int(
        state.work_area
        * batch
        * math.prod(sizes[:rank])
        * np.dtype(min(_DTYPES[kind], key=str.isupper)).itemsize
    )
    state.record("plan", f"{_DTYPES[kind]} {sizes[:rank]} x {batch}")
    return 0


def is_hermitian(half, sizes):
    """Whether the zero and Nyquist planes of each half spectrum are Hermitian, to the bit."""
    planes = half[..., [0, -1] if sizes[-1] % 2 == 0 else [0]]
    axes = tuple(range(1, len(sizes)))
    opposite = np.roll(np.flip(planes, axes), 1, axes) if axes else planes
    return np.array_equal(planes, opposite.conj())


@C.CFUNCTYPE(C.c_int, C.c_int, C.c_void_p, C.c_void_p, C.c_int, C.c_void_p)
def _on_exec(plan, source, target, direction, stream):
    sizes, stride, dtypes, batch = _plans[plan]
    complex_bytes = np.dtype(dtypes[0].upper()).itemsize
    if source % complex_bytes or target % complex_bytes:  # real data too must be aligned as complex data are
        return _INVALID_VALUE

    def view(address, dtype):
        halved = dtype.isupper() and dtypes[0] != dtypes[1]
        shape = (*sizes[:-1], sizes[-1] // 2 + 1) if halved else sizes
        flat = native.view(address, batch * math.prod(shape), dtype)
        return flat.reshape(batch, *shape) if stride == 1 else np.moveaxis(flat.reshape(*shape, batch), -1, 0)

    x, y, axes = view(source, dtypes[0]), view(target, dtypes[1]), range(1, len(sizes) + 1)
    state.record("cufft", f"{dtypes} {list(sizes)} x {batch}", x.nbytes + y.nbytes, stream)
    if not state.computes:
        return 0
    if _work_bytes[plan]:
        C.memset(_work_areas[plan], 0xFF, _work_bytes[plan])
        state.work_areas.append(_work_areas[plan])
        if stream in state.capturing:
            state.captured.add(_work_areas[plan])
    if direction:
        y[...] = (
            scipy.fft.fftn(x, axes=axes) if direction < 0 else scipy.fft.ifftn(x, axes=axes, norm="forward")
        )
    elif dtypes[0].islower():
        y[...] = scipy.fft.rfftn(x, axes=axes)
    else:
        y[...] = scipy.fft.irfftn(x, sizes, axes=axes, norm="forward") if is_hermitian(x, sizes) else np.nan
        x[...] = np.nan
    return 0


def install():
    user = next(native.CUPY.glob("cuda/cufft.*.so"))
    callbacks = {
        "on_plan": _on_plan,
        "on_exec": _on_exec,
        "on_count": _on_count,
        "on_work_area": _on_work_area,
    }
    native.library("libcufft.so.12", _SOURCE, user, **callbacks)
