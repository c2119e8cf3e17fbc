"""JAX: draws are compiled, and samplers are pytrees."""

from __future__ import annotations

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .. import _checks
from .._arrays import Array, Shape, is_traced, to_numpy
from .._components.factors import Factors, Law
from .._errors import BackendUnavailableError, SizeLimitError
from .._memory import host_free_bytes
from .._noise import Given, Source, Stream
from .._tree import NODE_TYPES, arrays, map_fixed
from .base import Backend, balanced, itemsize
from .host import Host
from .jax_float64 import in_float64

for _node in NODE_TYPES:
    jax.tree_util.register_pytree_node(_node, _node._flatten, _node._unflatten)

# Below this, compiling each step of set-up for the device takes longer than doing it on the host.
_DEVICE_SET_UP = 2**22


def open_backend(device: Any) -> Jax:
    try:
        devices = jax.local_devices()
        if isinstance(device, str):
            device = jax.local_devices(backend=device)[0]
    except RuntimeError as error:
        raise BackendUnavailableError(f"JAX has no such device ({error}): install JAX for it") from error
    if device is not None and not isinstance(device, jax.Device):
        if _checks.integer(device, "device") >= len(devices):
            raise ValueError(f"device must be below {len(devices)}, the number of JAX devices; got {device}")
        device = devices[device]
    return Jax(device)


def key_data(seed: Array) -> Array:
    """The words of a typed key; on the host, unless it is traced."""
    with contextlib.nullcontext() if is_traced(seed) else jax.ensure_compile_time_eval():
        words = jax.random.key_data(seed) if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) else seed
    return words if is_traced(words) else np.array(words)


@contextlib.contextmanager
def eager_float64() -> Iterator[None]:
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        yield


class Jax(Backend):
    traces = True
    noise_copies = 2

    def __init__(self, device: Any) -> None:
        # Without a device, arrays stay uncommitted, and so free to join a sharded computation.
        super().__init__("jax", jnp, device)
        default = jax.config.jax_default_device
        self.home = device or (
            default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]
        )
        self.is_accelerator = self.home.platform != "cpu"

    @property
    def identity(self) -> Hashable:
        return "jax", self.home, self.device is not None

    def recipe(self) -> dict[str, Any]:
        if self.device is None:
            return {"backend": "jax"}
        devices = jax.local_devices()
        return {
            "backend": "jax",
            "device": devices.index(self.device) if self.device in devices else self.home.platform,
        }

    def eager(self) -> contextlib.AbstractContextManager[Any]:
        return jax.ensure_compile_time_eval() if self.is_compiling() else contextlib.nullcontext()

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(function)

    def is_compiling(self) -> bool:
        return is_traced(jnp.negative(0.0))

    def _sets_up_on_device(self, points: int) -> bool:
        # For a CPU device the host is the device, and a TPU has no float64 transform.
        return self.home.platform == "gpu" and points >= _DEVICE_SET_UP

    @contextlib.contextmanager
    def set_up(self, points: int) -> Iterator[Backend]:
        if not self._sets_up_on_device(points):
            yield Host()
        else:
            with eager_float64(), jax.default_device(self.home):
                yield self

    def in_float64(self, function: Callable[[list[Array]], Any], scalars: list[Array], dtype: str) -> Any:
        return in_float64(function, scalars, dtype)

    def default_dtype(self) -> str:
        return str(jax.dtypes.canonicalize_dtype(np.float64))

    widest_dtype = default_dtype

    def devices(self) -> list[tuple[Any, str]]:
        return [(device, f"{device.device_kind} {device.id}") for device in jax.local_devices()]

    def was_donated(self, tree: Any) -> bool:
        return any(isinstance(x, jax.Array) and not is_traced(x) and x.is_deleted() for x in arrays(tree))

    def wait(self, x: Array) -> None:
        x.block_until_ready()

    def special(self, name: str, *arrays: Array) -> Array:
        return getattr(jax.scipy.special, name)(*arrays)

    def check_dtype(self, dtype: str) -> None:
        if dtype == "float64" and self.default_dtype() != dtype:
            raise ValueError(
                "dtype='float64' needs JAX's x64 mode: set JAX_ENABLE_X64=1, work inside "
                "`with jax.enable_x64(True)`, or use dtype='float32'"
            )

    def free_bytes(self) -> float:
        if not self.is_accelerator:
            return host_free_bytes()
        stats = self.home.memory_stats() or {}
        return float(stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0))

    def check_transform(self, torus: Shape) -> None:
        # Beyond this, XLA on a GPU has returned transforms that it had not normalised.
        if self.is_accelerator and math.prod(torus) >= 2**31:
            raise SizeLimitError(
                f"JAX's FFT (cuFFT on a GPU) takes fewer than 2**31 elements, not {math.prod(torus)}: "
                "use a smaller grid or torus, or backend='numpy'"
            )

    def asarray(self, x: Any, dtype: str | None = None) -> Array:
        if dtype == "int64" and not jax.config.jax_enable_x64:  # JAX would wrap them to 32 bits
            raise SizeLimitError(
                "indices into 2**31 points or more need JAX's x64 mode: set JAX_ENABLE_X64=1"
            )
        if not isinstance(x, jax.Array):
            x = np.asarray(to_numpy(x), dtype)
        x = jnp.asarray(x, dtype)
        return x if self.device is None or is_traced(x) else jax.device_put(x, self.device)

    def scalar(self, value: Any, dtype: str) -> Array:
        with contextlib.nullcontext() if is_traced(value) else self.eager():
            return self.asarray(value, dtype)

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        return jnp.zeros((values.shape[0], size), values.dtype).at[:, index].set(values, unique_indices=True)

    def matmul(self, a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")  # a GPU would otherwise round to TF32

    def complex(self, real: Array, imag: Array) -> Array:
        return jax.lax.complex(real, imag)

    def anchor(self, x: Array) -> Array:
        # XLA may compute the first value twice, in different ways; it must come out as exactly 0.
        return super().anchor(x).at[(slice(None), *[0] * (x.ndim - 1))].set(0)

    def work_bytes(self, factors: Factors, source: Source) -> int:
        return (3 * factors.noise_size + 2 * factors.points) * itemsize(factors.dtype)

    def chunk(self, law: Law, source: Source, max_memory: int | None) -> int:
        # Free memory must not pick the chunk: each new size would compile a new program.
        work = max(law.work_bytes(self, source), 1)
        if work * source.count > min(2**24, max_memory or math.inf):
            super().chunk(law, Stream(None, 1) if self.is_compiling() else source, max_memory)
        budget = min(2**29 if self.is_accelerator else 2**24, max_memory or math.inf)
        return balanced(source.count, max(1, int(budget // work)))

    def draw(self, law: Law, source: Source, max_memory: int | None) -> Array:
        chunk = self.chunk(law, source, max_memory)
        if isinstance(source, Given):
            return _from_noise(self, law, source.xi, chunk)
        return _draw(self, law, self.asarray(source.state), source.count, chunk)

    def noise(self, stream: Stream, size: int, dtype: str) -> Array:
        return _noise(self, self.asarray(stream.state), stream.count, size, dtype)

    def shards(self, sharding: Any) -> int:
        if not isinstance(sharding, NamedSharding):
            raise TypeError(f"sharding must be a jax.sharding.NamedSharding, got {type(sharding).__name__}")
        if any(sharding.spec[1:]):
            raise ValueError(
                f"sharding may only split the batch, as PartitionSpec('batch') does; got {sharding.spec}"
            )
        return math.prod(sharding.mesh.shape[name] for name in _batch_axes(sharding))

    def draw_sharded(self, law: Law, stream: Stream, max_memory: int | None, sharding: Any) -> Array:
        each, rest = divmod(stream.count, shards := self.shards(sharding))
        if rest:
            raise ValueError(f"count={stream.count} must be a multiple of the {shards} shards of sharding")
        anywhere, chunk = Jax(None), self.chunk(law, Stream(None, each), max_memory)
        state = stream.state if self.is_compiling() else _replicate(stream.state, sharding.mesh)
        if not (self.is_compiling() or any(map(is_traced, jax.tree.leaves(law)))):
            copies = _REPLICAS.setdefault(law, {})
            if sharding.mesh not in copies:
                copies[sharding.mesh] = jax.tree.map(lambda x: _replicate(x, sharding.mesh), law)
            law = copies[sharding.mesh]
        return _draw_sharded(anywhere, law, state, each, chunk, sharding)


#: Each law's copies on all the devices of a mesh, for as long as it lives.
_REPLICAS: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _replicate(x: Array, mesh: Any) -> Array:
    if is_traced(x):
        return x
    # Every process has built the same plan, so none needs to send anything.
    host = np.asarray(x)
    return jax.make_array_from_callback(
        host.shape, NamedSharding(mesh, PartitionSpec()), lambda index: host[index]
    )


def _batch_axes(sharding: NamedSharding) -> tuple[str, ...]:
    names = sharding.spec[0] if len(sharding.spec) else None
    return () if names is None else (names,) if isinstance(names, str) else tuple(names)


def _untrainable(law: Law) -> Law:
    """An optimiser that is handed a sampler must not change its covariance."""
    return map_fixed(jax.lax.stop_gradient, law)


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


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _draw(backend: Jax, law: Law, state: Array, count: int, chunk: int) -> Array:
    law = _untrainable(law)
    return _looped(lambda first: law.apply(backend, Stream(state, count).part(first, chunk)), count, chunk)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _from_noise(backend: Jax, law: Law, xi: Array, chunk: int) -> Array:
    law = _untrainable(law)

    def part(first: Array) -> Array:
        return law.apply(backend, Given(jax.lax.dynamic_slice_in_dim(xi, first, chunk)))

    return _looped(part, len(xi), chunk)


@functools.partial(jax.jit, static_argnums=(0, 2, 3, 4))
def _noise(backend: Jax, state: Array, count: int, size: int, dtype: str) -> Array:
    return Stream(state, count).normals(backend, 0, size, dtype)


@functools.partial(jax.jit, static_argnums=(0, 3, 4, 5))
def _draw_sharded(
    backend: Jax, law: Law, state: Array, each: int, chunk: int, sharding: NamedSharding
) -> Array:
    """Each device draws its own run of the stream. Plain `jit` would all-gather around the FFT."""
    axes = _batch_axes(sharding)

    def local(law: Law, state: Array) -> Array:
        first = jax.lax.axis_index(axes) * each if axes else 0
        return _draw(backend, law, Stream(state, each).part(first, each).state, each, chunk)

    spec = PartitionSpec(axes or None)
    return jax.shard_map(local, mesh=sharding.mesh, in_specs=PartitionSpec(), out_specs=spec)(law, state)
