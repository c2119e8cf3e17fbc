"""Ensembles and unbounded fields as lazy Dask arrays."""

import itertools
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._support.arrays import Shape, to_numpy
from .._support.machine.extras import optional


def lazy_array(
    drawer: Any, shape: Shape, chunks: Any, task: Callable[[Shape, Shape], tuple[object, ...]]
) -> Any:
    """`task` gives a function and its arguments after the drawer's holder, for a chunk's start and shape."""
    dask_array, name = optional("dask.array", "dask"), f"gpufields-{uuid.uuid4().hex}"
    if not all(shape):
        return dask_array.empty(shape, dtype=drawer.dtype)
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
        self,
        holder: SamplerHolder,
        key: np.ndarray,
        count: int,
        start: int,
        parameters: dict[str, np.ndarray],
    ) -> np.ndarray:
        return to_numpy(holder.sampler.sample(key, count, start=start, **parameters))


@dataclass(frozen=True)
class DrawWindow:
    """The task that draws a chunk of an unbounded field."""

    def __call__(
        self, holder: SamplerHolder, key: np.ndarray, index: int, corner: np.ndarray, shape: np.ndarray
    ) -> np.ndarray:
        return to_numpy(holder.sampler.window(key, corner, shape, index))
