"""CuPy's kernels on PyTorch's current stream, with its tensors and its allocator."""

import contextlib
from collections.abc import Iterator

import cupy
import torch

from ..._support.arrays import LibraryArray, LibraryDevice
from ..cuda.backend import open_backend
from ..cuda.memory import CudaMemory
from ..cuda.ops import foreign_stream
from .kernels import Kernels
from .ops import TensorMemory, TorchOps


class _SharedMemory(CudaMemory):
    """CuPy allocates through PyTorch here, so that is who holds the idle memory, and the cached plans."""

    def __init__(self, device: LibraryDevice, index: int) -> None:
        super().__init__(index, TorchOps(device).identity)
        self._of_tensors = TensorMemory(index)

    def free_bytes(self) -> float:
        return self._of_tensors.free_bytes()

    def release(self) -> None:
        super().release()
        torch.cuda.empty_cache()


class CudaKernels(Kernels):
    returns_numpy = False

    def __init__(self, device: LibraryDevice, index: int) -> None:
        super().__init__(open_backend(index))
        self.device, self.index = device, index
        self.backend.ops.memory = _SharedMemory(device, index)
        with self.backend.ops.scope():
            self.backend.check_complete()

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        # With a pool of its own, CuPy would keep from PyTorch what a draw has freed.
        with (
            self.backend.ops.scope(),
            foreign_stream(torch.cuda.current_stream(self.index).cuda_stream),
            cupy.cuda.using_allocator(self._allocate),
        ):
            yield

    def view(self, tensor: LibraryArray) -> LibraryArray:
        # The memory of a lazy negation, or of autograd's unallocated zeros, does not hold the values.
        if tensor.is_neg() or not tensor.data_ptr():
            tensor = tensor.detach().clone()
        strides = tuple(stride * tensor.itemsize for stride in tensor.stride())
        dtype = str(tensor.dtype).removeprefix("torch.")
        return cupy.ndarray(tuple(tensor.shape), dtype, self._pointer(tensor.detach()), strides)

    def _allocate(self, size: int) -> cupy.cuda.MemoryPointer:
        return self._pointer(torch.empty(size, dtype=torch.uint8, device=self.device))

    def _pointer(self, tensor: LibraryArray) -> cupy.cuda.MemoryPointer:
        storage = tensor.untyped_storage()
        memory = cupy.cuda.UnownedMemory(storage.data_ptr(), storage.nbytes(), tensor, self.index)
        return cupy.cuda.MemoryPointer(memory, tensor.storage_offset() * tensor.itemsize)
