"""A call of a sampler's method as one operator of PyTorch, for the graphs of `torch.compile`.

An operator takes only tensors, integers and strings. So a sampler is known by its number, and a recipe says
how to put the arguments together again. The backward pass calls the method once more, and so keeps no noise.
"""

import ast
import itertools
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..._support.arrays import LibraryArray, LibraryDevice, LibraryDType, Shape
from ..._support.arrays.libraries import TORCH_TRACER_MESSAGE
from ..._support.arrays.tree import flatten, map_arrays, unflatten

#: What the graphs refer to, for as long as something else does.
_SAMPLERS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_HANDLES: weakref.WeakValueDictionary[int, "Handle"] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()
#: Integers travel as two digits in this base, since a seed may not fit an int64.
_WORD = 2**32
#: The methods whose first argument is a seed. The graph itself must draw one that is `None`.
_SEEDED = ("sample", "noise", "window")


@dataclass(frozen=True, eq=False)
class Handle:
    """All that a graph knows of a sampler. The compiler traces its methods."""

    number: int
    dtype: LibraryDType
    device: LibraryDevice
    #: The sampler's own tensors that gradients reach.
    trained: tuple[LibraryArray, ...]

    @classmethod
    def of(
        cls, sampler: object, dtype: LibraryDType, device: LibraryDevice, trained: tuple[LibraryArray, ...]
    ) -> "Handle":
        handle = cls(next(_NUMBERS), dtype, device, trained)
        _SAMPLERS[handle.number], _HANDLES[handle.number] = sampler, handle
        return handle

    def takes(self, arguments: tuple[object, ...], keywords: dict[str, object]) -> bool:
        """Whether a graph is being traced, and can hold this call.

        A generator of one's own and `out` have effects that a graph would not know of.
        """
        if not torch.compiler.is_dynamo_compiling():
            return False
        # Up to PyTorch 2.10, the compiler takes is_exporting() for True in every graph.
        if torch.compiler._is_exporting_flag:  # noqa: SLF001
            raise TypeError(TORCH_TRACER_MESSAGE)
        return keywords.get("out") is None and _can_travel((*arguments, *keywords.values()))

    def call(
        self, method: str, arguments: tuple[object, ...], keywords: dict[str, object], shape: Shape
    ) -> LibraryArray:
        if method in _SEEDED and (arguments[0] if arguments else keywords.get("seed")) is None:
            if arguments:
                arguments = (torch.default_generator, *arguments[1:])
            else:
                keywords = {**keywords, "seed": torch.default_generator}
        tensors: list[LibraryArray] = []
        integers: list[int] = []
        parts = _packed((*arguments, *keywords.values()), tensors, integers)
        recipe = f"{method!r}, {list(keywords)!r}, {parts}"
        given = [*tensors, *self.trained]
        return _forward(self.number, recipe, given, integers, list(shape), self.dtype, self.device)[0]


def _can_travel(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_can_travel, value))
    if isinstance(value, torch.Generator):
        return value is torch.default_generator
    return value is None or isinstance(value, int | float | torch.Tensor | np.ndarray)


def _packed(value: Any, tensors: list[LibraryArray], integers: list[int]) -> str:
    """Append what is in `value` to the two lists, and return its part of the recipe."""
    if isinstance(value, tuple | list):
        return "[" + ", ".join([_packed(each, tensors, integers) for each in value]) + "]"
    if value is None or isinstance(value, bool):
        return str(value)
    if isinstance(value, int):
        integers += [value // _WORD, value % _WORD]
        return "'integer'"
    if isinstance(value, torch.Generator):
        tensors.append(torch.randint(_WORD, (2,), device="cpu"))
        return "'key'"
    if isinstance(value, float):
        tensors.append(torch.ones((), dtype=torch.float64, device="cpu") * value)  # which may be symbolic
        return "'number'"
    tensors.append(torch.as_tensor(value))
    return "'tensor'"


def _unpacked(part: object, tensors: Iterator[LibraryArray], integers: Iterator[int]) -> object:
    match part:
        case list():
            return [_unpacked(each, tensors, integers) for each in part]
        case "integer":
            return next(integers) * _WORD + next(integers)
        case "key":
            return next(tensors).numpy().astype(np.uint32)
        case "number":
            return next(tensors).item()
        case "tensor":
            return next(tensors)
    return part


def _result(
    sampler: object, recipe: str, tensors: Sequence[LibraryArray], integers: Sequence[int]
) -> LibraryArray:
    method, names, parts = ast.literal_eval(recipe)
    values: Any = _unpacked(parts, iter(tensors), iter(integers))
    unnamed = len(values) - len(names)
    return getattr(sampler, method)(*values[:unnamed], **dict(zip(names, values[unnamed:])))


# Seeds and parameters are read on the host, which the replay of a CUDA graph would skip.
@torch.library.custom_op("gpufields::forward", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _forward(
    number: int,
    recipe: str,
    tensors: list[torch.Tensor],
    integers: Sequence[int],
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[torch.Tensor, torch.Tensor]:
    """The result, and a ticket: it holds the sampler's number, and keeps the sampler for a backward pass."""
    with torch.no_grad():
        result = _result(_SAMPLERS[number], recipe, [x.detach() for x in tensors], integers)
    ticket = np.array([number])
    weakref.finalize(ticket, id, _SAMPLERS[number])
    return _laid_out(result), torch.from_numpy(ticket)


@_forward.register_fake
def _(*arguments: Any) -> tuple[torch.Tensor, torch.Tensor]:
    *_, shape, dtype, device = arguments
    return torch.empty(shape, dtype=dtype, device=device), torch.empty(1, dtype=torch.int64, device="cpu")


@torch.library.custom_op("gpufields::backward", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _backward(
    ticket: torch.Tensor,
    recipe: str,
    tensors: list[torch.Tensor],
    integers: Sequence[int],
    wanted: Sequence[int],
    cotangent: torch.Tensor,
) -> list[torch.Tensor]:
    """The gradients in the tensors whose indices are `wanted`."""
    with torch.inference_mode(False), torch.enable_grad():  # an operator runs with autograd shut off
        inputs = [x.detach().requires_grad_(i in wanted) for i, x in enumerate(tensors)]
        sampler = _with_stand_ins(int(ticket), inputs)
        result, by = _result(sampler, recipe, inputs, integers), [inputs[i] for i in wanted]
        if not result.requires_grad:
            return [x.new_zeros(x.shape) for x in by]
        gradients = torch.autograd.grad(result, by, cotangent.detach(), materialize_grads=True)
    return [_laid_out(x, is_copied=x.data_ptr() == cotangent.data_ptr()) for x in gradients]


@_backward.register_fake
def _(*arguments: Any) -> list[torch.Tensor]:
    _, _, tensors, _, wanted, _ = arguments
    return [tensors[i].new_empty(tensors[i].shape) for i in wanted]


def _with_stand_ins(number: int, inputs: list[LibraryArray]) -> object:
    """The sampler, with the last of `inputs` for its own tensors, whose hooks would otherwise run twice."""
    sampler, stand_ins = _SAMPLERS[number], dict(zip(map(id, _HANDLES[number].trained[::-1]), inputs[::-1]))
    if not stand_ins:
        return sampler
    children, structure = flatten(sampler)
    return unflatten(type(sampler), structure, map_arrays(lambda x: stand_ins.get(id(x), x), children))


def _laid_out(x: LibraryArray, is_copied: bool = False) -> LibraryArray:
    """As the compiler assumes: in C order, from the start of its own memory, and aligned to 16 bytes."""
    if is_copied or not x.is_contiguous() or x.storage_offset() or x.data_ptr() % 16:
        return x.clone(memory_format=torch.contiguous_format)
    return x.detach()


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, torch.Tensor]) -> None:
    _, ctx.recipe, tensors, ctx.integers, *_ = inputs
    ctx.save_for_backward(output[1], *tensors)


def _gradients(context: Any, cotangent: torch.Tensor, _: object) -> tuple[object, ...]:
    ticket, *tensors = context.saved_tensors
    _, _, needs, no_integers, no_shape, *_ = context.needs_input_grad
    wanted = [index for index, is_needed in enumerate(needs) if is_needed]
    found = dict(zip(wanted, _backward(ticket, context.recipe, tensors, context.integers, wanted, cotangent)))
    # PyTorch takes an empty list for one of tensors.
    nothing: list[object] = [[] if each == [] else None for each in (no_integers, no_shape)]
    return None, None, [found.get(index) for index in range(len(tensors))], *nothing, None, None


_forward.register_autograd(_gradients, setup_context=_keep)
