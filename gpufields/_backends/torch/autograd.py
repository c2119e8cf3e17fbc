"""A field map's draw as one node of autograd's graph, whose forward and backward passes are the kernels'."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..._operators.algebra import CovarianceMatrix, OnFields, transposed
from ..._operators.components import Components, balanced, unanchored
from ..._operators.factored import ByAmplitudes, factored
from ..._operators.noise.stream import Given, Source
from ..._operators.torus import Torus
from ..._support.arrays import LibraryArray, is_abstract
from ..._support.arrays.tree import Tree, arrays, map_arrays
from ..base import Backend
from ..maps import FieldMap


def draw(backend: Backend, field_map: FieldMap, source: Source, max_memory: int | None) -> LibraryArray:
    """As `Backend.draw`, for a `fusable` operator."""
    xi = source.xi if isinstance(source, Given) else None
    amplitudes = [x for x in arrays(field_map.operator) if _has_gradient(x)]
    return _Draw.apply(_Call(backend, field_map, source, max_memory), xi, field_map.mean, *amplitudes)


@dataclass(frozen=True)
class _Call:
    backend: Backend
    field_map: FieldMap
    source: Source
    max_memory: int | None


class _Draw(torch.autograd.Function):
    """It keeps the amplitudes that have gradients and, only for their sake, noise that was given."""

    @staticmethod
    def forward(
        context: Any, call: _Call, xi: LibraryArray, mean: LibraryArray, *amplitudes: LibraryArray
    ) -> LibraryArray:
        operator = call.field_map.operator
        if amplitudes:
            operator = map_arrays(lambda x: _SAVED if _has_gradient(x) else x, operator)
        linear = replace(call.field_map, operator=operator, mean=0.0)
        context.call = replace(call, field_map=linear, source=call.source if xi is None else Given(_SAVED))
        context.shapes = [getattr(x, "shape", None) for x in (xi, mean)]
        context.save_for_backward(xi if amplitudes else None, *amplitudes)
        return call.backend.draw(call.field_map, call.source, call.max_memory)

    @staticmethod
    def backward(context: Any, cotangent: LibraryArray) -> tuple[LibraryArray | None, ...]:
        call, (xi, *amplitudes) = context.call, context.saved_tensors
        _, needs_xi, needs_mean, *_ = context.needs_input_grad
        by_xi, by_mean = None, cotangent.sum_to_size(context.shapes[1]) if needs_mean else None
        if not is_plain(cotangent):
            if xi is None and needs_xi:  # any noise has the same gradient
                xi = call.backend.ops.zeros(context.shapes[0], call.field_map.dtype)
            by_xi, *by_amplitudes = _by_tensor_operations(call, xi, amplitudes, cotangent)
            return None, by_xi if needs_xi else None, by_mean, *by_amplitudes
        rows = Given(cotangent.reshape(len(cotangent), -1))
        if needs_xi:
            adjoint = FieldMap(
                call.field_map.dtype, transposed(_restored(call.field_map, amplitudes).operator)
            )
            by_xi = call.backend.draw(adjoint, rows, call.max_memory).reshape(context.shapes[0])
        source = call.source if xi is None else Given(xi)
        return None, by_xi, by_mean, *(_by_amplitudes(call, amplitudes, source, rows) if amplitudes else ())


def _by_tensor_operations(
    call: _Call, xi: LibraryArray | None, amplitudes: list[LibraryArray], cotangent: LibraryArray
) -> tuple[LibraryArray | None, ...]:
    """The gradients in the noise and each amplitude, for batched cotangents, which only autograd reads."""
    if xi is None and not amplitudes:
        return (None,)
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        noise = [] if xi is None else [xi.view_as(xi).requires_grad_()]
        amplitudes = [x.view_as(x) for x in amplitudes]
        field_map = _restored(call.field_map, amplitudes)
        source = Given(noise[0] if noise else call.backend.normals(call.source, field_map.noise_size))
        fields = field_map.draw(Backend(call.backend.ops), source)
        found = torch.autograd.grad(fields, [*noise, *amplitudes], cotangent, create_graph=is_differentiated)
    return found if noise else (None, *found)


def _by_amplitudes(
    call: _Call, amplitudes: list[LibraryArray], source: Source, cotangent: Given
) -> tuple[LibraryArray, ...]:
    """The gradient of the cotangent times the result, by autograd on products that equal that."""
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # The derivatives are partial, so they stop at views, on which neither noise nor cotangent depends.
        amplitudes = [x.view_as(x) for x in amplitudes]
        products = _products(
            replace(call, field_map=_restored(call.field_map, amplitudes)), source, cotangent
        )
        factors, weights = zip(*products)
        return torch.autograd.grad(factors, amplitudes, weights, create_graph=is_differentiated)


def _products(call: _Call, source: Source, cotangent: Given) -> Iterator[tuple[LibraryArray, LibraryArray]]:
    """Pairs of a function of the amplitudes and its weights. None takes a transform for its value alone."""
    backend, dtype, operator = call.backend, call.field_map.dtype, call.field_map.operator
    if isinstance(operator, OnFields):
        adjoint = FieldMap(dtype, transposed(factored(operator.operator)))
        of_source = adjoint.draw(backend, source)
        if isinstance(operator, CovarianceMatrix):
            of_cotangent = adjoint.draw(backend, cotangent)
            yield from ((of_source, of_cotangent), (of_cotangent, of_source))
        else:
            yield of_source, cotangent.xi
        return
    components, is_anchored = unanchored(operator)
    assert isinstance(components, Components)
    x: LibraryArray = cotangent.xi.reshape(-1, *operator.shape)
    x = balanced(backend.ops, x) if is_anchored else x
    for member, own in components.with_sources(source):
        if not any(map(_has_gradient, arrays(member))):
            continue
        if isinstance(member, Torus):
            by_field = FieldMap(dtype, transposed(ByAmplitudes.of(backend.ops, member, own)))
            rows: LibraryArray = backend.draw(by_field, Given(x.reshape(len(x), -1)), call.max_memory)
            is_shared = len(rows) > 1 and not member.is_per_field
            yield member.amplitude, (rows.sum(0) if is_shared else rows).reshape(member.amplitude.shape)
        else:
            yield member.adjoint(backend, x), backend.normals(own, member.noise_size)


#: It stands for a tensor that autograd holds.
_SAVED: Any = object()


def _restored(tree: Tree, tensors: list[LibraryArray]) -> Tree:
    remaining = iter(tensors)
    return map_arrays(lambda x: next(remaining) if x is _SAVED else x, tree) if tensors else tree


def _has_gradient(x: object) -> bool:
    return isinstance(x, torch.Tensor) and x.requires_grad


def is_plain(x: LibraryArray) -> bool:
    """Whether a tensor is only memory and a gradient, unlike those of `torch.func` or forward mode."""
    try:
        x.untyped_storage()
    except RuntimeError:
        return False
    return not is_abstract(x) and torch.autograd.forward_ad.unpack_dual(x).tangent is None
