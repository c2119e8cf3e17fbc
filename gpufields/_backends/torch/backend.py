"""Draws on PyTorch: by the tuned kernels where there are any, and by tensor operations for gradients."""

import functools
from typing import Any

import torch

from ..._arrays import LibraryArray, LibraryDevice, is_abstract, is_traced
from ..._arrays.tree import arrays
from ..._errors import BackendUnavailableError
from ..._noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..base import Backend, DeviceInfo, Drawable
from .kernels import Kernels, kernels_for
from .ops import TorchOps


def open_backend(device: LibraryDevice, workers: int | None = None) -> "TorchBackend":
    try:
        named = torch.get_default_device() if device is None else torch.device(device)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"device must be one of PyTorch's, such as 'cpu' or 'cuda:0'; got {device!r} ({error})"
        ) from None
    if named.type == "meta":
        raise ValueError("device 'meta' holds no values: give another")
    try:
        found = torch.empty(0, device=named).device  # which has its index
    except (AssertionError, ImportError, RuntimeError) as error:
        raise BackendUnavailableError(
            f"PyTorch has no device {named} here ({str(error).splitlines()[0]}): install a build for it, "
            "or use device='cpu'"
        ) from error
    return TorchBackend(TorchOps(found), workers)


class TorchBackend(Backend):
    def __init__(self, ops: TorchOps, workers: int | None) -> None:
        super().__init__(ops)
        self.workers = workers

    @functools.cached_property
    def kernels(self) -> Kernels | None:
        try:
            return kernels_for(self.ops.device, self.workers)
        except BackendUnavailableError:
            return None

    def arguments(self) -> dict[str, Any]:
        return {"backend": "torch", "device": str(self.ops.device)}

    def devices(self) -> list[DeviceInfo]:
        names = ["cpu"]
        if accelerator := torch.accelerator.current_accelerator(check_available=True):
            names += [f"{accelerator.type}:{index}" for index in range(torch.accelerator.device_count())]

        def describe(name: str) -> str:
            model = f", {torch.cuda.get_device_name(name)}" if name.startswith("cuda") else ""
            try:
                kernels_for(open_backend(name).ops.device, self.workers)
            except BackendUnavailableError as reason:
                return f"{name}{model}, tensor operations: {reason}"
            return f"{name}{model}, our kernels"

        return [DeviceInfo(name, describe(name)) for name in names]

    def most_fields(self, drawable: Drawable) -> int:
        return self.kernels.backend.most_fields(drawable) if self.kernels else super().most_fields(drawable)

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: LibraryArray | None = None
    ) -> LibraryArray:
        kernels = self._kernels_for(drawable, source)
        if kernels is None:
            draw = functools.partial(super().draw, drawable, source, max_memory, out)
            return self.ops.memory.recovering(draw)
        if out is None and self.ops.is_accelerator:
            self.check(drawable, self.demand(drawable, source, max_memory))
            out = self.ops.empty((source.count, *drawable.shape), drawable.dtype)
        with kernels.scope(), self.ops.eager():
            fields = kernels.backend.draw(
                kernels.views(drawable), source, max_memory, None if out is None else kernels.view(out)
            )
        if out is None:
            return kernels.tensor(fields)
        torch.autograd.graph.increment_version(out)  # so that a backward pass notices the overwriting
        return out

    def normals(self, source: Source, size: int) -> LibraryArray:
        if not (self.kernels and isinstance(source, Stream)):
            return super().normals(source, size)
        with self.kernels.scope(), self.ops.eager():
            return self.kernels.tensor(self.kernels.backend.normals(source, size))

    def apply(
        self,
        operator: Operator,
        source: Source,
        mean: float | LibraryArray = 0.0,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        if kernels := self._kernels_for(operator, source):
            with kernels.scope(), self.ops.eager():
                fields = kernels.tensor(kernels.backend.apply(kernels.views(operator), source))
            return fields + mean if isinstance(mean, torch.Tensor) or mean else fields
        if self.kernels and isinstance(source, Stream):
            source = Given(self.normals(source, operator.noise_size))
        return super().apply(operator, source, mean, out)

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if kernels := self._kernels_for(operator, source):
            return kernels.backend.work_bytes(operator, source)
        return super().work_bytes(operator, source)

    def _kernels_for(self, tree: object, source: Source) -> Kernels | None:
        """The kernels take a seed's noise, and know nothing of gradients."""
        if not isinstance(source, Stream) or any(map(_needs_tensor_operations, arrays(tree))):
            return None
        return self.kernels


def _needs_tensor_operations(x: LibraryArray) -> bool:
    return is_traced(x) and (torch.is_grad_enabled() or is_abstract(x) or not x.requires_grad)
