"""What plain and conditional samplers share: turning seeds and noise into fields."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arguments import checks
from .._arguments.types import ArrayLike, Integer, Seed, Sharding
from .._arrays import Array, Shape, as_real_array, is_traced, itemsize, to_numpy
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node
from .._backends.base import Backend, FieldMap
from .._embedding.report import Report
from .._errors import DonatedError
from .._geometry.grid import Grid
from .._machine import threads
from .._models.base import Model
from .._noise.seeds import key_of, open_stream
from .._noise.stream import Given, Stream
from .dask import lazy_fields

#: A default batch: large enough that the cost of a call vanishes, and small beside any machine's memory.
_BATCH_BYTES = 2**27


@dataclass(frozen=True)
class Resources:
    """Where a sampler works, and within what limits. None of it changes the fields."""

    backend: Backend
    max_memory: int | None
    sharding: Any
    #: JAX compares resources to decide whether to compile again, and threads are no reason to.
    workers: int | None = field(compare=False)

    @contextlib.contextmanager
    def setting_up(self) -> Iterator[None]:
        """On the device, with bounded threads, and at once even under `jit`."""
        ops = self.backend.ops
        with ops.scope(), ops.eager(), threads.limited(self.workers):
            yield


class BaseSampler(Node):
    """A JAX pytree whose leaves are its field map's arrays.

    A subclass sets the attributes below, and defines `_remade_map` and `_provenance`. A copy that a JAX
    transform rebuilds has only the children and the structure, so that another model compiles nothing anew.
    """

    _children = ("_held_map",)
    _structure = ("_grid", "_resources")

    _held_map: Any
    _grid: Grid
    _resources: Resources
    _model: Model
    _report: Report

    @property
    def grid(self) -> Grid:
        """The grid on which fields are drawn."""
        return self._grid

    @property
    def model(self) -> Model:
        """The covariance model."""
        self._require_original()
        return self._model

    @property
    def report(self) -> Report:
        """The method, torus, error bound and memory of the plan."""
        self._require_original()
        return self._report

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._ops.name

    @property
    def dtype(self) -> np.dtype:
        """The precision of the fields."""
        return np.dtype(self._held_map.dtype)

    @property
    def noise_size(self) -> int:
        """How many independent standard normals lie behind one field."""
        return int(self._held_map.noise_size)

    def sample(
        self,
        seed: Seed = None,
        count: int | None = None,
        *,
        start: Integer = 0,
        sharding: Sharding | None = None,
    ) -> Array:
        """Draw one field, or fields `start .. start + count - 1` of the seed's stream.

        Parameters
        ----------
        seed : int, JAX key, numpy.random.Generator, numpy.random.SeedSequence or None
            An int must be below 2**64. A `Generator` advances. `None` takes fresh entropy.
        count : int, optional
            If given, the result has a leading axis of that length.
        start : int
            The index of the first field.
        sharding : jax.sharding.NamedSharding, optional
            How to spread the `count` fields over devices; by default, the sampler's own.

        Returns
        -------
        array
            On the sampler's device, with shape `grid.shape` or `(count, *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> fields = sampler.sample(seed=0, count=4)
        >>> fields.shape, bool((fields[3] == sampler.sample(seed=0, start=3)).all())
        ((4, 30, 20), True)
        """
        if sharding is not None and count is None:
            raise ValueError("sharding spreads a batch over devices: give count as well")
        if sharding is None and count is not None:
            sharding = self._resources.sharding
        stream = self._stream(seed, start, count)
        return self._draw(self._map, stream, () if count is None else (stream.count,), sharding)

    def batches(
        self, seed: Seed, count: int, batch_size: int | None = None, *, start: int = 0
    ) -> Iterator[Array]:
        """Yield the fields of `sample(seed, count, start=start)` in batches, so that memory stays bounded.

        Parameters
        ----------
        seed, count, start
            As for `sample`.
        batch_size : int, optional
            Fields in each batch but the last. By default, about 128 MiB of them.

        Returns
        -------
        iterator of arrays
            Each with shape `(fields, *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> [len(batch) for batch in sampler.batches(seed=0, count=10, batch_size=4)]
        [4, 4, 2]
        """
        count, start = checks.integer(count, "count"), checks.integer(start, "start")
        size, shards = self._batch_size(batch_size), self._shards()
        if count % shards or size % shards:
            raise ValueError(f"count and batch_size must be multiples of the {shards} shards of sharding")
        key = key_of(self._ops, seed)
        return (self.sample(key, min(size, count - i), start=start + i) for i in range(0, count, size))

    def noise(self, seed: Seed, count: int | None = None, *, start: Integer = 0) -> Array:
        """The standard normals behind `sample` with the same arguments.

        Parameters
        ----------
        seed, count, start
            As for `sample`.

        Returns
        -------
        array
            With shape `(noise_size,)` or `(count, noise_size)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> sampler.noise(seed=0, count=2).shape == (2, sampler.noise_size)
        True
        """
        backend, ops, dtype = self._resources.backend, self._ops, self._held_map.dtype
        stream = self._stream(seed, start, count)
        size = stream.count * self.noise_size * itemsize(dtype)
        with ops.scope():
            ops.memory.require(backend.noise_copies * size, "this noise", "ask for a smaller count")
            if size:
                xi = backend.noise(stream, self.noise_size, dtype)
            else:
                xi = ops.empty((stream.count, self.noise_size), dtype)
            return xi[0, :] if count is None else xi

    def from_noise(self, xi: ArrayLike) -> Array:
        """Turn noise into fields. The map is affine, and in JAX it is differentiable.

        Parameters
        ----------
        xi : array of shape (..., noise_size)
            Standard normals give fields of the sampler's law. They are cast to the sampler's dtype.

        Returns
        -------
        array
            With shape `(..., *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> field = sampler.from_noise(sampler.noise(seed=0))
        >>> bool(abs(field - sampler.sample(seed=0)).max() < 1e-12)
        True
        """
        ops, dtype = self._ops, self._held_map.dtype
        noise = as_real_array(xi, "xi")
        if noise.shape[-1:] != (self.noise_size,):
            raise ValueError(
                f"xi must have shape (..., noise_size={self.noise_size}), got {tuple(noise.shape)}"
            )
        if is_traced(noise) and not ops.traces:
            raise TypeError(f"the {ops.name} back end cannot take traced noise: use backend='jax'")
        ops.check_dtype(dtype)
        leading = tuple(noise.shape[:-1])
        with ops.scope():
            rows = ops.xp.reshape(ops.asarray(noise, dtype), (math.prod(leading), self.noise_size))
        return self._draw(self._map, Given(rows), leading)

    def to_dask(self, seed: Seed, count: int, batch_size: int | None = None) -> Array:
        """The fields of `sample(seed, count)`, to be drawn when and where they are needed.

        Parameters
        ----------
        seed, count
            As for `sample`.
        batch_size : int, optional
            Fields in a chunk. By default, about 128 MiB of them.

        Returns
        -------
        dask.array.Array
            Its chunks are NumPy arrays, whatever the back end. It needs the `[dask]` extra.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> sampler.to_dask(seed=0, count=10, batch_size=4).chunks
        ((4, 4, 2), (30,), (20,))
        """
        count, key = checks.integer(count, "count"), to_numpy(key_of(self._ops, seed))
        return lazy_fields(self, key, count, self._batch_size(batch_size))

    # For subclasses to define

    def _remade_map(self) -> FieldMap:
        """The field map again, after its arrays were donated."""
        raise NotImplementedError

    def _provenance(self) -> dict[str, Any]:
        raise NotImplementedError

    # For subclasses to use

    @property
    def _ops(self) -> ArrayOps:
        return self._resources.backend.ops

    @property
    def _is_original(self) -> bool:
        return "_report" in vars(self)

    def _require_original(self) -> None:
        if not self._is_original:
            raise ValueError(
                "this sampler was rebuilt by a JAX transform, which keeps only what draws need: "
                "use the original sampler for its report, model, conditioning, pickling and Dask"
            )

    @property
    def _map(self) -> Any:
        """Samplers share factors, so a donation to JAX deletes those of others too. They are made again."""
        if self._ops.was_donated(self._held_map):
            if not self._is_original:
                raise DonatedError("a JAX transform rebuilt it without its model")
            with self._resources.setting_up():
                self._held_map = self._remade_map()
        return self._held_map

    def _prepare(self) -> None:
        with contextlib.suppress(DonatedError):  # a deleted tree still has a structure
            self._held_map = self._map

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        self._ops.check_dtype(self._held_map.dtype)
        if not (self._is_original or self._ops.traces):
            raise TypeError("a sampler can pass through JAX transforms only with backend='jax'")
        return open_stream(self._ops, seed, start, 1 if count is None else checks.integer(count, "count"))

    def _draw(
        self, field_map: FieldMap, source: Stream | Given, leading: Shape, sharding: Any = None
    ) -> Array:
        """The source's fields, with shape `(*leading, *grid.shape)`."""
        backend, max_memory, ops = self._resources.backend, self._resources.max_memory, self._ops
        shape = (*leading, *self._grid.shape)
        with ops.scope():
            if not source.count:
                return ops.empty(shape, field_map.dtype)
            if sharding is not None and isinstance(source, Stream):
                fields = backend.draw_sharded(field_map, source, max_memory, sharding)
            else:
                fields = backend.draw(field_map, source, max_memory)
            return fields if fields.shape == shape else ops.xp.reshape(fields, shape)

    def _shards(self) -> int:
        sharding = self._resources.sharding
        return 1 if sharding is None else self._resources.backend.shards(sharding)

    def _batch_size(self, batch_size: int | None) -> int:
        if batch_size is not None:
            return checks.size(batch_size, "batch_size")
        budget = min(_BATCH_BYTES, self._resources.max_memory or _BATCH_BYTES)
        fields = budget // (self._grid.size * self.dtype.itemsize)
        return self._shards() * max(1, fields // self._shards())


# What the rest of the package may ask of a sampler, beyond its public members


def provenance(sampler: BaseSampler) -> dict[str, Any]:
    """What decides the fields beside the grid and the seed, as attributes that any format can hold."""
    return sampler._provenance()


def default_batch_size(sampler: BaseSampler) -> int:
    return sampler._batch_size(None)


def field_map_of(sampler: BaseSampler) -> Any:
    """The sampler's `FieldMap`, on its device."""
    return sampler._map
