"""The compiled programs. Their back end and sizes are static; the field map and the seed are arguments."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from ..._arrays import Array, Shape
from ..._arrays.tree import map_fixed
from ..._noise.stream import Source, Stream
from ..base import Backend, Drawable
from ..chunks import balanced

#: Temporaries of a chunk on an accelerator: enough to fill it.
_ACCELERATOR_CHUNK_BYTES = 2**29

Function = TypeVar("Function", bound=Callable[..., object])
#: Fewer take under a megabyte, and the barrier that stops XLA reusing them would triple a gradient's time.
_SPARED_NORMALS = 2**17


@functools.partial(jax.jit, static_argnames=("backend", "max_memory", "shape"))
def draw(backend: Any, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
    # An optimiser that is handed a sampler must not change its covariance.
    drawable = map_fixed(jax.lax.stop_gradient, drawable)
    return backend.traced_draw(drawable.for_all_chunks(backend.ops), source, max_memory).reshape(shape)


@functools.partial(jax.jit, static_argnames=("backend", "each", "max_memory", "sharding"))
def draw_sharded(
    backend: Backend,
    drawable: Drawable,
    stream: Stream,
    each: int,
    max_memory: int | None,
    sharding: NamedSharding,
) -> Array:
    """Each device draws its own run of the stream. Plain `jit` would all-gather around the FFT."""
    ops, axes = backend.ops, mesh_axes(sharding, 0)

    def local(drawable: Drawable, stream: Stream) -> Array:
        first = jax.lax.axis_index(axes) * each if axes else 0
        return backend.draw(drawable.part(ops, first, each), stream.part(ops, first, each), max_memory)

    whole, split = PartitionSpec(), PartitionSpec(axes or None)
    return jax.shard_map(local, mesh=sharding.mesh, in_specs=whole, out_specs=split)(drawable, stream)


@functools.partial(jax.jit, static_argnames=("backend", "draw", "sharding"))
def draw_blocks(
    backend: Backend,
    draw: Callable[[Backend, Any, Array], Array],
    shared: Any,
    own: Array,
    sharding: NamedSharding,
) -> Array:
    """`own` has a leading axis for each of the field's, with an entry for each block along that."""

    def local(shared: Any, own: Array) -> Array:
        for axis in range(len(shared.shape)):
            names = mesh_axes(sharding, axis)
            own = own[jax.lax.axis_index(names) if names else 0]
        return draw(backend, shared, own)

    return jax.shard_map(local, mesh=sharding.mesh, in_specs=PartitionSpec(), out_specs=sharding.spec)(
        shared, own
    )


def mesh_axes(sharding: NamedSharding, axis: int) -> tuple[str, ...]:
    """The axes of the mesh over which an array's axis is spread."""
    names = sharding.spec[axis] if axis < len(sharding.spec) else None
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(names)


def in_chunks(backend: Backend, drawable: Drawable, source: Source, max_memory: int | None) -> Array:
    """The loop within a program. Free memory must not pick the chunk: each new size would compile anew."""
    ops, demand = backend.ops, backend.demand(drawable, source, max_memory)
    budget = _ACCELERATOR_CHUNK_BYTES if ops.is_accelerator else backend.chunk_bytes
    chunk = balanced(
        source.count, min(demand.fields_within(drawable.chunk_bytes(budget)), drawable.most_fields)
    )

    def part(first: Array) -> Array:
        return drawable.part(ops, first, chunk).draw(backend, source.part(ops, first, chunk))

    return _looped(part, source.count, chunk)


def _looped(part: Callable[[Any], Array], count: int, chunk: int) -> Array:
    """`part(first)` for each chunk, written in place, so that temporaries do not grow with `count`."""
    if count == chunk:
        return part(0)
    if count % chunk == 0:
        fields = jax.lax.map(part, jnp.arange(0, count, chunk))
        return fields.reshape(count, *fields.shape[2:])

    def step(index: Array, out: Array) -> Array:
        first = jnp.minimum(index * chunk, count - chunk)
        return jax.lax.dynamic_update_slice_in_dim(out, part(first), first, 0)

    head = part(0)  # unlike fresh zeros, this varies over a mesh as the later chunks do
    out = jnp.pad(head, [(0, count - chunk)] + [(0, 0)] * (head.ndim - 1))
    return jax.lax.fori_loop(1, math.ceil(count / chunk), step, out)


def without_kept_noise(function: Function, source: Source, noise_size: int) -> Function:
    """The same, whose backward pass makes a seed's noise again. XLA may still reuse a little that it has."""
    is_large = isinstance(source, Stream) and source.count * noise_size >= _SPARED_NORMALS
    return cast(Function, jax.checkpoint(function, prevent_cse=is_large))
