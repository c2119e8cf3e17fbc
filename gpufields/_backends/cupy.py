"""CuPy: fused kernels around one cuFFT call, and recovery when device memory runs out."""

from __future__ import annotations

import contextlib
import functools
import gc
import math
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import cupy
import numpy as np

from .. import _checks
from .._arrays import Array, Shape, to_numpy
from .._cache import CACHE
from .._components.axes import Panels
from .._components.factors import Factors, Law
from .._errors import BackendUnavailableError
from .._memory import format_bytes
from .._noise import Source, Stream
from . import cuda_kernels
from .base import Backend, itemsize

# cuFFT's work area as a multiple of the data. Sizes with no prime factor above 7 need about 1; if a
# library takes more, the draw recovers with smaller chunks.
_WORK_AREA = 1


def open_backend(device: Any) -> Cupy:
    count = _device_count()
    if device is None:
        return Cupy(cupy.cuda.runtime.getDevice())
    index = device.id if isinstance(device, cupy.cuda.Device) else _checks.integer(device, "device")
    if index >= count:
        raise ValueError(f"device must be below {count}, the number of CUDA devices; got {index}")
    return Cupy(index)


def _device_count() -> int:
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise BackendUnavailableError(
            f"CuPy finds no usable CUDA driver or GPU ({error}): install an NVIDIA driver that matches "
            "the CuPy wheel (gpufields' [cuda12] or [cuda13] extra), or use backend='numpy'"
        ) from error
    if not count:
        raise BackendUnavailableError(
            "CuPy finds no CUDA device: check CUDA_VISIBLE_DEVICES and the installed driver"
        )
    try:
        _fft()
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendUnavailableError(
            f"CuPy has no cuFFT ({error}): install gpufields' [cuda13] or [cuda12] extra, which brings it"
        ) from error
    return count


@functools.cache
def _fft() -> Any:
    from . import cuda_fft

    return cuda_fft


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, _fft().cufft.CuFFTError):  # planning reports a failed allocation in either way
        return error.result in (2, 5)
    return isinstance(error, MemoryError) or "ALLOC_FAILED" in str(error) or "MemoryAllocation" in str(error)


class Cupy(Backend):
    chunk_bytes = 2**30
    equal_chunks = True  # so that one cuFFT plan serves the whole call
    noise_copies = 1
    is_accelerator = True

    def __init__(self, index: int) -> None:
        import array_api_compat.cupy

        super().__init__("cupy", array_api_compat.cupy, index)

    @property
    def identity(self) -> Hashable:
        return "cupy", self.device

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        return cupy.cuda.Device(self.device)

    @contextlib.contextmanager
    def set_up(self, points: int) -> Iterator[Backend]:
        try:
            with self.scope():
                yield self
        finally:
            _fft().PLANS.recent.clear()  # their float64 work areas are of no use to draws

    def default_dtype(self) -> str:
        return "float64"

    def widest_dtype(self) -> str:
        return "float64"

    def devices(self) -> list[tuple[Any, str]]:
        def describe(device: Any) -> str:
            free, total = map(format_bytes, device.mem_info)
            return f"GPU {device.id}, sm_{device.compute_capability}, {free} free of {total}"

        return [(index, describe(cupy.cuda.Device(index))) for index in range(_device_count())]

    def wait(self, x: Array) -> None:
        x.device.synchronize()

    def settle(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    # Memory

    def free_bytes(self) -> float:
        # The driver counts the pool's idle blocks as used.
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return float(max(0, min(free, (pool.get_limit() or math.inf) - pool.used_bytes())))

    def _release(self) -> None:
        CACHE.evict(lambda key: key[-1] == self.identity)
        _fft().PLANS.recent.clear()
        gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()

    def require(self, needed: float, what: str, remedy: str) -> None:
        if needed > 2**24 and self.free_bytes() < needed <= cupy.cuda.runtime.memGetInfo()[1]:
            self._release()
        super().require(needed, what, remedy)

    def recovering(self, attempt: Callable[[], Any]) -> Any:
        return self._retrying([attempt, attempt], None)

    def draw(self, law: Law, source: Source, max_memory: int | None) -> Array:
        limit = _fft().MOST_ELEMENTS // max(law.noise_size, math.prod(law.shape), 1)
        chunk = max(
            1, min(self.chunk(law, source, max_memory), source.count, limit, cuda_kernels.MOST_FIELDS)
        )
        # Fields do not depend on the chunk size, so a smaller one changes nothing but the speed.
        sizes = [chunk] + [max(1, chunk >> k) for k in range(1, chunk.bit_length() + 1)]
        needed = law.work_bytes(self, source) + source.count * math.prod(law.shape) * itemsize(law.dtype)
        return self._retrying(
            [functools.partial(self._in_chunks, law, source, size) for size in sizes], needed
        )

    def _retrying(self, attempts: list[Callable[[], Any]], needed: int | None) -> Any:
        for attempt in attempts:
            try:
                return attempt()
            except (MemoryError, RuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                reason = str(error)
            self._release()  # outside the handler, whose traceback keeps the attempt's arrays alive
        need = (
            "set-up does not fit" if needed is None else f"this needs {format_bytes(needed)} ({needed} bytes)"
        )
        raise MemoryError(
            f"out of memory on CUDA device {self.device}: {need}, and {int(self.free_bytes())} bytes are "
            f"free. Use batches(), float32 or a smaller grid. ({reason})"
        )

    def work_bytes(self, factors: Factors, source: Source) -> int:
        if not self._is_fused(factors, source):
            return super().work_bytes(factors, source)
        first = sum(torus.noise_size for torus in factors.tori[:1])
        values = (2 + _WORK_AREA) * first + 7 * (factors.torus_noise - first)
        values += 3 * (factors.noise_size - factors.torus_noise) + 2 * len(factors.smooths) * factors.points
        return values * itemsize(factors.dtype)

    # Arrays. Their device is the current one: see `scope`.

    def asarray(self, x: Any, dtype: str | None = None) -> Array:
        with self.scope():
            if not isinstance(x, cupy.ndarray):
                x = np.asarray(to_numpy(x), dtype, order="C")
            elif x.device.id != self.device:
                x = x.copy()  # unlike a kernel, this needs no peer access
            return cupy.asarray(x, dtype, order="C")

    def arange(self, start: int, stop: int, dtype: str) -> Array:
        return cupy.arange(start, stop, dtype=dtype)

    def zeros(self, shape: Shape, dtype: str) -> Array:
        return cupy.zeros(shape, dtype)

    def empty(self, shape: Shape, dtype: str) -> Array:
        return cupy.empty(shape, dtype)

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        spikes = cupy.zeros((len(values), size), values.dtype)
        spikes[:, index] = values
        return spikes

    def matmul(self, a: Array, b: Array) -> Array:
        if a.dtype == np.float32 and os.environ.get("CUPY_TF32", "0") not in ("", "0"):
            return (a.astype("d") @ b.astype("d")).astype("f")  # TF32 would leave 3 digits
        return a @ b

    def special(self, name: str, *arrays: Array) -> Array:
        import cupyx.scipy.special

        return getattr(cupyx.scipy.special, name)(*arrays)

    def fft(self, x: Array, size: int, axis: int) -> Array:
        return _fft().along_axis(x, size, axis, inverse=False, real=False)

    def ifft(self, x: Array, axis: int) -> Array:
        return _fft().along_axis(x, x.shape[axis], axis, inverse=True, real=False)

    def rfft(self, x: Array, size: int, axis: int) -> Array:
        return _fft().along_axis(x, size, axis, inverse=False, real=True)

    def irfft(self, x: Array, size: int, axis: int) -> Array:
        return _fft().along_axis(x, size, axis, inverse=True, real=True)

    # Drawing

    def normals(self, stream: Stream, first: int, blocks: int, dtype: str) -> Array:
        return cuda_kernels.normals(stream, first, blocks, dtype)

    def _is_fused(self, factors: Factors, source: Source) -> bool:
        sizes = [size for torus in factors.tori[:1] for size in torus.torus]
        return isinstance(source, Stream) and len(factors.shape) <= 3 and 1 not in sizes  # cuFFT's limit is 3

    def synthesise(self, factors: Factors, source: Source, out: Array) -> Array:
        if not (isinstance(source, Stream) and self._is_fused(factors, source)):
            return factors.reference(self, source)
        parts, pending, field = factors.torus_fields(self, source, skip=1), None, None
        for smooth, xi in zip(factors.smooths, factors.smooth_noise(self, source)):
            first = smooth.maps[0]
            # Beyond this order, cuBLAS repays the extra pass over the field.
            if (
                not pending
                and len(smooth.maps) > 1
                and isinstance(first, Panels)
                and first.matrix.shape[1] <= 32
            ):
                pending = smooth.short_of_axis_0(self, xi)
            else:
                parts.append(smooth.apply(self, xi))
        for torus in factors.tori[:1]:
            field = _fft().irfftn(cuda_kernels.spectrum(torus, source, factors.dtype), torus.torus)
        out = self.empty((source.count, *factors.shape), factors.dtype) if out is None else out
        cuda_kernels.finish(factors, field, sum(parts[1:], parts[0]) if parts else None, pending, out)
        return out
