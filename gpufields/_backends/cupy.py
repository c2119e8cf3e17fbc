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
from .._errors import BackendUnavailableError, SizeLimitError
from .._memory import format_bytes
from .._noise import Source, Stream
from . import cuda_install, cuda_kernels, cuda_memory
from .base import Backend, itemsize, memory_remedy
from .cuda_install import cufft as _fft

# cuFFT's work area as a multiple of the data. Sizes with no prime factor above 7 need about 1; if a
# library takes more, the draw recovers with smaller chunks.
_WORK_AREA = 1
_LONGEST_MATRIX_SIDE = 2**31 - 1


def open_backend(device: Any) -> Cupy:
    count = cuda_install.device_count()
    if device is None:
        index = cupy.cuda.runtime.getDevice()
    else:
        index = device.id if isinstance(device, cupy.cuda.Device) else _checks.integer(device, "device")
    if index >= count:
        raise ValueError(f"device must be below {count}, the number of CUDA devices; got {index}")
    _fft()
    cuda_install.check_compiler(index)
    return Cupy(index)


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, SizeLimitError):
        return False
    if isinstance(error, _fft().cufft.CuFFTError):  # planning reports a failed allocation in either way
        return error.result in (2, 5)
    signs = ("ALLOC_FAILED", "MemoryAllocation", "out of memory")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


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

        return [(index, describe(cupy.cuda.Device(index))) for index in range(cuda_install.device_count())]

    def check_complete(self) -> None:
        cuda_install.check_cublas(self.device)
        if cupy.cuda.runtime.is_hip:
            raise BackendUnavailableError(
                "this CuPy is built for ROCm, where gpufields is untested and cannot use its fused kernels: "
                "pass backend='cupy' to use it all the same"
            )

    def wait(self, x: Array) -> None:
        x.device.synchronize()

    def settle(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    # Memory

    def free_bytes(self) -> float:
        return cuda_memory.free_bytes()

    def check_transform(self, torus: Shape) -> None:
        _fft().check_size(math.prod(torus))

    def check_field(self, points: int) -> None:
        if points > cuda_kernels.MOST_POINTS:
            raise SizeLimitError(
                f"a field on CUDA must have fewer than 2**32 points, not {points}: use a smaller grid"
            )

    def _release(self) -> None:
        CACHE.evict(lambda key: key[-1] == self.identity)
        _fft().PLANS.recent.clear()
        gc.collect()
        cuda_memory.free_idle_blocks()

    def require(self, needed: float, what: str, remedy: str) -> None:
        if needed > 2**24 and self.free_bytes() < needed <= cupy.cuda.runtime.memGetInfo()[1]:
            self._release()
        super().require(needed, what, remedy)

    def recovering(self, attempt: Callable[[], Any]) -> Any:
        return self._retrying([attempt, attempt], "set-up does not fit", "use a smaller grid or torus")

    def draw(self, law: Law, source: Source, max_memory: int | None) -> Array:
        limit = _fft().MOST_ELEMENTS // max(law.noise_size, math.prod(law.shape), 1)
        chunk = max(
            1, min(self.chunk(law, source, max_memory), source.count, limit, cuda_kernels.MOST_FIELDS)
        )
        # Fields do not depend on the chunk size, so a smaller one changes nothing but the speed.
        sizes = [chunk] + [max(1, chunk >> k) for k in range(1, chunk.bit_length() + 1)]
        needed = law.work_bytes(self, source) + source.count * math.prod(law.shape) * itemsize(law.dtype)
        return self._retrying(
            [functools.partial(self._in_chunks, law, source, size) for size in sizes],
            f"this needs {format_bytes(needed)} ({needed} bytes)",
            memory_remedy(source.count, law.dtype),
        )

    def _retrying(self, attempts: list[Callable[[], Any]], need: str, remedy: str) -> Any:
        for attempt in attempts:
            try:
                return attempt()
            except (MemoryError, RuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                reason = str(error)
            self._release()  # outside the handler, whose traceback keeps the attempt's arrays alive
        raise MemoryError(
            f"out of memory on CUDA device {self.device}: {need}, and {int(self.free_bytes())} bytes are "
            f"free: {remedy}. ({reason})"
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
        cuda_install.check_cublas(self.device)
        if (longest := max(a.shape + b.shape)) > _LONGEST_MATRIX_SIDE:
            raise SizeLimitError(f"cuBLAS takes sides below 2**31, not {longest}: use a smaller grid")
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
        # cuFFT transforms up to 3 axes at once, and CuPy refuses hipFFT's real inverse over several.
        has_transform = len(factors.shape) <= 3 and 1 not in sizes and not cupy.cuda.runtime.is_hip
        return isinstance(source, Stream) and has_transform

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
