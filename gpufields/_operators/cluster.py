"""Several dependent fields from one FFT: the cluster samples of Gneiting et al. (2006, section 2.2).

The torus (the periodic grid of a circulant embedding) is often large enough to hold several copies of the
grid. Each such *window* is an exact realisation, but the windows are correlated with each other.
"""

import math
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, Shape
from .._support.arrays.tree import static
from .components import Components, anchor_adjoint, unanchored
from .noise.stream import Source
from .operator import Operator, Steps
from .torus import Torus


class Cluster(Operator):
    """The matrix whose block row for window `w` is `[R_w T, B]`. Its shape is `(windows, *grid shape)`.

    `T` draws a field on the torus, and `R_w` crops it to the window. `B` is the sum of the other components
    of the field, whose one realisation is added to every window.
    """

    #: `T`, cropped to as many whole grids as fit side by side.
    wide: Components
    #: `B`, which may be an empty sum.
    others: Components
    #: Whether each window has its value at its first grid point subtracted.
    anchored: bool = static()

    @classmethod
    def of(cls, plan: Operator) -> Self:
        """Build the cluster from a sampler's operator, which must be a sum that starts with a `Torus`."""
        plan, anchored = unanchored(plan)
        first, *others = (plan.members if isinstance(plan, Components) else ()) or (None,)
        if not isinstance(first, Torus):
            raise ValueError(
                "sample_dependent cuts its fields from a circulant embedding, but this sampler has no torus. "
                "Use method='standard' or 'cutoff' on a Grid, or call sample(seed, count)."
            )
        covered = tuple(m - m % n for m, n in zip(first.torus, plan.shape))
        shape = (math.prod(covered) // plan.points, *plan.shape)
        wide = Components(covered, (replace(first, shape=covered),))
        return cls(shape, wide, Components(plan.shape, tuple(each for each in others if each)), anchored)

    @property
    def noise_size(self) -> int:
        return self.wide.noise_size + self.others.noise_size

    def apply(self, steps: Steps, source: Source) -> Array:
        xp, wide = steps.ops.xp, steps.apply(self.wide, source)
        windows = xp.permute_dims(xp.reshape(wide, (-1, *self._split)), self._windows_first)
        windows = xp.reshape(windows, (-1, *self.shape))
        if self.others.members:
            windows = windows + steps.apply(self.others, source.after(self.wide.noise_size))[:, None, ...]
        if self.anchored:
            windows = xp.reshape(
                steps.ops.anchor(xp.reshape(windows, (-1, *self.others.shape))), windows.shape
            )
        return windows

    def adjoint(self, steps: Steps, x: Array) -> Array:
        xp, order = steps.ops.xp, self._windows_first
        if self.anchored:
            x = xp.reshape(anchor_adjoint(steps.ops, xp.reshape(x, (-1, *self.others.shape))), x.shape)
        windows = xp.reshape(x, (-1, *(self._split[axis - 1] for axis in order[1:])))
        wide = xp.permute_dims(windows, tuple(map(order.index, range(len(order)))))
        shares = steps.adjoint(self.wide, xp.reshape(wide, (-1, *self.wide.shape)))
        return xp.concat([shares, steps.adjoint(self.others, xp.sum(x, axis=1))], axis=1)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return self.wide.work_bytes(steps, source) + self.others.work_bytes(steps, source)

    @property
    def _split(self) -> Shape:
        """The shape of `wide`, with each axis split in two: the window, and the position within it."""
        return tuple(side for m, n in zip(self.wide.shape, self.others.shape) for side in (m // n, n))

    @property
    def _windows_first(self) -> Shape:
        """The permutation of `(batch, *_split)` that puts the window axes before the position axes."""
        axes = len(self._split)
        return (0, *range(1, axes, 2), *range(2, axes + 1, 2))
