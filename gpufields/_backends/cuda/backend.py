"""Draws on CuPy: fused kernels around one cuFFT call."""

import functools
import math
from collections.abc import Callable, Iterator

import cupy

from ..._arguments import checks
from ..._arrays import LibraryArray, LibraryDevice, Precision, itemsize, total
from ..._errors import BackendUnavailableError
from ..._machine.memory import format_bytes
from ..._noise.lattice import NoiseLines
from ..._noise.stream import Source, Stream
from ..._operators.axes import Panels
from ..._operators.components import Components
from ..._operators.operator import NOISE_COPIES, Operator
from ..base import Backend, DeviceInfo, Drawable
from ..fusion import Fusable, fusable
from . import install, kernels, levels, textbook, transforms
from .launch import MOST_FIELDS
from .ops import CudaOps

#: cuFFT's work area as a multiple of the data. Sizes with no prime factor above 7 need about 1; if a
#: library takes more, the draw recovers with smaller chunks.
_WORK_AREA = 1
#: With more nodes a panel, cuBLAS repays an extra pass over the field.
_MOST_FUSED_NODES = 32
_MOST_CUFFT_AXES = 3


def open_backend(device: LibraryDevice, workers: int | None = None) -> "CudaBackend":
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
        def describe(device: LibraryDevice) -> str:
            free, capacity = map(format_bytes, device.mem_info)
            name = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
            gpu = f"GPU {device.id}, sm_{device.compute_capability}, {name}"
            return f"{gpu}, {free} free of {capacity}; {install.versions()}"

        return [
            DeviceInfo(index, describe(cupy.cuda.Device(index))) for index in range(install.device_count())
        ]

    def textbook(self, side: int, length: float) -> Callable[[], LibraryArray]:
        return textbook.pairs(side, length)

    def check_complete(self) -> None:
        install.check_cublas(self.ops.device)
        if cupy.cuda.runtime.is_hip:
            raise BackendUnavailableError(
                "this CuPy is built for ROCm, where gpufields is untested and cannot use its fused kernels: "
                "pass backend='cupy' to use it all the same"
            )

    def normals(self, source: Source, size: int) -> LibraryArray:
        return kernels.normals(source, size) if isinstance(source, Stream) else super().normals(source, size)

    def lattice_normals(self, lines: NoiseLines, dtype: Precision) -> LibraryArray:
        return kernels.lines(lines, dtype)

    def apply(
        self,
        operator: Operator,
        source: Source,
        mean: float | LibraryArray = 0.0,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        if not (isinstance(source, Stream) and (plan := _fusable_here(operator))):
            return super().apply(operator, source, mean, out)
        if out is None:
            out = self.ops.empty((source.count, *plan.shape), source.dtype)
        for _ in self._stages(plan, source, mean, out):
            pass
        return out

    def stages(self, operator: Operator, stream: Stream, out: LibraryArray) -> Iterator[str]:
        plan = _fusable_here(operator)
        return self._stages(plan, stream, 0.0, out) if plan else iter(())

    def _stages(
        self, plan: Fusable, stream: Stream, mean: float | LibraryArray, out: LibraryArray
    ) -> Iterator[str]:
        ops, on_torus, at_nodes, rest = self.ops, None, [], stream.after(plan.torus_noise_size)
        for smooth in plan.smooths:
            at_nodes.append(levels.drawn_at_nodes(ops, smooth, rest))
            rest = rest.after(smooth.noise_size)
        interpolation, others = self._smooth_parts(plan, at_nodes)
        if later_tori := tuple(plan.tori[1:]):
            others.append(
                Components(plan.shape, later_tori).apply(self, stream.after(plan.tori[0].noise_size))
            )
        if plan.others.members:
            others.append(plan.others.apply(self, rest))
        yield "coarse levels"
        for torus in plan.tori[:1]:
            spectra = kernels.spectrum(torus, stream)
            yield "noise"
            on_torus = ops.transforms.irfftn(spectra, torus.torus)
            del spectra
            yield "cuFFT"
        kernels.finish(on_torus, total(others) if others else None, interpolation, out, mean, plan.anchored)
        yield "crop and sum"

    def covary(
        self,
        operator: Operator,
        x: LibraryArray,
        onto: LibraryArray | None = None,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        plan = _fusable_here(operator)
        if not plan or plan.anchored or plan.others.members or (plan.tori and not plan.is_one_convolution):
            return super().covary(operator, x, onto)
        ops, on_torus = self.ops, None
        at_nodes = [levels.at_nodes(ops, smooth, smooth.adjoint(self, x)) for smooth in plan.smooths]
        interpolation, others = self._smooth_parts(plan, at_nodes)
        for torus in plan.tori:
            spectra = ops.transforms.rfftn(kernels.padded(x, torus.torus))
            kernels.filter_spectra(spectra, torus)
            on_torus = ops.transforms.irfftn(spectra, torus.torus)
        if onto is None:
            out = cupy.empty((len(x), *plan.shape), x.dtype)
        else:
            out = cupy.ascontiguousarray(onto)
            others.insert(0, out)
        kernels.finish(on_torus, total(others) if others else None, interpolation, out)
        return out

    def _smooth_parts(
        self, plan: Fusable, at_nodes: list[LibraryArray]
    ) -> tuple[kernels.Interpolation | None, list[LibraryArray]]:
        """One that the last kernel can finish, and the others on the grid."""
        interpolation, others = None, []
        for smooth, values in zip(plan.smooths, at_nodes):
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

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (isinstance(source, Stream) and (plan := _fusable_here(operator))):
            return super().work_bytes(operator, source)
        # The multiples count the arrays of each size that are alive at once.
        first = sum(torus.noise_size for torus in plan.tori[:1])
        values = (2 + _WORK_AREA) * first + NOISE_COPIES * (plan.torus_noise_size - first)
        values += 3 * plan.smooth_noise_size + 2 * len(plan.smooths) * plan.points
        return values * itemsize(source.dtype) + plan.work_of_others(self, source)

    def most_fields(self, drawable: Drawable) -> int:
        within_cufft = transforms.MOST_ELEMENTS // max(drawable.noise_size, math.prod(drawable.shape), 1)
        return max(1, min(within_cufft, MOST_FIELDS))

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: LibraryArray | None = None
    ) -> LibraryArray:
        """If memory runs out all the same, halve the chunk: that changes nothing but the speed."""
        demand = self.demand(drawable, source, max_memory, has_result=out is not None)
        chunk = self.chunk(drawable, demand)
        sizes = [max(1, chunk >> halvings) for halvings in range(chunk.bit_length() + 1)]
        return self.ops.memory.first_that_fits(
            (functools.partial(self.draw_in_chunks, drawable, source, size, out) for size in sizes),
            f"this needs {format_bytes(demand.least)} ({demand.least} bytes)",
            demand.remedy,
        )


def _fusable_here(operator: Operator) -> Fusable | None:
    plan = fusable(operator)
    if not plan or cupy.cuda.runtime.is_hip:  # CuPy refuses hipFFT's real inverse over several axes
        return None
    suits_cufft = len(plan.shape) <= _MOST_CUFFT_AXES and not any(1 in torus.torus for torus in plan.tori[:1])
    return plan if suits_cufft else None
