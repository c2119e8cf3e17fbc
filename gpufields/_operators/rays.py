"""Plane waves whose frequencies are not equally spaced."""

import math
from collections.abc import Iterator

from .._support.arrays import Array, Shape, itemsize, permuted, total, unpermuted
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import static
from .noise.stream import Source
from .operator import Operator, Steps

#: Values that a run of waves has on one cross-section of the grid.
_RUN_VALUES = 2**23


class Rays(Operator):
    """`sum(amplitude(w) (xi(w) cos(w . x) + eta(w) sin(w . x)))`.

    The waves are formed on a cross-section of the grid; one matrix product carries them along its first axis.
    """

    #: For each of the grid's axes in `order`, with shape `(waves, points)`. The first has the amplitudes.
    cos: tuple[Array, ...]
    sin: tuple[Array, ...]
    order: Shape = static()

    @property
    def noise_size(self) -> int:
        return 2 * int(self.cos[0].shape[0])

    def work_bytes(self, steps: Steps, source: Source) -> int:
        """Ten arrays of a run's waves on a cross-section, and three fields."""
        longest_run = next(self._runs()).stop
        return (self.noise_size + 10 * longest_run * self._section + 3 * self.points) * itemsize(source.dtype)

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp = steps.ops, steps.ops.xp
        pairs = xp.reshape(steps.normals(source, self.noise_size), (source.count, -1, 2))

        def of_run(run: slice) -> Array:
            cos, sin = self._on_section(ops, run)
            a, b = pairs[:, run, :1], pairs[:, run, 1:]
            along = xp.concat([self.cos[0][run, :], self.sin[0][run, :]])
            return ops.matmul(along.T, xp.concat([a * cos + b * sin, b * cos - a * sin], axis=1))

        return unpermuted(xp.reshape(total(map(of_run, self._runs())), (-1, *self._sides)), self.order)

    def adjoint(self, steps: Steps, x: Array) -> Array:
        ops, xp = steps.ops, steps.ops.xp
        sections = xp.reshape(permuted(x, self.order), (x.shape[0], self._sides[0], self._section))

        def of_run(run: slice) -> Array:
            cos, sin = self._on_section(ops, run)
            a, b = (ops.matmul(table[0][run, :], sections) for table in (self.cos, self.sin))
            return xp.stack([xp.sum(a * cos - b * sin, axis=2), xp.sum(a * sin + b * cos, axis=2)], axis=2)

        return xp.reshape(xp.concat([of_run(run) for run in self._runs()], axis=1), (x.shape[0], -1))

    @property
    def _sides(self) -> Shape:
        """The grid's shape, in `order`."""
        return tuple(table.shape[1] for table in self.cos)

    @property
    def _section(self) -> int:
        return math.prod(self._sides[1:])

    def _runs(self) -> Iterator[slice]:
        waves, step = self.noise_size // 2, max(1, _RUN_VALUES // self._section)
        return (slice(first, min(first + step, waves)) for first in range(0, waves, step))

    def _on_section(self, ops: ArrayOps, run: slice) -> tuple[Array, Array]:
        """The cosines and sines of the phases, with shape `(waves, points of a cross-section)`."""
        cos, sin = self.cos[1][run, :], self.sin[1][run, :]
        for next_cos, next_sin in zip(self.cos[2:], self.sin[2:]):
            a, b = cos[:, :, None], sin[:, :, None]
            c, d = next_cos[run, None, :], next_sin[run, None, :]
            cos, sin = (ops.xp.reshape(x, (x.shape[0], -1)) for x in (a * c - b * d, b * c + a * d))
        return cos, sin
