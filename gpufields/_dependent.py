"""Several dependent fields from one torus: the cluster samples of Gneiting et al. (2006, section 2.2)."""

import math
from dataclasses import dataclass, replace

from ._arrays import Array, Shape
from ._backends.base import Backend
from ._components.factors import Factors
from ._noise import Source
from ._tree import Node


@dataclass(frozen=True, eq=False)
class Windows(Node):
    """The disjoint windows of the first torus, each with the same other components added."""

    factors: Factors
    counts: Shape

    _children = ("factors",)
    _structure = ("counts",)

    @classmethod
    def of(cls, factors: Factors) -> "Windows":
        if not factors.tori:
            raise ValueError("this plan has no torus to cut fields from: use method='standard' or 'cutoff'")
        return cls(factors, tuple(m // n for m, n in zip(factors.tori[0].torus, factors.shape)))

    @property
    def shape(self) -> Shape:
        return (math.prod(self.counts), *self.factors.shape)

    @property
    def dtype(self) -> str:
        return self.factors.dtype

    @property
    def noise_size(self) -> int:
        return self.factors.noise_size

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return 2 * Backend.work_bytes(backend, self.factors, source)

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        xp, factors, ndim = backend.xp, self.factors, len(self.counts)
        wide = replace(factors.tori[0], shape=tuple(k * n for k, n in zip(self.counts, factors.shape)))
        tiles = backend.synthesise(Factors(wide.shape, (wide,), dtype=self.dtype), source, None)
        tiles = xp.reshape(
            tiles, (source.count, *(n for pair in zip(self.counts, factors.shape) for n in pair))
        )
        tiles = xp.permute_dims(tiles, (0, *range(1, 2 * ndim, 2), *range(2, 2 * ndim + 1, 2)))
        total = xp.reshape(tiles, (source.count, *self.shape))
        for part in factors.torus_fields(backend, source, skip=1) + factors.smooth_fields(backend, source):
            total = total + xp.expand_dims(part, axis=1)
        fields = factors.finish(backend, xp.reshape(total, (-1, *factors.shape)))
        return xp.reshape(fields, total.shape)
