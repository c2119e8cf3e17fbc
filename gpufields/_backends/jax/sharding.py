"""Draws across the devices of a JAX mesh, without communication between them.

Either a batch is split, so that each device draws some of the fields, or one window of an unbounded field is
split into blocks. The noise is counter-based, so each device can generate exactly its own part.
"""

import functools
import math
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..._operators.noise.stream import Stream
from ..._support.arrays import Array, Shape, is_traced, tree
from ..base import Drawable
from .ops import jit

#: The replicated copy of each drawable on each mesh, kept for as long as the drawable lives.
_REPLICAS: weakref.WeakKeyDictionary[object, dict[Any, Any]] = weakref.WeakKeyDictionary()


class Sharded(NamedTuple):
    """Draws fields whose result is laid out according to `sharding`."""

    #: A `JaxBackend` that is tied to no device.
    backend: Any
    sharding: NamedSharding

    def shards(self) -> int:
        """The number of parts into which the sharding splits a batch of fields."""
        if any((spec := self.sharding.spec)[1:]):
            raise ValueError(f"sharding may only split the batch, as PartitionSpec('batch') does; got {spec}")
        return self._parts(0)

    def blocks(self, shape: Shape) -> Shape:
        """The number of equal blocks into which the sharding splits each axis of one field of this shape."""
        if len(spec := self.sharding.spec) > len(shape):
            raise ValueError(f"sharding must split at most the window's {len(shape)} axes, got {spec}")
        counts = tuple(map(self._parts, range(len(shape))))
        if any(n % count for n, count in zip(shape, counts)):
            raise ValueError(
                f"shape {shape} must be a multiple of the {counts} parts that sharding cuts it into"
            )
        return counts

    def draw(self, drawable: Drawable, stream: Stream, max_memory: int | None) -> Array:
        """Draw the fields of `stream`, with an equal share of the batch on each shard."""
        per_shard, rest = divmod(stream.count, shards := self.shards())
        if rest:
            raise ValueError(f"count={stream.count} must be a multiple of the {shards} shards of sharding")
        self.backend.check_if_large(drawable, replace(stream, count=per_shard), max_memory)
        if not self.backend.ops.is_compiling():
            stream = replace(stream, state=_replicate(stream.state, self.sharding.mesh))
            drawable = _replica(drawable, self.sharding.mesh)
        return _draw_batch(self, drawable, stream, max_memory)

    def draw_blocks(self, draw: Callable[..., Array], shared: Any, own: Array) -> Array:
        """Assemble one field from blocks, each drawn on its device by `draw(backend, shared, own[block])`.

        `shared` describes what all blocks have in common, including their `shape`. `own` holds each block's
        own data, and has one leading axis per axis of the field.
        """
        if not self.backend.ops.is_compiling():
            shared, own = tree.map_arrays(lambda x: _replicate(x, self.sharding.mesh), (shared, own))
        return _draw_blocks(self, draw, shared, own)

    def mesh_axes(self, axis: int) -> tuple[str, ...]:
        """The names of the mesh axes over which the result's axis `axis` is split."""
        names = self.sharding.spec[axis] if axis < len(self.sharding.spec) else None
        return (names,) if isinstance(names, str) else tuple(names or ())

    def own_part(self, axis: int) -> Any:
        """The index of this device's part along the result's axis `axis`. Call it inside `shard_map`."""
        return jax.lax.axis_index(names) if (names := self.mesh_axes(axis)) else 0

    def _parts(self, axis: int) -> int:
        return math.prod(self.sharding.mesh.shape[name] for name in self.mesh_axes(axis))


@functools.partial(jit, static_argnames=("sharded", "max_memory"))
def _draw_batch(sharded: Sharded, drawable: Drawable, stream: Stream, max_memory: int | None) -> Array:
    """Draw consecutive fields on each device, by `shard_map`: plain `jit` would all-gather for the FFT."""
    (backend, sharding), per_shard = sharded, stream.count // sharded.shards()

    def local(drawable: Drawable, stream: Stream) -> Array:
        run = backend.ops, sharded.own_part(0) * per_shard, per_shard
        return backend.draw(drawable.part(*run), stream.part(*run), max_memory)

    whole, split = PartitionSpec(), PartitionSpec(sharded.mesh_axes(0) or None)
    return jax.shard_map(local, mesh=sharding.mesh, in_specs=whole, out_specs=split)(drawable, stream)


@functools.partial(jit, static_argnames=("sharded", "draw"))
def _draw_blocks(sharded: Sharded, draw: Callable[..., Array], shared: Any, own: Array) -> Array:
    def local(shared: Any, own: Array) -> Array:
        return draw(sharded.backend, shared, own[tuple(map(sharded.own_part, range(len(shared.shape))))])

    mesh, split = sharded.sharding.mesh, sharded.sharding.spec
    return jax.shard_map(local, mesh=mesh, in_specs=PartitionSpec(), out_specs=split)(shared, own)


def _replica(drawable: Drawable, mesh: jax.sharding.Mesh) -> Drawable:
    """Return the drawable with its arrays copied to every device of the mesh. The copy is cached."""
    if any(map(is_traced, tree.arrays(drawable))):
        return drawable
    copies = _REPLICAS.setdefault(drawable, {})
    if mesh not in copies:
        copies[mesh] = tree.map_arrays(lambda x: _replicate(x, mesh), drawable)
    return copies[mesh]


def _replicate(x: Array, mesh: jax.sharding.Mesh) -> Array:
    """Copy an array to every device of the mesh. A traced array is returned unchanged."""
    if is_traced(x):
        return x
    everywhere = NamedSharding(mesh, PartitionSpec())
    if isinstance(x, np.ndarray):  # a seed or position; `device_put` checks that all processes agree
        try:
            return jax.device_put(x, everywhere)
        except AssertionError as error:
            raise ValueError(
                "a sharding over several processes needs the same seed and position in each, so seed=None "
                "cannot be used: pass the same integer or key in all of them"
            ) from error
    # Every process has computed the same arrays during set-up, so each can supply its own copy.
    host = np.asarray(x)
    return jax.make_array_from_callback(host.shape, everywhere, lambda index: host[index])
