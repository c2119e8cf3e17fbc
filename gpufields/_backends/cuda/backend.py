"""The CuPy back end, which chooses an FFT engine for each circulant embedding (`Torus`) in a field.

The engine is either cuFFT (`around_cufft.py`) or our fused FFT kernels (`fused/`), which also generate the
noise and crop the result. The environment variable GPUFIELDS_CUDA_FFT overrides the choice.
"""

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
from . import around_cufft, graphs, install, levels, noise
from .fused import checked, passes
from .ops import CudaOps
from .products import Product, panels_along

_FFT_VARIABLE = "GPUFIELDS_CUDA_FFT"
#: The number of points in the smallest torus that uses the fused kernels, for each value of
#: GPUFIELDS_CUDA_FFT. Under "auto", smaller transforms are too cheap to repay compiling kernels for their
#: size.
_MIN_FUSED_POINTS = {"auto": 2**13, "fused": 0, "cufft": math.inf}
#: The most grid dimensions that the kernels handle. Grids with more use generic array operations.
_MAX_AXES = 3


def open_backend(device: LibraryDevice, workers: int | None = None) -> "CudaBackend":
    """Check the CUDA installation and open the back end on `device`. `workers` is ignored."""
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
    fft = checks.choice(os.environ.get(_FFT_VARIABLE) or "auto", _FFT_VARIABLE, list(_MIN_FUSED_POINTS))
    return CudaBackend(CudaOps(index), fft)


class CudaBackend(FusingBackend):
    """Draws fields on one GPU. `fft` is the value of GPUFIELDS_CUDA_FFT: "auto", "fused" or "cufft"."""

    chunk_bytes = 2**31  # enough that Python queues a chunk far faster than a GPU draws it
    unchecked_bytes = 2**20  # small, since other users of a GPU often leave little memory free
    ops: CudaOps

    def __init__(self, ops: CudaOps, fft: str) -> None:
        super().__init__(ops)
        self.fft = fft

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
        parts = fusable(operator)
        if not parts or cupy.cuda.runtime.is_hip:  # CuPy refuses hipFFT's real inverse over several axes
            return None
        return parts if len(parts.shape) <= _MAX_AXES and not any(1 in t.torus for t in parts.tori) else None

    def apply(
        self, operator: Operator, source: Source, mean: float | LibraryArray = 0.0, out: LibraryArray = None
    ) -> LibraryArray:
        if not self.fusable(operator) and fusable(operator):
            # The FFT engines cannot take this operator, but our kernel can still generate its noise.
            source = Given(self.normals(source, operator.noise_size))
        return super().apply(operator, source, mean, out)

    def at_nodes(self, smooth: Smooth, source: Source) -> LibraryArray:
        values = levels.at_nodes(self.ops, smooth, source)
        self.ops.on_stage("coarse levels")
        return values

    def draw_torus(self, torus: Torus, source: Source, addends: Addends, out: LibraryArray) -> LibraryArray:
        out = cupy.empty((source.count, *torus.shape), source.dtype) if out is None else out
        noise = source if isinstance(source, Stream) else source.normals(self.ops, torus.noise_size)
        return self._run(Product("apply", torus, noise, addends, out))

    def covary_torus(
        self, torus: Torus, x: LibraryArray, addends: Addends, out: LibraryArray
    ) -> LibraryArray:
        out = cupy.empty((len(x), *torus.shape), x.dtype) if out is None else out
        return self._run(Product("covary", torus, x, addends, out))

    def adjoint_torus(self, torus: Torus, x: LibraryArray, xi: LibraryArray) -> None:
        self._run(Product("adjoint", torus, x, Addends(), xi))

    def add_up(self, addends: Addends, out: LibraryArray) -> LibraryArray:
        out = cupy.empty(*addends.shape_and_dtype()) if out is None else out
        around_cufft.finish(self.ops, None, addends, out)
        return out

    def _run(self, product: Product) -> LibraryArray:
        is_fused = self._is_fused(product.torus, product.out.dtype.name)
        is_trusted = is_fused and (self.fft == "fused" or checked.is_verified(self.ops, product))
        (passes if is_trusted else around_cufft).run(self.ops, product)
        return product.out

    def _is_fused(self, torus: Torus, dtype: Precision) -> bool:
        """Choose the fused kernels if the torus is large enough and they support it, and otherwise cuFFT."""
        has_failed = self.fft == "auto" and self.ops.device in checked.FAILED_DEVICES
        is_large = math.prod(torus.torus) >= _MIN_FUSED_POINTS[self.fft]
        return is_large and not has_failed and passes.supports(torus.torus, dtype, self.ops.device)

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (parts := self.fusable(operator)):
            return super().work_bytes(operator, source)
        engines = (passes if self._is_fused(torus, source.dtype) else around_cufft for torus in parts.tori)
        values = sum(engine.work_values(torus) for engine, torus in zip(engines, parts.tori))
        # Allow two arrays per further torus, one for anchoring, and three copies of the smooth parts' noise.
        values += (2 * len(parts.tori[1:]) + parts.anchored) * parts.points + 3 * parts.smooth_noise_size
        values += sum(self._smooth_work_values(parts, smooth, source.dtype) for smooth in parts.smooths)
        return values * itemsize(source.dtype) + parts.work_of_others(self, source)

    def _smooth_work_values(self, parts: Fusable, smooth: Smooth, dtype: Precision) -> int:
        """The temporary memory for interpolating a smooth component, in real numbers per field."""
        is_fused = parts.tori and self._is_fused(parts.tori[0], dtype) and len(parts.smooths) == 1
        if is_fused and (last := panels_along(Addends(((smooth, None),)), -1, passes.MAX_NODES_PER_PANEL)):
            # The last fused kernel interpolates along the last axis, so only the nodes are stored there.
            return 3 * parts.points // last.size * last.inputs
        return 2 * parts.points

    def max_fields(self, drawable: Drawable) -> int:
        return max(1, max_fft_size() // max(drawable.noise_size, math.prod(drawable.shape), 1))

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: LibraryArray | None = None
    ) -> LibraryArray:
        """Draw the fields. Whenever memory runs out, retry with half as many fields at a time."""
        graphs.keep(drawable)
        demand = self.demand(drawable, source, max_memory, has_result=out is not None)
        chunk = self.chunk(drawable, demand)
        sizes = [max(1, chunk >> halvings) for halvings in range(chunk.bit_length() + 1)]
        return self.ops.memory.first_that_fits(
            (functools.partial(self.draw_in_chunks, drawable, source, size, out) for size in sizes),
            f"this draw needs {format_bytes(demand.min_bytes)} ({demand.min_bytes} bytes)",
            demand.remedy,
        )
