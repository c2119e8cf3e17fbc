"""A draw as a single autograd function, so that both its forward and backward passes use the fast kernels.

A draw is `mean + A xi`, where `xi` is the noise and the operator `A` holds spectral amplitudes. It is affine
in each of the three. For an incoming gradient ("cotangent") `g`, the noise's gradient is `Aᵀ g`, which is
another draw. The mean's is `g` summed to the mean's shape, and the amplitudes' is the gradient of
`<g, A xi>`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..._operators.algebra import CovarianceMatrix, OnFields, transposed
from ..._operators.components import Components, anchor_adjoint, unanchored
from ..._operators.factored import ByAmplitudes, factored
from ..._operators.noise.stream import Given, Source
from ..._operators.torus import Torus
from ..._support.arrays import LibraryArray, is_abstract
from ..._support.arrays.tree import Tree, arrays, map_arrays
from ..base import Backend
from ..maps import FieldMap


def draw(backend: Backend, field_map: FieldMap, source: Source, max_memory: int | None) -> LibraryArray:
    """Draw fields that carry gradients. The field map's operator must be one that the kernels support."""
    xi = source.xi if isinstance(source, Given) else None
    amplitudes = [x for x in arrays(field_map.operator) if _has_gradient(x)]
    return _Draw.apply(_Call(backend, field_map, source, max_memory), xi, field_map.mean, *amplitudes)


@dataclass(frozen=True)
class _Call:
    """The arguments of a draw, bundled so that autograd passes them through without inspecting them."""

    backend: Backend
    field_map: FieldMap
    source: Source
    max_memory: int | None


class _Draw(torch.autograd.Function):
    """The autograd function of a draw.

    It saves the amplitudes that require gradients. Noise that the user gave is saved only if there are such
    amplitudes, and seeded noise is regenerated.
    """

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
        xi_gradient, mean_gradient = None, cotangent.sum_to_size(context.shapes[1]) if needs_mean else None
        if not is_plain(cotangent):
            if xi is None and needs_xi:  # the gradient does not depend on the noise, so zeros will do
                xi = call.backend.ops.zeros(context.shapes[0], call.field_map.dtype)
            xi_gradient, *amplitude_gradients = _gradients_without_kernels(call, xi, amplitudes, cotangent)
            return None, xi_gradient if needs_xi else None, mean_gradient, *amplitude_gradients
        rows = Given(cotangent.reshape(len(cotangent), -1))
        if needs_xi:
            adjoint = FieldMap(
                call.field_map.dtype, transposed(_restored(call.field_map, amplitudes).operator)
            )
            xi_gradient = call.backend.draw(adjoint, rows, call.max_memory).reshape(context.shapes[0])
        source = call.source if xi is None else Given(xi)
        return (
            None,
            xi_gradient,
            mean_gradient,
            *(_amplitude_gradients(call, amplitudes, source, rows) if amplitudes else ()),
        )


def _gradients_without_kernels(
    call: _Call, xi: LibraryArray | None, amplitudes: list[LibraryArray], cotangent: LibraryArray
) -> tuple[LibraryArray | None, ...]:
    """Compute the gradients of the noise and of each amplitude, by autograd on the generic tensor code.

    This serves cotangents whose memory the kernels cannot read, such as batched ones.
    """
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


def _amplitude_gradients(
    call: _Call, amplitudes: list[LibraryArray], source: Source, cotangent: Given
) -> tuple[LibraryArray, ...]:
    """Compute the gradient of `<cotangent, result>` with respect to each amplitude."""
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # Differentiate with respect to fresh views, to get partial derivatives even if the noise or the
        # cotangent depends on the same amplitudes.
        amplitudes = [x.view_as(x) for x in amplitudes]
        terms = _surrogate_terms(
            replace(call, field_map=_restored(call.field_map, amplitudes)), source, cotangent
        )
        factors, weights = zip(*terms)
        return torch.autograd.grad(factors, amplitudes, weights, create_graph=is_differentiated)


def _surrogate_terms(
    call: _Call, source: Source, cotangent: Given
) -> Iterator[tuple[LibraryArray, LibraryArray]]:
    """Yield pairs `(f, w)` such that `sum <f, w>`, with `w` fixed, has the gradient of `<cotangent, result>`.

    Each `f` is a differentiable function of the amplitudes. The pairs avoid FFTs whose only use would be to
    recompute the result. `adjoint` and `covary` are draws too, whose `OnFields` operator is `Aᵀ` or `A Aᵀ`.
    Any other operator is a sum of components, less its first value if it is *anchored*.
    """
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
    x = anchor_adjoint(backend.ops, x) if is_anchored else x
    for member, member_source in components.with_sources(source):
        if not any(map(_has_gradient, arrays(member))):
            continue
        if isinstance(member, Torus):
            by_field = FieldMap(dtype, transposed(ByAmplitudes.of(backend.ops, member, member_source)))
            rows: LibraryArray = backend.draw(by_field, Given(x.reshape(len(x), -1)), call.max_memory)
            is_shared = len(rows) > 1 and not member.is_per_field
            yield member.amplitude, (rows.sum(0) if is_shared else rows).reshape(member.amplitude.shape)
        else:
            yield member.adjoint(backend, x), backend.normals(member_source, member.noise_size)


#: A placeholder for a tensor that has been handed to `save_for_backward`.
_SAVED: Any = object()


def _restored(tree: Tree, tensors: list[LibraryArray]) -> Tree:
    """Replace the `_SAVED` placeholders in `tree` with `tensors`, in order."""
    remaining = iter(tensors)
    return map_arrays(lambda x: next(remaining) if x is _SAVED else x, tree) if tensors else tree


def _has_gradient(x: object) -> bool:
    return isinstance(x, torch.Tensor) and x.requires_grad


def is_plain(x: LibraryArray) -> bool:
    """Whether the tensor is ordinary memory that kernels can read, with no forward-mode tangent.

    The wrapped tensors of `torch.func` are not.
    """
    try:
        x.untyped_storage()
    except RuntimeError:
        return False
    return not is_abstract(x) and torch.autograd.forward_ad.unpack_dual(x).tangent is None
