"""What plain and conditional samplers share: turning seeds and noise into fields."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import _checks
from ._arrays import Array, Shape, as_real_array, is_traced
from ._backends.base import Backend, itemsize
from ._components.factors import Law
from ._embedding.report import Report
from ._errors import DonatedError
from ._grid import Grid
from ._models.base import Model
from ._noise import Given, Stream
from ._seeds import key_of, open_stream
from ._tree import Node

_BATCH_BYTES = 2**27


class Drawing(Node):
    """A JAX pytree: the factors are its leaves, and the model and report are no part of its structure."""

    _children = ("_held_law",)
    _structure = ("_grid", "_backend", "_max_memory", "_sharding")

    _held_law: Law
    _grid: Grid
    _backend: Backend
    _max_memory: int | None
    _sharding: Any

    @property
    def _law(self) -> Any:
        """Samplers share factors, so a donation to JAX deletes those of others too. They are made again."""
        if self._backend.was_donated(self._held_law):
            if "_report" not in vars(self):
                raise DonatedError("a JAX transform rebuilt it without its model")
            with self._backend.scope(), self._backend.eager():
                self._held_law = self._remade_law()
        return self._held_law

    def _remade_law(self) -> Law:
        raise NotImplementedError

    def _provenance(self) -> dict[str, Any]:
        """What decides the fields beside the grid and the seed, as attributes that any format can hold."""
        raise NotImplementedError

    def _flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        with contextlib.suppress(DonatedError):  # a deleted tree still has a structure
            self._held_law = self._law
        return super()._flatten()

    def _own(self, name: str) -> Any:
        """An attribute that does not survive flattening."""
        if name not in vars(self):
            raise ValueError(
                "this sampler was rebuilt by a JAX transform, which keeps only what draws need: "
                "use the original sampler for its report, model, conditioning, pickling and Dask"
            )
        return vars(self)[name]

    @property
    def grid(self) -> Grid:
        return self._grid

    @property
    def model(self) -> Model:
        model: Model = self._own("_model")
        return model

    @property
    def report(self) -> Report:
        """The method, torus, error bound and memory of the plan."""
        report: Report = self._own("_report")
        return report

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._backend.name

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._held_law.dtype)

    @property
    def noise_size(self) -> int:
        """How many independent standard normals lie behind one field."""
        return self._held_law.noise_size

    def sample(
        self, seed: Any = None, count: int | None = None, *, start: Any = 0, sharding: Any = None
    ) -> Array:
        """One field, or fields `start .. start + count - 1` of the seed's stream.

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
        """
        if sharding is not None and count is None:
            raise ValueError("sharding spreads a batch over devices: give count as well")
        backend, sharding = self._backend, self._sharding if sharding is None else sharding
        stream = self._stream(seed, start, count)
        with backend.scope():
            if not stream.count:
                return backend.empty((0, *self._grid.shape), self._law.dtype)
            if sharding is None or count is None:
                fields = backend.draw(self._law, stream, self._max_memory)
            else:
                fields = backend.draw_sharded(self._law, stream, self._max_memory, sharding)
            return self._shaped(fields, () if count is None else (stream.count,))

    def batches(
        self, seed: Any, count: int, batch_size: int | None = None, *, start: int = 0
    ) -> Iterator[Array]:
        """The fields of `sample(seed, count)`, as batches of `batch_size`: by default, about 128 MiB each."""
        count, start = _checks.integer(count, "count"), _checks.integer(start, "start")
        size, key = self._batch_size(batch_size), key_of(self._backend, seed)
        if self._sharding is not None and math.gcd(count, size) % (
            shards := self._backend.shards(self._sharding)
        ):
            raise ValueError(f"count and batch_size must be multiples of the {shards} shards of sharding")
        return (self.sample(key, min(size, count - i), start=start + i) for i in range(0, count, size))

    def noise(self, seed: Any, count: int | None = None, *, start: Any = 0) -> Array:
        """The normals behind `sample` with the same arguments, with shape `(..., noise_size)`."""
        backend, stream = self._backend, self._stream(seed, start, count)
        with backend.scope():
            size = stream.count * self.noise_size * itemsize(self._law.dtype)
            backend.require(backend.noise_copies * size, "this noise", "ask for a smaller count")
            if not size:
                xi = backend.empty((stream.count, self.noise_size), self._law.dtype)
            else:
                xi = backend.noise(stream, self.noise_size, self._law.dtype)
            return xi[0, :] if count is None else xi

    def from_noise(self, xi: Array) -> Array:
        """The affine map from noise of shape `(..., noise_size)` to fields, in the sampler's dtype."""
        backend, (_, xi) = self._backend, as_real_array(xi, "xi")
        if xi.shape[-1:] != (self.noise_size,):
            raise ValueError(f"xi must have shape (..., noise_size={self.noise_size}), got {tuple(xi.shape)}")
        if is_traced(xi) and not backend.traces:
            raise TypeError(f"the {backend.name} back end cannot take traced noise: use backend='jax'")
        backend.check_dtype(self._law.dtype)
        leading = tuple(xi.shape[:-1])
        with backend.scope():
            xi = backend.xp.reshape(
                backend.asarray(xi, self._law.dtype), (math.prod(leading), self.noise_size)
            )
            if not xi.shape[0]:
                return backend.empty((*leading, *self._grid.shape), self._law.dtype)
            return self._shaped(backend.draw(self._law, Given(xi), self._max_memory), leading)

    def to_dask(self, seed: Any, count: int, batch_size: int | None = None) -> Any:
        """The fields of `sample(seed, count)` as a lazy Dask array, with NumPy chunks of `batch_size`."""
        from ._dask import to_dask

        count, key = _checks.integer(count, "count"), key_of(self._backend, seed)
        return to_dask(self, key, count, self._batch_size(batch_size))

    def _stream(self, seed: Any, start: Any, count: int | None) -> Stream:
        self._backend.check_dtype(self._law.dtype)
        if "_report" not in vars(self) and not self._backend.traces:
            raise TypeError("a sampler can pass through JAX transforms only with backend='jax'")
        return open_stream(
            self._backend, seed, start, 1 if count is None else _checks.integer(count, "count")
        )

    def _batch_size(self, batch_size: int | None) -> int:
        if batch_size is not None:
            return _checks.size(batch_size, "batch_size")
        budget = min(_BATCH_BYTES, self._max_memory or _BATCH_BYTES)
        size = max(1, budget // (self._grid.size * itemsize(self._law.dtype)))
        shards = 1 if self._sharding is None else self._backend.shards(self._sharding)
        return shards * max(1, size // shards)

    def _shaped(self, fields: Array, leading: Shape) -> Array:
        shape = (*leading, *self._grid.shape)
        return fields if fields.shape == shape else self._backend.xp.reshape(fields, shape)
