"""The handler that runs a draw inside a compiled JAX program on a GPU, with the CuPy back end.

The work is queued on XLA's stream. XLA reserves most of the GPU's memory, so the draw takes its temporaries
from a scratch buffer, which the custom call declares as a second result. Fields are drawn a "chunk" at a
time.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import cupy
import jax
import numpy as np

from ..._errors import BackendUnavailableError
from ..._operators.noise.stream import Stream
from ..._support.arrays import LibraryArray, Shape, itemsize
from ..chunks import balanced_chunk_size
from ..cuda.arena import Arena, pointer_to
from ..cuda.backend import CudaBackend, open_backend
from ..cuda.ops import CudaOps, foreign_stream
from . import ffi
from .kernels import Kernels, custom_call, job_of, on_buffers
from .ops import JaxOps

#: Temporaries that overflow the scratch buffer come from CuPy's pool. If they exceed this size, the pool's
#: idle memory is freed after the call.
_MAX_POOL_BYTES = 2**26
#: Scratch memory added to the per-field estimate, for alignment and for the arrays that all fields share.
_SPARE_BYTES = 2**20


@dataclass(frozen=True, kw_only=True)
class CudaKernels(Kernels):
    """The kernels of a CUDA GPU."""

    #: The value of GPUFIELDS_CUDA_FFT.
    fft: str
    #: The device for which temporaries are estimated. A sharded program also runs on others.
    device: int
    #: The budget for the temporaries of one chunk of fields.
    chunk_bytes: int
    min_normals: int = 2**22
    platform = "cuda"

    def lowered(self, context: Any, operands: Any, tree: Any, max_memory: int | None) -> Any:
        """Choose the chunk size, and emit the custom call with a scratch buffer for one chunk."""
        backend, (fields,) = _backend(self.device, self.fft), context.avals_out
        drawable, source = tree.unflatten(context.avals_in)
        demand = backend.demand(drawable, Stream.of(0, source.count, drawable.dtype), max_memory)
        budget = drawable.chunk_bytes(self.chunk_bytes)
        chunk = balanced_chunk_size(source.count, backend.fields_within(budget, drawable, demand))
        scratch_bytes = chunk * demand.work_bytes + _SPARE_BYTES
        scratch = jax.core.ShapedArray((math.ceil(scratch_bytes / 1024), 1024), np.uint8)
        with_scratch = context.replace(avals_out=[fields, scratch])
        return custom_call(with_scratch, operands, tree, self.fft, chunk, scratch_bytes)[:1]


def open_kernels(ops: JaxOps) -> CudaKernels:
    """Register the handler, or raise `BackendUnavailableError` if CuPy does not work."""
    backend = open_backend(device := ops.home.local_hardware_id)
    backend.check_complete()
    if obstacle := ffi.register(run, "CUDA"):
        raise BackendUnavailableError(obstacle)
    return CudaKernels(fft=backend.fft, device=device, chunk_bytes=ops.affordable(backend.chunk_bytes))


class _OpsWithinCall(CudaOps):
    """CuPy operations for the handler. Cached constants go in CuPy's pool, to outlive the scratch buffer."""

    def constant(self, values: object, dtype: str) -> LibraryArray:
        with cupy.cuda.using_allocator(cupy.get_default_memory_pool().malloc):
            return super().constant(values, dtype)


@functools.cache
def _backend(device: int, fft: str) -> CudaBackend:
    return CudaBackend(_OpsWithinCall(device), fft)


def run(call: ffi.Call) -> None:
    """Queue the draw of one custom call on XLA's stream. Each device may call from its own thread."""
    drawable, source, fft, chunk, scratch_bytes = job_of(call.job)
    device = cupy.cuda.runtime.pointerGetAttributes(call.results[0]).device

    def array_at(address: int, shape: Shape, dtype: str) -> LibraryArray:
        size = math.prod(shape) * itemsize(dtype)
        array = cupy.ndarray(shape, dtype, pointer_to(address, size, None, device))
        # The noise keys of an unbounded field's tile are computed on the host. So copy the tile's seed and
        # corner there, although that waits for the stream.
        return array.get() if drawable.max_fields == 1 and dtype == "uint32" else array

    def queue_draw() -> int:
        """Return the bytes allocated beyond the scratch buffer, as in a new kernel's self-test."""
        arena = Arena(pool.malloc)
        arena.blocks.append((pointer_to(call.results[1], scratch_bytes, None, device), scratch_bytes))
        with cupy.cuda.using_allocator(arena.malloc):
            filled, noise, out = on_buffers(call, drawable, source, array_at)
            _backend(device, fft).draw_in_chunks(filled, noise, chunk, out)
        return sum(size for _, size in arena.blocks[1:])

    pool = cupy.get_default_memory_pool()
    with cupy.cuda.Device(device), foreign_stream(call.stream):
        if queue_draw() > _MAX_POOL_BYTES:
            pool.free_all_blocks()
