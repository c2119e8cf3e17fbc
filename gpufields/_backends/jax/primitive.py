"""A draw as one JAX primitive. It becomes a call of the CPU's or CUDA's kernels, or else the reference path.

Its operands are the leaves of a drawable and a source. Its derivatives, its transpose and its batches are
draws again, so transforms compose to any depth.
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
#: The types of a plan's indices, and of a stream's state.
_INDEX_TYPES = ("int32", "int64", "uint32")


def draw(drawable: Drawable, source: Source, settings: Settings) -> LibraryArray:
    """As `Backend.draw`."""
    leaves, tree = jax.tree.flatten((drawable, source))
    if not any(map(_is_split, leaves)):
        return _DRAW.bind(*varying_alike(leaves), tree=tree, settings=settings)
    is_per_field = isinstance(drawable, FieldMap) and (drawable.operator.is_per_field or drawable.has_rows)
    if isinstance(source, Given) and jax.typeof(source.xi).sharding.spec[0] and not is_per_field:
        # As a batch of single fields, the rows of the noise stay on their devices.
        return jax.vmap(lambda xi: draw(drawable, Given(xi[None]), settings)[0])(source.xi)
    return drawable.draw(XlaSteps(settings.backend.ops), source)  # only XLA can partition it


def _is_split(x: LibraryArray) -> bool:
    """Whether its type spreads it over a mesh."""
    return any(jax.typeof(x).sharding.spec)


def _result(*operands: Any, tree: Any, settings: Settings) -> Any:
    drawable, source = tree.unflatten(operands)
    if not is_composite(drawable):
        _check_buffers(drawable, source)
    last, shape = operands[-1], (source.count, *drawable.shape)
    return last.update(shape, drawable.dtype, False, sharding=last.sharding.update(spec=PartitionSpec()))


def _check_buffers(drawable: Drawable, source: Source) -> None:
    """Kernels read raw memory, and a user may have mapped any function over a sampler's leaves."""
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
    drawable, source = tree.unflatten(operands)
    # The caller's own x64 context may have ended by now.
    with jax.enable_x64(True) if drawable.dtype == "float64" else contextlib.nullcontext():
        return settings.in_chunks(drawable, source)


_lower_reference = mlir.lower_fun(_reference, multiple_results=False)


def _lower_on_accelerator(context: Any, *operands: Any, tree: Any, settings: Settings) -> Any:
    return _lower_reference(context, *operands, tree=tree, settings=settings.for_accelerator())


def _lower_on(platform: str, context: Any, *operands: Any, tree: Any, settings: Settings) -> Any:
    """A call of the platform's kernels where they take the draw, and otherwise XLA's own operations."""
    (drawable, source), kernels = tree.unflatten(context.avals_in), settings.kernels
    is_exported = context.module_context.lowering_parameters.for_export
    is_left_to_xla = is_exported or is_composite(drawable) or settings.is_small(drawable, source)
    if kernels and kernels.platform == platform and not is_left_to_xla:
        return kernels.lowered(context, operands, tree, settings.max_memory)
    lower = _lower_reference if platform == "cpu" else _lower_on_accelerator
    return lower(context, *operands, tree=tree, settings=settings)


# Derivatives. A field map is linear in its noise, in its mean and in each amplitude.


def _is_product(drawable: Drawable) -> bool:
    """Whether a draw is only a mean plus a matrix times the noise. A posterior also depends on its data."""
    return type(drawable) is FieldMap


@default_promotion()
def _jvp(primals: list[Any], tangents: list[Any], *, tree: Any, settings: Settings) -> tuple[Any, Any]:
    field_map, source = tree.unflatten(primals)
    by_map, by_source = tree.unflatten(tangents)
    moves_amplitudes = isinstance(field_map, FieldMap) and any(map(_moves, arrays(by_map.operator)))
    if is_composite(field_map):
        is_traced_through = moves_amplitudes or not _is_product(field_map)
    else:  # XLA's own derivative shares a transform between the noise and the amplitudes
        is_traced_through = moves_amplitudes and settings.is_small(field_map, source)
    if is_traced_through:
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
    of_moving = _varying(function, primals, moving)
    return jax.jvp(of_moving, [primals[index] for index in moving], [tangents[index] for index in moving])


@default_promotion()
def _transpose(cotangent: Any, *operands: Any, tree: Any, settings: Settings) -> list[Any]:
    field_map, source = tree.unflatten(operands)
    if any(map(ad.is_undefined_primal, arrays(field_map.operator))):
        raise TypeError("a field is not linear in its model's parameters: use jax.vjp, not linear_transpose")
    cotangent, by_mean, by_source = ad.instantiate_zeros(cotangent), None, None
    if not _is_product(field_map):
        reference = functools.partial(_reference, tree=tree, settings=settings)
        return _partial_transpose(reference, operands, cotangent)
    if ad.is_undefined_primal(field_map.mean):
        mean = field_map.mean.aval
        spread = jax.linear_transpose(
            lambda x: jnp.broadcast_to(x.astype(cotangent.dtype), cotangent.shape), mean
        )
        (by_mean,) = spread(cotangent)
    if ad.is_undefined_primal(operands[-1]):
        adjoint = FieldMap(field_map.dtype, transposed(field_map.operator))
        by_source = draw(adjoint, Given(flat(cotangent)), settings).reshape(source.xi.aval.shape)
    return [*[None] * (len(operands) - 2), by_mean, by_source]


def _partial_transpose(function: Callable[..., Any], operands: Sequence[Any], cotangent: Any) -> list[Any]:
    """As `jax.linear_transpose`, in the operands that are undefined."""
    linear = [index for index, x in enumerate(operands) if ad.is_undefined_primal(x)]
    transpose = jax.linear_transpose(
        _varying(function, operands, linear), *(operands[k].aval for k in linear)
    )
    cotangents = dict(zip(linear, transpose(cotangent)))
    return [cotangents.get(index) for index in range(len(operands))]


def _varying(
    function: Callable[..., Any], arguments: Sequence[Any], indices: list[int]
) -> Callable[..., Any]:
    """The function of only the arguments at those indices. The others keep their values."""

    def of_some(*values: LibraryArray) -> LibraryArray:
        replaced = dict(zip(indices, values))
        return function(*(replaced.get(index, x) for index, x in enumerate(arguments)))

    return of_some


# Batches


@default_promotion()
def _batched(
    operands: list[Any], axes: list[int | None], *, tree: Any, settings: Settings
) -> tuple[Any, int]:
    """The fields of all entries of a batch are one draw, in which each has its own seed and amplitudes."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    entries = [_Entries(x, axis, size) for x, axis in zip(operands, axes)]
    drawable, source = tree.unflatten(entries)
    shape = (size, source.count, *drawable.shape)
    if size == 0:
        return jnp.zeros(shape, drawable.dtype), 0
    if any(map(_is_split, operands)):
        return _on_each_device(functools.partial(_DRAW.bind, tree=tree, settings=settings), entries), 0
    if _is_product(drawable) and drawable.mean.is_batched:
        return _mapped(functools.partial(_then_the_mean, tree=tree, settings=settings), entries), 0
    operator = drawable.plan if isinstance(drawable, FieldMap) else None
    plan = operator and fusable(operator)
    scales = {scale.values: scale for scale in (plan.scales if plan else ())}
    if isinstance(operator, ByAmplitudes):  # its noise goes with its fields
        drawable = _with_source(drawable, jax.tree.map(lambda _: None, operator.source))
    has_other_batches = any(each.is_batched and each not in scales for each in jax.tree.leaves(drawable))
    has_other_batches |= isinstance(drawable, FieldMap) and drawable.has_rows
    if has_other_batches or (drawable.max_fields == 1 and settings.min_normals == math.inf):
        # A batch of samplers, of data or of tiles, which no single draw can take.
        reference = functools.partial(_reference, tree=tree, settings=settings)

        def part(first: int | LibraryArray, count: int) -> LibraryArray:
            return _mapped(reference, [each.part(first, count) for each in entries])

        one_entry = tree.unflatten(each.values[0] if each.is_batched else each.values for each in entries)
        fields_at_once = settings.fields_per_chunk(*one_entry)
        most = 1 if jax.export.is_symbolic_dim(source.count) else max(1, fields_at_once // source.count)
        return programs.looped(part, size, most), 0

    def merged(each: _Entries) -> LibraryArray:
        if each in scales and (each.is_batched or scales[each].is_per_field):
            return each.by_field(source.count, scales[each].ndim)
        return each.values

    whole = jax.tree.map(merged, drawable)
    if isinstance(operator, ByAmplitudes):
        whole = _with_source(whole, _merged_source(operator.source, size, settings.backend))
    fields = draw(whole, _merged_source(source, size, settings.backend), settings)
    return fields.reshape(shape), 0


def _with_source(node: Any, source: Source) -> Any:
    """The field map or operator, with other noise in the `ByAmplitudes` that it holds."""
    if isinstance(node, ByAmplitudes):
        return replace(node, source=source)
    return replace(node, operator=_with_source(node.operator, source))


class _Entries:
    """An operand of a batch. It has the shape of one entry, so a node that holds it knows its sizes."""

    def __init__(self, x: LibraryArray, axis: int | None, size: int) -> None:
        self.is_batched, self._size = axis is not None, size
        self.values = x if axis is None else jnp.moveaxis(x, axis, 0)
        self.shape = jnp.shape(self.values)[self.is_batched :]
        self.ndim = len(self.shape)

    def part(self, first: int | LibraryArray, count: int) -> "_Entries":
        """`count` of the entries, from `first` on."""
        if not self.is_batched:
            return self
        return _Entries(jax.lax.dynamic_slice_in_dim(self.values, first, count), 0, count)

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


def _on_each_device(of_entry: Callable[..., LibraryArray], entries: list[_Entries]) -> LibraryArray:
    """As `_mapped`, for a batch whose type spreads it over a mesh. No device needs another's entries."""
    sharding = next(jax.typeof(each.values).sharding for each in entries if _is_split(each.values))
    split = PartitionSpec(sharding.spec[0])
    specs = tuple(split if each.is_batched else PartitionSpec() for each in entries)
    in_axes = tuple(0 if each.is_batched else None for each in entries)

    def local(*operands: LibraryArray) -> LibraryArray:
        return jax.vmap(of_entry, in_axes)(*varying_alike(list(operands)))

    operands = (jax.reshard(each.values, sharding.update(spec=spec)) for each, spec in zip(entries, specs))
    return jax.shard_map(local, mesh=sharding.mesh, in_specs=specs, out_specs=split)(*operands)


_run = jit(_DRAW.bind, static_argnames=("tree", "settings"))


def _eagerly(*operands: LibraryArray, tree: Any, settings: Settings) -> LibraryArray:
    with jax.disable_jit(False):
        return _run(*operands, tree=tree, settings=settings)


_DRAW.def_impl(_eagerly)
_DRAW.def_abstract_eval(_result)
mlir.register_lowering(_DRAW, _lower_on_accelerator)
for _platform in "cpu", "cuda":
    mlir.register_lowering(_DRAW, functools.partial(_lower_on, _platform), platform=_platform)
ad.primitive_jvps[_DRAW] = _jvp
ad.primitive_transposes[_DRAW] = _transpose
batching.primitive_batchers[_DRAW] = _batched
