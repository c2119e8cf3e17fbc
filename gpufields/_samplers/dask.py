"""Ensembles and unbounded fields as lazy Dask arrays."""

import itertools
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from .._arrays import Shape, to_numpy
from .._machine.extras import optional
from .drawing import Drawer

_Parameters = dict[str, np.ndarray]


def lazy_fields(drawer: Drawer, key: np.ndarray, count: int, batch_size: int, parameters: _Parameters) -> Any:
    """Each of a family's `parameters` is a number, or has an entry for each field."""
    if not count:
        return optional("dask.array", "dask").empty((0, *drawer.shape), dtype=drawer.dtype)

    def task(start: Shape, sides: Shape) -> tuple[object, ...]:
        own = {name: x[start[0] : start[0] + sides[0]] if x.ndim else x for name, x in parameters.items()}
        return partial(_draw, parameters=own), key, sides[0], start[0]

    return _lazy(drawer, (count, *drawer.shape), (batch_size, *drawer.shape), task)


def lazy_window(
    world: object, key: np.ndarray, index: int, corner: Shape, shape: Shape, chunks: object
) -> Any:
    def task(start: Shape, sides: Shape) -> tuple[object, ...]:
        return _draw_window, key, index, np.add(corner, start), np.array(sides)

    return _lazy(world, shape, chunks, task)


def _lazy(drawer: Any, shape: Shape, chunks: Any, task: Callable[[Shape, Shape], tuple[object, ...]]) -> Any:
    """`task` gives a function and its arguments after the drawer's holder, for a chunk's start and shape."""
    dask_array, name = optional("dask.array", "dask"), f"gpufields-{uuid.uuid4().hex}"
    chunks = dask_array.core.normalize_chunks(chunks, shape, dtype=drawer.dtype)
    # One node holds the drawer, so a worker unpickles it, and builds its plan, once. It is a task's
    # result rather than scattered data, so that the scheduler can make it again if a worker is lost.
    graph: dict[Any, Any] = {f"sampler-{name}": (_Holder(drawer),)}
    along_axes = [list(enumerate(zip(itertools.accumulate(sides, initial=0), sides))) for sides in chunks]
    for chunk in itertools.product(*along_axes):
        block, extents = zip(*chunk)
        function, *arguments = task(*zip(*extents))
        graph[name, *block] = (function, f"sampler-{name}", *arguments)
    return dask_array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), drawer.dtype))


def _draw(holder: "_Holder", key: np.ndarray, count: int, start: int, parameters: _Parameters) -> np.ndarray:
    return to_numpy(holder.sampler.sample(key, count, start=start, **parameters))


def _draw_window(
    holder: "_Holder", key: np.ndarray, index: int, corner: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    return to_numpy(holder.sampler.window(key, corner, shape, index))


class _Holder:
    """Carries a sampler as bytes until a task needs it: the scheduler may have no GPU, and needs no plan."""

    def __init__(self, sampler: object) -> None:
        self._sampler = sampler
        self._pickled = b""

    def __call__(self) -> Self:
        return self

    @property
    def sampler(self) -> Any:
        if self._sampler is None:
            self._sampler = optional("cloudpickle", "dask").loads(self._pickled)
        return self._sampler

    def __getstate__(self) -> dict[str, Any]:
        pickled = self._pickled or optional("cloudpickle", "dask").dumps(self._sampler)
        return {"_sampler": None, "_pickled": pickled}
