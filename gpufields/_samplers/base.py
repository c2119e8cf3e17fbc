"""What plain and conditional samplers share: turning seeds and noise into fields."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from .._arguments import checks
from .._arguments.types import ArrayLike, Integer, Seed, Sharding
from .._arrays import Array, to_numpy
from .._models.base import Model, Variables, variables_of
from .._noise.seeds import key_of
from .dask import lazy_fields
from .drawing import Drawer

#: A default batch: large enough that the cost of a call vanishes, and small beside any machine's memory.
_BATCH_BYTES = 2**27


class BaseSampler(Drawer):
    """Draws from one law. A subclass also sets `_model`, and defines `_provenance`."""

    _model: Model

    @property
    def model(self) -> Model:
        """The covariance model."""
        self._require_original()
        return self._model

    @property
    def variables(self) -> Variables:
        """The names of several variables, or else their numbers. It is empty for a model of one."""
        return variables_of(self.model) or tuple(range(sum(self._held_map.variables)))

    def sample(
        self,
        seed: Seed = None,
        count: int | None = None,
        *,
        start: Integer = 0,
        sharding: Sharding | None = None,
        out: Array = None,
    ) -> Array:
        """Draw one field, or fields `start .. start + count - 1` of the seed's stream.

        Parameters
        ----------
        seed : int, JAX key, a Generator of NumPy or PyTorch, numpy.random.SeedSequence or None
            An int must be below 2**64. A `Generator` advances. `None` takes fresh entropy.
        count : int, optional
            If given, the result has a leading axis of that length.
        start : int
            The index of the first field.
        sharding : jax.sharding.NamedSharding, optional
            How to spread the `count` fields over devices; by default, the sampler's own.
        out : array, optional
            Where to write the fields, which is then returned. It must be contiguous, and have the result's
            shape, dtype and device. Not for JAX.

        Returns
        -------
        array
            On the sampler's device, with shape `grid.shape` or `(count, *grid.shape)`. Several variables
            have an axis before the grid's.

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
        return self._draw(self._map, stream, () if count is None else (stream.count,), sharding, out)

    def batches(
        self, seed: Seed, count: int, batch_size: int | None = None, *, start: int = 0, out: Array = None
    ) -> Iterator[Array]:
        """Yield the fields of `sample(seed, count, start=start)` in batches, so that memory stays bounded.

        Parameters
        ----------
        seed, count, start
            As for `sample`.
        batch_size : int, optional
            Fields in each batch but the last. By default what `out` holds, or else about 128 MiB of them.
        out : array of shape `(batch_size, *grid.shape)`, optional
            As for `sample`. Each batch is a view of it, and so is overwritten by the next.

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
        if batch_size is None and getattr(out, "shape", None):
            batch_size = max(1, out.shape[0])
        size, shards = self._batch_size(batch_size), self._shards()
        if out is not None:
            self._ops.check_out(out, (size, *self.shape), self._held_map.dtype)
        if count % shards or size % shards:
            raise ValueError(f"count and batch_size must be multiples of the {shards} shards of sharding")
        key = key_of(self._ops, seed)

        def batch(first: int) -> Array:
            fields = min(size, count - first)
            return self.sample(
                key, fields, start=start + first, out=None if out is None else out[:fields, ...]
            )

        return (batch(first) for first in range(0, count, size))

    def from_noise(self, xi: ArrayLike) -> Array:
        """Turn noise into fields. The map is affine, and in JAX and PyTorch it is differentiable.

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
        noise = self._checked_noise(xi)
        leading = tuple(noise.shape[:-1])
        return self._draw(self._map, self._given(noise, leading), leading)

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

    def _provenance(self) -> dict[str, Any]:
        raise NotImplementedError

    def _shards(self) -> int:
        sharding = self._resources.sharding
        return 1 if sharding is None else self._resources.backend.shards(sharding)

    def _batch_size(self, batch_size: int | None) -> int:
        if batch_size is not None:
            return checks.size(batch_size, "batch_size")
        budget = min(_BATCH_BYTES, self._resources.max_memory or _BATCH_BYTES)
        fields = budget // (math.prod(self.shape) * self.dtype.itemsize)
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
