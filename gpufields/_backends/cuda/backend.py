"""Draws on CuPy. Each torus is transformed by the fused kernels or by cuFFT."""

import functools
import math
import os

import cupy

from ..._errors import BackendUnavailableError
from ..._operators.noise.lattice import NoiseLines
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..._operators.smooth import Smooth
from ..._operators.torus import Torus
from ..._support.arguments import checks
from ..._support.arrays import LibraryArray, LibraryDevice, Precision, itemsize
from ..._support.arrays.fft import max_fft_size
from ..._support.machine.memory import format_bytes
from ..base import Drawable
from ..fusion import Addends, Fusable, FusingBackend, fusable
from ..maps import FieldMap
from . import graphs, install, levels, noise
from .around_cufft import AroundCufft, finish
from .fused.checked import CheckedFused
from .fused.products import Fused, fits_panels, supports
from .ops import CudaOps

_SWITCH = "GPUFIELDS_CUDA_FFT"
#: For each value of the switch, the smallest torus that the fused kernels take. Below `auto`'s, a transform
#: is too little work to repay compiling kernels for its size.
_MIN_FUSED_POINTS = {"auto": 2**13, "fused": 0, "cufft": math.inf}
_MAX_AXES = 3

Engine = AroundCufft | Fused | CheckedFused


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
    return CudaBackend(CudaOps(index), fft_switch())


def fft_switch() -> str:
    """The environment's choice between the fused kernels and cuFFT."""
    return checks.choice(os.environ.get(_SWITCH) or "auto", _SWITCH, list(_MIN_FUSED_POINTS))


class CudaBackend(FusingBackend):
    chunk_bytes = 2**31  # enough that Python queues a chunk far faster than a GPU draws it
    unchecked_bytes = 2**20  # other users of a GPU often leave very little
    ops: CudaOps

    def __init__(self, ops: CudaOps, fft: str) -> None:
        super().__init__(ops)
        self._min_fused_points = _MIN_FUSED_POINTS[fft]
        self._cufft = AroundCufft(ops)
        self._fused = CheckedFused(ops) if fft == "auto" else Fused(ops)

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        def describe(device: LibraryDevice) -> str:
            free, capacity = map(format_bytes, device.mem_info)
            name = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
            gpu = f"GPU {device.id}, sm_{device.compute_capability}, {name}"
            return f"{gpu}, {free} free of {capacity}; {install.versions()}"

        return [(index, describe(cupy.cuda.Device(index))) for index in range(install.device_count())]

    def check_complete(self) -> None:
        install.cublas_handle(self.ops.device)
        if cupy.cuda.runtime.is_hip:
            raise BackendUnavailableError(
                "this CuPy is built for ROCm, where gpufields is untested and cannot use its fused kernels: "
                "pass backend='cupy' to use it all the same"
            )

    def normals(self, source: Source, size: int, out: LibraryArray | None = None) -> LibraryArray:
        return noise.normals(source, size) if isinstance(source, Stream) else super().normals(source, size)

    def lattice_normals(self, lines: NoiseLines, dtype: Precision) -> LibraryArray:
        return noise.lines(lines, dtype)

    def fusable(self, operator: Operator) -> Fusable | None:
        plan = fusable(operator)
        if not plan or cupy.cuda.runtime.is_hip:  # CuPy refuses hipFFT's real inverse over several axes
            return None
        return plan if len(plan.shape) <= _MAX_AXES and not any(1 in t.torus for t in plan.tori) else None

    def apply(
        self, operator: Operator, source: Source, mean: float | LibraryArray = 0.0, out: LibraryArray = None
    ) -> LibraryArray:
        if not self.fusable(operator) and fusable(operator):  # the noise kernel takes any shape
            source = Given(self.normals(source, operator.noise_size))
        return super().apply(operator, source, mean, out)

    def at_nodes(self, smooth: Smooth, source: Source) -> LibraryArray:
        values = levels.at_nodes(self.ops, smooth, source)
        self.ops.on_stage("coarse levels")
        return values

    def draw_torus(self, torus: Torus, source: Source, addends: Addends, out: LibraryArray) -> LibraryArray:
        out = cupy.empty((source.count, *torus.shape), source.dtype) if out is None else out
        self._engine(torus, source.dtype).draw(torus, source, addends, out)
        return out

    def covary_torus(
        self, torus: Torus, x: LibraryArray, addends: Addends, out: LibraryArray
    ) -> LibraryArray:
        out = cupy.empty((len(x), *torus.shape), x.dtype) if out is None else out
        self._engine(torus, x.dtype.name).covary(torus, x, addends, out)
        return out

    def adjoint_torus(self, torus: Torus, x: LibraryArray, xi: LibraryArray) -> None:
        self._engine(torus, x.dtype.name).adjoint(torus, x, xi)

    def add_up(self, addends: Addends, out: LibraryArray) -> LibraryArray:
        out = cupy.empty(*addends.shape_and_dtype()) if out is None else out
        finish(self.ops, None, addends, out)
        return out

    def _engine(self, torus: Torus, dtype: Precision) -> Engine:
        is_large = math.prod(torus.torus) >= self._min_fused_points
        return self._fused if is_large and supports(torus.torus, dtype, self.ops.device) else self._cufft

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (plan := self.fusable(operator)):
            return super().work_bytes(operator, source)
        values = sum(self._engine(torus, source.dtype).work_values(torus) for torus in plan.tori)
        values += (2 * len(plan.tori[1:]) + plan.anchored) * plan.points + 3 * plan.smooth_noise_size
        values += sum(self._smooth_values(plan, smooth, source.dtype) for smooth in plan.smooths)
        return values * itemsize(source.dtype) + plan.work_of_others(self, source)

    def _smooth_values(self, plan: Fusable, smooth: Smooth, dtype: Precision) -> int:
        """The temporary values of a smooth part's interpolation, per field."""
        is_fused = plan.tori and self._engine(plan.tori[0], dtype) is self._fused and len(plan.smooths) == 1
        if is_fused and (last := Addends(((smooth, None),)).panels_along(-1, fits_panels)):
            return 3 * plan.points // last.size * last.inputs  # the last pass reads the nodes themselves
        return 2 * plan.points

    def max_fields(self, drawable: Drawable) -> int:
        return max(1, max_fft_size() // max(drawable.noise_size, math.prod(drawable.shape), 1))

    def needs_equal_chunks(self, drawable: Drawable) -> bool:
        """One cuFFT plan should serve the whole call. The fused kernels take any number of fields."""
        plan = self.fusable(drawable.plan) if isinstance(drawable, FieldMap) else None
        return not plan or any(self._engine(torus, drawable.dtype) is self._cufft for torus in plan.tori)

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: LibraryArray | None = None
    ) -> LibraryArray:
        """If memory runs out all the same, halve the chunk: that changes nothing but the speed."""
        graphs.keep(drawable)
        demand = self.demand(drawable, source, max_memory, has_result=out is not None)
        chunk = self.chunk(drawable, demand)
        sizes = [max(1, chunk >> halvings) for halvings in range(chunk.bit_length() + 1)]
        return self.ops.memory.first_that_fits(
            (functools.partial(self.draw_in_chunks, drawable, source, size, out) for size in sizes),
            f"this needs {format_bytes(demand.least)} ({demand.least} bytes)",
            demand.remedy,
        )
