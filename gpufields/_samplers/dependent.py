"""Several dependent fields from one torus: the cluster samples of Gneiting et al. (2006, section 2.2)."""

import math
from dataclasses import replace
from typing import Self

from .._arrays import Array, Shape
from .._arrays.ops import ArrayOps
from .._arrays.tree import static
from .._backends.base import Backend, reference_work_bytes
from .._backends.maps import Unconditional
from .._noise.stream import Source
from .._operators.components import Components


class Windows(Unconditional):
    """The disjoint windows of the first torus, each with the same other components added."""

    #: Windows along each axis.
    counts: Shape = static()

    @classmethod
    def of(cls, components: Components) -> Self:
        if not components.tori:
            raise ValueError("this plan has no torus to cut fields from: use method='standard' or 'cutoff'")
        return cls(components, tuple(m // n for m, n in zip(components.tori[0].torus, components.shape)))

    @property
    def shape(self) -> Shape:
        return (math.prod(self.counts), *self.components.shape)

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return 2 * reference_work_bytes(self.components)

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        ops, xp, components = backend.ops, backend.ops.xp, self.components
        covered = tuple(k * n for k, n in zip(self.counts, components.shape))
        first_torus = Components(covered, (replace(components.tori[0], shape=covered),), dtype=self.dtype)
        windows = self._cut_up(ops, backend.synthesise(first_torus, source, None))
        others = components.torus_fields(ops, source, skip=1) + components.smooth_fields(ops, source)
        for part in others + backend.extra_fields(components, source):
            windows = windows + xp.expand_dims(part, axis=1)
        fields = components.finish(ops, xp.reshape(windows, (-1, *components.shape)))
        return xp.reshape(fields, windows.shape)

    def _cut_up(self, ops: ArrayOps, wide: Array) -> Array:
        """From shape `(fields, k0 * n0, k1 * n1, ...)` to `(fields, k0 * k1 * ..., n0, n1, ...)`."""
        fields, ndim = wide.shape[0], len(self.counts)
        sides = [side for pair in zip(self.counts, self.components.shape) for side in pair]
        which_window, within_window = range(1, 2 * ndim, 2), range(2, 2 * ndim + 1, 2)
        tiles = ops.xp.permute_dims(
            ops.xp.reshape(wide, (fields, *sides)), (0, *which_window, *within_window)
        )
        return ops.xp.reshape(tiles, (fields, *self.shape))
