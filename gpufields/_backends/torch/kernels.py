"""The other back ends' kernels, at work on the memory of tensors."""

import contextlib
import importlib
import weakref
from typing import Any

import torch

from ..._errors import BackendUnavailableError
from ..._support.arrays import LibraryArray, LibraryDevice, tree
from ..base import Backend
from ..cpu.backend import open_backend as open_cpu

#: Each node with views in the places of its tensors, for as long as it lives.
_VIEWS: weakref.WeakKeyDictionary[object, Any] = weakref.WeakKeyDictionary()


class Kernels:
    """The tuned kernels for tensors on the CPU. A subclass serves another device."""

    #: Whether results are NumPy arrays, which tensors can wrap. Otherwise they must be written into a tensor.
    returns_numpy = True

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def scope(self) -> contextlib.AbstractContextManager[object]:
        """All work with `backend` belongs within it."""
        return contextlib.nullcontext()

    def view(self, tensor: LibraryArray) -> LibraryArray:
        """The tensor's own memory, as an array of `backend`."""
        return tensor.numpy(force=True)

    def views(self, x: LibraryArray) -> Any:
        """A tree with a view of each tensor. A node keeps its views, since the kernels cache by those."""
        if isinstance(x, tuple):
            return tuple(map(self.views, x))
        if isinstance(x, torch.Tensor):
            return self.view(x) if x.ndim else x.item()
        if not isinstance(x, tree.Node):
            return x
        if x not in _VIEWS:
            children, structure = tree.flatten(x)
            _VIEWS[x] = tree.unflatten(type(x), structure, self.views(children))
        return _VIEWS[x]


def kernels_for(device: LibraryDevice, workers: int | None) -> Kernels:
    """Raises `BackendUnavailableError` with the reason if the device has none."""
    if device.type == "cpu":
        return Kernels(open_cpu(None, workers))
    if device.type != "cuda" or torch.version.hip:
        raise BackendUnavailableError("gpufields has no kernels for this kind of device")
    try:
        on_cuda = importlib.import_module(".on_cuda", __package__)
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendUnavailableError(f"CuPy does not import ({error})") from error
    return on_cuda.CudaKernels(device, device.index)
