"""A draw as a JAX primitive, with its rules for lowering, differentiation, transposition and `vmap`.

The primitive lowers to a call of gpufields' CPU or CUDA kernels, or else to the generic array code (the
"reference"). Its operands are the leaves of the pytree `(drawable, source)`, whose structure is the parameter
`tree`. The usual drawable is a `FieldMap`, `mean + A xi`, where the operator `A` holds spectral amplitudes,
and the source supplies the noise `xi`. Derivatives, transposes and batches are expressed as further draws, so
transforms compose to any depth.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from ..._operators.algebra import transposed
from ..._operators.factored import ByAmplitudes, factored
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.torus import stored_shape
from ..._support.arrays import LibraryArray, flat, total
from ..._support.arrays.tree import arrays
from ..base import Backend, Drawable
from ..fusion import fusable
from ..maps import FieldMap
from . import programs
from .compiling import jit
from .ops import default_promotion, varying_alike
from .settings import Settings, XlaSteps, is_composite

_DRAW = Primitive("gpufields_draw")
#: The integer dtypes that a sampler's arrays may have: those of indices, and of the generator's state.
_INDEX_TYPES = ("int32", "int64", "uint32")


def draw(drawable: Drawable, source: Source, settings: Settings) -> LibraryArray:
    """Apply the primitive, giving fields of shape `(count, *drawable.shape)`.

    The primitive cannot take operands that are explicitly sharded, so those are handled separately.
    """
    leaves, tree = jax.tree.flatten((drawable, source))
    if not any(map(_is_sharded, leaves)):
        return _DRAW.bind(*varying_alike(leaves), tree=tree, settings=settings)
    is_per_field = isinstance(drawable, FieldMap) and (drawable.operator.is_per_field or drawable.has_rows)
    if isinstance(source, Given) and jax.typeof(source.xi).sharding.spec[0] and not is_per_field:
        # Treat each row of noise as its own draw, so that the rows stay on their devices.
        return jax.vmap(lambda xi: draw(drawable, Given(xi[None]), settings)[0])(source.xi)
    return drawable.draw(XlaSteps(settings.backend.ops), source)  # XLA can partition the generic code


def _is_sharded(x: LibraryArray) -> bool:
    """Whether the array's type says that it is split over a mesh (JAX's explicit sharding)."""
    return any(jax.typeof(x).sharding.spec)


def _abstract_eval(*operands: Any, tree: Any, settings: Settings) -> Any:
    """The shape, dtype and sharding of the primitive's result."""
    drawable, source = tree.unflatten(operands)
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


# Lowering


@default_promotion()
def _reference(*operands: LibraryArray, tree: Any, settings: Settings) -> LibraryArray:
    """Compute the primitive with ordinary JAX operations."""
    drawable, source = tree.unflatten(operands)
    # The caller's own x64 context may have ended by now.
    with jax.enable_x64(True) if drawable.dtype == "float64" else contextlib.nullcontext():
        return settings.in_chunks(drawable, source)


_lower_reference = mlir.lower_fun(_reference, multiple_results=False)


def _lower_on_accelerator(context: Any, *operands: Any, tree: Any, settings: Settings) -> Any:
    return _lower_reference(context, *operands, tree=tree, settings=settings.for_accelerator())


def _lower_on(platform: str, context: Any, *operands: Any, tree: Any, settings: Settings) -> Any:
    """Lower to a call of the platform's kernels if they can take the draw, and otherwise to the reference."""
    (drawable, source), kernels = tree.unflatten(context.avals_in), settings.kernels
    is_exported = context.module_context.lowering_parameters.for_export
    is_left_to_xla = is_exported or is_composite(drawable) or settings.is_small(drawable, source)
    if kernels and kernels.platform == platform and not is_left_to_xla:
        return kernels.lowered(context, operands, tree, settings.max_memory)
    lower = _lower_reference if platform == "cpu" else _lower_on_accelerator
    return lower(context, *operands, tree=tree, settings=settings)


# Derivatives. A field `mean + A xi` is linear in the noise, in the mean and in each amplitude array of `A`.


def _is_plain_field_map(drawable: Drawable) -> bool:
    """Whether the draw is just `mean + A xi`. A conditional draw, a subclass, also depends on its data."""
    return type(drawable) is FieldMap


@default_promotion()
def _jvp(primals: list[Any], tangents: list[Any], *, tree: Any, settings: Settings) -> tuple[Any, Any]:
    """The forward derivative, `A d(xi) + d(mean) + dA xi`.

    Where the kernels cannot compute that, or would be slower, JAX differentiates the reference instead.
    """
    field_map, source = tree.unflatten(primals)
    map_tangent, source_tangent = tree.unflatten(tangents)
    perturbs_amplitudes = isinstance(field_map, FieldMap) and any(
        map(_is_perturbed, arrays(map_tangent.operator))
    )
    if is_composite(field_map):
        differentiates_reference = perturbs_amplitudes or not _is_plain_field_map(field_map)
    else:  # XLA's derivative of the reference shares one FFT between the noise and amplitude terms
        differentiates_reference = perturbs_amplitudes and settings.is_small(field_map, source)
    if differentiates_reference:
        reference = functools.partial(_reference, tree=tree, settings=settings)
        return _partial_jvp(reference, primals, tangents)
    fields = _DRAW.bind(*primals, tree=tree, settings=settings)
    if not isinstance(field_map, FieldMap):
        return fields, ad.Zero(jax.typeof(fields).to_tangent_aval())
    linear, parts = replace(field_map, mean=0.0), []
    if isinstance(source_tangent, Given) and _is_perturbed(source_tangent.xi):
        parts.append(draw(linear, source_tangent, settings))
    if _is_perturbed(map_tangent.mean):
        parts.append(jnp.broadcast_to(map_tangent.mean.astype(fields.dtype), fields.shape))
    if perturbs_amplitudes:
        parts.append(_amplitude_tangent(linear, source, list(arrays(map_tangent.operator)), settings.backend))
    return fields, total(parts)


def _is_perturbed(tangent: object) -> bool:
    return not isinstance(tangent, ad.Zero)


def _amplitude_tangent(
    linear: FieldMap, source: Source, directions: list[Any], backend: Backend
) -> LibraryArray:
    """The term `dA xi` of the derivative. `directions` has a tangent for each leaf of the operator."""
    leaves, tree = jax.tree.flatten(linear.operator)

    def fields(*moved: LibraryArray) -> LibraryArray:
        return replace(linear, operator=factored(tree.unflatten(moved))).draw(backend, source)

    return _partial_jvp(programs.regenerating_noise(fields, source, linear.noise_size), leaves, directions)[1]


def _partial_jvp(function: Callable[..., Any], primals: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
    """Apply `jax.jvp` with respect to only those arguments whose tangents are not symbolic zeros."""
    perturbed = [index for index, tangent in enumerate(tangents) if _is_perturbed(tangent)]
    of_perturbed = _function_of_some(function, primals, perturbed)
    return jax.jvp(
        of_perturbed, [primals[index] for index in perturbed], [tangents[index] for index in perturbed]
    )


@default_promotion()
def _transpose(cotangent: Any, *operands: Any, tree: Any, settings: Settings) -> list[Any]:
    """The transpose rule: the noise gets `Aᵀ cotangent`, and the mean gets a sum of the cotangent."""
    field_map, source = tree.unflatten(operands)
    if any(map(ad.is_undefined_primal, arrays(field_map.operator))):
        raise TypeError("a field is not linear in its model's parameters: use jax.vjp, not linear_transpose")
    cotangent, mean_cotangent, noise_cotangent = ad.instantiate_zeros(cotangent), None, None
    if not _is_plain_field_map(field_map):
        reference = functools.partial(_reference, tree=tree, settings=settings)
        return _partial_transpose(reference, operands, cotangent)
    if ad.is_undefined_primal(field_map.mean):
        mean = field_map.mean.aval
        spread = jax.linear_transpose(
            lambda x: jnp.broadcast_to(x.astype(cotangent.dtype), cotangent.shape), mean
        )
        (mean_cotangent,) = spread(cotangent)
    if ad.is_undefined_primal(operands[-1]):
        adjoint = FieldMap(field_map.dtype, transposed(field_map.operator))
        noise_cotangent = draw(adjoint, Given(flat(cotangent)), settings).reshape(source.xi.aval.shape)
    return [*[None] * (len(operands) - 2), mean_cotangent, noise_cotangent]


def _partial_transpose(function: Callable[..., Any], operands: Sequence[Any], cotangent: Any) -> list[Any]:
    """Apply `jax.linear_transpose` with respect to the undefined operands. The others get `None`."""
    linear = [index for index, x in enumerate(operands) if ad.is_undefined_primal(x)]
    transpose = jax.linear_transpose(
        _function_of_some(function, operands, linear), *(operands[k].aval for k in linear)
    )
    cotangents = dict(zip(linear, transpose(cotangent)))
    return [cotangents.get(index) for index in range(len(operands))]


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
def _batched(
    operands: list[Any], axes: list[int | None], *, tree: Any, settings: Settings
) -> tuple[Any, int]:
    """The `vmap` rule. Where possible, it merges the `size` entries of the batch into one larger draw.

    Each entry draws `source.count` fields. In the merged draw, each field has its own seed and amplitudes.
    """
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    entries = [_BatchOperand(x, axis, size) for x, axis in zip(operands, axes)]
    drawable, source = tree.unflatten(entries)
    shape = (size, source.count, *drawable.shape)
    if size == 0:
        return jnp.zeros(shape, drawable.dtype), 0
    if any(map(_is_sharded, operands)):
        return _vmapped_per_device(functools.partial(_DRAW.bind, tree=tree, settings=settings), entries), 0
    if _is_plain_field_map(drawable) and drawable.mean.is_batched:
        return _vmapped(functools.partial(_draw_then_add_mean, tree=tree, settings=settings), entries), 0
    operator = drawable.plan if isinstance(drawable, FieldMap) else None
    plan = operator and fusable(operator)
    scales = {scale.values: scale for scale in (plan.scales if plan else ())}
    if isinstance(operator, ByAmplitudes):  # its fixed noise is merged separately, below
        drawable = _with_source(drawable, jax.tree.map(lambda _: None, operator.source))
    has_other_batches = any(each.is_batched and each not in scales for each in jax.tree.leaves(drawable))
    has_other_batches |= isinstance(drawable, FieldMap) and drawable.has_rows
    if has_other_batches or (drawable.max_fields == 1 and settings.min_normals == math.inf):
        # A batch of samplers, of data or of tiles cannot be merged. Apply `vmap` to the reference, in chunks.
        reference = functools.partial(_reference, tree=tree, settings=settings)

        def part(first: int | LibraryArray, count: int) -> LibraryArray:
            return _vmapped(reference, [each.part(first, count) for each in entries])

        one_entry = tree.unflatten(each.values[0] if each.is_batched else each.values for each in entries)
        fields_at_once = settings.fields_per_chunk(*one_entry)
        max_entries = (
            1 if jax.export.is_symbolic_dim(source.count) else max(1, fields_at_once // source.count)
        )
        return programs.map_in_chunks(part, size, max_entries), 0

    def merged(each: _BatchOperand) -> LibraryArray:
        if each in scales and (each.is_batched or scales[each].is_per_field):
            return each.per_field(source.count, scales[each].ndim)
        return each.values

    whole = jax.tree.map(merged, drawable)
    if isinstance(operator, ByAmplitudes):
        whole = _with_source(whole, _merged_source(operator.source, size, settings.backend))
    fields = draw(whole, _merged_source(source, size, settings.backend), settings)
    return fields.reshape(shape), 0


def _with_source(node: Any, source: Source) -> Any:
    """Replace the noise source of the `ByAmplitudes` operator that is nested inside `node`."""
    if isinstance(node, ByAmplitudes):
        return replace(node, source=source)
    return replace(node, operator=_with_source(node.operator, source))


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


def _draw_then_add_mean(*operands: LibraryArray, tree: Any, settings: Settings) -> LibraryArray:
    """Add the mean after the draw, so that a batch of means does not prevent merging."""
    field_map, source = tree.unflatten(operands)
    return draw(replace(field_map, mean=0.0), source, settings) + field_map.mean


def _vmapped(of_entry: Callable[..., LibraryArray], entries: list[_BatchOperand]) -> LibraryArray:
    """Map `of_entry` over the batch with `jax.vmap`."""
    in_axes = tuple(0 if each.is_batched else None for each in entries)
    return jax.vmap(of_entry, in_axes)(*(each.values for each in entries))


def _vmapped_per_device(of_entry: Callable[..., LibraryArray], entries: list[_BatchOperand]) -> LibraryArray:
    """Map `of_entry` over a batch that is sharded over a mesh. Each device handles its own entries."""
    sharding = next(jax.typeof(each.values).sharding for each in entries if _is_sharded(each.values))
    split = PartitionSpec(sharding.spec[0])
    specs = tuple(split if each.is_batched else PartitionSpec() for each in entries)
    in_axes = tuple(0 if each.is_batched else None for each in entries)

    def local(*operands: LibraryArray) -> LibraryArray:
        return jax.vmap(of_entry, in_axes)(*varying_alike(list(operands)))

    operands = (jax.reshard(each.values, sharding.update(spec=spec)) for each, spec in zip(entries, specs))
    return jax.shard_map(local, mesh=sharding.mesh, in_specs=specs, out_specs=split)(*operands)


_run = jit(_DRAW.bind, static_argnames=("tree", "settings"))


def _eagerly(*operands: LibraryArray, tree: Any, settings: Settings) -> LibraryArray:
    """Evaluate the primitive outside `jit` by compiling it alone, even if the user has disabled `jit`."""
    with jax.disable_jit(False):
        return _run(*operands, tree=tree, settings=settings)


_DRAW.def_impl(_eagerly)
_DRAW.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_DRAW, _lower_on_accelerator)
for _platform in "cpu", "cuda":
    mlir.register_lowering(_DRAW, functools.partial(_lower_on, _platform), platform=_platform)
ad.primitive_jvps[_DRAW] = _jvp
ad.primitive_transposes[_DRAW] = _transpose
batching.primitive_batchers[_DRAW] = _batched
