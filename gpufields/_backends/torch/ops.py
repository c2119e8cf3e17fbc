"""The array operations of `ArrayOps` for PyTorch. `ArrayOps` documents what each method computes."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import array_api_compat.torch
import numpy as np
import torch

from ..._support.arrays import (
    Array,
    LibraryArray,
    LibraryDevice,
    LibraryDType,
    Precision,
    is_traced,
    to_numpy,
)
from ..._support.arrays.fft import Transforms
from ..._support.arrays.libraries import refuse_torch_tracers, with_tensors_if_needed
from ..._support.arrays.ops import ArrayOps
from ..._support.machine.memory import Memory

T = TypeVar("T")


class TensorMemory(Memory):
    """The memory of a CUDA device, under PyTorch's allocator."""

    def __init__(self, device: LibraryDevice) -> None:
        self.device = device

    def free_bytes(self) -> float:
        idle = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return float(torch.cuda.mem_get_info(self.device)[0] + idle)

    def recovering(self, attempt: Callable[[], T]) -> T:
        """Call `attempt`. If cuFFT runs out of memory, empty PyTorch's cache and call it once more.

        cuFFT's planning allocates from the driver, so it can fail while PyTorch's cache holds idle memory.
        """
        try:
            return attempt()
        except RuntimeError as error:
            if not any(code in str(error) for code in ("CUFFT_ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")):
                raise
        torch.cuda.empty_cache()  # outside the handler, whose traceback keeps the attempt's tensors alive
        return attempt()


class _TensorTransforms(Transforms):
    """PyTorch's FFTs on an accelerator, with a check of their size limit."""

    limited_library = "PyTorch's FFT on a GPU"

    def irfft(self, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        return super().irfft(x.contiguous(), size, axis)


class _SymmetricMap(torch.autograd.Function):
    """Multiplies each row by a symmetric matrix, given as a `function` that autograd does not look into.

    The map is linear and symmetric, so its forward and backward derivatives are the same function.
    """

    @staticmethod
    def forward(function: Callable[[Array], Array], rows: Array) -> LibraryArray:
        return function(rows)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: object) -> None:
        context.function = inputs[0]

    @staticmethod
    def backward(context: Any, cotangent: LibraryArray) -> tuple[None, LibraryArray]:
        return None, _SymmetricMap.apply(context.function, cotangent)

    @staticmethod
    def jvp(context: Any, _: None, tangent: LibraryArray) -> LibraryArray:
        return _SymmetricMap.apply(context.function, tangent)

    @staticmethod
    def vmap(info: object, axes: tuple[None, int], function: Any, rows: LibraryArray) -> tuple[Any, int]:
        rows = rows.movedim(axes[1], 0)
        return _SymmetricMap.apply(function, rows.flatten(0, 1)).reshape(rows.shape), 0


class TorchOps(ArrayOps):
    """Array operations on a PyTorch device.

    PyTorch lacks uint32 arithmetic, so "uint32" arrays, which the random number generator uses, are held as
    int32.
    """

    # Set-up runs in NumPy, so that every device draws the same fields, whether or not it has float64.
    sets_up = False

    def __init__(self, device: LibraryDevice) -> None:
        super().__init__("torch", array_api_compat.torch, device)
        self.is_accelerator = device.type != "cpu"
        if self.is_accelerator:
            self.transforms = _TensorTransforms(self.xp)
        if device.type == "cuda":
            self.memory = TensorMemory(device)

    def wait(self, x: LibraryArray) -> None:
        if self.is_accelerator:
            torch.accelerator.synchronize(self.device)

    def settle(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.current_stream(self.device).synchronize()

    def holds(self, x: LibraryArray) -> bool:
        return isinstance(x, torch.Tensor) and x.device == self.device and x.layout == torch.strided

    def is_one_writeable_block(self, x: LibraryArray) -> bool:
        return bool(x.is_contiguous()) and not (x.requires_grad or x.is_neg())

    def default_dtype(self) -> Precision:
        dtype = torch.get_default_dtype()
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(
                f"dtype must be float32 or float64, but PyTorch's default is {dtype}: pass dtype"
            )
        return "float64" if dtype == torch.float64 else "float32"

    def detached(self, x: LibraryArray) -> LibraryArray:
        return x.detach()

    def zero_if(self, condition: LibraryArray, message: str) -> LibraryArray:
        """Check the condition. Under `torch.func` it is unwrapped, so that the whole batch is checked."""
        with self.eager():
            return super().zero_if(torch.func.debug_unwrap(condition), message)

    def call_on_host(self, function: Callable[[LibraryArray], object], x: np.ndarray) -> LibraryArray:
        return with_tensors_if_needed(function, self.device, x)

    @contextlib.contextmanager
    def eager(self) -> Iterator[None]:
        """Leave inference mode and `torch.func` transforms, so that tensors made here can be cached."""
        refuse_torch_tracers()
        # PyTorch has no public way out of its transforms.
        outside_transforms = getattr(getattr(torch, "_C", None), "_DisableFuncTorch", contextlib.nullcontext)
        has_gradients = torch.is_grad_enabled()
        with outside_transforms(), torch.inference_mode(False), torch.set_grad_enabled(has_gradients):
            yield

    def dtype(self, name: str) -> LibraryDType:
        return torch.int32 if name == "uint32" else getattr(torch, name)

    def asarray(self, x: LibraryArray, dtype: str | None = None) -> LibraryArray:
        if not isinstance(x, torch.Tensor):
            x = np.require(np.asarray(to_numpy(x), dtype, order="C"), requirements="W")
            x = torch.from_numpy(x.view(np.int32) if x.dtype == np.uint32 else x)
        if dtype is None and x.dtype == torch.float64:
            dtype = self.widest_dtype()
        return x.to(dtype=dtype and self.dtype(dtype)).to(self.device).contiguous()

    def arange(self, start: int, stop: int, dtype: str) -> LibraryArray:
        return torch.arange(start, stop, device=self.device).to(self.dtype(dtype))

    def vmap(self, function: Callable[[LibraryArray], LibraryArray], stack: LibraryArray) -> LibraryArray:
        return torch.vmap(function)(stack)

    def symmetric_map(self, function: Callable[[T, Array], Array], constants: T, rows: Array) -> LibraryArray:
        if not is_traced(rows):
            return function(constants, rows)
        return _SymmetricMap.apply(functools.partial(function, constants), rows)

    def add_at(self, rows: LibraryArray, index: LibraryArray, values: LibraryArray) -> LibraryArray:
        return rows.index_add(1, index, values)

    def matmul(self, a: LibraryArray, b: LibraryArray) -> LibraryArray:
        if a.dtype == torch.float64 or not self._would_round():
            return a @ b
        if self.widest_dtype() == "float64":  # no setting rounds float64, even in the backward pass
            return (a.double() @ b.double()).float()
        with torch.autocast(self.device.type, enabled=False):
            return a @ b

    def _would_round(self) -> bool:
        """Whether autocast, TF32 or bfloat16 settings would reduce the precision of a float32 product."""
        settings = torch.backends.cuda if self.device.type == "cuda" else torch.backends.mkldnn
        is_exact = settings.matmul.fp32_precision in ("none", "ieee")
        return torch.is_autocast_enabled(self.device.type) or not is_exact

    def cholesky_solve(self, lower: LibraryArray, columns: LibraryArray) -> LibraryArray:
        return torch.cholesky_solve(columns, lower)

    def complex(self, real: LibraryArray, imag: LibraryArray) -> LibraryArray:
        return torch.complex(real, imag)

    def special(self, name: str, *arrays: LibraryArray) -> LibraryArray:
        if name == "ndtr":  # PyTorch's ndtr loses all accuracy in the lower tail
            return torch.erfc(-math.sqrt(0.5) * arrays[0]) / 2
        if name == "gammaincc" and self.device.type not in ("cpu", "cuda"):
            return super().special(name, *arrays)
        return getattr(torch.special, name)(*arrays)
