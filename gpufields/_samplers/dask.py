"""Ensembles and unbounded fields as lazy Dask arrays."""

import itertools
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from .._support.arrays import Shape, to_numpy
from .._support.machine.extras import optional

_Parameters = dict[str, np.ndarray]


def lazy_fields(drawer: Any, key: np.ndarray, count: int, batch_size: int, parameters: _Parameters) -> Any:
    """Each of a family's `parameters` is a number, or has an entry for each field."""
    if not count:
        return optional("dask.array", "dask").empty((0, *drawer.shape), dtype=drawer.dtype)

    def task(start: Shape, sides: Shape) -> tuple[object, ...]:
        own = {name: x[start[0] : start[0] + sides[0]] if x.ndim else x for name, x in parameters.items()}
        return partial(DrawBatch(), parameters=own), key, sides[0], start[0]

    return _lazy(drawer, (count, *drawer.shape), (batch_size, *drawer.shape), task)


def lazy_window(
    world: object, key: np.ndarray, index: int, corner: Shape, shape: Shape, chunks: object
) -> Any:
    def task(start: Shape, sides: Shape) -> tuple[object, ...]:
        return DrawWindow(), key, index, np.add(corner, start), np.array(sides)

    return _lazy(world, shape, chunks, task)


def _lazy(drawer: Any, shape: Shape, chunks: Any, task: Callable[[Shape, Shape], tuple[object, ...]]) -> Any:
    """`task` gives a function and its arguments after the drawer's holder, for a chunk's start and shape."""
    dask_array, name = optional("dask.array", "dask"), f"gpufields-{uuid.uuid4().hex}"
    chunks = dask_array.core.normalize_chunks(chunks, shape, dtype=drawer.dtype)
    # One node holds the drawer, so a worker unpickles it, and builds its plan, once. It is a task's
    # result rather than scattered data, so that the scheduler can make it again if a worker is lost.
    graph: dict[Any, Any] = {f"sampler-{name}": (SamplerHolder(drawer),)}
    along_axes = [list(enumerate(zip(itertools.accumulate(sides, initial=0), sides))) for sides in chunks]
    for chunk in itertools.product(*along_axes):
        block, extents = zip(*chunk)
        function, *arguments = task(*zip(*extents))
        graph[name, *block] = (function, f"sampler-{name}", *arguments)
    return dask_array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), drawer.dtype))


class SamplerHolder:
    """Carries a sampler as bytes until a task needs it: the scheduler may have no GPU, and needs no plan."""

    def __init__(self, sampler: object = None, pickled: bytes = b"") -> None:
        self._sampler, self._pickled = sampler, pickled

    def __call__(self) -> Self:
        return self

    @property
    def sampler(self) -> Any:
        if self._sampler is None:
            self._sampler = optional("cloudpickle", "dask").loads(self._pickled)
        return self._sampler

    def to_bytes(self) -> bytes:
        return self._pickled or optional("cloudpickle", "dask").dumps(self._sampler)


@dataclass(frozen=True)
class DrawBatch:
    """The task that draws a chunk of an ensemble. A pickle would name a function by its private module."""

    def __call__(
        self, holder: SamplerHolder, key: np.ndarray, count: int, start: int, parameters: _Parameters
    ) -> np.ndarray:
        return to_numpy(holder.sampler.sample(key, count, start=start, **parameters))


@dataclass(frozen=True)
class DrawWindow:
    """The task that draws a chunk of an unbounded field."""

    def __call__(
        self, holder: SamplerHolder, key: np.ndarray, index: int, corner: np.ndarray, shape: np.ndarray
    ) -> np.ndarray:
        return to_numpy(holder.sampler.window(key, corner, shape, index))
