"""A draw inside a compiled program on a GPU, by the CUDA back end on XLA's stream.

XLA reserves most of a GPU's memory for itself, so the draw's temporaries are a second result of the call.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import cupy
import jax
import numpy as np

from ..._operators.noise.stream import Stream
from ..._support.arrays import LibraryArray, Shape, itemsize
from ..chunks import balanced_chunk_size
from ..cuda.arena import Arena
from ..cuda.backend import CudaBackend, fft_switch, open_backend
from ..cuda.ops import CudaOps, foreign_stream
from . import ffi, jobs

#: The largest share of XLA's memory that one chunk's temporaries may take.
_MAX_SHARE = 1 / 8
#: The memory that CuPy's pool may keep after a call that did not fit in its scratch memory.
_MAX_KEPT_BYTES = 2**26
#: Scratch memory beyond the fields' own estimate, for alignment and for the arrays that all fields share.
_SPARE_BYTES = 2**20


@dataclass(frozen=True)
class CudaKernels:
    #: The value of GPUFIELDS_CUDA_FFT.
    fft: str
    #: The device for which temporaries are estimated. A sharded program also runs on others.
    device: int
    #: The temporaries of one chunk of fields.
    chunk_bytes: int
    platform: ClassVar[str] = "cuda"
    min_normals: ClassVar[int] = 2**22

    def lowered(self, context: Any, operands: Any, tree: Any, max_memory: int | None) -> Any:
        backend, (fields,) = _backend(self.device, self.fft), context.avals_out
        drawable, source = tree.unflatten(context.avals_in)
        demand = backend.demand(drawable, Stream.of(0, source.count, drawable.dtype), max_memory)
        budget = drawable.chunk_bytes(self.chunk_bytes)
        chunk = balanced_chunk_size(source.count, backend.fields_within(budget, drawable, demand))
        scratch_bytes = chunk * demand.work_bytes + _SPARE_BYTES
        scratch = jax.core.ShapedArray((math.ceil(scratch_bytes / 1024), 1024), np.uint8)
        both = context.replace(avals_out=[fields, scratch])
        return jobs.lowered(both, operands, tree, (self.fft, chunk, scratch_bytes))[:1]


def open_kernels(device: int, device_bytes: float) -> CudaKernels:
    """Raises `BackendUnavailableError` if CuPy does not work. XLA may use `device_bytes` in all."""
    backend = open_backend(device)
    with backend.ops.scope():
        backend.check_complete()
    jobs.register(run, "CUDA")
    return CudaKernels(fft_switch(), device, int(min(backend.chunk_bytes, _MAX_SHARE * device_bytes)))


class _OpsWithinCall(CudaOps):
    """Operations whose allocator hands out XLA's scratch memory, which is gone after the call."""

    def constant(self, values: object, dtype: str) -> LibraryArray:
        with cupy.cuda.using_allocator(cupy.get_default_memory_pool().malloc):
            return super().constant(values, dtype)


@functools.cache
def _backend(device: int, fft: str) -> CudaBackend:
    return CudaBackend(_OpsWithinCall(device), fft)


def run(call: ffi.Call) -> None:
    """Queue the draw on XLA's stream. Each device's calls may come from a thread of their own."""
    job, device = jobs.job_of(call.job), cupy.cuda.runtime.pointerGetAttributes(call.results[0]).device
    (fft, chunk, scratch_bytes), is_tile = job.options, job.drawable.max_fields == 1

    def array_at(address: int, shape: Shape, dtype: str) -> LibraryArray:
        memory = cupy.cuda.UnownedMemory(address, math.prod(shape) * itemsize(dtype), None, device)
        return cupy.ndarray(shape, dtype, cupy.cuda.MemoryPointer(memory, 0))

    def array_for(operand: jobs.Operand) -> LibraryArray:
        array = array_at(call.operands[operand.index], operand.shape, operand.dtype)
        # The host derives the keys of an unbounded field's tile from its seed and corner, so it must wait.
        return array.get() if is_tile and operand.dtype == "uint32" else array

    def queue_draw() -> int:
        """Returns the bytes that did not fit, as those of the first comparison with cuFFT do not."""
        arena = Arena(pool.malloc, array_at(call.results[1], (scratch_bytes,), "uint8").data)
        with cupy.cuda.using_allocator(arena.malloc):
            drawable, source = job.filled(array_for)
            out = array_at(call.results[0], (source.count, *drawable.shape), drawable.dtype)
            _backend(device, fft).draw_in_chunks(drawable, source, chunk, out)
        return arena.bytes - scratch_bytes

    pool = cupy.get_default_memory_pool()
    with cupy.cuda.Device(device), foreign_stream(call.stream):
        if queue_draw() > _MAX_KEPT_BYTES:
            pool.free_all_blocks()
