"""The joint law of a sum of independent parts, each of which may be mixed into several variables."""

import math
from collections.abc import Sequence

import numpy as np

from ...._operators.components import Components
from ...._operators.mixed import Mixed
from ...._operators.noise.stream import Source
from ...._operators.operator import Operator, Steps
from ...._support.arrays import Array, Shape, itemsize
from ..joint import Joint, Listed, Values, flat
from .request import BuiltJoint


class Stacked(Operator):
    """A joint as an operator, which lists the grid's points and then the others."""

    joint: Joint

    @property
    def noise_size(self) -> int:
        return self.joint.noise_size

    def apply(self, steps: Steps, source: Source) -> Array:
        return self._joined(steps, self.joint.draw(steps, source))

    def adjoint(self, steps: Steps, x: Array) -> Array:
        return self.joint.adjoint(steps, self._split(steps, x))

    def covary(self, steps: Steps, x: Array) -> Array:
        return self._joined(steps, self.joint.covary(steps, self._split(steps, x), Values()))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        return self.joint.work_bytes(steps, source) + self.points * itemsize(source.dtype)

    def _joined(self, steps: Steps, values: Values) -> Array:
        return steps.ops.xp.concat([flat(steps.ops, values.either), values.at_points], axis=1)

    def _split(self, steps: Steps, x: Array) -> Values:
        size = math.prod(self.joint.shape)
        return Values(steps.ops.xp.reshape(x[:, :size], (-1, *self.joint.shape)), x[:, size:])


def summed(parts: Sequence[BuiltJoint], roots: Sequence[np.ndarray], shape: Shape, points: int) -> BuiltJoint:
    """Each root has a row for each variable, and a column for each independent draw of its part.

    `shape` is the grid's.
    """
    variables, size = len(roots[0]), math.prod(shape)
    listed = variables, size + points
    members = (Mixed(listed, Stacked(listed[1:], part.joint), root) for part, root in zip(parts, roots))
    index = np.arange(math.prod(listed)).reshape(listed)[:, size:].ravel()
    return BuiltJoint(
        Listed((variables, size), Components(listed, tuple(members)), index),
        float(np.sum([part.error * abs(root @ root.T) for part, root in zip(parts, roots)], axis=0).max()),
        parts[0].method if len({part.method for part in parts}) == 1 else "composite",
        None,
        tuple(
            f"part {k}: {part.method}, torus {part.torus}; {part.details[-1]}" for k, part in enumerate(parts)
        ),
    )
