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

from ..._operators.algebra import CovarianceMatrix, Transposed, transposed
from ..._operators.components import Anchored, Components, anchor_adjoint
from ..._operators.factored import ByAmplitudes
from ..._operators.noise.stream import Given, Source
from ..._operators.operator import Operator
from ..._operators.torus import Torus
from ..._support.arrays import LibraryArray, flat, is_abstract
from ..._support.arrays.tree import arrays, map_arrays
from ..base import Backend
from ..maps import FieldMap

#: A placeholder for a tensor that has been handed to `save_for_backward`.
_SAVED: Any = object()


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

    def restored(self, amplitudes: list[LibraryArray]) -> "_Call":
        """Replace the operator's `_SAVED` placeholders with `amplitudes`, in order."""
        if not amplitudes:  # keep the same operator, by which the kernels find their cached arrays
            return self
        remaining = iter(amplitudes)
        field_map = map_arrays(lambda x: next(remaining) if x is _SAVED else x, self.field_map)
        return replace(self, field_map=field_map)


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
        context.mean_shape = getattr(mean, "shape", None)
        context.save_for_backward(xi if amplitudes else None, *amplitudes)
        return call.backend.draw(call.field_map, call.source, call.max_memory)

    @staticmethod
    def backward(context: Any, cotangent: LibraryArray) -> tuple[LibraryArray | None, ...]:
        call, (xi, *amplitudes) = context.call, context.saved_tensors
        _, needs_xi, needs_mean, *_ = context.needs_input_grad
        with torch.enable_grad():
            # Differentiate with respect to fresh views, to get partial derivatives even if the noise or the
            # cotangent depends on the same amplitudes.
            amplitudes = [x.view_as(x) for x in amplitudes]
        call = replace(call.restored(amplitudes), source=call.source if xi is None else Given(xi))
        if is_plain(cotangent):
            adjoint = FieldMap(call.field_map.dtype, transposed(call.field_map.operator))
            rows = Given(flat(cotangent))
            xi_gradient = flat(call.backend.draw(adjoint, rows, call.max_memory)) if needs_xi else None
            terms = _surrogate_terms(call, call.field_map.operator, call.source, cotangent)
            amplitude_gradients = _gradients(terms, amplitudes) if amplitudes else ()
        else:
            xi_gradient, *amplitude_gradients = _gradients_without_kernels(call, amplitudes, cotangent)
        mean_gradient = cotangent.sum_to_size(context.mean_shape) if needs_mean else None
        return None, xi_gradient if needs_xi else None, mean_gradient, *amplitude_gradients


def _gradients(terms: Iterator[tuple[LibraryArray, LibraryArray]], variables: list[LibraryArray]) -> Any:
    """Compute the gradients of `sum <f, w>` over the lazily computed `terms` `(f, w)`, with `w` fixed."""
    with torch.enable_grad():
        factors, weights = zip(*terms)
    return torch.autograd.grad(factors, variables, weights, create_graph=torch.is_grad_enabled())


def _gradients_without_kernels(call: _Call, amplitudes: list[LibraryArray], cotangent: LibraryArray) -> Any:
    """Compute the gradients of the noise and of each amplitude, by autograd on the generic tensor code.

    This serves cotangents whose memory the kernels cannot read, such as batched ones.
    """
    backend, field_map, is_differentiated = call.backend, call.field_map, torch.is_grad_enabled()
    with torch.enable_grad():
        # The gradient in the noise does not depend on the noise, so zeros will do if that is the only one.
        xi = backend.ops.zeros((len(cotangent), field_map.noise_size), field_map.dtype)
        xi = (xi + backend.normals(call.source, field_map.noise_size) if amplitudes else xi).requires_grad_()
        fields = field_map.draw(Backend(backend.ops), Given(xi))
    return torch.autograd.grad(fields, [xi, *amplitudes], cotangent, create_graph=is_differentiated)


def _surrogate_terms(
    call: _Call, operator: Operator, source: Source, x: LibraryArray
) -> Iterator[tuple[LibraryArray, LibraryArray]]:
    """Yield pairs `(f, w)` such that `sum <f, w>`, with `w` fixed, has the gradient of `<x, A xi>`.

    Each `f` is a differentiable function of the amplitudes. The pairs avoid FFTs whose only use would be to
    recompute the result. `adjoint` and `covary` are draws too, whose operator is `Aᵀ` or `A Aᵀ`.
    """
    if not any(map(_has_gradient, arrays(operator))):
        return
    backend = call.backend
    match operator:
        case Transposed(operator=plan):  # <x, Aᵀ y> = <y, A x>
            y = torch.reshape(backend.normals(source, plan.points), (-1, *plan.shape))
            yield from _surrogate_terms(call, plan, Given(x), y)
        case CovarianceMatrix(operator=plan):  # d<x, A Aᵀ y> = <x, dA Aᵀ y> + <y, dA Aᵀ x>
            y = torch.reshape(backend.normals(source, plan.points), x.shape)
            yield from _surrogate_terms(call, plan, Given(backend.adjoint(plan, y)), x)
            yield from _surrogate_terms(call, plan, Given(backend.adjoint(plan, x)), y)
        case Anchored(operator=plan):
            yield from _surrogate_terms(call, plan, source, anchor_adjoint(backend.ops, x))
        case Components():
            for member, own in operator.with_sources(source):
                yield from _surrogate_terms(call, member, own, x)
        case Torus(amplitude=amplitude):
            by_field = FieldMap(source.dtype, transposed(ByAmplitudes.of(backend.ops, operator, source)))
            rows: LibraryArray = backend.draw(by_field, Given(flat(x)), call.max_memory)
            is_shared = len(rows) > 1 and not operator.is_per_field
            yield amplitude, (rows.sum(0) if is_shared else rows).reshape(amplitude.shape)
        case _:
            yield operator.adjoint(backend, x), backend.normals(source, operator.noise_size)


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
