"""Draws on PyTorch: by the tuned kernels where there are any, and else by tensor operations."""

import functools
from typing import Any

import torch

from ..._errors import BackendUnavailableError
from ..._operators.algebra import covariance_matrix, transposed
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..._support.arrays import LibraryArray, LibraryDevice, Precision, flat, is_traced, precision_of
from ..._support.arrays.tree import arrays
from ..base import Backend, Drawable
from ..cpu.switch import kernel_obstacle
from ..fusion import fusable
from ..maps import FieldMap, Normals
from . import autograd
from .compiled import Handle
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

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        names = ["cpu"]
        if accelerator := torch.accelerator.current_accelerator(check_available=True):
            names += [f"{accelerator.type}:{index}" for index in range(torch.accelerator.device_count())]

        def describe(name: str) -> str:
            if name == "cpu" and kernel_obstacle():
                return f"cpu, plain NumPy, because {kernel_obstacle()}"
            model = f", {torch.cuda.get_device_name(name)}" if name.startswith("cuda") else ""
            try:
                kernels_for(open_backend(name).ops.device, self.workers)
            except BackendUnavailableError as reason:
                return f"{name}{model}, tensor operations: {reason}"
            return f"{name}{model}, our kernels"

        return [(name, describe(name)) for name in names]

    def handle_for(self, sampler: object, dtype: Precision, trained: tuple[LibraryArray, ...]) -> Handle:
        return Handle.of(sampler, self.ops.dtype(dtype), self.ops.device, trained)

    def max_fields(self, drawable: Drawable) -> int:
        return self.kernels.backend.max_fields(drawable) if self.kernels else super().max_fields(drawable)

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: LibraryArray | None = None
    ) -> LibraryArray:
        if kernels := self._kernels_for(drawable, source):
            return self._by_kernels(kernels, drawable, source, max_memory, out)
        drawable = drawable.for_all_chunks(self.ops)
        if out is None and isinstance(drawable, FieldMap) and self._is_one_node(drawable, source):
            return autograd.draw(self, drawable, source, max_memory)
        return self.ops.memory.recovering(functools.partial(super().draw, drawable, source, max_memory, out))

    def _by_kernels(
        self,
        kernels: Kernels,
        drawable: Drawable,
        source: Source,
        max_memory: int | None,
        out: LibraryArray | None,
    ) -> LibraryArray:
        with kernels.scope(), self.ops.eager():
            if out is None and not kernels.returns_numpy:
                self.check(drawable, self.demand(drawable, source, max_memory))
                out = self.ops.empty((source.count, *drawable.shape), drawable.dtype)
            target = None if out is None else kernels.view(out)
            fields = kernels.backend.draw(kernels.views(drawable), kernels.views(source), max_memory, target)
        if out is None:
            return torch.from_numpy(fields)
        torch.autograd.graph.increment_version(out)  # so that a backward pass notices the overwriting
        return out

    # The steps of a draw that has gradients

    def normals(self, source: Source, size: int, out: LibraryArray | None = None) -> LibraryArray:
        if self.kernels and isinstance(source, Stream) and size:
            return self._by_kernels(self.kernels, Normals(source.dtype, size), source, None, None)
        return super().normals(source, size)

    def apply(
        self,
        operator: Operator,
        source: Source,
        mean: float | LibraryArray = 0.0,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        if kernels := self._kernels_for(operator, source):
            fields = self._by_kernels(kernels, FieldMap(source.dtype, operator), source, None, None)
            return fields + mean if isinstance(mean, torch.Tensor) or mean else fields
        if isinstance(source, Given):
            source = Given(source.normals(self.ops, operator.noise_size))
        if self._is_one_node(field_map := FieldMap(source.dtype, operator, mean), source):
            return autograd.draw(self, field_map, source, None)
        if self.kernels and isinstance(source, Stream):
            source = Given(self.normals(source, operator.noise_size))
        return super().apply(operator, source, mean, out)

    def adjoint(self, operator: Operator, x: LibraryArray, out: LibraryArray | None = None) -> LibraryArray:
        field_map, rows = FieldMap(precision_of(x), transposed(operator)), Given(flat(x))
        is_one_node = self._is_one_node(field_map, rows)
        return self.draw(field_map, rows, None) if is_one_node else super().adjoint(operator, x)

    def covary(
        self,
        operator: Operator,
        x: LibraryArray,
        onto: LibraryArray | None = None,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        field_map, rows = FieldMap(precision_of(x), covariance_matrix(operator)), Given(flat(x))
        if x.shape[1:] != operator.shape or not self._is_one_node(field_map, rows):
            return super().covary(operator, x, onto)
        product = self.draw(field_map, rows, None)
        return product if onto is None else onto + product

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if kernels := self._kernels_for(operator, source):
            return kernels.backend.work_bytes(operator, source)
        return super().work_bytes(operator, source)

    def _kernels_for(self, *trees: object) -> Kernels | None:
        """By themselves, they know nothing of gradients."""
        has_gradient = torch.is_grad_enabled() and any(map(is_traced, arrays(trees)))
        return None if has_gradient or _is_wrapped(trees) else self.kernels

    def _is_one_node(self, field_map: FieldMap, source: Source) -> bool:
        """Whether `autograd.draw` takes it."""
        is_tuned = field_map.plan.has_kernels or fusable(field_map.plan)
        return bool(self.kernels and is_tuned) and not _is_wrapped((field_map, source))


def _is_wrapped(tree: object) -> bool:
    return not all(autograd.is_plain(x) for x in arrays(tree) if isinstance(x, torch.Tensor))
