"""Launches the fused FFT kernels for the products `A xi`, `Aᵀ x` and `A Aᵀ x` of a circulant embedding `A`.

A pass is one kernel launch, which transforms along one axis. `A xi` is a synthesis pass (frequencies to
positions) per axis, from first to last. `Aᵀ x` is an analysis pass per axis, in reverse. `A Aᵀ x` is analysis
followed by synthesis, with the two passes along axis 0 merged into one filter pass. Between passes the data
are "partial spectra", transformed along only some axes. The last pass also adds the `Addends`: the field's
other components and its mean.
"""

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

#: The most nodes per interpolation interval ("panel") that the last pass handles. With more, the
#: interpolation would outweigh the transform, and cuBLAS does it faster.
_MAX_NODES_PER_PANEL = 64
#: The most points per torus, since the kernels index within one field's partial spectrum in 32 bits.
_MAX_TORUS_POINTS = 2**31 - 1
#: Null values for the parameters from `states` to `first_block` of the kernel in pass.cu.
_NO_SEEDS = NULL, u32(0), NULL, NULL, u32(0)
#: Null values for that kernel's parameters from `amplitude` to `first_block`.
_NO_SPECTRUM = NULL, NULL, NULL, *_NO_SEEDS


@functools.cache
def max_shared_bytes(device: int) -> int:
    """The most shared memory that a thread block can use on the device."""
    runtime = cupy.cuda.runtime
    return int(runtime.deviceGetAttribute(runtime.cudaDevAttrMaxSharedMemoryPerBlockOptin, device))


@functools.lru_cache(maxsize=1024)
def supports(torus: Shape, dtype: Precision, device: int) -> bool:
    """Whether the fused kernels can transform this torus.

    Along every axis, a line must fit in shared memory and its length must have no prime factor above 7.
    """
    passes = (Pass("synthesis", axis, dtype, torus, torus) for axis in range(len(torus)))
    fits = all(block_for(step, max_shared_bytes(device)) for step in passes)
    return fits and math.prod(torus) <= _MAX_TORUS_POINTS


def fits_panels(width: int, order: int) -> bool:
    """Whether the last pass can interpolate on panels of `width` points and `order` nodes."""
    return order <= _MAX_NODES_PER_PANEL


class Fused:
    """An FFT engine with the methods of `AroundCufft`, for the tori that `supports` accepts."""

    def __init__(self, ops: CudaOps) -> None:
        self.ops = ops

    def work_values(self, torus: Torus) -> int:
        """The temporary memory per field, in real numbers, which holds the partial spectra."""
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
        """Follow `first`, a pass along axis 0, with a synthesis pass along each later axis.

        The last pass adds `addends`. It also interpolates one smooth component, if the nodes fit in shared
        memory.
        """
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
        """Launch the passes in turn, from the input `data` to `out`.

        `spectrum` holds the kernel arguments from `amplitude` to `first_block`, which only the pass along
        axis 0 uses.
        """
        if addends.anchored:
            # Thread blocks cannot wait for a field's first value, so a separate kernel subtracts it.
            plain = cupy.empty_like(out)
            self._run(passes, data, spectrum, Addends(addends.smooths, addends.fields), plain)
            finish(self.ops, plain, Addends(mean=addends.mean, anchored=True), out)
            return
        count, last = len(out), passes[-1]
        for step in passes:
            if step is last:
                result, added = out, self._addend_arguments(step, addends, out)
            else:
                result, added = _intermediate_buffer(step, data, count), [*[NULL] * 5, out.dtype.type(0)]
            lines, block = count * step.lines_per_field, block_for(step, max_shared_bytes(self.ops.device))
            assert block is not None
            arguments = u32(lines), data, result, *(_NO_SPECTRUM if step.axis else spectrum), *added
            launch_pass(step, block, math.ceil(lines / block.lines), arguments, self.ops.device)
            data = result
            self.ops.on_stage(f"fused pass along axis {step.axis}")

    def _addend_arguments(self, step: Pass, addends: Addends, out: LibraryArray) -> list[object]:
        """The kernel arguments `others, nodes, weights, trend, mean_at, mean`."""
        panels = addends.panels_along(step.axis, fits_panels) if step.panels else None
        nodes, others = addends.summands(self.ops, panels, step.axis)
        return [
            cupy.ascontiguousarray(total(others)) if others else NULL,
            *((cupy.ascontiguousarray(nodes), levels.transposed_weights(panels)) if panels else (NULL, NULL)),
            *mean_arguments(addends, out),
        ]


def _intermediate_buffer(step: Pass, data: LibraryArray, count: int) -> LibraryArray:
    """Return the array into which a pass writes its partial spectra, given its input `data`."""
    if step.kind == "filter" and step.filter_input == step.shape[0]:
        return data  # in place: a thread block reads all of its lines before it writes them
    axis = step.axis - 1 if step.kind == "analysis" else step.axis
    return cupy.empty((count, partial_spectrum_size(step.torus, step.shape, axis), 2), step.dtype)


def launch_pass(step: Pass, block: Block, blocks: int, arguments: tuple[object, ...], device: int) -> None:
    kernel_for(step, block, device)((blocks,), (block.threads,), arguments, shared_mem=block.shared_bytes)


@functools.cache
def kernel_for(step: Pass, block: Block, device: int) -> cupy.RawKernel:
    """Compile a pass for the current device, whose index `device` keys the cache. CuPy caches on disk too."""
    kernel = cupy.RawKernel(source_of(step, block), step.name, NVRTC_OPTIONS)
    if kernel.local_size_bytes:
        # For about one size in fifty, the compiler spills registers to raise occupancy. Tell it not to.
        kernel = cupy.RawKernel(source_of(step, block, all_registers=True), step.name, NVRTC_OPTIONS)
    kernel.max_dynamic_shared_size_bytes = block.shared_bytes
    return kernel
