"""Draws on JAX: the reference path, compiled, with samplers as pytrees."""

import functools
import math
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..._arguments import checks
from ..._arguments.types import Sharding
from ..._arrays import Array, LibraryDevice, Shape, is_traced, itemsize, tree
from ..._arrays.tree import Tree
from ..._errors import BackendUnavailableError
from ..._noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..base import Backend, DeviceInfo, Drawable
from ..chunks import Demand, balanced
from ..fusion import fusable
from . import programs
from .ops import JaxOps

for _kind in tree.PYTREE_TYPES:
    jax.tree_util.register_pytree_node(_kind, tree.flatten, functools.partial(tree.unflatten, _kind))

#: Temporaries of a chunk: enough to fill an accelerator, and few enough for a processor's cache.
_ACCELERATOR_CHUNK_BYTES, _CPU_CHUNK_BYTES = 2**29, 2**24
#: Each field map's copies on all the devices of a mesh, for as long as it lives.
_REPLICAS: weakref.WeakKeyDictionary[object, dict[Any, Any]] = weakref.WeakKeyDictionary()


def open_backend(device: LibraryDevice, workers: int | None = None) -> "JaxBackend":
    try:
        devices = jax.local_devices()
        if isinstance(device, str):
            device = jax.local_devices(backend=device)[0]
    except RuntimeError as error:
        raise BackendUnavailableError(f"JAX has no such device ({error}): install JAX for it") from error
    if device is not None and not isinstance(device, jax.Device):
        if checks.integer(device, "device") >= len(devices):
            raise ValueError(f"device must be below {len(devices)}, the number of JAX devices; got {device}")
        device = devices[device]
    return JaxBackend(JaxOps(device))


class JaxBackend(Backend):
    noise_copies = 2
    ops: JaxOps

    def arguments(self) -> dict[str, Any]:
        device, devices = self.ops.device, jax.local_devices()
        if device is None:
            return {"backend": "jax"}
        return {"backend": "jax", "device": devices.index(device) if device in devices else device.platform}

    def devices(self) -> list[DeviceInfo]:
        return [DeviceInfo(device, f"{device.device_kind} {device.id}") for device in jax.local_devices()]

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (plan := fusable(operator)):
            return super().work_bytes(operator, source)
        # XLA fuses most of the reference path's temporaries away.
        values = 3 * operator.noise_size + 2 * operator.points
        return values * itemsize(source.dtype) + plan.work_of_others(self, source) // 2

    def chunk(self, drawable: Drawable, demand: Demand) -> int:
        if demand.work * demand.count > min(self.unchecked_bytes, demand.max_memory or math.inf):
            # Within a program, XLA may never form the whole result.
            self.check(drawable, replace(demand, count=1) if self.ops.is_compiling() else demand)
        # Free memory must not pick the chunk: each new size would compile a new program.
        budget = _ACCELERATOR_CHUNK_BYTES if self.ops.is_accelerator else _CPU_CHUNK_BYTES
        return balanced(demand.count, demand.fields_within(budget))

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: Array | None = None
    ) -> Array:
        chunk = self.chunk(drawable, self.demand(drawable, source, max_memory))
        if isinstance(source, Given):
            return programs.from_noise(self, drawable, source.xi, chunk)
        return programs.draw(self, drawable, self.ops.asarray(source.state), source.count, chunk)

    def noise(self, stream: Stream, size: int) -> Array:
        return programs.noise(self, self.ops.asarray(stream.state), stream.count, size, stream.dtype)

    def shards(self, sharding: Sharding) -> int:
        if not isinstance(sharding, NamedSharding):
            raise TypeError(f"sharding must be a jax.sharding.NamedSharding, got {type(sharding).__name__}")
        if any(sharding.spec[1:]):
            raise ValueError(
                f"sharding may only split the batch, as PartitionSpec('batch') does; got {sharding.spec}"
            )
        return math.prod(sharding.mesh.shape[name] for name in programs.mesh_axes(sharding, 0))

    def draw_sharded(
        self, drawable: Drawable, stream: Stream, max_memory: int | None, sharding: Sharding
    ) -> Array:
        shards = self.shards(sharding)
        each, rest = divmod(stream.count, shards)
        if rest:
            raise ValueError(f"count={stream.count} must be a multiple of the {shards} shards of sharding")
        chunk = self.chunk(drawable, self.demand(drawable, replace(stream, count=each), max_memory))
        state = stream.state
        if not self.ops.is_compiling():
            state, drawable = _replicate(state, sharding.mesh), _replica(drawable, sharding.mesh)
        anywhere = JaxBackend(JaxOps(None))
        return programs.draw_sharded(anywhere, drawable, state, each, chunk, sharding)

    def blocks(self, sharding: Sharding, shape: Shape) -> Shape:
        if not isinstance(sharding, NamedSharding):
            raise TypeError(f"sharding must be a jax.sharding.NamedSharding, got {type(sharding).__name__}")
        if len(sharding.spec) > len(shape):
            raise ValueError(
                f"sharding must split at most the window's {len(shape)} axes, got {sharding.spec}"
            )
        axes = (programs.mesh_axes(sharding, axis) for axis in range(len(shape)))
        counts = tuple(math.prod(sharding.mesh.shape[name] for name in names) for names in axes)
        if any(n % count for n, count in zip(shape, counts)):
            raise ValueError(
                f"shape {shape} must be a multiple of the {counts} parts that sharding cuts it into"
            )
        return counts

    def draw_blocks(
        self, draw: Callable[[Self, Tree, Array], Array], shared: Tree, own: Array, sharding: Sharding
    ) -> Array:
        if not self.ops.is_compiling():
            shared, own = tree.map_arrays(lambda x: _replicate(x, sharding.mesh), (shared, own))
        return programs.draw_blocks(JaxBackend(JaxOps(None)), draw, shared, own, sharding)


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
    # Every process has built the same plan, so none needs to send anything.
    host = np.asarray(x)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.make_array_from_callback(host.shape, everywhere, lambda index: host[index])
