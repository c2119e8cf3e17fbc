"""Several dependent fields from one torus: the cluster samples of Gneiting et al. (2006, section 2.2)."""

import math
from dataclasses import replace
from typing import Self

from .._arrays import Array, Shape
from .._arrays.ops import ArrayOps
from .._arrays.tree import static
from .._backends.base import Backend, reference_work_bytes
from .._backends.maps import Unconditional
from .._components.factors import Factors
from .._noise.stream import Source


class Windows(Unconditional):
    """The disjoint windows of the first torus, each with the same other components added."""

    #: Windows along each axis.
    counts: Shape = static()

    @classmethod
    def of(cls, factors: Factors) -> Self:
        if not factors.tori:
            raise ValueError("this plan has no torus to cut fields from: use method='standard' or 'cutoff'")
        return cls(factors, tuple(m // n for m, n in zip(factors.tori[0].torus, factors.shape)))

    @property
    def shape(self) -> Shape:
        return (math.prod(self.counts), *self.factors.shape)

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return 2 * reference_work_bytes(self.factors)

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        ops, xp, factors = backend.ops, backend.ops.xp, self.factors
        covered = tuple(k * n for k, n in zip(self.counts, factors.shape))
        first_torus = Factors(covered, (replace(factors.tori[0], shape=covered),), dtype=self.dtype)
        windows = self._cut_up(ops, backend.synthesise(first_torus, source, None))
        others = factors.torus_fields(ops, source, skip=1) + factors.smooth_fields(ops, source)
        for part in others + backend.extra_fields(factors, source):
            windows = windows + xp.expand_dims(part, axis=1)
        fields = factors.finish(ops, xp.reshape(windows, (-1, *factors.shape)))
        return xp.reshape(fields, windows.shape)

    def _cut_up(self, ops: ArrayOps, wide: Array) -> Array:
        """From shape `(fields, k0 * n0, k1 * n1, ...)` to `(fields, k0 * k1 * ..., n0, n1, ...)`."""
        fields, ndim = wide.shape[0], len(self.counts)
        sides = [side for pair in zip(self.counts, self.factors.shape) for side in pair]
        which_window, within_window = range(1, 2 * ndim, 2), range(2, 2 * ndim + 1, 2)
        tiles = ops.xp.permute_dims(
            ops.xp.reshape(wide, (fields, *sides)), (0, *which_window, *within_window)
        )
        return ops.xp.reshape(tiles, (fields, *self.shape))
