"""The methods of samplers and families that draw from a seed: `sample`, `batches`, `to_dask` and `noise`.

A seed gives a `Stream` of standard normals `ξ`, to which the base class applies the map `ξ ↦ mean + A ξ`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from .._backends.maps import FieldMap, Normals
from .._operators.noise.seeds import key_of, open_stream
from .._operators.noise.stream import Stream
from .._support import forcing
from .._support.arguments import checks
from .._support.arguments.types import Integer, Seed, Sharding
from .._support.arrays import Array, LibraryArray, Shape, to_numpy
from . import compiling
from .affine import AffineMap, Parameter
from .dask import DrawBatch, lazy_array
from .holding import AnyDomain

#: The default size of a batch of fields: enough to amortise the cost of a call, yet small for any machine.
_BATCH_BYTES = 2**27


class Drawer(AffineMap[AnyDomain, Parameter]):
    """The base class for drawing finite fields."""

    _batch_shape: Shape = ()

    @property
    def batch_shape(self) -> Shape:
        """The leading shape of `sample(seed)`: `()`, or `(rows,)` for a posterior with a batch of values."""
        return self._batch_shape

    @compiling.one_operation(compiling.fields_of_seed)
    def sample(
        self,
        seed: Seed = None,
        count: int | None = None,
        *,
        start: Integer = 0,
        sharding: Sharding | None = None,
        out: Array | None = None,
        **parameters: Parameter,
    ) -> LibraryArray:
        """Draw one random field, or `count` independent fields.

        A seed defines an endless sequence of fields. This returns those numbered `start` to
        `start + count - 1`, so an ensemble is the same however it is divided among calls.

        Parameters
        ----------
        seed : int, JAX key, a Generator of NumPy or PyTorch, numpy.random.SeedSequence or None
            The source of randomness. An integer must be below 2**64, and a `Generator` is advanced. `None`
            uses fresh entropy, or PyTorch's default generator on that back end.
        count : int, optional
            The number of fields. If it is given, the result has a leading axis of that length.
        start : int
            The index of the first field in the seed's sequence.
        sharding : jax.sharding.NamedSharding, optional
            The distribution of the fields over JAX devices. The default is the sampler's `sharding`.
        out : array, optional
            A contiguous array with the result's shape, dtype and device, which is filled and returned. JAX
            does not support this.
        **parameters
            The model parameters of a `Family`. Each is a number, or an array with one entry per field, which
            makes `count` unnecessary. A value outside its bounds raises `ValueError`; if JAX traces the
            value, that field is NaN instead.

        Returns
        -------
        array
            The fields on the sampler's device, with shape `grid.shape` or `(count, *grid.shape)`. A model of
            several variables adds an axis before the grid's.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> fields = sampler.sample(seed=0, count=4)
        >>> fields.shape, bool((fields[3] == sampler.sample(seed=0, start=3)).all())
        ((4, 30, 20), True)
        >>> family = gf.Family(gf.Exponential, gf.Grid((30, 20)), {"length": (1, 50)})
        >>> fields = family.sample(seed=0, length=[2.0, 30.0])
        >>> bool(abs(fields[1] - family.sample(seed=0, start=1, length=30.0)).max() < 1e-12)
        True
        """
        checked, counts = self._for_batch(parameters, count)
        if sharding is not None and not counts:
            raise ValueError("sharding distributes a batch of fields over devices: give count as well")
        if sharding is None and counts:
            sharding = self._resources.sharding
        stream = self._stream(seed, start, math.prod(counts))
        return self._draw(self._map_for(checked, counts), stream, (*counts, *self.shape), sharding, out)

    def batches(
        self,
        seed: Seed,
        count: int | None = None,
        batch_size: int | None = None,
        *,
        start: int = 0,
        out: Array | None = None,
        **parameters: Parameter,
    ) -> Iterator[LibraryArray]:
        """Yield the fields of `sample(seed, count, start=start)` in batches, so that memory stays bounded.

        Parameters
        ----------
        seed, count, start
            The seed, the total number of fields and the index of the first; see `sample`.
        batch_size : int, optional
            The number of fields per batch; the last batch may be smaller. The default is the length of `out`,
            or else about 128 MiB of fields.
        out : array of shape `(batch_size, *grid.shape)`, optional
            A buffer for the fields; see `sample`. Each batch is a view of it, and is overwritten by the next.
        **parameters
            The model parameters of a `Family`. Each is a number, or an array with one entry per field of the
            whole ensemble. `count` is required unless one is an array.

        Returns
        -------
        iterator of arrays
            The batches, each with shape `(fields, *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> [len(batch) for batch in sampler.batches(seed=0, count=10, batch_size=4)]
        [4, 4, 2]
        """
        (checked, total), start = self._for_batches(parameters, count), checks.integer(start, "start")
        if batch_size is None and out is not None and getattr(out, "shape", None):
            batch_size = max(1, out.shape[0])
        size, shards = self._batch_size(batch_size), self._shards()
        if out is not None:
            self._ops.check_out(out, (size, *self.shape), self._held_map.dtype)
        if total % shards or size % shards:
            raise ValueError(f"count and batch_size must be multiples of the {shards} shards of sharding")
        key = key_of(self._ops, seed)

        def batch(first: int) -> LibraryArray:
            stop = min(first + size, total)
            part = None if out is None else out[: stop - first, ...]
            return self.sample(
                key, stop - first, start=start + first, out=part, **_rows_of(checked, first, stop)
            )

        return (batch(first) for first in range(0, total, size))

    def to_dask(
        self, seed: Seed, count: int | None = None, batch_size: int | None = None, **parameters: Parameter
    ) -> LibraryArray:
        """Return `sample(seed, count)` as a lazy Dask array, whose chunks are drawn by the workers.

        Parameters
        ----------
        seed, count, **parameters
            The seed, the number of fields and the model parameters of a `Family`; see `batches`.
        batch_size : int, optional
            The number of fields per chunk. The default is about 128 MiB of fields.

        Returns
        -------
        dask.array.Array
            The fields. The chunks are NumPy arrays on every back end. This needs the `[dask]` extra.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> sampler.to_dask(seed=0, count=10, batch_size=4).chunks
        ((4, 4, 2), (30,), (20,))
        """
        (checked, count), key = self._for_batches(parameters, count), to_numpy(key_of(self._ops, seed))
        on_host = {name: checks.host_array(values, name) for name, values in checked.items()}

        def task(start: Shape, sides: Shape) -> tuple[object, ...]:
            own = _rows_of(on_host, start[0], start[0] + sides[0])
            return partial(DrawBatch(), parameters=own), key, sides[0], start[0]

        return lazy_array(self, (count, *self.shape), (self._batch_size(batch_size), *self.shape), task)

    @compiling.one_operation(compiling.noise_of_seed)
    def noise(self, seed: Seed, count: int | None = None, *, start: Integer = 0) -> LibraryArray:
        """Return the standard normals from which `sample` makes its fields, given the same arguments.

        Parameters
        ----------
        seed, count, start
            The seed, the number of fields and the index of the first; see `sample`.

        Returns
        -------
        array
            The noise, with shape `(noise_size,)` or `(count, noise_size)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> sampler.noise(seed=0, count=2).shape == (2, sampler.noise_size)
        True
        """
        count = self._batch_shape[0] if self._batch_shape and count is None else count
        stream, size, ops = self._stream(seed, start, count), self.noise_size, self._ops
        shape = (size,) if count is None else (stream.count, size)
        with ops.scope():
            if not math.prod(shape):
                return ops.empty(shape, stream.dtype)
            return self._resources.backend.draw_shaped(Normals(stream.dtype, size), stream, None, shape)

    def _for_batch(self, given: Mapping[str, object], count: int | None) -> tuple[dict[str, Array], Shape]:
        """Check the parameters against `count`. Return them and the batch's shape, `()` or `(count,)`."""
        parameters = self._checked_parameters(given)
        counts: Shape = () if count is None else (checks.integer(count, "count"),)
        for name, values in parameters.items():
            if values.ndim > 1 or (values.ndim and counts and values.shape != counts):
                expected = counts or "(count,)"
                raise ValueError(f"{name} must be a number or have shape {expected}, got {values.shape}")
            counts = counts or tuple(values.shape)
        return parameters, counts

    def _for_batches(self, given: Mapping[str, object], count: int | None) -> tuple[dict[str, Array], int]:
        """Like `_for_batch`, but the number of fields must be known, and is returned as an integer."""
        parameters, counts = self._for_batch(given, count)
        if not counts:
            raise TypeError("count is needed, unless a Family is given an array with an entry for each field")
        return parameters, counts[0]

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        dtype = self._held_map.dtype
        self._ops.check_dtype(dtype)
        return open_stream(
            self._ops, seed, start, 1 if count is None else checks.integer(count, "count"), dtype
        )

    def _shards(self) -> int:
        """The number of parts into which the sampler's `sharding` divides a batch."""
        sharding = self._resources.sharding
        return 1 if sharding is None else self._resources.backend.sharded(sharding).shards()

    def _batch_size(self, batch_size: int | None) -> int:
        if batch_size is not None:
            return checks.size(batch_size, "batch_size")
        budget = min(_BATCH_BYTES, self._resources.max_memory or _BATCH_BYTES)
        fields = forcing.piece_size(budget // self.dtype.itemsize) // math.prod(self.shape)
        return self._shards() * max(1, fields // self._shards())


def _rows_of(parameters: Mapping[str, Array], first: int, stop: int) -> dict[str, Any]:
    """The parameters of the fields `first` to `stop - 1`. Scalars are shared by all fields."""
    return {name: values[first:stop] if values.ndim else values for name, values in parameters.items()}


# Accessors that let other modules read private members


def default_batch_size(drawer: Drawer[Any, Any]) -> int:
    return drawer._batch_size(None)


def field_map_of(drawer: Drawer[Any, Any]) -> FieldMap:
    return drawer._map
