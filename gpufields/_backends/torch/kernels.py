"""Runs the NumPy or CuPy back end's fast kernels directly on the memory of PyTorch tensors."""

import contextlib
import weakref
from typing import Any

import torch

from ..._errors import BackendUnavailableError
from ..._support.arrays import LibraryArray, LibraryDevice, tree
from ..base import Backend
from ..cpu.backend import open_backend as open_cpu
from ..foreign import import_on_cuda

#: The cache of `Kernels.views`. It maps each node to its copy with views, for as long as the node lives.
_VIEWS: weakref.WeakKeyDictionary[object, Any] = weakref.WeakKeyDictionary()


class Kernels:
    """Adapts the NumPy back end to tensors on the CPU. A subclass adapts the CuPy back end."""

    #: Whether `backend` returns NumPy arrays, which tensors can wrap. If not, it must write into a given
    #: tensor.
    returns_numpy = True

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def scope(self) -> contextlib.AbstractContextManager[object]:
        """Return the context in which all calls of `backend` must be made."""
        return contextlib.nullcontext()

    def view(self, tensor: LibraryArray) -> LibraryArray:
        """View the tensor's memory as an array of `backend`'s library."""
        return tensor.numpy(force=True)

    def views(self, x: LibraryArray) -> Any:
        """Replace each tensor in a tree of tuples and nodes (frozen dataclasses) with its view.

        A 0-d tensor becomes a Python number. The result for a node is cached, since the kernels key their own
        caches by the identity of nodes.
        """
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
    """Load the kernels for the device, or raise `BackendUnavailableError` with the reason."""
    if device.type == "cpu":
        return Kernels(open_cpu(None, workers))
    if device.type != "cuda" or torch.version.hip:
        raise BackendUnavailableError("gpufields has no kernels for this kind of device")
    return import_on_cuda(__package__).CudaKernels(device, device.index)
