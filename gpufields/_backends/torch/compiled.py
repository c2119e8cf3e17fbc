"""Lets `torch.compile` include a call of a sampler's method in its graph, as one custom operator.

A custom operator accepts only simple arguments, such as tensors, integers and strings. So each sampler gets a
serial number, and the method's arguments are flattened into a list of tensors and a list of integers. A
string, the "recipe", names the method and says how to rebuild its arguments. The backward pass calls the
method again, so no noise is stored.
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

#: The live samplers, by serial number. A graph does not keep its sampler alive.
_SAMPLERS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
#: The live handles, by serial number.
_HANDLES: weakref.WeakValueDictionary[int, "Handle"] = weakref.WeakValueDictionary()
_SERIAL_NUMBERS = itertools.count()
#: An integer is passed as two digits in this base, since a seed may not fit in an int64.
_WORD_BASE = 2**32
#: The methods whose first argument is a seed. If it is `None`, the graph itself must draw a random one.
_SEEDED_METHODS = ("sample", "noise", "window")


@dataclass(frozen=True, eq=False)
class Handle:
    """The stand-in for a sampler inside `torch.compile`, which traces this class's methods instead."""

    #: The sampler's serial number.
    number: int
    dtype: LibraryDType
    device: LibraryDevice
    #: The sampler's tensors that require gradients.
    trained: tuple[LibraryArray, ...]

    @classmethod
    def of(
        cls, sampler: object, dtype: LibraryDType, device: LibraryDevice, trained: tuple[LibraryArray, ...]
    ) -> "Handle":
        """Give the sampler a new serial number, and return its handle."""
        handle = cls(next(_SERIAL_NUMBERS), dtype, device, trained)
        _SAMPLERS[handle.number], _HANDLES[handle.number] = sampler, handle
        return handle

    def takes(self, arguments: tuple[object, ...], keywords: dict[str, object]) -> bool:
        """Whether `torch.compile` is tracing, and can put a call with these arguments in its graph.

        It cannot if the call has `out` or the user's own generator, since the graph would miss their side
        effects.
        """
        if not torch.compiler.is_dynamo_compiling():
            return False
        # Read the private flag: up to PyTorch 2.10, the compiler treats is_exporting() as True in every
        # graph.
        if torch.compiler._is_exporting_flag:  # noqa: SLF001
            raise TypeError(TORCH_TRACER_MESSAGE)
        return keywords.get("out") is None and _can_pack((*arguments, *keywords.values()))

    def call(
        self, method: str, arguments: tuple[object, ...], keywords: dict[str, object], shape: Shape
    ) -> LibraryArray:
        """Add a call of the sampler's `method` to the graph. `shape` is the shape of its result."""
        if method in _SEEDED_METHODS and (arguments[0] if arguments else keywords.get("seed")) is None:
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


def _can_pack(value: object) -> bool:
    """Whether `_packed` can turn the value into arguments of the custom operator."""
    if isinstance(value, tuple | list):
        return all(map(_can_pack, value))
    if isinstance(value, torch.Generator):
        return value is torch.default_generator
    return value is None or isinstance(value, int | float | torch.Tensor | np.ndarray)


def _packed(value: Any, tensors: list[LibraryArray], integers: list[int]) -> str:
    """Append the contents of `value` to `tensors` and `integers`, and return its part of the recipe."""
    if isinstance(value, tuple | list):
        return "[" + ", ".join([_packed(each, tensors, integers) for each in value]) + "]"
    if value is None or isinstance(value, bool):
        return str(value)
    if isinstance(value, int):
        integers += [value // _WORD_BASE, value % _WORD_BASE]
        return "'integer'"
    if isinstance(value, torch.Generator):
        tensors.append(torch.randint(_WORD_BASE, (2,), device="cpu"))
        return "'key'"
    if isinstance(value, float):
        tensors.append(torch.ones((), dtype=torch.float64, device="cpu") * value)  # `value` may be symbolic
        return "'number'"
    tensors.append(torch.as_tensor(value))
    return "'tensor'"


def _unpacked(part: object, tensors: Iterator[LibraryArray], integers: Iterator[int]) -> object:
    """Rebuild an argument from its parsed part of the recipe. This is the inverse of `_packed`."""
    match part:
        case list():
            return [_unpacked(each, tensors, integers) for each in part]
        case "integer":
            return next(integers) * _WORD_BASE + next(integers)
        case "key":
            return next(tensors).numpy().astype(np.uint32)
        case "number":
            return next(tensors).item()
        case "tensor":
            return next(tensors)
    return part


def _call_method(
    sampler: object, recipe: str, tensors: Sequence[LibraryArray], integers: Sequence[int]
) -> LibraryArray:
    """Call the sampler's method that the recipe names, with its arguments rebuilt."""
    method, names, parts = ast.literal_eval(recipe)
    values: Any = _unpacked(parts, iter(tensors), iter(integers))
    n_positional = len(values) - len(names)
    return getattr(sampler, method)(*values[:n_positional], **dict(zip(names, values[n_positional:])))


# The operators are unsafe in CUDA graphs: they read seeds and parameters on the host, which a replay would
# skip.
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
    """Call the sampler's method, and return its result and a "ticket" for the backward pass.

    The ticket is a tensor that holds the sampler's serial number, and keeps the sampler alive while it
    exists.
    """
    with torch.no_grad():
        result = _call_method(_SAMPLERS[number], recipe, [x.detach() for x in tensors], integers)
    ticket = np.array([number])
    # The finaliser does nothing, but holds a reference to the sampler until the ticket is freed.
    weakref.finalize(ticket, id, _SAMPLERS[number])
    return _with_standard_layout(result), torch.from_numpy(ticket)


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
    """Repeat the call with autograd on, and return the gradients of the tensors at the indices `wanted`."""
    with torch.inference_mode(False), torch.enable_grad():  # custom operators run with autograd off
        inputs = [x.detach().requires_grad_(i in wanted) for i, x in enumerate(tensors)]
        sampler = _with_detached_tensors(int(ticket), inputs)
        result, variables = _call_method(sampler, recipe, inputs, integers), [inputs[i] for i in wanted]
        if not result.requires_grad:
            return [x.new_zeros(x.shape) for x in variables]
        gradients = torch.autograd.grad(result, variables, cotangent.detach(), materialize_grads=True)
    return [_with_standard_layout(x, is_copied=x.data_ptr() == cotangent.data_ptr()) for x in gradients]


@_backward.register_fake
def _(*arguments: Any) -> list[torch.Tensor]:
    _, _, tensors, _, wanted, _ = arguments
    return [tensors[i].new_empty(tensors[i].shape) for i in wanted]


def _with_detached_tensors(number: int, inputs: list[LibraryArray]) -> object:
    """Return the sampler with its trained tensors replaced by their copies, which end the list `inputs`.

    Differentiating the originals would run the user's gradient hooks twice.
    """
    sampler, replacements = (
        _SAMPLERS[number],
        dict(zip(map(id, _HANDLES[number].trained[::-1]), inputs[::-1])),
    )
    if not replacements:
        return sampler
    children, structure = flatten(sampler)
    return unflatten(type(sampler), structure, map_arrays(lambda x: replacements.get(id(x), x), children))


def _with_standard_layout(x: LibraryArray, is_copied: bool = False) -> LibraryArray:
    """Return `x` as the compiler expects it: in C order, at the start of its storage, and 16-byte aligned."""
    if is_copied or not x.is_contiguous() or x.storage_offset() or x.data_ptr() % 16:
        return x.clone(memory_format=torch.contiguous_format)
    return x.detach()


def _save_for_backward(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, torch.Tensor]) -> None:
    _, ctx.recipe, tensors, ctx.integers, *_ = inputs
    ctx.save_for_backward(output[1], *tensors)


def _gradients(context: Any, cotangent: torch.Tensor, _: object) -> tuple[object, ...]:
    """The autograd rule of `_forward`, which returns one gradient per argument."""
    ticket, *tensors = context.saved_tensors
    _, _, needs, no_integers, no_shape, *_ = context.needs_input_grad
    wanted = [index for index, is_needed in enumerate(needs) if is_needed]
    found = dict(zip(wanted, _backward(ticket, context.recipe, tensors, context.integers, wanted, cotangent)))
    # PyTorch mistakes an empty list of integers for a list of tensors, and expects an empty list of
    # gradients.
    list_gradients: list[object] = [[] if each == [] else None for each in (no_integers, no_shape)]
    return None, None, [found.get(index) for index in range(len(tensors))], *list_gradients, None, None


_forward.register_autograd(_gradients, setup_context=_save_for_backward)
