"""A torus's three products as sequences of passes."""

import functools
import math
from collections.abc import Sequence

import cupy

from ...._operators.noise.stream import Source, Stream
from ...._operators.torus import Torus
from ...._support.arrays import LibraryArray, Precision, Shape, precision_of, total
from ...fusion import Addends
from .. import levels
from ..around_cufft import amplitude_arguments, finish, mean_arguments
from ..launch import NULL, NVRTC_OPTIONS, u32
from ..noise import row_arguments, seed_arguments, with_unit_stride
from ..ops import CudaOps
from .layout import Block, PanelShape, Pass, block_for, partial_spectrum_size
from .source import source_of

#: With more nodes per panel, the interpolation would outweigh the transform, and cuBLAS does it faster.
_MAX_ORDER = 64
#: The kernels index within one field's partial spectrum in 32 bits.
_MAX_TORUS_POINTS = 2**31 - 1
#: Null values for the kernel's parameters from `states` to `first_block`.
_NO_SEEDS = NULL, u32(0), NULL, NULL, u32(0)
#: Null values for the kernel's parameters from `amplitude` to `first_block`.
_NO_SPECTRUM = NULL, NULL, NULL, *_NO_SEEDS


@functools.cache
def max_shared_bytes(device: int) -> int:
    """The shared memory that one block may ask for."""
    runtime = cupy.cuda.runtime
    return int(runtime.deviceGetAttribute(runtime.cudaDevAttrMaxSharedMemoryPerBlockOptin, device))


@functools.lru_cache(maxsize=1024)
def supports(torus: Shape, dtype: Precision, device: int) -> bool:
    """Whether the lines along every axis fit in shared memory, and have no prime factor above 7."""
    passes = (Pass("synthesis", axis, dtype, torus, torus) for axis in range(len(torus)))
    fits = all(block_for(step, max_shared_bytes(device)) for step in passes)
    return fits and math.prod(torus) <= _MAX_TORUS_POINTS


def fits_panels(width: int, order: int) -> bool:
    """Whether the last pass interpolates on panels of `width` points and `order` nodes."""
    return order <= _MAX_ORDER


class Fused:
    """The interface of `AroundCufft`, for tori that `supports` accepts."""

    def __init__(self, ops: CudaOps) -> None:
        self.ops = ops

    def work_values(self, torus: Torus) -> int:
        """The real numbers of temporary memory per field: the partial spectra."""
        axes = range(len(torus.torus) - 1)
        return 2 * sum(partial_spectrum_size(torus.torus, torus.shape, axis) for axis in axes)

    # The passes of each product

    def draw_passes(self, torus: Torus, source: Source, addends: Addends) -> tuple[Pass, ...]:
        seeded = isinstance(source, Stream)
        first = Pass(
            "synthesis", 0, source.dtype, torus.torus, torus.shape, folded=torus.folded, seeded=seeded
        )
        return self._then_synthesis(first, addends)

    def adjoint_passes(self, torus: Torus, x: LibraryArray) -> tuple[Pass, ...]:
        return tuple(
            Pass(
                "analysis", axis, precision_of(x), torus.torus, x.shape[1:], folded=torus.folded and not axis
            )
            for axis in reversed(range(len(torus.torus)))
        )

    def covary_passes(self, torus: Torus, x: LibraryArray, addends: Addends) -> tuple[Pass, ...]:
        *analysis, last = self.adjoint_passes(torus, x)
        middle = last._replace(kind="filter", shape=torus.shape, filter_input=x.shape[1])
        return (*analysis, *self._then_synthesis(middle, addends))

    def _then_synthesis(self, first: Pass, addends: Addends) -> tuple[Pass, ...]:
        """`first`, along axis 0, and then synthesis along the later axes. The last pass adds `addends`."""
        ndim = len(first.torus)
        *earlier, last = (
            first,
            *(Pass("synthesis", axis, first.dtype, first.torus, first.shape) for axis in range(1, ndim)),
        )
        parts = len(addends.smooths) + len(addends.fields)
        plain = last._replace(has_others=parts > 0, has_trend=addends.has_trend and not addends.anchored)
        if panels := addends.panels_along(ndim - 1, fits_panels):
            last = plain._replace(panels=PanelShape(panels.count, *panels.matrix.shape), has_others=parts > 1)
            if block_for(last, max_shared_bytes(self.ops.device)):
                return (*earlier, last)
        return (*earlier, plain)

    # The products

    def draw(self, torus: Torus, source: Source, addends: Addends, out: LibraryArray) -> None:
        if isinstance(source, Stream):
            xi, noise = NULL, [NULL, *seed_arguments(source), u32(source.offset // 2)]
        else:
            xi, stride = row_arguments(with_unit_stride(source.xi))
            noise = [stride, *_NO_SEEDS]
        passes = self.draw_passes(torus, source, addends)
        self._run(passes, xi, [*amplitude_arguments(torus), *noise], addends, out)

    def adjoint(self, torus: Torus, x: LibraryArray, xi: LibraryArray) -> None:
        spectrum = [*amplitude_arguments(torus), row_arguments(xi)[1], *_NO_SEEDS]
        self._run(self.adjoint_passes(torus, x), cupy.ascontiguousarray(x), spectrum, Addends(), xi)

    def covary(self, torus: Torus, x: LibraryArray, addends: Addends, out: LibraryArray) -> None:
        spectrum = [*amplitude_arguments(torus), NULL, *_NO_SEEDS]
        self._run(self.covary_passes(torus, x, addends), cupy.ascontiguousarray(x), spectrum, addends, out)

    def _run(
        self,
        passes: Sequence[Pass],
        data: LibraryArray,
        spectrum: list[object],
        addends: Addends,
        out: LibraryArray,
    ) -> None:
        """Take `data` through the passes into `out`. `spectrum` is for the pass along axis 0."""
        if addends.anchored:  # no block knows the first value in time, so another kernel subtracts it
            plain = cupy.empty_like(out)
            self._run(passes, data, spectrum, Addends(addends.smooths, addends.fields), plain)
            finish(self.ops, plain, Addends(mean=addends.mean, anchored=True), out)
            return
        count, last = len(out), passes[-1]
        for step in passes:
            if step is last:
                result, added = out, self._addend_arguments(step, addends, out)
            else:
                result, added = _partial_spectra(step, data, count), [*[NULL] * 5, out.dtype.type(0)]
            lines, block = count * step.lines_per_field, block_for(step, max_shared_bytes(self.ops.device))
            assert block is not None
            arguments = u32(lines), data, result, *(_NO_SPECTRUM if step.axis else spectrum), *added
            launch_pass(step, block, math.ceil(lines / block.lines), arguments, self.ops.device)
            data = result
            self.ops.on_stage(f"fused pass along axis {step.axis}")

    def _addend_arguments(self, step: Pass, addends: Addends, out: LibraryArray) -> list[object]:
        """The kernel's parameters from `others` on."""
        panels = addends.panels_along(step.axis, fits_panels) if step.panels else None
        nodes, others = addends.summands(self.ops, panels, step.axis)
        return [
            cupy.ascontiguousarray(total(others)) if others else NULL,
            *((cupy.ascontiguousarray(nodes), levels.transposed_weights(panels)) if panels else (NULL, NULL)),
            *mean_arguments(addends, out),
        ]


def _partial_spectra(step: Pass, data: LibraryArray, count: int) -> LibraryArray:
    """Memory for what a pass writes for the next one, given what it reads."""
    if step.kind == "filter" and step.filter_input == step.shape[0]:
        return data  # a block has read all of its lines before it writes them
    axis = step.axis - 1 if step.kind == "analysis" else step.axis
    return cupy.empty((count, partial_spectrum_size(step.torus, step.shape, axis), 2), step.dtype)


def launch_pass(step: Pass, block: Block, blocks: int, arguments: tuple[object, ...], device: int) -> None:
    kernel_for(step, block, device)((blocks,), (block.threads,), arguments, shared_mem=block.shared_bytes)


@functools.cache
def kernel_for(step: Pass, block: Block, device: int) -> cupy.RawKernel:
    """The compiled pass on the current device, whose index is `device`. CuPy keeps the binary on disk."""
    kernel = cupy.RawKernel(source_of(step, block), step.name, NVRTC_OPTIONS)
    if kernel.local_size_bytes:  # for about one size in fifty, the compiler spills to fit in more blocks
        kernel = cupy.RawKernel(source_of(step, block, all_registers=True), step.name, NVRTC_OPTIONS)
    kernel.max_dynamic_shared_size_bytes = block.shared_bytes
    return kernel
