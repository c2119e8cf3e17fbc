"""The prior law of the grid and of some further points together, with mean 0.

A joint has an operator's three products. Its values come in two arrays, so that a large field is not copied.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._support.arrays import Array, LibraryArray, Shape, itemsize, pad, precision_of
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node, static


class Values(NamedTuple):
    """A batch, on the grid and at the points. `None` stands for zeros, or for no points."""

    on_grid: LibraryArray = None
    #: Its shape is `(count, points)`. With several variables, it has all the points for each in turn.
    at_points: LibraryArray = None

    @property
    def either(self) -> LibraryArray:
        return self.at_points if self.on_grid is None else self.on_grid


def plus(a: LibraryArray | None, b: LibraryArray | None) -> LibraryArray:
    return b if a is None else a if b is None else a + b


def flat(ops: ArrayOps, fields: Array) -> LibraryArray:
    return ops.xp.reshape(fields, (fields.shape[0], math.prod(fields.shape[1:])))


class Joint(Node):
    #: The shape of a field on the grid.
    shape: Shape = static()
    #: What makes the grid's values.
    operator: Operator

    @property
    def noise_size(self) -> int:
        return self.operator.noise_size

    def work_bytes(self, steps: Steps, source: Source) -> int:
        # A covariance product needs about what a draw does; then come the fields, the spikes and their sum.
        return 2 * steps.work_bytes(self.operator, source) + 3 * self.operator.points * itemsize(source.dtype)

    @abstractmethod
    def draw(self, steps: Steps, source: Source) -> Values: ...

    @abstractmethod
    def adjoint(self, steps: Steps, x: Values) -> Array: ...

    @abstractmethod
    def covary(self, steps: Steps, x: Values, onto: Values) -> Values:
        """The covariance matrix times `x`, plus `onto`, which may be overwritten."""


class OnGrid(Joint):
    """There are no further points."""

    def draw(self, steps: Steps, source: Source) -> Values:
        return Values(steps.apply(self.operator, source))

    def adjoint(self, steps: Steps, x: Values) -> Array:
        return steps.adjoint(self.operator, x.either)

    def covary(self, steps: Steps, x: Values, onto: Values) -> Values:
        return Values(steps.covary(self.operator, x.either, onto.on_grid))


class Listed(Joint):
    """The last axis of the operator lists the grid's points and then others. A first may count variables."""

    #: Where each point is in the operator's flat values.
    index: Array

    def draw(self, steps: Steps, source: Source) -> Values:
        return self._split(steps.ops, steps.apply(self.operator, source))

    def adjoint(self, steps: Steps, x: Values) -> Array:
        return steps.adjoint(self.operator, self._joined(steps.ops, x))

    def covary(self, steps: Steps, x: Values, onto: Values) -> Values:
        product = self._split(steps.ops, steps.covary(self.operator, self._joined(steps.ops, x)))
        return Values(*map(plus, product, onto))

    @property
    def _grid_size(self) -> int:
        return math.prod(self.shape) // math.prod(self.operator.shape[:-1])

    def _split(self, ops: ArrayOps, listed: Array) -> Values:
        on_grid = ops.xp.reshape(listed[..., : self._grid_size], (-1, *self.shape))
        return Values(on_grid, ops.xp.take(flat(ops, listed), self.index, axis=1))

    def _joined(self, ops: ArrayOps, x: Values) -> Array:
        """The transpose of `_split`."""
        xp, shape = ops.xp, (x.either.shape[0], *self.operator.shape)
        if x.on_grid is None:
            listed = ops.zeros(shape, precision_of(x.either))
        else:
            listed = pad(xp.reshape(x.on_grid, (*shape[:-1], self._grid_size)), len(shape) - 1, shape[-1])
        if x.at_points is None:
            return listed
        return xp.reshape(ops.add_at(flat(ops, listed), self.index, x.at_points), shape)
