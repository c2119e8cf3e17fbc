"""A draw as a JAX primitive, with its rules for lowering, differentiation, transposition and `vmap`.

The primitive lowers to a call of gpufields' CPU or CUDA kernels, or else to the generic array code (the
"reference"). Its operands are the leaves of the pytree `(drawable, source)`. The usual drawable is a
`FieldMap`, `mean + A xi`, where the operator `A` holds spectral amplitudes, and the source supplies the noise
`xi`. Derivatives, transposes and batches are expressed as further draws, so transforms compose to any depth.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from ..._operators.algebra import transposed
from ..._operators.factored import factored
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.torus import stored_shape
from ..._support.arrays import LibraryArray, flat, total
from ..._support.arrays.tree import arrays
from ..base import Backend, Drawable
from ..fusion import fusable
from ..maps import FieldMap
from .ops import default_promotion, jit, varying_alike
from .steps import XlaSteps, is_composite, map_in_chunks, regenerating_noise

_DRAW = Primitive("gpufields_draw")
#: The integer dtypes that a sampler's arrays may have: those of indices, and of the generator's state.
_INDEX_TYPES = ("int32", "int64", "uint32")


class _Call(NamedTuple):
    """The primitive's static parameter: everything about a draw except its arrays."""

    #: The structure of the pair `(drawable, source)`.
    tree: Any
    backend: XlaSteps
    #: The user's limit on temporary memory, in bytes.
    max_memory: int | None

    def bind(self, *operands: LibraryArray) -> LibraryArray:
        return _DRAW.bind(*varying_alike(list(operands)), call=self)

    def draw(self, drawable: Drawable, source: Source) -> LibraryArray:
        """Make another draw with the same settings."""
        return draw(self.backend, drawable, source, self.max_memory)

    @default_promotion()
    def reference(self, *operands: LibraryArray) -> LibraryArray:
        """Compute the primitive with ordinary JAX operations."""
        drawable, source = self.tree.unflatten(operands)
        # The caller's own x64 context may have ended by now.
        with jax.enable_x64(True) if drawable.dtype == "float64" else contextlib.nullcontext():
            return self.backend.in_chunks(drawable, source, self.max_memory)


def draw(backend: XlaSteps, drawable: Drawable, source: Source, max_memory: int | None) -> LibraryArray:
    """Apply the primitive, giving fields of shape `(count, *drawable.shape)`.

    The primitive cannot take operands that are explicitly sharded, so those are handled separately.
    """
    leaves, tree = jax.tree.flatten((drawable, source))
    call = _Call(tree, backend, max_memory)
    if not any(map(_is_sharded, leaves)):
        return call.bind(*leaves)
    is_per_field = isinstance(drawable, FieldMap) and (drawable.operator.is_per_field or drawable.has_rows)
    if isinstance(source, Given) and jax.typeof(source.xi).sharding.spec[0] and not is_per_field:
        # Treat each row of noise as its own draw, so that the rows stay on their devices.
        return jax.vmap(lambda xi: call.draw(drawable, Given(xi[None]))[0])(source.xi)
    return drawable.draw(XlaSteps(backend.ops), source)  # XLA can partition the generic code


def _is_sharded(x: LibraryArray) -> bool:
    """Whether the array's type says that it is split over a mesh (JAX's explicit sharding)."""
    return any(jax.typeof(x).sharding.spec)


def _abstract_eval(*operands: Any, call: _Call) -> Any:
    """The shape, dtype and sharding of the primitive's result."""
    drawable, source = call.tree.unflatten(operands)
    if not is_composite(drawable):
        _check_buffers(drawable, source)
    last, shape = operands[-1], (source.count, *drawable.shape)
    return last.update(shape, drawable.dtype, False, sharding=last.sharding.update(spec=PartitionSpec()))


def _check_buffers(drawable: Drawable, source: Source) -> None:
    """Check the dtypes and shapes that the kernels assume, since a user can alter a sampler's leaves."""
    operator = drawable.plan if isinstance(drawable, FieldMap) else None
    for factor in arrays(operator):
        if factor.dtype.name not in (drawable.dtype, *_INDEX_TYPES):
            raise TypeError(
                f"a {drawable.dtype} sampler holds an array of {factor.dtype}: do not cast its leaves; "
                "for another precision, use sampler.to(dtype=...)"
            )
    plan = operator and fusable(operator)
    for torus in plan.tori if plan else ():
        stored = stored_shape(torus.torus, torus.folded)
        if torus.amplitude.shape not in (stored, (source.count, *stored)):
            raise ValueError(
                f"the sampler's amplitudes must have shape {stored}, got {torus.amplitude.shape}: "
                "do not reshape its leaves; draw from stacked samplers with jax.vmap"
            )


def _lower(platform: str | None, context: Any, *operands: Any, call: _Call) -> Any:
    """Lower to a call of the platform's kernels if they can take the draw, and otherwise to the reference."""
    (drawable, source), backend = call.tree.unflatten(context.avals_in), call.backend
    kernels = None if context.module_context.lowering_parameters.for_export else backend.kernels
    if kernels and kernels.platform == platform and backend.is_one_kernel_call(drawable, source.count):
        return kernels.lowered(context, operands, call.tree, call.max_memory)
    if platform != "cpu":
        call = call._replace(backend=backend.with_ops(backend.ops.for_accelerator()))
    return mlir.lower_fun(call.reference, multiple_results=False)(context, *operands)


# Derivatives. A field `mean + A xi` is linear in the noise, in the mean and in each amplitude array of `A`.


def _is_plain_field_map(drawable: Drawable) -> bool:
    """Whether the draw is just `mean + A xi`. A conditional draw, a subclass, also depends on its data."""
    return type(drawable) is FieldMap


@default_promotion()
def _jvp(primals: list[Any], tangents: list[Any], *, call: _Call) -> tuple[Any, Any]:
    """The forward derivative, `A d(xi) + d(mean) + dA xi`.

    Where the kernels cannot compute that, or would be slower, JAX differentiates the reference instead. That
    shares one FFT between the noise and amplitude terms.
    """
    field_map, source = call.tree.unflatten(primals)
    map_tangent, source_tangent = call.tree.unflatten(tangents)
    if not isinstance(field_map, FieldMap):
        fields = call.bind(*primals)
        return fields, ad.Zero(jax.typeof(fields).to_tangent_aval())
    directions = list(arrays(map_tangent.operator))
    perturbs_amplitudes = any(map(_is_perturbed, directions))
    is_left_to_xla = perturbs_amplitudes and not call.backend.is_one_kernel_call(field_map, source.count)
    if is_left_to_xla or not _is_plain_field_map(field_map):
        return _partial_jvp(call.reference, primals, tangents)
    fields, linear, parts = call.bind(*primals), replace(field_map, mean=0.0), []
    if isinstance(source_tangent, Given) and _is_perturbed(source_tangent.xi):
        parts.append(call.draw(linear, source_tangent))
    if _is_perturbed(map_tangent.mean):
        parts.append(jnp.broadcast_to(map_tangent.mean.astype(fields.dtype), fields.shape))
    if perturbs_amplitudes:
        parts.append(_amplitude_tangent(linear, source, directions, call.backend))
    return fields, total(parts)


def _amplitude_tangent(linear: FieldMap, source: Source, directions: list[Any], backend: Backend) -> Any:
    """The term `dA xi` of the derivative. `directions` has a tangent for each leaf of the operator."""
    leaves, tree = jax.tree.flatten(linear.operator)

    def fields(*moved: LibraryArray) -> LibraryArray:
        return replace(linear, operator=factored(tree.unflatten(moved))).draw(backend, source)

    return _partial_jvp(regenerating_noise(fields, source, linear.noise_size), leaves, directions)[1]


def _is_perturbed(tangent: object) -> bool:
    return not isinstance(tangent, ad.Zero)


def _partial_jvp(function: Callable[..., Any], primals: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
    """Apply `jax.jvp` with respect to only those arguments whose tangents are not symbolic zeros."""
    moved = [index for index, tangent in enumerate(tangents) if _is_perturbed(tangent)]
    of_moved = _function_of_some(function, primals, moved)
    return jax.jvp(of_moved, [primals[index] for index in moved], [tangents[index] for index in moved])


@default_promotion()
def _transpose(cotangent: Any, *operands: Any, call: _Call) -> list[Any]:
    """The transpose rule. The noise gets `Aᵀ cotangent`; for other operands JAX transposes the reference."""
    (field_map, _), cotangent = call.tree.unflatten(operands), ad.instantiate_zeros(cotangent)
    if any(map(ad.is_undefined_primal, arrays(field_map.operator))):
        raise TypeError("a field is not linear in its model's parameters: use jax.vjp, not linear_transpose")
    linear = [index for index, x in enumerate(operands) if ad.is_undefined_primal(x)]
    if _is_plain_field_map(field_map) and linear == [len(operands) - 1]:
        adjoint = FieldMap(field_map.dtype, transposed(field_map.operator))
        found = [call.draw(adjoint, Given(flat(cotangent))).reshape(operands[-1].aval.shape)]
    else:
        of_linear = _function_of_some(call.reference, operands, linear)
        found = jax.linear_transpose(of_linear, *(operands[index].aval for index in linear))(cotangent)
    return [dict(zip(linear, found)).get(index) for index in range(len(operands))]


def _function_of_some(
    function: Callable[..., Any], arguments: Sequence[Any], indices: list[int]
) -> Callable[..., Any]:
    """Return `function` as a function of only the arguments at `indices`, with the others held fixed."""

    def of_some(*values: LibraryArray) -> LibraryArray:
        replaced = dict(zip(indices, values))
        return function(*(replaced.get(index, x) for index, x in enumerate(arguments)))

    return of_some


# Batches


@default_promotion()
def _batched(operands: list[Any], axes: list[int | None], *, call: _Call) -> tuple[Any, int]:
    """The `vmap` rule. Where possible, it merges the `size` entries of the batch into one larger draw.

    Each entry draws `source.count` fields. In the merged draw, each field has its own seed and amplitudes.
    """
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    entries = [_BatchOperand(x, axis, size) for x, axis in zip(operands, axes)]
    drawable, source = call.tree.unflatten(entries)
    shape = (size, source.count, *drawable.shape)
    if size == 0:
        return jnp.zeros(shape, drawable.dtype), 0
    if any(map(_is_sharded, operands)):
        return _vmapped_per_device(call, entries), 0
    if _is_plain_field_map(drawable) and drawable.mean.is_batched:
        return _vmapped(functools.partial(_draw_then_add_mean, call), entries), 0
    plan = fusable(drawable.plan) if isinstance(drawable, FieldMap) else None
    scales = {scale.values: scale for scale in (plan.scales if plan else ())}
    # An operator can hold noise too, as `ByAmplitudes` does. Every source is merged as a whole.
    parts, tree = jax.tree.flatten((drawable, source), is_leaf=lambda node: isinstance(node, Source))
    has_other_batches = any(isinstance(x, _BatchOperand) and x.is_batched and x not in scales for x in parts)
    if has_other_batches or (isinstance(drawable, FieldMap) and drawable.has_rows):
        return _vmapped_in_chunks(call, entries, size), 0  # a batch of samplers or of data cannot be merged

    def merged(each: _BatchOperand | Source) -> LibraryArray:
        if isinstance(each, Source):
            return _merged_source(each, size, call.backend)
        if each in scales and (each.is_batched or scales[each].is_per_field):
            return each.per_field(source.count, scales[each].ndim)
        return each.values

    return call.draw(*tree.unflatten(map(merged, parts))).reshape(shape), 0


class _BatchOperand:
    """An operand under `vmap`, with its batch axis, if any, moved to the front of `values`.

    `shape` and `ndim` omit the batch axis, so a drawable or source that holds this object sees one entry's
    sizes.
    """

    def __init__(self, x: LibraryArray, axis: int | None, size: int) -> None:
        self.is_batched, self._size = axis is not None, size
        self.values = x if axis is None else jnp.moveaxis(x, axis, 0)
        self.shape = jnp.shape(self.values)[self.is_batched :]
        self.ndim = len(self.shape)

    def part(self, first: int | LibraryArray, count: int) -> "_BatchOperand":
        """Select `count` entries of the batch, starting at `first`."""
        if not self.is_batched:
            return self
        return _BatchOperand(jax.lax.dynamic_slice_in_dim(self.values, first, count), 0, count)

    def per_field(self, count: int, ndim: int) -> LibraryArray:
        """Broadcast to one array per field of the merged draw, with shape `(size * count, ...)`.

        Each entry draws `count` fields, and the array of one field has `ndim` axes.
        """
        of_one = self.shape[self.ndim - ndim :]
        values = self.values.reshape(self._size if self.is_batched else 1, -1, *of_one)
        return jnp.broadcast_to(values, (self._size, count, *of_one)).reshape(self._size * count, *of_one)


def _merged_source(source: Source, size: int, backend: Backend) -> Source:
    """Join the noise of all `size` entries into one source, with a row of noise or of state per field."""
    if isinstance(source, Given):
        return Given(source.xi.per_field(source.count, 1))

    def of_field(state: LibraryArray, index: LibraryArray) -> LibraryArray:
        return replace(source, state=state).part(backend.ops, index, 1).state

    of_batch = jax.vmap(
        jax.vmap(of_field, (None, 0)), (0 if source.state.is_batched else None, None), axis_size=size
    )
    states = of_batch(source.state.values, jnp.arange(source.count))
    count = size * source.count
    return Stream(
        states.reshape(4) if count == 1 else states.reshape(count, 4), count, source.dtype, source.offset
    )


def _draw_then_add_mean(call: _Call, *operands: LibraryArray) -> LibraryArray:
    """Add the mean after the draw, so that a batch of means does not prevent merging."""
    field_map, source = call.tree.unflatten(operands)
    return call.draw(replace(field_map, mean=0.0), source) + field_map.mean


def _vmapped(of_entry: Callable[..., LibraryArray], entries: list[_BatchOperand]) -> LibraryArray:
    """Map `of_entry` over the batch with `jax.vmap`."""
    in_axes = tuple(0 if each.is_batched else None for each in entries)
    return jax.vmap(of_entry, in_axes)(*(each.values for each in entries))


def _vmapped_in_chunks(call: _Call, entries: list[_BatchOperand], size: int) -> LibraryArray:
    """Map the reference over a batch that cannot be merged, in a loop over chunks of its entries."""
    drawable, source = call.tree.unflatten(x.values[0] if x.is_batched else x.values for x in entries)
    fields = call.backend.fields_per_chunk(drawable, source, call.max_memory)
    max_entries = 1 if jax.export.is_symbolic_dim(source.count) else max(1, fields // source.count)

    def part(first: int | LibraryArray, count: int) -> LibraryArray:
        return _vmapped(call.reference, [each.part(first, count) for each in entries])

    return map_in_chunks(part, size, max_entries)


def _vmapped_per_device(call: _Call, entries: list[_BatchOperand]) -> LibraryArray:
    """Map the draw over a batch that is sharded over a mesh. Each device handles its own entries."""
    sharding = next(jax.typeof(each.values).sharding for each in entries if _is_sharded(each.values))
    split = PartitionSpec(sharding.spec[0])
    specs = tuple(split if each.is_batched else PartitionSpec() for each in entries)
    local = jax.vmap(call.bind, tuple(0 if each.is_batched else None for each in entries))
    operands = (jax.reshard(each.values, sharding.update(spec=spec)) for each, spec in zip(entries, specs))
    return jax.shard_map(local, mesh=sharding.mesh, in_specs=specs, out_specs=split)(*operands)


# Outside `jit` the primitive is compiled alone, even if the user has disabled `jit`.
_DRAW.def_impl(jax.disable_jit(False)(jit(_DRAW.bind, static_argnames="call")))
_DRAW.def_abstract_eval(_abstract_eval)
for _platform in None, "cpu", "cuda":
    mlir.register_lowering(_DRAW, functools.partial(_lower, _platform), platform=_platform)
ad.primitive_jvps[_DRAW] = _jvp
ad.primitive_transposes[_DRAW] = _transpose
batching.primitive_batchers[_DRAW] = _batched
