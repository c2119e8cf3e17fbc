"""Lattices that hold the grid's points, but may be finer or sheared: so as to follow a tilted ellipsoid.

A lattice is given by a matrix of integers, `steps`: its columns are the grid's cells in the lattice's.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from .._support.arrays import Shape, mesh

#: The search keeps `_BEAM` lattices, and gives up after `_PATIENCE` rounds without a gain of 1%.
_BEAM, _PATIENCE, _GAIN = 16, 3, 0.99


class Placement(NamedTuple):
    """A grid in the smallest box of a lattice: its point `i` is at `first + steps @ i`."""

    shape: Shape
    steps: np.ndarray

    @classmethod
    def whole(cls, shape: Shape) -> Self:
        return cls(shape, np.eye(len(shape), dtype=int))

    @property
    def is_sheared(self) -> bool:
        return not np.array_equal(self.steps, np.diag(abs(self.steps.diagonal())))

    @property
    def first(self) -> np.ndarray:
        return np.maximum(-self.steps, 0) @ np.subtract(self.shape, 1)

    @property
    def box(self) -> Shape:
        return tuple((abs(self.steps) @ np.subtract(self.shape, 1) + 1).tolist())

    def flat_index(self, box: Shape, origin: Shape | int = 0) -> np.ndarray:
        """The index of each grid point, in its own box or in a larger one that starts at `origin`."""
        strides = np.array([math.prod(box[axis + 1 :]) for axis in range(len(box))])
        along_axes = [stride * np.arange(n) for stride, n in zip(strides @ self.steps, self.shape)]
        return (strides @ (self.first - origin) + sum(mesh(along_axes))).ravel()


def box_factor(steps: np.ndarray) -> np.ndarray:
    """The points of a lattice's box for each of a large cube's."""
    return abs(steps).sum(axis=-1).prod(axis=-1, dtype=float)


def shears(ndim: int, axes: Iterable[int]) -> list[np.ndarray]:
    """The shears by one cell, along and across each pair of those axes."""
    unit, pairs = np.eye(ndim, dtype=int), itertools.permutations(axes, 2)
    return [unit + sign * np.outer(unit[row], unit[column]) for row, column in pairs for sign in (1, -1)]


def halvings(ndim: int, axes: Iterable[int]) -> list[np.ndarray]:
    unit = np.eye(ndim, dtype=int)
    return [unit + np.diag(unit[axis]) for axis in axes]


def cheapest(costs: Callable[[np.ndarray], np.ndarray], moves: list[np.ndarray]) -> np.ndarray:
    """The `steps` that those moves lead to. `costs` takes a stack of them.

    It is a beam search, because a move often pays only after the next.
    """
    best = np.eye(len(moves[0]), dtype=int)
    beam, least, rounds, seen = best[None], costs(best[None])[0], 0, {best.tobytes()}
    while rounds < _PATIENCE:
        reached = {(move @ steps).tobytes(): move @ steps for move in moves for steps in beam}
        fresh = np.array([steps for key, steps in reached.items() if key not in seen] or [best])
        seen.update(reached)
        # Rounded, so that ties fall alike on every machine.
        beam = fresh[np.argsort(np.log(costs(fresh)).round(6), kind="stable")[:_BEAM]]
        rounds += 1
        if (cost := costs(beam)[0]) < _GAIN * least:
            best, least, rounds = beam[0], cost, 0
    return best
