"""Launches the fused FFT kernels for the products `A xi`, `Aᵀ x` and `A Aᵀ x` of a circulant embedding `A`.

A pass is one kernel launch, which transforms along one axis. `A xi` is a synthesis pass (frequencies to
positions) per axis, from first to last. `Aᵀ x` is an analysis pass per axis, in reverse. `A Aᵀ x` is analysis
followed by synthesis, with the two passes along axis 0 merged into one filter pass. Between passes the data
are "partial spectra", transformed along only some axes. The last pass also adds the `Addends`: the field's
other components and its mean.
"""

import functools
import math

import cupy
import numpy as np

from ...._operators.noise.stream import Stream
from ...._operators.torus import Torus
from ...._support.arrays import LibraryArray, Precision, Shape
from ...fusion import Addends
from .. import levels
from ..around_cufft import finish
from ..launch import NULL, NVRTC_OPTIONS, u32
from ..noise import row_arguments, seed_arguments, with_unit_stride
from ..ops import CudaOps
from ..products import Product, mean_arguments, panels_along, summands
from .layout import Block, PanelShape, Pass, block_for, partial_spectrum_size
from .source import source_of

#: The most nodes per interpolation interval ("panel") that the last pass handles. With more, the
#: interpolation would outweigh the transform, and cuBLAS does it faster.
MAX_NODES_PER_PANEL = 64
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


def work_values(torus: Torus) -> int:
    """The temporary memory per field, in real numbers, which holds the partial spectra."""
    axes = range(len(torus.torus) - 1)
    return 2 * sum(partial_spectrum_size(torus.torus, torus.shape, axis) for axis in axes)


def passes_for(product: Product, device: int) -> tuple[Pass, ...]:
    """The passes that compute the product, in order."""
    (kind, torus, x, addends, out), axes = product, range(1, len(product.torus.torus))
    first = Pass("synthesis", 0, out.dtype.name, torus.torus, torus.shape, folded=torus.folded)
    synthesis = [first._replace(axis=axis, folded=False) for axis in axes]
    if kind == "apply":
        passes = [first._replace(seeded=isinstance(x, Stream)), *synthesis]
    else:
        analysis = [step._replace(kind="analysis", shape=x.shape[1:]) for step in (*synthesis[::-1], first)]
        if kind == "adjoint":
            return tuple(analysis)
        passes = [*analysis[:-1], first._replace(kind="filter", filter_input=x.shape[1]), *synthesis]
    return *passes[:-1], _adding(passes[-1], addends, device)


def _adding(last: Pass, addends: Addends, device: int) -> Pass:
    """Make the last pass add `addends`. It also interpolates one smooth component, if the nodes fit."""
    parts = len(addends.smooths) + len(addends.fields)
    plain = last._replace(has_others=parts > 0, has_trend=np.ndim(addends.mean) > 0 and not addends.anchored)
    if panels := panels_along(addends, last.axis, MAX_NODES_PER_PANEL):
        last = plain._replace(panels=PanelShape(panels.count, *panels.matrix.shape), has_others=parts > 1)
        if block_for(last, max_shared_bytes(device)):
            return last
    return plain


def run(ops: CudaOps, product: Product) -> None:
    """Queue the product's passes on the current stream. The torus must be one that `supports` accepts."""
    kind, _, x, addends, out = product
    if addends.anchored:
        # Thread blocks cannot wait for a field's first value, so a separate kernel subtracts it.
        plain = cupy.empty_like(out)
        run(ops, product._replace(addends=Addends(addends.smooths, addends.fields), out=plain))
        finish(ops, plain, Addends(mean=addends.mean, anchored=True), out)
        return
    if isinstance(x, Stream):
        data, noise_stride = NULL, NULL
    elif kind == "apply":
        data, noise_stride = row_arguments(with_unit_stride(x))
    else:
        data, (_, noise_stride) = cupy.ascontiguousarray(x), row_arguments(out)
    seeds = seed_arguments(x) if isinstance(x, Stream) else _NO_SEEDS
    spectrum, passes = [*product.amplitude_arguments, noise_stride, *seeds], passes_for(product, ops.device)
    for step in passes:
        if step is passes[-1]:
            result, added = out, _addend_arguments(ops, step, addends, out)
        else:
            result, added = _intermediate_buffer(step, data, len(out)), [*[NULL] * 5, out.dtype.type(0)]
        lines, block = len(out) * step.lines_per_field, block_for(step, max_shared_bytes(ops.device))
        assert block is not None
        arguments = u32(lines), data, result, *(_NO_SPECTRUM if step.axis else spectrum), *added
        launch_pass(step, block, math.ceil(lines / block.lines), arguments, ops.device)
        data = result
        ops.on_stage(f"fused pass along axis {step.axis}")


def _addend_arguments(ops: CudaOps, step: Pass, addends: Addends, out: LibraryArray) -> list[object]:
    """The kernel arguments `others, nodes, weights, trend, mean_at, mean`."""
    panels = panels_along(addends, step.axis, MAX_NODES_PER_PANEL) if step.panels else None
    nodes, others = summands(ops, addends, panels, step.axis)
    return [
        NULL if others is None else cupy.ascontiguousarray(others),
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
