"""Draws on JAX: the reference path, compiled, with samplers as pytrees."""

import contextlib
import functools
import importlib
import math
import os
import weakref
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..._errors import BackendUnavailableError
from ..._operators.algebra import covariance_matrix, transposed
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..._support.arguments import checks
from ..._support.arguments.types import Sharding
from ..._support.arrays import Array, LibraryDevice, Shape, flat, is_traced, itemsize, precision_of, tree
from ..._support.arrays.tree import Tree
from ..base import Backend, Drawable
from ..fusion import fusable
from ..maps import FieldMap, Normals
from . import on_cpu, primitive, programs
from .jobs import Kernels
from .ops import JaxOps
from .settings import Settings, takes, with_ops

for _kind in tree.PYTREE_TYPES:
    jax.tree_util.register_pytree_node(_kind, tree.flatten, functools.partial(tree.unflatten, _kind))

_SWITCH = "GPUFIELDS_JAX_KERNELS"
#: A tile takes a call of the kernels for each of its levels, so it must be this many times as large.
_TILE_OVERHEAD = 4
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
    ops = JaxOps(device)
    switch = checks.choice(os.environ.get(_SWITCH) or "auto", _SWITCH, ["auto", "always", "never"])
    with contextlib.suppress(BackendUnavailableError):
        if switch != "never":
            kernels = _open_kernels(ops, workers)
            return JaxWithPrimitive(ops, kernels, kernels.min_normals if switch == "auto" else 0)
    return JaxWithPrimitive(ops, None, math.inf)


def _open_kernels(ops: JaxOps, workers: int | None) -> Kernels:
    """Raises `BackendUnavailableError` with the reason if the device has none."""
    if _is_cuda(ops.home):
        try:
            on_cuda = importlib.import_module(".on_cuda", __package__)
        except (ImportError, OSError, RuntimeError) as error:
            raise BackendUnavailableError(f"CuPy does not import ({error})") from error
        return on_cuda.open_kernels(ops.home.local_hardware_id, ops.device_bytes)
    if ops.is_accelerator:
        raise BackendUnavailableError("gpufields has no kernels for this kind of device")
    return on_cpu.open_kernels(workers)


def _is_cuda(device: LibraryDevice) -> bool:
    return bool(device.platform == "gpu" and "cuda" in device.client.platform_version.lower())


class JaxBackend(Backend):
    """XLA compiles the reference path."""

    noise_copies = 2
    ops: JaxOps

    def arguments(self) -> dict[str, Any]:
        device, devices = self.ops.device, jax.local_devices()
        if device is None:
            return {"backend": "jax"}
        return {"backend": "jax", "device": devices.index(device) if device in devices else device.platform}

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        def describe(device: LibraryDevice) -> str:
            try:
                _open_kernels(JaxOps(device), None)
            except BackendUnavailableError as reason:
                return f"{device.device_kind} {device.id}, XLA's own operations: {reason}"
            return f"{device.device_kind} {device.id}, our kernels"

        return [(device, describe(device)) for device in jax.local_devices()]

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (plan := fusable(operator)):
            return super().work_bytes(operator, source)
        # XLA fuses most of the reference path's temporaries away.
        values = 3 * operator.noise_size + 2 * operator.points
        return values * itemsize(source.dtype) + plan.work_of_others(self, source) // 2

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        if not (isinstance(source, Stream) and fusable(operator)):
            return super().apply(operator, source, mean)
        return programs.without_kept_noise(super().apply, source, operator.noise_size)(operator, source, mean)

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: Array | None = None
    ) -> Array:
        return self.draw_shaped(drawable, source, max_memory, (source.count, *drawable.shape))

    def draw_shaped(self, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
        self._check_if_large(drawable, source, max_memory)
        return programs.draw(self, drawable, self._on_device(source), max_memory, shape)

    def noise(self, stream: Stream, size: int) -> Array:
        return programs.draw(
            self, Normals(stream.dtype, size), self._on_device(stream), None, (stream.count, size)
        )

    def _on_device(self, source: Source) -> Source:
        return source if self.ops.device is None else tree.map_arrays(self.ops.asarray, source)

    def _check_if_large(self, drawable: Drawable, source: Source, max_memory: int | None) -> None:
        demand = self.demand(drawable, source, max_memory)
        if jax.export.is_symbolic_dim(demand.count):
            demand = replace(demand, count=1)
        if demand.work * demand.count > min(self.unchecked_bytes, max_memory or math.inf):
            # Within a program, XLA may never form the whole result.
            self.check(drawable, replace(demand, count=1) if self.ops.is_compiling() else demand)

    def _on_any_device(self) -> Self:
        return with_ops(self, JaxOps(None))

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
        self._check_if_large(drawable, replace(stream, count=each), max_memory)
        if not self.ops.is_compiling():
            stream = replace(stream, state=_replicate(stream.state, sharding.mesh))
            drawable = _replica(drawable, sharding.mesh)
        return programs.draw_sharded(self._on_any_device(), drawable, stream, each, max_memory, sharding)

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
        return programs.draw_blocks(self._on_any_device(), draw, shared, own, sharding)


class JaxWithPrimitive(JaxBackend):
    """A draw is a primitive, and so is each step within it that the kernels can take."""

    def __init__(self, ops: JaxOps, kernels: Kernels | None, least_normals: float) -> None:
        super().__init__(ops)
        #: The kernels take calls of at least `least_normals`, which is infinite where there are none.
        self.kernels, self.least_normals = kernels, least_normals

    @property
    def identity(self) -> Hashable:
        return self.ops.identity, self.kernels, self.least_normals

    def traced_draw(self, drawable: Drawable, source: Source, max_memory: int | None = None) -> Array:
        """The draw within a program."""
        settings = Settings(self, JaxBackend(self.ops), max_memory, self.kernels, self.least_normals)
        if isinstance(drawable, FieldMap):
            if drawable.operator.is_per_field and not takes(drawable.plan):
                # A family makes each chunk's amplitudes with the user's function, so that is traced now.
                return settings.in_chunks(drawable, source)
        elif drawable.most_fields == 1 and drawable.noise_size < _TILE_OVERHEAD * self.least_normals:
            settings = settings._replace(least_normals=math.inf)
        return primitive.draw(drawable, source, settings)

    def normals(self, source: Source, size: int, out: Array | None = None) -> Array:
        if not (isinstance(source, Stream) and size):
            return super().normals(source, size)
        return self.traced_draw(Normals(source.dtype, size), source)

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        if not takes(operator):
            return super().apply(operator, source, mean)
        if isinstance(source, Given):
            source = Given(source.normals(self.ops, operator.noise_size))
        return self.traced_draw(FieldMap(source.dtype, operator, mean), source)

    def adjoint(self, operator: Operator, x: Array, out: Array | None = None) -> Array:
        if not takes(operator):
            return super().adjoint(operator, x)
        return self.traced_draw(FieldMap(precision_of(x), transposed(operator)), Given(flat(x)))

    def covary(
        self, operator: Operator, x: Array, onto: Array | None = None, out: Array | None = None
    ) -> Array:
        if not takes(operator) or x.shape[1:] != operator.shape:
            return super().covary(operator, x, onto)
        product = self.traced_draw(FieldMap(precision_of(x), covariance_matrix(operator)), Given(flat(x)))
        return product if onto is None else onto + product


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
