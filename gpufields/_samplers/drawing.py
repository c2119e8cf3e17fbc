"""What samplers and families share: a field map on a device, and the noise that feeds it."""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .. import _backends
from .._arguments import checks
from .._arguments.types import BACKENDS, ArrayLike, Integer, Seed
from .._arrays import Array, Shape, as_real_array, is_traced, itemsize
from .._arrays.ops import ArrayOps
from .._arrays.tree import Children, PyTree, Structure
from .._backends.base import Backend
from .._backends.maps import FieldMap
from .._embedding.report import Report
from .._errors import DonatedError
from .._geometry.grid import Grid
from .._machine import threads
from .._noise.seeds import open_stream
from .._noise.stream import Given, Stream


@dataclass(frozen=True)
class Resources:
    """Where a sampler works, and within what limits. None of it changes the fields."""

    backend: Backend
    max_memory: int | None
    sharding: Any
    #: JAX compares resources to decide whether to compile again, and threads are no reason to.
    workers: int | None = field(compare=False)

    @classmethod
    def checked(cls, backend: Any, device: Any, max_memory: Any, workers: Any, sharding: Any) -> Self:
        if workers is not None:
            workers = checks.size(workers, "workers")
        if max_memory is not None:
            max_memory = checks.byte_count(max_memory, "max_memory", at_least=1)
        resolved = _backends.resolve(backend, device, workers)
        if sharding is not None:
            resolved.shards(sharding)  # raises for one that it cannot use
        return cls(resolved, max_memory, sharding, workers)

    @contextlib.contextmanager
    def setting_up(self) -> Iterator[None]:
        """On the device, with bounded threads, and at once even under `jit`."""
        ops = self.backend.ops
        with ops.scope(), ops.eager(), threads.limited(self.workers):
            yield


def with_imported_backend(arguments: dict[str, Any]) -> dict[str, Any]:
    """A pickle holds an array-API namespace by its name."""
    if arguments["backend"] in BACKENDS:
        return arguments
    return arguments | {"backend": importlib.import_module(arguments["backend"])}


class Drawer(PyTree):
    """A JAX pytree whose leaves are its field map's arrays.

    A subclass sets the attributes below, and defines `_remade_map`. A copy that a JAX transform rebuilds has
    only the children and the structure, so that another model compiles nothing anew.
    """

    _held_map: FieldMap
    _grid: Grid
    _resources: Resources
    _report: Report

    @property
    def grid(self) -> Grid:
        """The grid on which fields are drawn."""
        return self._grid

    @property
    def shape(self) -> Shape:
        """The shape of one field: the grid's, after an axis for the variables if there are several."""
        return (*self._held_map.variables, *self._grid.shape)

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
                xi = backend.noise(stream, self.noise_size)
            else:
                xi = ops.empty((stream.count, self.noise_size), dtype)
            return xi[0, :] if count is None else xi

    # For subclasses to define

    def _remade_map(self) -> FieldMap:
        """The field map again, after its arrays were donated."""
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

    def _flattened(self) -> tuple[Children, Structure]:
        with contextlib.suppress(DonatedError):  # a deleted tree still has a structure
            self._held_map = self._map
        return (self._held_map,), (self._grid, self._resources)

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        drawer = object.__new__(cls)
        (drawer._held_map,), (drawer._grid, drawer._resources) = children, structure
        return drawer

    def _stream(self, seed: Seed, start: Integer, count: int | None) -> Stream:
        self._ops.check_dtype(self._held_map.dtype)
        if not (self._is_original or self._ops.traces):
            raise TypeError("a sampler can pass through JAX transforms only with backend='jax'")
        return open_stream(
            self._ops,
            seed,
            start,
            1 if count is None else checks.integer(count, "count"),
            self._held_map.dtype,
        )

    def _checked_noise(self, xi: ArrayLike) -> Array:
        noise, ops = as_real_array(xi, "xi"), self._ops
        if noise.shape[-1:] != (self.noise_size,):
            raise ValueError(
                f"xi must have shape (..., noise_size={self.noise_size}), got {tuple(noise.shape)}"
            )
        if is_traced(noise):
            ops.require_tracing("the noise xi", noise)
        ops.check_dtype(self._held_map.dtype)
        return noise

    def _given(self, noise: Array, leading: Shape) -> Given:
        """The noise on the device, with a row for each of `leading` fields."""
        ops, size = self._ops, self.noise_size
        with ops.scope():
            noise = ops.asarray(noise, self._held_map.dtype)
            if noise.shape[:-1] != leading:
                noise = ops.xp.broadcast_to(noise, (*leading, size))
            return Given(ops.xp.reshape(noise, (math.prod(leading), size)))

    def _draw(
        self,
        field_map: FieldMap,
        source: Stream | Given,
        leading: Shape,
        sharding: Any = None,
        out: Array = None,
    ) -> Array:
        """The source's fields, with shape `(*leading, *self.shape)`."""
        backend, max_memory, ops = self._resources.backend, self._resources.max_memory, self._ops
        shape = (*leading, *self.shape)
        with ops.scope():
            if out is not None:
                ops.check_out(out, shape, field_map.dtype)
            if not source.count:
                return ops.empty(shape, field_map.dtype) if out is None else out
            if sharding is not None and isinstance(source, Stream):
                fields = backend.draw_sharded(field_map, source, max_memory, sharding)
            elif out is not None:
                backend.draw(
                    field_map, source, max_memory, ops.xp.reshape(out, (source.count, *field_map.shape))
                )
                return out
            else:
                fields = backend.draw(field_map, source, max_memory)
            return fields if fields.shape == shape else ops.xp.reshape(fields, shape)
