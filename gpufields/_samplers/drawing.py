"""What samplers and families share: a field map on a device, and the noise that feeds it."""

from __future__ import annotations

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._arguments import checks
from .._arguments.types import ArrayLike, Integer, Seed, Sharding
from .._arrays import Array, LibraryArray, Shape, as_real_array, is_traced, itemsize, library
from .._arrays.tree import Children, Structure, arrays
from .._backends.maps import Adjoint, FieldMap
from .._embedding.report import Report
from .._errors import DonatedError
from .._geometry.irregular import Domain
from .._geometry.labels import plain_fields
from .._noise.seeds import key_of, open_stream
from .._noise.stream import Given, Source, Stream
from . import compiling
from .mean import Mean
from .placed import Arguments, Placed

#: A default batch: large enough that the cost of a call vanishes, and small beside any machine's memory.
_BATCH_BYTES = 2**27


class Drawer(Placed):
    """A JAX pytree whose leaves are its field map's arrays.

    A copy that a JAX transform rebuilds has only the field map, the grid and the resources, so that another
    model compiles nothing anew. Such a copy has no report, which is how it knows.
    """

    _held_map: FieldMap
    _grid: Domain
    _report: Report | None = None
    _mean = Mean(None)
    #: Whether the operator was made of traced values, and so cannot be made again.
    _is_traced = False

    @property
    def grid(self) -> Any:
        """The `Grid`, `Points` or `Globe` on which fields are drawn."""
        return self._grid

    @property
    def shape(self) -> Shape:
        """The shape of one field: the grid's, after an axis for the variables if there are several."""
        return (*self._held_map.variables, *self._grid.shape)

    @property
    def report(self) -> Report:
        """The method, torus, error bound and memory of the plan."""
        return self._require_original()

    @property
    def dtype(self) -> np.dtype:
        """The precision of the fields."""
        return np.dtype(self._held_map.dtype)

    @property
    def noise_size(self) -> int:
        """How many independent standard normals lie behind one field."""
        return int(self._held_map.noise_size)

    @property
    def mean(self) -> LibraryArray:
        """The mean of the fields, with their shape."""
        ops = self._ops
        with ops.scope():
            field_map = self._map
            return ops.xp.reshape(ops.zeros(field_map.shape, field_map.dtype) + field_map.mean, self.shape)

    @compiling.one_operation(compiling.noise_of_seed)
    def noise(self, seed: Seed, count: int | None = None, *, start: Integer = 0) -> LibraryArray:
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
                xi = backend.noise(stream, self.noise_size)
            else:
                xi = ops.empty((stream.count, self.noise_size), dtype)
            return xi[0, :] if count is None else xi

    @abstractmethod
    def _planned_again(self) -> FieldMap:
        """The field map without the user's mean, after its arrays were donated."""

    # The field map

    def _hold(self, field_map: FieldMap, mean: Mean, report: Report) -> None:
        """The last step of set-up."""
        resources = self._resources
        self._is_traced = any(map(is_traced, arrays(field_map)))
        self._held_map, self._mean = mean.put_in(field_map, self._grid, self._ops), mean.kept()
        self._make_handle()
        work = resources.backend.check_one_field(self._held_map, resources.max_memory)
        self._report = replace(
            report, points=self._grid.size, work_memory=work, backend=self.backend, dtype=field_map.dtype
        )

    def _make_handle(self) -> None:
        held = replace(self._held_map, mean=self._mean.given) if self._mean.is_live else self._held_map
        trained = tuple(filter(is_traced, arrays(held)))
        self._handle = self._resources.backend.handle_for(self, held.dtype, trained)

    @property
    def _map(self) -> FieldMap:
        """Samplers share plans, so a donation to JAX deletes those of others too. They are made again."""
        if self._ops.was_donated(self._held_map):
            if self._report is None:
                raise DonatedError("a JAX transform rebuilt it without its model")
            with self._resources.setting_up():
                self._held_map = self._remade_map()
        if self._mean.is_live:
            return self._mean.put_in(self._held_map, self._grid, self._ops)
        return self._held_map

    def _remade_map(self) -> FieldMap:
        if self._is_traced or (self._mean.given is None and self._ops.was_donated(self._held_map.mean)):
            raise DonatedError("it has no other copy of its mean or parameters")
        if self._mean.given is None:
            return replace(self._planned_again(), mean=self._held_map.mean)
        return self._mean.put_in(self._planned_again(), self._grid, self._ops)

    def _require_original(self) -> Report:
        if self._report is None:
            raise ValueError(
                "this sampler was rebuilt by a JAX transform, which keeps only what draws need: "
                "use the original sampler for its report, model, conditioning, pickling and Dask"
            )
        return self._report

    def _arguments(self) -> Arguments:
        self._require_original()
        return {
            "grid": self._grid,
            "mean": self._mean.as_argument(self._map, self._grid),
        } | super()._arguments()

    def _flattened(self) -> tuple[Children, Structure]:
        with contextlib.suppress(DonatedError):  # a deleted tree still has a structure
            self._held_map = self._map
        return (self._held_map,), (self._grid, self._resources)

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        drawer = object.__new__(cls)
        (drawer._held_map,), (drawer._grid, drawer._resources) = children, structure
        return drawer

    # From arguments to sources

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        dtype = self._held_map.dtype
        self._ops.check_dtype(dtype)
        if self._report is None and not self._ops.traces:
            raise TypeError("a sampler can pass through JAX transforms only with backend='jax'")
        return open_stream(
            self._ops, seed, start, 1 if count is None else checks.integer(count, "count"), dtype
        )

    def _checked_noise(self, xi: ArrayLike) -> Array:
        """The user's noise, with shape `(..., noise_size)`."""
        noise = self._checked_input(xi, "xi", "the noise xi")
        if noise.shape[-1:] != (self.noise_size,):
            raise ValueError(
                f"xi must have shape (..., noise_size={self.noise_size}), got {tuple(noise.shape)}"
            )
        return noise

    def _checked_fields(self, x: ArrayLike) -> Array:
        """The user's fields, each made flat, so with shape `(..., points)`."""
        if library(x) == "xarray":
            x = plain_fields(x, self._grid, self._variables(), "x")
        fields, axes = self._checked_input(x, "x", "x"), len(self.shape)
        if tuple(fields.shape[-axes:]) != self.shape:
            raise ValueError(f"x must end in the shape of a field, {self.shape}; got {tuple(fields.shape)}")
        with self._ops.scope():
            fields = self._ops.asarray(fields, self._held_map.dtype)
            return self._ops.xp.reshape(fields, (*fields.shape[:-axes], math.prod(self.shape)))

    def _checked_input(self, value: object, name: str, description: str) -> Array:
        array = as_real_array(value, name)
        if is_traced(array):
            self._ops.require_tracing(description, array)
        self._ops.check_dtype(self._held_map.dtype)
        return array

    def _given(self, rows: Array, leading: Shape) -> Given:
        """The source on the device, with a row for each of `leading` fields."""
        ops, size = self._ops, rows.shape[-1]
        with ops.scope():
            rows = ops.asarray(rows, self._held_map.dtype)
            if rows.shape[:-1] != leading:
                rows = ops.xp.broadcast_to(rows, (*leading, size))
            return Given(ops.xp.reshape(rows, (math.prod(leading), size)))

    # From sources to results

    def _draw(
        self,
        field_map: FieldMap,
        source: Source,
        shape: Shape,
        sharding: Sharding | None = None,
        out: Array | None = None,
    ) -> Array:
        """The source's fields, with that shape in all."""
        backend, max_memory, ops = self._resources.backend, self._resources.max_memory, self._ops
        with ops.scope():
            if out is not None:
                ops.check_out(out, shape, field_map.dtype)
            if not math.prod(shape):
                return ops.empty(shape, field_map.dtype) if out is None else out
            if sharding is not None and isinstance(source, Stream):
                return ops.xp.reshape(backend.draw_sharded(field_map, source, max_memory, sharding), shape)
            if out is None:
                return backend.draw_shaped(field_map, source, max_memory, shape)
            backend.draw(field_map, source, max_memory, ops.xp.reshape(out, (source.count, *field_map.shape)))
            return out

    def _product(self, kind: type[Adjoint], field_map: FieldMap, rows: Array, leading: Shape) -> Array:
        """The operator's transpose, or its covariance matrix, times flat fields."""
        product = kind(field_map.dtype, field_map.operator)
        shape = product.shape if kind is Adjoint else self.shape
        return self._draw(product, self._given(rows, leading), (*leading, *shape))

    def _batches(
        self,
        seed: Seed,
        count: int,
        batch_size: int | None,
        start: int,
        out: Array | None,
        draw: Callable[[Seed, slice, int, Array | None], Array],
    ) -> Iterator[Array]:
        """`draw` takes a key, a run of the `count` fields, the index of its first field, and `out`."""
        count, start = checks.integer(count, "count"), checks.integer(start, "start")
        if batch_size is None and out is not None and getattr(out, "shape", None):
            batch_size = max(1, out.shape[0])
        size, shards = self._batch_size(batch_size), self._shards()
        if out is not None:
            self._ops.check_out(out, (size, *self.shape), self._held_map.dtype)
        if count % shards or size % shards:
            raise ValueError(f"count and batch_size must be multiples of the {shards} shards of sharding")
        key = key_of(self._ops, seed)

        def batch(first: int) -> LibraryArray:
            stop = min(first + size, count)
            return draw(
                key, slice(first, stop), start + first, None if out is None else out[: stop - first, ...]
            )

        return (batch(first) for first in range(0, count, size))

    def _shards(self) -> int:
        sharding = self._resources.sharding
        return 1 if sharding is None else self._resources.backend.shards(sharding)

    def _batch_size(self, batch_size: int | None) -> int:
        if batch_size is not None:
            return checks.size(batch_size, "batch_size")
        budget = min(_BATCH_BYTES, self._resources.max_memory or _BATCH_BYTES)
        fields = budget // (math.prod(self.shape) * self.dtype.itemsize)
        return self._shards() * max(1, fields // self._shards())


# What the rest of the package may ask, beyond the public members


def default_batch_size(drawer: Drawer) -> int:
    return drawer._batch_size(None)


def field_map_of(drawer: Drawer) -> FieldMap:
    return drawer._map
