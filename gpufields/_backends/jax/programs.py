"""The compiled programs. Their back end and sizes are static; the field map and the seed are arguments."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from ..._arrays import Array, Precision
from ..._arrays.tree import map_fixed
from ..._noise.stream import Given, Stream
from ..base import Backend, Drawable


@functools.partial(jax.jit, static_argnames=("backend", "count", "chunk"))
def draw(backend: Backend, drawable: Drawable, state: Array, count: int, chunk: int) -> Array:
    drawable, stream = _untrainable(drawable), Stream(state, count, drawable.dtype)

    def part(first: Array) -> Array:
        return drawable.part(backend.ops, first, chunk).draw(backend, stream.part(first, chunk))

    return _looped(part, count, chunk)


@functools.partial(jax.jit, static_argnames=("backend", "chunk"))
def from_noise(backend: Backend, drawable: Drawable, xi: Array, chunk: int) -> Array:
    drawable = _untrainable(drawable)

    def part(first: Array) -> Array:
        return drawable.part(backend.ops, first, chunk).draw(
            backend, Given(backend.ops.rows(xi, first, chunk))
        )

    return _looped(part, xi.shape[0], chunk)


@functools.partial(jax.jit, static_argnames=("backend", "count", "size", "dtype"))
def noise(backend: Backend, state: Array, count: int, size: int, dtype: Precision) -> Array:
    return backend.normals(Stream(state, count, dtype), size)


@functools.partial(jax.jit, static_argnames=("backend", "each", "chunk", "sharding"))
def draw_sharded(
    backend: Backend, drawable: Drawable, state: Array, each: int, chunk: int, sharding: NamedSharding
) -> Array:
    """Each device draws its own run of the stream. Plain `jit` would all-gather around the FFT."""
    axes = mesh_axes(sharding, 0)

    def local(drawable: Drawable, state: Array) -> Array:
        first = jax.lax.axis_index(axes) * each if axes else 0
        own = Stream(state, each, drawable.dtype).part(first, each)
        return draw(backend, drawable.part(backend.ops, first, each), own.state, each, chunk)

    whole, split = PartitionSpec(), PartitionSpec(axes or None)
    return jax.shard_map(local, mesh=sharding.mesh, in_specs=whole, out_specs=split)(drawable, state)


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


def _untrainable(drawable: Drawable) -> Drawable:
    """An optimiser that is handed a sampler must not change its covariance."""
    return map_fixed(jax.lax.stop_gradient, drawable)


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
