"""Draws across the devices of a mesh. Each device draws its own part, and none sends data to another."""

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
from .compiling import jit

#: Each field map's copies on all the devices of a mesh, for as long as it lives.
_REPLICAS: weakref.WeakKeyDictionary[object, dict[Any, Any]] = weakref.WeakKeyDictionary()


class Sharded(NamedTuple):
    #: A `JaxBackend` that is tied to no device.
    backend: Any
    sharding: NamedSharding

    def shards(self) -> int:
        """Into how many parts the sharding cuts a batch."""
        if any((spec := self.sharding.spec)[1:]):
            raise ValueError(f"sharding may only split the batch, as PartitionSpec('batch') does; got {spec}")
        return self._parts(0)

    def blocks(self, shape: Shape) -> Shape:
        """Into how many equal parts the sharding cuts each axis of one field."""
        if len(spec := self.sharding.spec) > len(shape):
            raise ValueError(f"sharding must split at most the window's {len(shape)} axes, got {spec}")
        counts = tuple(map(self._parts, range(len(shape))))
        if any(n % count for n, count in zip(shape, counts)):
            raise ValueError(
                f"shape {shape} must be a multiple of the {counts} parts that sharding cuts it into"
            )
        return counts

    def draw(self, drawable: Drawable, stream: Stream, max_memory: int | None) -> Array:
        """As `Backend.draw`."""
        each, rest = divmod(stream.count, shards := self.shards())
        if rest:
            raise ValueError(f"count={stream.count} must be a multiple of the {shards} shards of sharding")
        self.backend.check_if_large(drawable, replace(stream, count=each), max_memory)
        if not self.backend.ops.is_compiling():
            stream = replace(stream, state=_replicate(stream.state, self.sharding.mesh))
            drawable = _replica(drawable, self.sharding.mesh)
        return _draw_runs(self, drawable, stream, max_memory)

    def draw_blocks(self, draw: Callable[..., Array], shared: Any, own: Array) -> Array:
        """`draw(backend, shared, own[block])` on the device of each block, as one field."""
        if not self.backend.ops.is_compiling():
            shared, own = tree.map_arrays(lambda x: _replicate(x, self.sharding.mesh), (shared, own))
        return _draw_blocks(self, draw, shared, own)

    def mesh_axes(self, axis: int) -> tuple[str, ...]:
        """The axes of the mesh over which an array's axis is spread."""
        names = self.sharding.spec[axis] if axis < len(self.sharding.spec) else None
        return (names,) if isinstance(names, str) else tuple(names or ())

    def own_part(self, axis: int) -> Any:
        """Within `shard_map`, the index of this device's part along an array's axis."""
        return jax.lax.axis_index(names) if (names := self.mesh_axes(axis)) else 0

    def _parts(self, axis: int) -> int:
        return math.prod(self.sharding.mesh.shape[name] for name in self.mesh_axes(axis))


@functools.partial(jit, static_argnames=("sharded", "max_memory"))
def _draw_runs(sharded: Sharded, drawable: Drawable, stream: Stream, max_memory: int | None) -> Array:
    """Each device draws its own run of the stream. Plain `jit` would all-gather around the FFT."""
    (backend, sharding), each = sharded, stream.count // sharded.shards()

    def local(drawable: Drawable, stream: Stream) -> Array:
        run = backend.ops, sharded.own_part(0) * each, each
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
    if any(map(is_traced, tree.arrays(drawable))):
        return drawable
    copies = _REPLICAS.setdefault(drawable, {})
    if mesh not in copies:
        copies[mesh] = tree.map_arrays(lambda x: _replicate(x, mesh), drawable)
    return copies[mesh]


def _replicate(x: Array, mesh: jax.sharding.Mesh) -> Array:
    if is_traced(x):
        return x
    everywhere = NamedSharding(mesh, PartitionSpec())
    if isinstance(x, np.ndarray):  # a seed or a corner, which `device_put` compares across processes
        try:
            return jax.device_put(x, everywhere)
        except AssertionError as error:
            raise ValueError(
                "a sharding over several processes needs the same seed and position in each, so seed=None "
                "cannot be used: pass the same integer or key in all of them"
            ) from error
    # Every process has built the same plan, so none needs to send its factors.
    host = np.asarray(x)
    return jax.make_array_from_callback(host.shape, everywhere, lambda index: host[index])
