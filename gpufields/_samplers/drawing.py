"""The drawing methods of samplers and families: `sample`, `from_noise`, `adjoint`, `covary` and others.

A field is `mean + A ξ`, and a *field map* holds the operator `A` and the mean. The normals `ξ` come from a
*source*: either a `Stream`, which generates them from a seed, or `Given`, which wraps the caller's array.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from .._backends.maps import FieldMap, Normals
from .._domains.labels import plain_fields
from .._operators.algebra import covariance_matrix, transposed
from .._operators.noise.seeds import key_of, open_stream
from .._operators.noise.stream import Given, Source, Stream
from .._operators.operator import Operator
from .._support import forcing
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, Integer, Seed, Sharding
from .._support.arrays import (
    Array,
    LibraryArray,
    Shape,
    as_real_array,
    is_traced,
    library,
    to_numpy,
)
from . import compiling
from .dask import DrawBatch, lazy_array
from .holding import AnyDomain, MapHolder
from .placed import variables_in

#: The default size of a batch of fields: enough to amortise the cost of a call, yet small for any machine.
_BATCH_BYTES = 2**27


#: The type of a `Family`'s parameter values. Samplers use `Never`, so a type checker rejects extra keywords.
Parameter = TypeVar("Parameter")


class Drawer(MapHolder[AnyDomain], Generic[AnyDomain, Parameter]):
    """The base class for drawing finite fields.

    A subclass whose field map depends on keyword arguments, such as `Family`, overrides `_checked_parameters`
    and `_map_for`.
    """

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

    @compiling.one_operation(compiling.fields_of_noise)
    def from_noise(self, xi: ArrayLike, **parameters: Parameter) -> LibraryArray:
        """Compute the fields `mean + A @ xi` from given noise. JAX and PyTorch can differentiate this map.

        Parameters
        ----------
        xi : array of shape (..., noise_size)
            The noise, which is cast to the sampler's dtype. Independent standard normals give fields with the
            sampler's distribution.
        **parameters
            The model parameters of a `Family`: numbers, or arrays that broadcast against the leading axes of
            `xi`. The fields are differentiable with respect to these too.

        Returns
        -------
        array
            The fields, with shape `(..., *grid.shape)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> field = sampler.from_noise(sampler.noise(seed=0))
        >>> bool(abs(field - sampler.sample(seed=0)).max() < 1e-12)
        True
        """
        noise = self._checked_input(xi, "xi", "the noise xi")
        if noise.shape[-1:] != (self.noise_size,):
            raise ValueError(
                f"xi must have shape (..., noise_size={self.noise_size}), got {tuple(noise.shape)}"
            )
        return self._applied(noise, "xi", parameters)

    @compiling.one_operation(compiling.noise_of_fields)
    def adjoint(self, x: ArrayLike, **parameters: Parameter) -> LibraryArray:
        """Compute `Aᵀ x`, where `from_noise(xi)` is `mean + A @ xi`.

        This is the gradient of `(x * from_noise(xi)).sum()` with respect to `xi`.

        Parameters
        ----------
        x : array of shape `(..., *shape)`
            One or more arrays with the shape of a field. They are cast to the sampler's dtype.
        **parameters
            The model parameters of a `Family`: numbers, or arrays that broadcast against the leading axes of
            `x`.

        Returns
        -------
        array
            The products, with shape `(..., noise_size)`.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> xi, x = sampler.noise(seed=0), sampler.sample(seed=1)
        >>> bool(abs((sampler.from_noise(xi) * x).sum() - xi @ sampler.adjoint(x)) < 1e-9)
        True
        """
        return self._applied(self._checked_fields(x), "x", parameters, transposed)

    @compiling.one_operation(compiling.fields_of_fields)
    def covary(self, x: ArrayLike, **parameters: Parameter) -> LibraryArray:
        """Multiply `x` by the covariance matrix of the fields, `A Aᵀ`, without forming that matrix.

        Parameters
        ----------
        x : array of shape `(..., *shape)`
            One or more arrays with the shape of a field. They are cast to the sampler's dtype.
        **parameters
            The model parameters of a `Family`: numbers, or arrays that broadcast against the leading axes of
            `x`.

        Returns
        -------
        array
            The products, with the shape of `x`.

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Sampler(gf.Spherical(length=2), gf.Grid(4)).covary([0, 1, 0, 0]).round(4)[:3]
        array([0.3125, 1.    , 0.3125])
        """
        return self._applied(self._checked_fields(x), "x", parameters, covariance_matrix)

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

    # Keyword parameters of a draw

    def _checked_parameters(self, parameters: Mapping[str, object]) -> dict[str, Array]:
        """Check the keyword arguments of a draw, and return an array for each in the family's order."""
        if parameters:
            raise TypeError(
                f"{type(self).__name__} got an unexpected keyword argument {next(iter(parameters))!r}: "
                "only a Family takes a model's parameters at each draw"
            )
        return {}

    def _map_for(self, parameters: dict[str, Array], leading: Shape) -> FieldMap:
        """The field map for a batch with leading shape `leading`, to which the parameters broadcast."""
        return self._map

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

    # Checking seeds and input arrays

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        dtype = self._held_map.dtype
        self._ops.check_dtype(dtype)
        return open_stream(
            self._ops, seed, start, 1 if count is None else checks.integer(count, "count"), dtype
        )

    def _checked_fields(self, x: ArrayLike, name: str = "x") -> Array:
        """Check that `x` holds fields, and return them flattened, with shape `(..., points)`."""
        if library(x) == "xarray":
            x = plain_fields(x, self._grid, variables_in(self), name)
        fields, axes = self._checked_input(x, name, name), len(self.shape)
        if tuple(fields.shape[-axes:]) != self.shape:
            raise ValueError(
                f"{name} must end in the shape of a field, {self.shape}; got {tuple(fields.shape)}"
            )
        with self._ops.scope():
            fields = self._ops.asarray(fields, self._held_map.dtype)
            return self._ops.xp.reshape(fields, (*fields.shape[:-axes], math.prod(self.shape)))

    def _checked_input(self, value: object, name: str, description: str) -> Array:
        array = as_real_array(value, name)
        if is_traced(array):
            self._ops.require_tracing(description, array)
        self._ops.check_dtype(self._held_map.dtype)
        return array

    # Applying the field map

    def _draw(
        self,
        field_map: FieldMap,
        source: Source,
        shape: Shape,
        sharding: Sharding | None = None,
        out: Array | None = None,
    ) -> Array:
        """Apply the field map to the source's normals, and return the result reshaped to `shape`."""
        backend, max_memory, ops = self._resources.backend, self._resources.max_memory, self._ops
        with ops.scope():
            if out is not None:
                ops.check_out(out, shape, field_map.dtype)
            if not math.prod(shape):
                return ops.empty(shape, field_map.dtype) if out is None else out
            if sharding is not None and isinstance(source, Stream):
                return ops.xp.reshape(backend.sharded(sharding).draw(field_map, source, max_memory), shape)
            if out is None:
                return backend.draw_shaped(field_map, source, max_memory, shape)
            backend.draw(field_map, source, max_memory, ops.xp.reshape(out, (source.count, *field_map.shape)))
            return out

    def _applied(
        self,
        rows: Array,
        name: str,
        given: Mapping[str, object],
        product: Callable[[Operator], Operator] | None = None,
    ) -> Array:
        """Apply the field map to each of the `rows`, which came from the user's argument `name`.

        If `product` is given, `product(A)` is applied instead of `A`, and no mean is added.
        """
        ops, parameters, leading = self._ops, self._checked_parameters(given), tuple(rows.shape[:-1])
        if parameters:
            shapes = {key: tuple(values.shape) for key, values in parameters.items()}
            try:
                leading = np.broadcast_shapes(leading, *shapes.values())
            except ValueError:
                raise ValueError(
                    f"the parameters must broadcast against the leading axes of {name}, {leading}; got "
                    f"{shapes}"
                ) from None
        field_map, size = self._map_for(parameters, leading), rows.shape[-1]
        if product:
            field_map = FieldMap(field_map.dtype, product(field_map.operator))
        with ops.scope():
            rows = ops.asarray(rows, field_map.dtype)
            if rows.shape[:-1] != leading:
                rows = ops.xp.broadcast_to(rows, (*leading, size))
            source = Given(ops.xp.reshape(rows, (math.prod(leading), size)))
        shape = field_map.shape if product is transposed else self.shape
        return self._draw(field_map, source, (*leading, *shape))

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
