"""Ensembles as lazy Dask arrays."""

import uuid
from typing import Any, Protocol, Self

import numpy as np

from .._arrays import Array, Shape, to_numpy
from .._machine.extras import optional


class _Sampler(Protocol):
    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype: ...
    def sample(self, seed: Any, count: int, *, start: int) -> Array: ...


def lazy_fields(sampler: _Sampler, key: np.ndarray, count: int, batch_size: int) -> Any:
    dask_array = optional("dask.array", "dask")
    shape = sampler.shape
    if not count:
        return dask_array.empty((0, *shape), dtype=sampler.dtype)
    starts = range(0, count, batch_size)
    sizes = tuple(min(batch_size, count - start) for start in starts)
    name = f"gpufields-{uuid.uuid4().hex}"
    # One node holds the sampler, so a worker unpickles it, and builds its plan, once. It is a task's
    # result rather than scattered data, so that the scheduler can make it again if a worker is lost.
    graph: dict[Any, Any] = {f"sampler-{name}": (_Holder(sampler),)}
    for block, (start, size) in enumerate(zip(starts, sizes)):
        graph[name, block, *[0] * len(shape)] = (_draw, f"sampler-{name}", key, size, start)
    chunks = (sizes, *[(n,) for n in shape])
    return dask_array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), sampler.dtype))


def _draw(holder: "_Holder", key: np.ndarray, count: int, start: int) -> np.ndarray:
    return to_numpy(holder.sampler.sample(key, count, start=start))


class _Holder:
    """Carries a sampler as bytes until a task needs it: the scheduler may have no GPU, and needs no plan."""

    def __init__(self, sampler: _Sampler) -> None:
        self._sampler: _Sampler | None = sampler
        self._pickled = b""

    def __call__(self) -> Self:
        return self

    @property
    def sampler(self) -> _Sampler:
        if self._sampler is None:
            self._sampler = optional("cloudpickle", "dask").loads(self._pickled)
        return self._sampler

    def __getstate__(self) -> dict[str, Any]:
        pickled = self._pickled or optional("cloudpickle", "dask").dumps(self._sampler)
        return {"_sampler": None, "_pickled": pickled}
