"""The PyTorch back end, which takes the fastest of three routes that preserves a draw's gradients.

Without gradients, gpufields' CPU or CUDA kernels ("the kernels") work directly on the tensors' memory. With
gradients, they run inside one autograd function (`autograd.py`). If the device has no kernels, or the tensors
are wrapped by `torch.func`, the generic code runs as ordinary tensor operations.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._errors import BackendUnavailableError
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..._support.arrays import Array, LibraryArray, LibraryDevice, Precision, is_traced
from ..._support.arrays.tree import arrays
from ..base import Backend, Drawable
from ..cpu.switch import kernel_obstacle
from ..foreign import ForeignBackend, describe_route, kernels_can_draw
from ..maps import FieldMap
from . import autograd
from .compiled import Handle
from .kernels import Kernels, kernels_for
from .ops import TorchOps


def open_backend(device: LibraryDevice, workers: int | None = None) -> "TorchBackend":
    """Open the back end on `device`, or on PyTorch's default device if that is `None`."""
    try:
        named = torch.get_default_device() if device is None else torch.device(device)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"device must be one of PyTorch's, such as 'cpu' or 'cuda:0'; got {device!r} ({error})"
        ) from None
    if named.type == "meta":
        raise ValueError("device='meta' holds no values: use a real device, such as 'cpu' or 'cuda'")
    try:
        found = torch.empty(0, device=named).device  # this adds the index, as in "cuda:0"
    except (AssertionError, ImportError, RuntimeError) as error:
        raise BackendUnavailableError(
            f"PyTorch has no device {named} here ({str(error).splitlines()[0]}): install a build for it, "
            "or use device='cpu'"
        ) from error
    return TorchBackend(TorchOps(found), workers)


class TorchBackend(ForeignBackend):
    """Draws fields as tensors on one device. `workers` limits the threads of the CPU kernels."""

    def __init__(self, ops: TorchOps, workers: int | None) -> None:
        super().__init__(ops)
        self.workers = workers

    @functools.cached_property
    def kernels(self) -> Kernels | None:
        """The kernels for this device, or `None` if it has none."""
        try:
            return kernels_for(self.ops.device, self.workers)
        except BackendUnavailableError:
            return None

    def arguments(self) -> dict[str, Any]:
        return {"backend": "torch", "device": str(self.ops.device)}

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        names = ["cpu"]
        if accelerator := torch.accelerator.current_accelerator(check_available=True):
            names += [f"{accelerator.type}:{index}" for index in range(torch.accelerator.device_count())]

        def describe(name: str) -> str:
            if name == "cpu" and kernel_obstacle():
                return f"cpu, plain NumPy, because {kernel_obstacle()}"
            model = f", {torch.cuda.get_device_name(name)}" if name.startswith("cuda") else ""
            route = describe_route(lambda: kernels_for(torch.device(name), None), "tensor operations")
            return f"{name}{model}, {route}"

        return [(name, describe(name)) for name in names]

    def handle_for(self, sampler: object, dtype: Precision, trained: tuple[LibraryArray, ...]) -> Handle:
        return Handle.of(sampler, self.ops.dtype(dtype), self.ops.device, trained)

    def max_fields(self, drawable: Drawable) -> int:
        return self.kernels.backend.max_fields(drawable) if self.kernels else super().max_fields(drawable)

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: LibraryArray | None = None
    ) -> LibraryArray:
        if kernels := self._kernels_for(drawable, source):
            return self._draw_with_kernels(kernels, drawable, source, max_memory, out)
        drawable = drawable.for_all_chunks(self.ops)
        is_plain = out is None and self.kernels and not _has_wrapped_tensors((drawable, source))
        if is_plain and isinstance(drawable, FieldMap) and kernels_can_draw(drawable.plan):
            return autograd.draw(self, drawable, source, max_memory)
        return self.ops.memory.recovering(functools.partial(super().draw, drawable, source, max_memory, out))

    def _draw_with_kernels(
        self,
        kernels: Kernels,
        drawable: Drawable,
        source: Source,
        max_memory: int | None,
        out: LibraryArray | None,
    ) -> LibraryArray:
        """Draw with the NumPy or CuPy back end, on views of the tensors. Autograd records nothing."""
        with kernels.scope(), self.ops.eager():
            if out is None and not kernels.returns_numpy:
                self.check(drawable, self.demand(drawable, source, max_memory))
                out = self.ops.empty((source.count, *drawable.shape), drawable.dtype)
            target = None if out is None else kernels.view(out)
            fields = kernels.backend.draw(kernels.views(drawable), kernels.views(source), max_memory, target)
        if out is None:
            return torch.from_numpy(np.require(fields, requirements="W"))  # a broadcast view is read-only
        torch.autograd.graph.increment_version(out)  # tell autograd that `out` was overwritten
        return out

    # The individual steps, for draws that the kernels cannot take as a whole

    def kernels_take(self, operator: Operator, source: Source) -> bool:
        if kernels_can_draw(operator):  # the autograd function can supply the gradients
            return bool(self.kernels) and not _has_wrapped_tensors((operator, source))
        return bool(self._kernels_for(operator, source))

    def draw_step(self, drawable: Drawable, source: Source) -> LibraryArray:
        if isinstance(drawable, FieldMap) and is_traced(drawable.mean):
            return self.draw_step(replace(drawable, mean=0.0), source) + drawable.mean
        return self.draw(drawable, source, None) if self.kernels else drawable.draw(Backend(self.ops), source)

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> LibraryArray:
        if self.kernels and isinstance(source, Stream) and not self.kernels_take(operator, source):
            source = Given(self.normals(source, operator.noise_size))  # the kernels can still make the noise
        return super().apply(operator, source, mean)

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if kernels := self._kernels_for(operator, source):
            return kernels.backend.work_bytes(operator, source)
        return super().work_bytes(operator, source)

    def _kernels_for(self, *trees: object) -> Kernels | None:
        """The kernels, or `None` if a tensor in `trees` needs gradients or is wrapped by a transform."""
        has_gradient = torch.is_grad_enabled() and any(map(is_traced, arrays(trees)))
        return None if has_gradient or _has_wrapped_tensors(trees) else self.kernels


def _has_wrapped_tensors(tree: object) -> bool:
    """Whether any tensor in the tree belongs to `torch.func`, forward-mode differentiation or a tracer."""
    return not all(autograd.is_plain(x) for x in arrays(tree) if isinstance(x, torch.Tensor))
