"""Building lazy Dask arrays whose tasks draw batches of fields, or windows of an unbounded field."""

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
    """A Dask array with one task per chunk.

    `task(start, shape)` returns `(function, *arguments)` for the chunk at those offsets. A worker then calls
    `function(holder, *arguments)`, where `holder` is a `SamplerHolder` of `drawer`.
    """
    dask_array, name = optional("dask.array", "dask"), f"gpufields-{uuid.uuid4().hex}"
    if not all(shape):
        return dask_array.empty(shape, dtype=drawer.dtype)
    chunks = dask_array.core.normalize_chunks(chunks, shape, dtype=drawer.dtype)
    # A single node holds the sampler, so each worker unpickles and sets it up once. It is a task rather than
    # scattered data, so that the scheduler can recompute it if a worker is lost.
    graph: dict[Any, Any] = {f"sampler-{name}": (SamplerHolder(drawer),)}
    along_axes = [list(enumerate(zip(itertools.accumulate(sides, initial=0), sides))) for sides in chunks]
    for chunk in itertools.product(*along_axes):
        block, extents = zip(*chunk)
        function, *arguments = task(*zip(*extents))
        graph[name, *block] = (function, f"sampler-{name}", *arguments)
    return dask_array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), drawer.dtype))


class SamplerHolder:
    """A sampler that stays pickled until a task uses it, so that the scheduler needs no GPU and no set-up.

    Calling the holder returns the holder, which lets it be a Dask task.
    """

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
    """The task that draws one batch of fields.

    It is a class because `_stored` can give instances a stable pickle, whereas a function is pickled under
    the name of its private module.
    """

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
    """The task that draws one window of an unbounded field."""

    def __call__(
        self, holder: SamplerHolder, key: np.ndarray, index: int, corner: np.ndarray, shape: np.ndarray
    ) -> np.ndarray:
        return to_numpy(holder.sampler.window(key, corner, shape, index))
