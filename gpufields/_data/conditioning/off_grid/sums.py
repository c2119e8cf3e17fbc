"""The joint law of a sum of independent parts, each of which may be mixed into several variables."""

import math
from collections.abc import Sequence

import numpy as np

from ...._operators.components import Components
from ...._operators.mixed import Mixed
from ...._operators.noise.stream import Source
from ...._operators.operator import Operator, Steps
from ...._support.arrays import Array, Shape, flat, itemsize
from ..measured import Measured
from .request import BuiltJoint, listing


class _Listed(Operator):
    """The flat values of the grid, followed by those at the points."""

    #: These are the fields of `BuiltJoint`.
    at_points: Measured
    window: Operator

    @property
    def noise_size(self) -> int:
        return self.at_points.noise_size

    def apply(self, steps: Steps, source: Source) -> Array:
        return self._joined(steps, *self.at_points.draw(steps, source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return self.at_points.adjoint(steps, *self._split(steps, x))

    def covary(self, steps: Steps, x: Array) -> Array:
        return self._joined(steps, *self.at_points.covariances(steps, *self._split(steps, x)))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return self.at_points.work_bytes(steps, source) + self.points * itemsize(source.dtype)

    def _joined(self, steps: Steps, lattice: Array, errors: Array | None) -> Array:
        on_grid = flat(self.window.times(steps, lattice))
        return steps.ops.xp.concat([on_grid, self.at_points.read(steps, lattice, errors)], axis=1)

    def _split(self, steps: Steps, x: Array) -> tuple[Array, Array]:
        """The weights on the points, and those on the lattice."""
        on_grid = steps.ops.xp.reshape(x[:, : self.window.points], (x.shape[0], *self.window.shape))
        return x[:, self.window.points :], self.window.adjoint(steps, on_grid)


def summed(parts: Sequence[BuiltJoint], roots: Sequence[np.ndarray], shape: Shape, points: int) -> BuiltJoint:
    """Each root has a row for each variable, and a column for each independent draw of its part.

    `shape` is the grid's.
    """
    variables, size = len(roots[0]), math.prod(shape)
    listed = variables, size + points
    members = (
        Mixed(listed, _Listed(listed[1:], part.at_points, part.window), root)
        for part, root in zip(parts, roots)
    )
    index = np.arange(math.prod(listed)).reshape(listed)[:, size:].ravel()
    return BuiltJoint(
        *listing(Components(listed, tuple(members)), size, index),
        float(np.sum([part.error * abs(root @ root.T) for part, root in zip(parts, roots)], axis=0).max()),
        parts[0].method if len({part.method for part in parts}) == 1 else "composite",
        None,
        tuple(
            f"part {k}: {part.method}, torus {part.torus}; {part.details[-1]}" for k, part in enumerate(parts)
        ),
    )
