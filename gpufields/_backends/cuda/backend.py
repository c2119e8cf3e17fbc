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
from ..._noise.stream import Given, Source, Stream
from ..._operators.axes import Panels
from ..._operators.operator import Operator
from ..._operators.torus import Torus
from ..base import Backend, DeviceInfo, Drawable
from ..fusion import Fusable, fusable
from . import around_cufft, install, levels, noise, textbook, transforms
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

    def normals(self, source: Source, size: int, out: LibraryArray | None = None) -> LibraryArray:
        return noise.normals(source, size) if isinstance(source, Stream) else super().normals(source, size)

    def lattice_normals(self, lines: NoiseLines, dtype: Precision) -> LibraryArray:
        return noise.lines(lines, dtype)

    def apply(
        self,
        operator: Operator,
        source: Source,
        mean: float | LibraryArray = 0.0,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        if not (plan := _fusable_here(operator, source.count)):
            if fusable(operator):  # the noise kernel takes any shape
                source = Given(self.normals(source, operator.noise_size))
            return super().apply(operator, source, mean, out)
        if out is None:
            out = self.ops.empty((source.count, *plan.shape), source.dtype)
        for _ in self._stages(plan, source, mean, out):
            pass
        return out

    def stages(self, operator: Operator, stream: Stream, out: LibraryArray) -> Iterator[str]:
        plan = _fusable_here(operator, stream.count)
        return self._stages(plan, stream, 0.0, out) if plan else iter(())

    def _stages(
        self, plan: Fusable, source: Source, mean: float | LibraryArray, out: LibraryArray
    ) -> Iterator[str]:
        ops, on_torus = self.ops, None
        tori, smooths, rest = plan.with_sources(source)
        interpolation, others = self._smooth_parts(plan, [levels.at_nodes(ops, *pair) for pair in smooths])
        if plan.others.members:
            others.append(plan.others.apply(self, rest))
        yield "coarse levels"
        for torus, own in tori:
            others, on_torus = _with_cropped(on_torus, others, out), None
            spectra = around_cufft.spectrum(torus, own)
            yield "noise"
            on_torus = ops.transforms.irfftn(spectra, torus.torus)
            del spectra
            yield "cuFFT"
        around_cufft.finish(
            on_torus, total(others) if others else None, interpolation, out, mean, plan.anchored
        )
        yield "crop and sum"

    def adjoint(self, operator: Operator, x: LibraryArray, out: LibraryArray | None = None) -> LibraryArray:
        plan = _fusable_here(operator, len(x))
        if not plan or plan.anchored:
            return super().adjoint(operator, x, out)
        out = cupy.empty((len(x), operator.noise_size), x.dtype) if out is None else out
        for member, xi in plan.with_shares(out):
            if isinstance(member, Torus):
                around_cufft.to_noise(self._spectra(member, x), member, xi)
            else:
                xi[...] = member.adjoint(self, x)
        return out

    def covary(
        self,
        operator: Operator,
        x: LibraryArray,
        onto: LibraryArray | None = None,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        plan = _fusable_here(operator, len(x))
        if not plan or plan.anchored:
            return super().covary(operator, x, onto, out)
        ops, on_torus = self.ops, None
        at_nodes = [levels.at_nodes(ops, smooth, Given(smooth.adjoint(self, x))) for smooth in plan.smooths]
        interpolation, others = self._smooth_parts(plan, at_nodes)
        if plan.others.members:
            others.append(plan.others.covary(self, x))
        if onto is not None:
            others.insert(0, cupy.ascontiguousarray(onto))
        if out is None:
            out = cupy.empty((len(x), *plan.shape), x.dtype) if onto is None else others[0]
        for torus in plan.tori:
            others, on_torus = _with_cropped(on_torus, others, out), None
            spectra = self._spectra(torus, x)
            around_cufft.filter_spectra(spectra, torus)
            on_torus = ops.transforms.irfftn(spectra, torus.torus)
        around_cufft.finish(on_torus, total(others) if others else None, interpolation, out)
        return out

    def _spectra(self, torus: Torus, x: LibraryArray) -> LibraryArray:
        return self.ops.transforms.rfftn(around_cufft.padded(x, torus.torus))

    def _smooth_parts(
        self, plan: Fusable, at_nodes: list[LibraryArray]
    ) -> tuple[around_cufft.Interpolation | None, list[LibraryArray]]:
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
                interpolation = around_cufft.Interpolation(product, levels.weights_by_tile(self.ops, panels))
            else:
                others.append(smooth.on_grid(self.ops, values))
        return interpolation, others

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (plan := _fusable_here(operator, 1)):
            return super().work_bytes(operator, source)
        # The multiples count the arrays of each size that are alive at once.
        values = (2 + _WORK_AREA) * plan.torus_noise_size + 2 * len(plan.tori[1:]) * plan.points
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


def _fusable_here(operator: Operator, count: int) -> Fusable | None:
    plan = fusable(operator)
    if not plan or cupy.cuda.runtime.is_hip:  # CuPy refuses hipFFT's real inverse over several axes
        return None
    suits_cufft = len(plan.shape) <= _MOST_CUFFT_AXES and not any(1 in torus.torus for torus in plan.tori)
    return plan if suits_cufft and count <= MOST_FIELDS else None


def _with_cropped(
    on_torus: LibraryArray | None, others: list[LibraryArray], like: LibraryArray
) -> list[LibraryArray]:
    """`others`, with the fields on an earlier torus added, so that its memory is free for the next."""
    if on_torus is None:
        return others
    so_far = cupy.empty_like(like)
    around_cufft.finish(on_torus, total(others) if others else None, None, so_far)
    return [so_far]
