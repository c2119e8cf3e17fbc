"""What samplers and families share: a field map on a device, and the noise that feeds it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._backends.maps import FieldMap
from .._domains.base import Domain
from .._domains.labels import plain_fields
from .._embedding.report import Report
from .._operators.algebra import transposed
from .._operators.noise.seeds import key_of, open_stream
from .._operators.noise.stream import Given, Source, Stream
from .._operators.operator import Operator
from .._support.arguments import checks
from .._support.arguments.types import ArrayLike, Integer, Seed, Sharding
from .._support.arrays import Array, LibraryArray, Shape, as_real_array, is_traced, itemsize, library
from .._support.arrays.parameters import Sources, is_live
from .._support.arrays.tree import Children, Structure, arrays
from . import compiling
from .mean import Mean, Variance
from .placed import Arguments, Placed
from .sealed import opened, sealed, with_own_mean

#: A default batch: large enough that the cost of a call vanishes, and small beside any machine's memory.
_BATCH_BYTES = 2**27


class Drawer(Placed):
    """A JAX pytree whose leaves are its field map's arrays, sealed unless they are to be trained.

    A copy that a JAX transform rebuilds has only the field map, the grid and the resources, so that another
    model compiles nothing anew. Such a copy has no report, which is how it knows.
    """

    #: Draws use `_map`. This one has sealed arrays if it was rebuilt, and live parameters as they were given.
    _held_map: FieldMap
    _grid: Domain
    #: Whether the user stated the mean. Only then may an optimiser change it.
    _has_mean: bool
    _report: Report | None = None
    _mean = Mean(None)
    #: Whether the held map has PyTorch parameters, which are read at each draw.
    _is_live = False
    _sources = Sources(())
    #: The map as JAX last took it.
    _sealed_map: FieldMap | None = None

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

    # The field map

    def _hold(self, field_map: FieldMap, mean: Mean, report: Report, variance: Variance) -> None:
        """The last step of set-up. `variance` is the fields' own, or their largest if it is not constant."""
        resources, whole = self._resources, mean.put_in(field_map, self._grid, self._ops)
        if self._has_mean and not self._is_stored:
            mean.check_resolution(whole, variance, self._ops)
        self._mean, live = mean.kept(), [mean.given] if is_live(mean.given) else []
        self._hold_map(replace(whole, mean=mean.given) if live else whole, live)
        work = resources.backend.check_one_field(whole, resources.max_memory)
        self._report = replace(
            report, points=self._grid.size, work_memory=work, backend=self.backend, dtype=field_map.dtype
        )

    def _hold_map(
        self, field_map: FieldMap, live: Sequence[LibraryArray], copied: Sequence[LibraryArray] = ()
    ) -> None:
        """`live` are the map's parameters that `_with_live_values` reads. It has a snapshot of `copied`."""
        computed = [x for x in arrays(field_map) if is_traced(x) and all(x is not own for own in live)]
        self._held_map, self._is_live = field_map, bool(live)
        self._sources = Sources([*computed, *copied], live)
        self._handle = self._resources.backend.handle_for(self, field_map.dtype, (*live, *computed))

    def _with_live_values(self, field_map: FieldMap) -> FieldMap:
        return Mean(field_map.mean).put_in(field_map, self._grid, self._ops)

    @property
    def _map(self) -> FieldMap:
        if self._report is None and self.backend != "torch":
            if not self._ops.traces:
                raise TypeError("a sampler can pass through JAX transforms only with backend='jax'")
            return opened(self._held_map)
        if self._sources:
            self._sources.check()
        return self._with_live_values(self._held_map) if self._is_live else self._held_map

    def _require_original(self) -> Report:
        if self._report is None:
            raise ValueError(
                "this sampler was rebuilt by a JAX transform, which keeps only what draws need: use the "
                "original sampler for its report, model, conditioning and Dask. To save a module that holds "
                "it, save its leaves, as eqx.tree_serialise_leaves does, and load them into a new module"
            )
        return self._report

    def _arguments(self) -> Arguments:
        self._require_original()
        mean = self._mean.as_argument(self._map, self._grid) if self._has_mean else None
        return {"grid": self._grid, "mean": mean} | super()._arguments()

    def _flattened(self) -> tuple[Children, Structure]:
        held, is_original = self._held_map, self._report is not None
        if self._ops.traces:
            if self._sealed_map is None or (is_original and self._ops.was_donated(self._sealed_map)):
                is_exposed = is_original and self._has_mean
                self._sealed_map = sealed(with_own_mean(held) if is_exposed else held, self._has_mean)
            held = self._sealed_map
        return (held,), (self._grid, self._resources, self._has_mean, self._is_live)

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        drawer = object.__new__(cls)
        (drawer._held_map,) = children
        drawer._grid, drawer._resources, drawer._has_mean, drawer._is_live = structure
        return drawer

    # From arguments to sources

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        dtype = self._held_map.dtype
        self._ops.check_dtype(dtype)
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

    def _product(
        self, kind: Callable[[Operator], Operator], field_map: FieldMap, rows: Array, leading: Shape
    ) -> Array:
        """The operator's transpose, or its covariance matrix, times flat fields."""
        product = FieldMap(field_map.dtype, kind(field_map.operator))
        shape = product.shape if kind is transposed else self.shape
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
