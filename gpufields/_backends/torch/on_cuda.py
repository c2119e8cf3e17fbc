"""Runs the CuPy back end for PyTorch: on its current stream, on its tensors, and with its allocator."""

import contextlib
from collections.abc import Iterator

import cupy
import torch

from ..._support.arrays import LibraryArray, LibraryDevice
from ..cuda.arena import pointer_to
from ..cuda.backend import open_backend
from ..cuda.memory import CudaMemory
from ..cuda.ops import foreign_stream
from .kernels import Kernels
from .ops import TensorMemory, TorchOps


class _SharedMemory(CudaMemory):
    """GPU memory when CuPy allocates through PyTorch, whose allocator then holds the idle memory.

    Releasing memory evicts the PyTorch back end's entries from gpufields' cache.
    """

    def __init__(self, device: LibraryDevice, index: int) -> None:
        super().__init__(index, TorchOps(device).identity)
        self._tensor_memory = TensorMemory(index)

    def free_bytes(self) -> float:
        return self._tensor_memory.free_bytes()

    def release(self) -> None:
        super().release()
        torch.cuda.empty_cache()


class CudaKernels(Kernels):
    """Adapts the CuPy back end to tensors on `device`, whose CUDA index is `index`."""

    returns_numpy = False

    def __init__(self, device: LibraryDevice, index: int) -> None:
        super().__init__(open_backend(index))
        self.device, self.index = device, index
        self.backend.ops.memory = _SharedMemory(device, index)
        self.backend.check_complete()

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        # Allocate through PyTorch. CuPy's own pool would withhold freed temporaries from PyTorch.
        with (
            self.backend.ops.scope(),
            foreign_stream(torch.cuda.current_stream(self.index).cuda_stream),
            cupy.cuda.using_allocator(self._allocate),
        ):
            yield

    def view(self, tensor: LibraryArray) -> LibraryArray:
        # A lazily negated tensor, or autograd's unallocated zeros, must be copied to get its values in
        # memory.
        if tensor.is_neg() or not tensor.data_ptr():
            tensor = tensor.detach().clone()
        strides = tuple(stride * tensor.itemsize for stride in tensor.stride())
        dtype = str(tensor.dtype).removeprefix("torch.")
        return cupy.ndarray(tuple(tensor.shape), dtype, self._pointer(tensor.detach()), strides)

    def _allocate(self, size: int) -> cupy.cuda.MemoryPointer:
        return self._pointer(torch.empty(size, dtype=torch.uint8, device=self.device))

    def _pointer(self, tensor: LibraryArray) -> cupy.cuda.MemoryPointer:
        """A CuPy pointer to the tensor's first element, which keeps the tensor alive."""
        size = tensor.untyped_storage().nbytes() - tensor.storage_offset() * tensor.itemsize
        return pointer_to(tensor.data_ptr(), size, tensor, self.index)
