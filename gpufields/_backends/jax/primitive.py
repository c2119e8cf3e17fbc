"""A draw as one JAX primitive. On a CPU it becomes a call of the kernels, and otherwise the reference path.

Its operands are the leaves of a drawable and a source. Its derivatives, its transpose and its batches are
draws again, so transforms compose to any depth.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from ..._arrays import LibraryArray, total
from ..._arrays.tree import arrays
from ..._noise.stream import Given, Source, Stream
from ..._operators.factored import ByAmplitudes, factored
from ..._operators.operator import Operator
from ..._operators.torus import stored_shape
from ..base import Backend, Drawable
from ..fusion import fusable
from ..maps import FieldMap
from . import programs
from .on_cpu import Job, Operand
from .ops import varying_alike

_DRAW = Primitive("gpufields_draw")
#: The types of a plan's indices, and of a stream's state.
_INDEX_TYPES = ("int32", "int64", "uint32")


class Settings(NamedTuple):
    #: The back end whose steps are this primitive, and one that has only XLA's operations.
    backend: Backend
    reference: Backend
    max_memory: int | None
    workers: int | None
    #: A call with fewer normals than this is left to XLA.
    least_normals: int

    def is_small(self, drawable: Drawable, source: Source) -> bool:
        return source.count * drawable.noise_size < self.least_normals


def takes(operator: Operator) -> bool:
    """Whether `draw` takes a field map with that operator."""
    return operator.has_kernels or isinstance(operator, ByAmplitudes) or fusable(operator) is not None


def draw(drawable: Drawable, source: Source, settings: Settings) -> LibraryArray:
    """As `Backend.draw`."""
    leaves, tree = jax.tree.flatten((drawable, source))
    if any(map(_is_split, leaves)):  # only XLA can partition it
        return programs.in_chunks(settings.reference, drawable, source, settings.max_memory)
    return _DRAW.bind(*varying_alike(leaves), tree=tree, settings=settings)


def _is_split(x: LibraryArray) -> bool:
    """Whether its type spreads it over a mesh."""
    return any(jax.typeof(x).sharding.spec)


def _result(*operands: Any, tree: Any, settings: Settings) -> Any:
    drawable, source = tree.unflatten(operands)
    _check_buffers(drawable, source)
    last, shape = operands[-1], (source.count, *drawable.shape)
    return last.update(shape, drawable.dtype, False, sharding=last.sharding.update(spec=PartitionSpec()))


def _check_buffers(drawable: Drawable, source: Source) -> None:
    """Kernels read raw memory, and a user may have mapped any function over a sampler's leaves."""
    operator = drawable.operator if isinstance(drawable, FieldMap) else None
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


def _reference(*operands: LibraryArray, tree: Any, settings: Settings) -> LibraryArray:
    drawable, source = tree.unflatten(operands)
    # The caller's own x64 context may have ended by now.
    with jax.enable_x64(True) if drawable.dtype == "float64" else contextlib.nullcontext():
        return programs.in_chunks(settings.reference, drawable, source, settings.max_memory)


_lower_anywhere = mlir.lower_fun(_reference, multiple_results=False)


def _lower_on_cpu(context: Any, *operands: Any, tree: Any, settings: Settings) -> Any:
    drawable, source = tree.unflatten(context.avals_in)
    if settings.is_small(drawable, source) or context.module_context.lowering_parameters.for_export:
        return _lower_anywhere(context, *operands, tree=tree, settings=settings)
    buffers = (Operand(index, x.shape, x.dtype.name) for index, x in enumerate(context.avals_in))
    drawable, source = tree.unflatten(buffers)
    job = Job(drawable, source, context.avals_out[0].shape, settings.max_memory, settings.workers)
    return job.lowered(context, *operands)


# Derivatives. A field map is linear in its noise, in its mean and in each amplitude.


def _jvp(primals: list[Any], tangents: list[Any], *, tree: Any, settings: Settings) -> tuple[Any, Any]:
    field_map, source = tree.unflatten(primals)
    by_map, by_source = tree.unflatten(tangents)
    moves_amplitudes = isinstance(field_map, FieldMap) and any(map(_moves, arrays(by_map.operator)))
    if moves_amplitudes and settings.is_small(field_map, source):
        # XLA's own derivative shares a transform between the noise and the amplitudes.
        reference = functools.partial(_reference, tree=tree, settings=settings)
        return _partial_jvp(reference, primals, tangents)
    fields = _DRAW.bind(*primals, tree=tree, settings=settings)
    if not isinstance(field_map, FieldMap):
        return fields, ad.Zero(jax.typeof(fields).to_tangent_aval())
    linear, parts = replace(field_map, mean=0.0), []
    if isinstance(by_source, Given) and _moves(by_source.xi):
        parts.append(draw(linear, by_source, settings))
    if _moves(by_map.mean):
        parts.append(jnp.broadcast_to(by_map.mean.astype(fields.dtype), fields.shape))
    if moves_amplitudes:
        parts.append(_along_amplitudes(linear, source, list(arrays(by_map.operator)), settings.backend))
    return fields, total(parts)


def _moves(tangent: object) -> bool:
    return not isinstance(tangent, ad.Zero)


def _along_amplitudes(
    linear: FieldMap, source: Source, directions: list[Any], backend: Backend
) -> LibraryArray:
    """The derivative for a direction of each of the operator's leaves."""
    leaves, tree = jax.tree.flatten(linear.operator)

    def fields(*moved: LibraryArray) -> LibraryArray:
        return replace(linear, operator=factored(tree.unflatten(moved))).draw(backend, source)

    return _partial_jvp(programs.without_kept_noise(fields, source, linear.noise_size), leaves, directions)[1]


def _partial_jvp(function: Callable[..., Any], primals: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
    """As `jax.jvp`, in the arguments that move."""
    moving = [index for index, tangent in enumerate(tangents) if _moves(tangent)]

    def of_moving(*moved: LibraryArray) -> LibraryArray:
        replaced = dict(zip(moving, moved))
        return function(*(replaced.get(index, x) for index, x in enumerate(primals)))

    return jax.jvp(of_moving, [primals[index] for index in moving], [tangents[index] for index in moving])


def _transpose(cotangent: Any, *operands: Any, tree: Any, settings: Settings) -> list[Any]:
    field_map, source = tree.unflatten(operands)
    if any(map(ad.is_undefined_primal, arrays(field_map.operator))):
        raise TypeError("a field is not linear in its model's parameters: use jax.vjp, not linear_transpose")
    cotangent, by_mean, by_source = ad.instantiate_zeros(cotangent), None, None
    if ad.is_undefined_primal(field_map.mean):
        mean = field_map.mean.aval
        spread = jax.linear_transpose(
            lambda x: jnp.broadcast_to(x.astype(cotangent.dtype), cotangent.shape), mean
        )
        (by_mean,) = spread(cotangent)
    if ad.is_undefined_primal(operands[-1]):
        rows = Given(cotangent.reshape(len(cotangent), -1))
        by_source = draw(replace(field_map, mean=0.0).transposed(), rows, settings).reshape(
            source.xi.aval.shape
        )
    return [*[None] * (len(operands) - 2), by_mean, by_source]


# Batches


def _batched(
    operands: list[Any], axes: list[int | None], *, tree: Any, settings: Settings
) -> tuple[Any, int]:
    """The fields of all entries of a batch are one draw, in which each has its own seed and amplitudes."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    entries = [_Entries(x, axis, size) for x, axis in zip(operands, axes)]
    drawable, source = tree.unflatten(entries)
    if any(map(_is_split, operands)):
        return _mapped(functools.partial(_reference, tree=tree, settings=settings), entries), 0
    if isinstance(drawable, FieldMap) and drawable.mean.is_batched:
        return _mapped(functools.partial(_then_the_mean, tree=tree, settings=settings), entries), 0
    operator = drawable.operator if isinstance(drawable, FieldMap) else None
    plan = operator and fusable(operator)
    scales = {scale.values: scale for scale in (plan.scales if plan else ())}
    if isinstance(operator, ByAmplitudes):  # its noise goes with its fields
        drawable = replace(
            drawable, operator=replace(operator, source=jax.tree.map(lambda _: None, operator.source))
        )
    if any(each.is_batched and each not in scales for each in jax.tree.leaves(drawable)):
        # As for a batch of samplers.
        return _mapped(functools.partial(_reference, tree=tree, settings=settings), entries), 0

    def merged(each: _Entries) -> LibraryArray:
        if each in scales and (each.is_batched or scales[each].is_per_field):
            return each.by_field(source.count, scales[each].ndim)
        return each.values

    whole = jax.tree.map(merged, drawable)
    if isinstance(operator, ByAmplitudes):
        noise = _merged_source(operator.source, size, settings.backend)
        whole = replace(whole, operator=replace(operator, source=noise))
    fields = draw(whole, _merged_source(source, size, settings.backend), settings)
    return fields.reshape(size, source.count, *fields.shape[1:]), 0


class _Entries:
    """An operand of a batch. It has the shape of one entry, so a node that holds it knows its sizes."""

    def __init__(self, x: LibraryArray, axis: int | None, size: int) -> None:
        self.is_batched, self._size = axis is not None, size
        self.values = x if axis is None else jnp.moveaxis(x, axis, 0)
        self.shape = jnp.shape(self.values)[self.is_batched :]
        self.ndim = len(self.shape)

    def by_field(self, count: int, ndim: int) -> LibraryArray:
        """With a leading axis for all the batch's fields, given `count` an entry and `ndim` axes a field."""
        of_one = self.shape[self.ndim - ndim :]
        values = self.values.reshape(self._size if self.is_batched else 1, -1, *of_one)
        return jnp.broadcast_to(values, (self._size, count, *of_one)).reshape(self._size * count, *of_one)


def _merged_source(source: Source, size: int, backend: Backend) -> Source:
    if isinstance(source, Given):
        return Given(source.xi.by_field(source.count, 1))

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


def _then_the_mean(*operands: LibraryArray, tree: Any, settings: Settings) -> LibraryArray:
    field_map, source = tree.unflatten(operands)
    return draw(replace(field_map, mean=0.0), source, settings) + field_map.mean


def _mapped(of_entry: Callable[..., LibraryArray], entries: list[_Entries]) -> LibraryArray:
    in_axes = tuple(0 if each.is_batched else None for each in entries)
    return jax.vmap(of_entry, in_axes)(*(each.values for each in entries))


@functools.partial(jax.jit, static_argnames=("tree", "settings"))
def _run(*operands: LibraryArray, tree: Any, settings: Settings) -> LibraryArray:
    return _DRAW.bind(*operands, tree=tree, settings=settings)


def _eagerly(*operands: LibraryArray, tree: Any, settings: Settings) -> LibraryArray:
    with jax.disable_jit(False):
        return _run(*operands, tree=tree, settings=settings)


_DRAW.def_impl(_eagerly)
_DRAW.def_abstract_eval(_result)
mlir.register_lowering(_DRAW, _lower_anywhere)
mlir.register_lowering(_DRAW, _lower_on_cpu, platform="cpu")
ad.primitive_jvps[_DRAW] = _jvp
ad.primitive_transposes[_DRAW] = _transpose
batching.primitive_batchers[_DRAW] = _batched
