"""Draws on PyTorch: by the tuned kernels where there are any, and by tensor operations for gradients."""

import functools
from typing import Any

import torch

from ..._arrays import Array, Precision, is_abstract, is_traced
from ..._arrays.tree import arrays
from ..._errors import BackendUnavailableError
from ..._noise.stream import Given, Source, Stream
from ..._operators.components import Components
from ..base import Backend, DeviceInfo, FieldMap
from .kernels import Kernels, kernels_for
from .ops import TorchOps


def open_backend(device: Any, workers: int | None = None) -> "TorchBackend":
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

    def most_fields(self, field_map: FieldMap) -> int:
        return self.kernels.backend.most_fields(field_map) if self.kernels else super().most_fields(field_map)

    def draw(self, field_map: FieldMap, source: Source, max_memory: int | None, out: Array = None) -> Array:
        kernels = self._kernels_for(field_map, source)
        if kernels is None:
            draw = functools.partial(super().draw, field_map, source, max_memory, out)
            return self.ops.memory.recovering(draw)
        if out is None and self.ops.is_accelerator:
            self.check(field_map, self.demand(field_map, source, max_memory))
            out = self.ops.empty((source.count, *field_map.shape), field_map.dtype)
        with kernels.scope(), self.ops.eager():
            fields = kernels.backend.draw(
                kernels.views(field_map), source, max_memory, None if out is None else kernels.view(out)
            )
        if out is None:
            return kernels.tensor(fields)
        torch.autograd.graph.increment_version(out)  # so that a backward pass notices the overwriting
        return out

    def normals(self, source: Source, offset: int, size: int, dtype: Precision) -> Array:
        if not (self.kernels and isinstance(source, Stream)):
            return super().normals(source, offset, size, dtype)
        with self.kernels.scope(), self.ops.eager():
            return self.kernels.tensor(self.kernels.backend.normals(source, offset, size, dtype))

    def synthesise(self, components: Components, source: Source, out: Array) -> Array:
        if kernels := self._kernels_for(components, source):
            with kernels.scope(), self.ops.eager():
                return kernels.tensor(kernels.backend.synthesise(kernels.views(components), source, None))
        if self.kernels and isinstance(source, Stream):
            source = Given(
                self.normals(source, 0, components.offset + components.noise_size, components.dtype)
            )
        return super().synthesise(components, source, out)

    def work_bytes(self, components: Components, source: Source) -> int:
        if kernels := self._kernels_for(components, source):
            return kernels.backend.work_bytes(components, source)
        return super().work_bytes(components, source)

    def _kernels_for(self, tree: Any, source: Source) -> Kernels | None:
        """The kernels take a seed's noise, and know nothing of gradients."""
        if not isinstance(source, Stream) or any(map(_needs_tensor_operations, arrays(tree))):
            return None
        return self.kernels


def _needs_tensor_operations(x: Any) -> bool:
    return is_traced(x) and (torch.is_grad_enabled() or is_abstract(x) or not x.requires_grad)
