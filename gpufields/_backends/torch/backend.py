"""The PyTorch back end, which takes the fastest of three routes that preserves a draw's gradients.

Without gradients, gpufields' CPU or CUDA kernels ("the kernels") work directly on the tensors' memory. With
gradients, they run inside one autograd function (`autograd.py`). If the device has no kernels, or the tensors
are wrapped by `torch.func`, the generic code runs as ordinary tensor operations.
"""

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


class TorchBackend(Backend):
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
            return self._draw_with_kernels(kernels, drawable, source, max_memory, out)
        drawable = drawable.for_all_chunks(self.ops)
        if out is None and isinstance(drawable, FieldMap) and self._fits_autograd_function(drawable, source):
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
            return torch.from_numpy(fields)
        torch.autograd.graph.increment_version(out)  # tell autograd that `out` was overwritten
        return out

    # The individual steps, for draws that the kernels cannot take as a whole

    def normals(self, source: Source, size: int, out: LibraryArray | None = None) -> LibraryArray:
        if self.kernels and isinstance(source, Stream) and size:
            return self._draw_with_kernels(self.kernels, Normals(source.dtype, size), source, None, None)
        return super().normals(source, size)

    def apply(
        self,
        operator: Operator,
        source: Source,
        mean: float | LibraryArray = 0.0,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        if kernels := self._kernels_for(operator, source):
            fields = self._draw_with_kernels(kernels, FieldMap(source.dtype, operator), source, None, None)
            return fields + mean if isinstance(mean, torch.Tensor) or mean else fields
        if isinstance(source, Given):
            source = Given(source.normals(self.ops, operator.noise_size))
        if self._fits_autograd_function(field_map := FieldMap(source.dtype, operator, mean), source):
            return autograd.draw(self, field_map, source, None)
        if self.kernels and isinstance(source, Stream):
            source = Given(self.normals(source, operator.noise_size))
        return super().apply(operator, source, mean, out)

    def adjoint(self, operator: Operator, x: LibraryArray, out: LibraryArray | None = None) -> LibraryArray:
        field_map, rows = FieldMap(precision_of(x), transposed(operator)), Given(flat(x))
        uses_kernels = self._fits_autograd_function(field_map, rows)
        return self.draw(field_map, rows, None) if uses_kernels else super().adjoint(operator, x)

    def covary(
        self,
        operator: Operator,
        x: LibraryArray,
        onto: LibraryArray | None = None,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        field_map, rows = FieldMap(precision_of(x), covariance_matrix(operator)), Given(flat(x))
        if x.shape[1:] != operator.shape or not self._fits_autograd_function(field_map, rows):
            return super().covary(operator, x, onto)
        product = self.draw(field_map, rows, None)
        return product if onto is None else onto + product

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if kernels := self._kernels_for(operator, source):
            return kernels.backend.work_bytes(operator, source)
        return super().work_bytes(operator, source)

    def _kernels_for(self, *trees: object) -> Kernels | None:
        """The kernels, or `None` if a tensor in `trees` needs gradients or is wrapped by a transform."""
        has_gradient = torch.is_grad_enabled() and any(map(is_traced, arrays(trees)))
        return None if has_gradient or _has_wrapped_tensors(trees) else self.kernels

    def _fits_autograd_function(self, field_map: FieldMap, source: Source) -> bool:
        """Whether `autograd.draw` can run this draw, and its backward pass, with the kernels."""
        is_tuned = field_map.plan.has_kernels or fusable(field_map.plan)
        return bool(self.kernels and is_tuned) and not _has_wrapped_tensors((field_map, source))


def _has_wrapped_tensors(tree: object) -> bool:
    """Whether any tensor in the tree belongs to `torch.func`, forward-mode differentiation or a tracer."""
    return not all(autograd.is_plain(x) for x in arrays(tree) if isinstance(x, torch.Tensor))
