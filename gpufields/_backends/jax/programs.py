"""The compiled programs. Their back end and sizes are static; the field map and the seed are arguments."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from ..._operators.noise.stream import Source, Stream
from ..._support.arrays import Array, Shape
from ..base import Backend, Drawable
from ..chunks import balanced
from .compiling import jit
from .ops import varying_over

Function = TypeVar("Function", bound=Callable[..., object])
#: Fewer take under a megabyte, and the barrier that stops XLA reusing them would triple a gradient's time.
_SPARED_NORMALS = 2**17


@functools.partial(jit, static_argnames=("backend", "max_memory", "shape"))
def draw(backend: Any, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
    fields = backend.traced_draw(drawable.for_all_chunks(backend.ops), source, max_memory)
    # Under `vmap` over an explicit mesh, one reshape cannot both split an axis and drop or add one of size 1.
    fields = fields[0] if source.count == 1 else fields
    return fields.reshape([n for n in shape if n != 1]).reshape(shape)


@functools.partial(jit, static_argnames=("backend", "each", "max_memory", "sharding"))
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


@functools.partial(jit, static_argnames=("backend", "draw", "sharding"))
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


def looped(part: Callable[[Any, int], Array], count: int, most: int) -> Array:
    """`count` rows, from `part(first, size)` for chunks of one size, which is at most `most`.

    The rows are written in place, so temporaries do not grow with `count`. The last chunk may overlap the
    one before it. `count` may be symbolic.
    """
    size = jax.core.min_dim(count, most) if jax.export.is_symbolic_dim(count) else balanced(count, most)
    if size == count:
        return part(0, count)
    chunk_at = jax.jit(lambda first: part(first, size))  # traced once, for its type and for the loop
    firsts = jnp.minimum(jnp.arange((count - 1) // most + 1) * size, count - size)
    chunk = chunk_at.trace(firsts[0]).jaxpr.out_avals[0]

    def step(rows: Array, first: Array) -> tuple[Array, None]:
        return jax.lax.dynamic_update_slice_in_dim(rows, chunk_at(first), first, 0), None

    unwritten = jax.lax.empty((count, *chunk.shape[1:]), chunk.dtype)
    return jax.lax.scan(step, varying_over(unwritten, chunk.manual_axis_type.varying), firsts)[0]


def without_kept_noise(function: Function, source: Source, noise_size: int) -> Function:
    """The same, whose backward pass makes a seed's noise again. XLA may still reuse a little that it has."""
    normals = source.count * noise_size if isinstance(source, Stream) else 0
    is_large = jax.export.is_symbolic_dim(normals) or normals >= _SPARED_NORMALS
    return cast(Function, jax.checkpoint(function, prevent_cse=is_large))
