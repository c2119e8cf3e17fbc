"""Draws on CuPy: fused kernels around one cuFFT call."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import cupy

from ..._arguments import checks
from ..._arrays import Array, Precision, itemsize, total
from ..._errors import BackendUnavailableError
from ..._machine.memory import format_bytes
from ..._noise.lattice import Lines
from ..._noise.stream import Source, Stream
from ..._operators.axes import Panels
from ..._operators.components import Components
from ..base import Backend, DeviceInfo, FieldMap
from . import install, kernels, levels, textbook, transforms
from .launch import MOST_FIELDS
from .ops import CudaOps

#: cuFFT's work area as a multiple of the data. Sizes with no prime factor above 7 need about 1; if a
#: library takes more, the draw recovers with smaller chunks.
_WORK_AREA = 1
#: With more nodes a panel, cuBLAS repays an extra pass over the field.
_MOST_FUSED_NODES = 32
_MOST_CUFFT_AXES = 3


def open_backend(device: Any, workers: int | None = None) -> "CudaBackend":
    install.check_version()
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
            name = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
            gpu = f"GPU {device.id}, sm_{device.compute_capability}, {name}"
            return f"{gpu}, {free} free of {capacity}; {install.versions()}"

        return [
            DeviceInfo(index, describe(cupy.cuda.Device(index))) for index in range(install.device_count())
        ]

    def textbook(self, side: int, length: float) -> Callable[[], Array]:
        return textbook.pairs(side, length)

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
        return kernels.normals(source, offset, size, dtype)

    def lattice_normals(self, lines: Lines, dtype: Precision) -> Array:
        return kernels.lines(lines, dtype)

    def synthesise(self, components: Components, source: Source, out: Array) -> Array:
        if not (isinstance(source, Stream) and _has_fused_path(components)):
            return super().synthesise(components, source, out)
        if out is None:
            out = self.ops.empty((source.count, *components.shape), components.dtype)
        for _ in self.stages(components, source, out):
            pass
        return out

    def stages(self, components: Components, stream: Stream, out: Array) -> Iterator[str]:
        ops, dtype, on_torus = self.ops, components.dtype, None
        offsets = itertools.accumulate(
            (s.noise_size for s in components.smooths), initial=components.smooth_offset
        )
        at_nodes = [
            levels.drawn_at_nodes(ops, s, stream, offset, dtype)
            for s, offset in zip(components.smooths, offsets)
        ]
        interpolation, others = self._smooth_parts(components, at_nodes)
        others += components.torus_fields(ops, stream, skip=1) + self.extra_fields(components, stream)
        yield "coarse levels"
        for torus in components.tori[:1]:
            spectra = kernels.spectrum(torus, stream, components.offset, dtype)
            yield "noise"
            on_torus = ops.transforms.irfftn(spectra, torus.torus)
            del spectra
            yield "cuFFT"
        kernels.finish(components, on_torus, total(others) if others else None, interpolation, out)
        yield "crop and sum"

    def add_covaried(self, components: Components, spikes: Array, fields: Array) -> Array:
        if len(components.tori) > 1 or components.extras or not _has_fused_path(components):
            return super().add_covaried(components, spikes, fields)
        ops, on_torus, fields = self.ops, None, cupy.ascontiguousarray(fields)
        at_nodes = [
            levels.at_nodes(ops, smooth, smooth.adjoint(ops, spikes)) for smooth in components.smooths
        ]
        interpolation, others = self._smooth_parts(components, at_nodes)
        for torus in components.tori:
            spectra = ops.transforms.rfftn(kernels.padded(spikes, torus.torus))
            kernels.filter_spectra(spectra, torus)
            on_torus = ops.transforms.irfftn(spectra, torus.torus)
        plain_sum = replace(components, anchored=False, mean=None)
        kernels.finish(plain_sum, on_torus, total([fields, *others]), interpolation, out=fields)
        return fields

    def _smooth_parts(
        self, components: Components, at_nodes: list[Array]
    ) -> tuple[kernels.Interpolation | None, list[Array]]:
        """One that the last kernel can finish, and the others on the grid."""
        interpolation, others = None, []
        for smooth, values in zip(components.smooths, at_nodes):
            panels, *later = smooth.maps
            if (
                interpolation is None
                and later
                and isinstance(panels, Panels)
                and panels.matrix.shape[1] <= _MOST_FUSED_NODES
            ):
                product = smooth.all_but_last_product(self.ops, values, axis=0)
                interpolation = kernels.Interpolation(product, levels.weights_by_tile(self.ops, panels))
            else:
                others.append(smooth.on_grid(self.ops, values))
        return interpolation, others

    def work_bytes(self, components: Components, source: Source) -> int:
        if not (isinstance(source, Stream) and _has_fused_path(components)):
            return super().work_bytes(components, source)
        # The multiples count the arrays of each size that are alive at once.
        first = sum(torus.noise_size for torus in components.tori[:1])
        values = (2 + _WORK_AREA) * first + 7 * (components.torus_noise_size - first)
        values += 3 * components.smooth_noise_size + 2 * len(components.smooths) * components.points
        return (values + components.extra_work_values) * itemsize(components.dtype)

    def most_fields(self, field_map: FieldMap) -> int:
        within_cufft = transforms.MOST_ELEMENTS // max(field_map.noise_size, math.prod(field_map.shape), 1)
        return max(1, min(within_cufft, MOST_FIELDS))

    def draw(self, field_map: FieldMap, source: Source, max_memory: int | None, out: Array = None) -> Array:
        """If memory runs out all the same, halve the chunk: that changes nothing but the speed."""
        demand = self.demand(field_map, source, max_memory, has_result=out is not None)
        chunk = self.chunk(field_map, demand)
        sizes = [max(1, chunk >> halvings) for halvings in range(chunk.bit_length() + 1)]
        return self.ops.memory.first_that_fits(
            (functools.partial(self.draw_in_chunks, field_map, source, size, out) for size in sizes),
            f"this needs {format_bytes(demand.least)} ({demand.least} bytes)",
            demand.remedy,
        )


def _has_fused_path(components: Components) -> bool:
    if cupy.cuda.runtime.is_hip:  # CuPy refuses hipFFT's real inverse over several axes
        return False
    return len(components.shape) <= _MOST_CUFFT_AXES and not any(
        1 in torus.torus for torus in components.tori[:1]
    )
