"""Ensembles as lazy Dask arrays."""

import uuid
from typing import Any

import numpy as np

from ._arrays import Array, optional, to_numpy


def to_dask(sampler: Any, key: Array, count: int, batch_size: int) -> Any:
    array = optional("dask.array", "dask")
    shape, name = sampler.grid.shape, f"gpufields-{uuid.uuid4().hex}"
    if not count:
        return array.empty((0, *shape), dtype=sampler.dtype)
    starts, key = range(0, count, batch_size), to_numpy(key)
    sizes = tuple(min(batch_size, count - start) for start in starts)
    # One node holds the sampler, so a worker unpickles it, and builds its plan, once. It is a task's
    # result rather than scattered data, so that the scheduler can make it again if a worker is lost.
    graph: dict[Any, Any] = {f"sampler-{name}": (_Holder(sampler),)}
    for block, (start, size) in enumerate(zip(starts, sizes)):
        graph[name, block, *[0] * len(shape)] = (_draw, f"sampler-{name}", key, size, start)
    meta = np.empty((0,) * (len(shape) + 1), sampler.dtype)
    return array.Array(graph, name, (sizes, *[(n,) for n in shape]), meta=meta)


def _draw(holder: "_Holder", key: np.ndarray, count: int, start: int) -> np.ndarray:
    return to_numpy(holder.sampler.sample(key, count, start=start))


class _Holder:
    """Carries a sampler as bytes until a task needs it: the scheduler may have no GPU, and needs no plan."""

    def __init__(self, sampler: Any) -> None:
        self._sampler, self._pickled = sampler, b""

    def __call__(self) -> "_Holder":
        return self

    @property
    def sampler(self) -> Any:
        if self._sampler is None:
            self._sampler = optional("cloudpickle", "dask").loads(self._pickled)
        return self._sampler

    def __getstate__(self) -> dict[str, Any]:
        return {
            "_sampler": None,
            "_pickled": self._pickled or optional("cloudpickle", "dask").dumps(self._sampler),
        }
