"""Draws on CuPy: fused kernels around one cuFFT call."""

import functools
import math
from typing import Any

import cupy

from ..._arguments import checks
from ..._arrays import Array, Precision, itemsize, total
from ..._components.axes import Panels
from ..._components.factors import Factors
from ..._components.smooth import Smooth
from ..._errors import BackendUnavailableError
from ..._machine.memory import format_bytes
from ..._noise.stream import Source, Stream, blocks_for
from ..base import Backend, DeviceInfo, FieldMap
from . import install, kernels, transforms
from .launch import MOST_FIELDS
from .ops import CudaOps

#: cuFFT's work area as a multiple of the data. Sizes with no prime factor above 7 need about 1; if a
#: library takes more, the draw recovers with smaller chunks.
_WORK_AREA = 1
#: With more nodes a panel, cuBLAS repays an extra pass over the field.
_MOST_FUSED_NODES = 32
_MOST_CUFFT_AXES = 3


def open_backend(device: Any) -> "CudaBackend":
    count = install.device_count()
    if device is None:
        index = cupy.cuda.runtime.getDevice()
    else:
        index = device.id if isinstance(device, cupy.cuda.Device) else checks.integer(device, "device")
    if index >= count:
        raise ValueError(f"device must be below {count}, the number of CUDA devices; got {index}")
    install.cufft()
    install.check_compiler(index)
    return CudaBackend(CudaOps(index))


class CudaBackend(Backend):
    chunk_bytes = 2**30  # enough to fill any GPU
    unchecked_bytes = 2**20  # other users of a GPU often leave very little
    equal_chunks = True  # so that one cuFFT plan serves the whole call
    noise_copies = 1
    ops: CudaOps

    def devices(self) -> list[DeviceInfo]:
        def describe(device: Any) -> str:
            free, capacity = map(format_bytes, device.mem_info)
            return f"GPU {device.id}, sm_{device.compute_capability}, {free} free of {capacity}"

        return [
            DeviceInfo(index, describe(cupy.cuda.Device(index))) for index in range(install.device_count())
        ]

    def check_complete(self) -> None:
        install.check_cublas(self.ops.device)
        if cupy.cuda.runtime.is_hip:
            raise BackendUnavailableError(
                "this CuPy is built for ROCm, where gpufields is untested and cannot use its fused kernels: "
                "pass backend='cupy' to use it all the same"
            )

    def normals(self, source: Source, offset: int, size: int, dtype: Precision) -> Array:
        if not isinstance(source, Stream):
            return super().normals(source, offset, size, dtype)
        blocks, wanted = blocks_for(offset, size)
        return kernels.normals(source, blocks, dtype)[:, wanted]

    def synthesise(self, factors: Factors, source: Source, out: Array) -> Array:
        if not (isinstance(source, Stream) and _has_fused_path(factors)):
            return super().synthesise(factors, source, out)
        ops = self.ops
        others, last_product, on_torus = factors.torus_fields(ops, source, skip=1), None, None
        for smooth, xi in zip(factors.smooths, self.smooth_noise(factors, source)):
            if last_product is None and _kernel_can_finish(smooth):
                last_product = smooth.all_but_last_product(ops, xi, axis=0)
            else:
                others.append(smooth.apply(ops, xi))
        for torus in factors.tori[:1]:
            on_torus = ops.transforms.irfftn(kernels.spectrum(torus, source, factors.dtype), torus.torus)
        if out is None:
            out = ops.empty((source.count, *factors.shape), factors.dtype)
        kernels.finish(factors, on_torus, total(others) if others else None, last_product, out)
        return out

    def work_bytes(self, factors: Factors, source: Source) -> int:
        if not (isinstance(source, Stream) and _has_fused_path(factors)):
            return super().work_bytes(factors, source)
        # The multiples count the arrays of each size that are alive at once.
        first = sum(torus.noise_size for torus in factors.tori[:1])
        values = (2 + _WORK_AREA) * first + 7 * (factors.torus_noise_size - first)
        values += 3 * factors.smooth_noise_size + 2 * len(factors.smooths) * factors.points
        return values * itemsize(factors.dtype)

    def draw(self, field_map: FieldMap, source: Source, max_memory: int | None, out: Array = None) -> Array:
        """If memory runs out all the same, halve the chunk: that changes nothing but the speed."""
        demand = self.demand(field_map, source, max_memory, has_result=out is not None)
        within_cufft = transforms.MOST_ELEMENTS // max(field_map.noise_size, math.prod(field_map.shape), 1)
        chunk = max(1, min(self.chunk(field_map, demand), within_cufft, MOST_FIELDS))
        sizes = [max(1, chunk >> halvings) for halvings in range(chunk.bit_length() + 1)]
        return self.ops.memory.first_that_fits(
            (functools.partial(self.draw_in_chunks, field_map, source, size, out) for size in sizes),
            f"this needs {format_bytes(demand.least)} ({demand.least} bytes)",
            demand.remedy,
        )


def _has_fused_path(factors: Factors) -> bool:
    if cupy.cuda.runtime.is_hip:  # CuPy refuses hipFFT's real inverse over several axes
        return False
    return len(factors.shape) <= _MOST_CUFFT_AXES and not any(1 in torus.torus for torus in factors.tori[:1])


def _kernel_can_finish(smooth: Smooth) -> bool:
    first, *others = smooth.maps
    return bool(others) and isinstance(first, Panels) and first.matrix.shape[1] <= _MOST_FUSED_NODES
