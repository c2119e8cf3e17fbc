"""Finer or sheared lattices that contain the grid's points, and a search for the cheapest.

A covariance whose axes are tilted against the grid can be nearly aligned with such a lattice. Kriging off the
grid and unbounded fields use this. A lattice is given by an integer matrix `steps`, whose column k is one
grid step along axis k, in lattice coordinates.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from .._support.arrays import Shape, mesh

#: The number of lattices that the search keeps after each round.
_BEAM_WIDTH = 16
#: The search stops after this many rounds in a row that find no better lattice.
_MAX_ROUNDS_WITHOUT_GAIN = 3
#: A lattice counts as better if its cost is below this fraction of the best so far.
_MAX_COST_RATIO = 0.99


class Placement(NamedTuple):
    """A grid of `shape` within a lattice: grid index `i` has lattice index `first + steps @ i`.

    Lattice indices count from the corner of the grid's bounding box.
    """

    shape: Shape
    steps: np.ndarray

    @classmethod
    def whole(cls, shape: Shape) -> Self:
        """The placement in which the lattice is the grid itself."""
        return cls(shape, np.eye(len(shape), dtype=int))

    @property
    def is_sheared(self) -> bool:
        return not np.array_equal(self.steps, np.diag(abs(self.steps.diagonal())))

    @property
    def first(self) -> np.ndarray:
        """The lattice index of the grid's first point."""
        return np.maximum(-self.steps, 0) @ np.subtract(self.shape, 1)

    @property
    def box(self) -> Shape:
        """The shape of the grid's bounding box in the lattice."""
        return tuple((abs(self.steps) @ np.subtract(self.shape, 1) + 1).tolist())

    def flat_index(self, box: Shape, origin: Shape | int = 0) -> np.ndarray:
        """The flat C-order index of each grid point, in a lattice array of shape `box`.

        The array's first element has lattice index `origin`.
        """
        strides = np.array([math.prod(box[axis + 1 :]) for axis in range(len(box))])
        along_axes = [stride * np.arange(n) for stride, n in zip(strides @ self.steps, self.shape)]
        return (strides @ (self.first - origin) + sum(mesh(along_axes))).ravel()


def box_factor(steps: np.ndarray) -> np.ndarray:
    """The lattice points in the bounding box per grid point, for a large cubic grid.

    `steps` may be a stack.
    """
    return abs(steps).sum(axis=-1).prod(axis=-1, dtype=float)


def shears(ndim: int, axes: Iterable[int]) -> list[np.ndarray]:
    """The matrices that add one coordinate to another, or subtract it, for each ordered pair of `axes`."""
    unit, pairs = np.eye(ndim, dtype=int), itertools.permutations(axes, 2)
    return [unit + sign * np.outer(unit[row], unit[column]) for row, column in pairs for sign in (1, -1)]


def halvings(ndim: int, axes: Iterable[int]) -> list[np.ndarray]:
    """The matrices that halve the lattice's spacing along one of `axes`."""
    unit = np.eye(ndim, dtype=int)
    return [unit + np.diag(unit[axis]) for axis in axes]


def cheapest(costs: Callable[[np.ndarray], np.ndarray], moves: list[np.ndarray]) -> np.ndarray:
    """The cheapest `steps` found among products of the matrices `moves`, starting from the identity.

    `costs` maps a stack of `steps` to their costs. The search is a beam search, because a move often pays
    only after the next.
    """
    best = np.eye(len(moves[0]), dtype=int)
    beam, best_cost, rounds, seen = best[None], costs(best[None])[0], 0, {best.tobytes()}
    while rounds < _MAX_ROUNDS_WITHOUT_GAIN:
        reached = {(move @ steps).tobytes(): move @ steps for move in moves for steps in beam}
        fresh = np.array([steps for key, steps in reached.items() if key not in seen] or [best])
        seen.update(reached)
        # Costs are rounded, so that ties are broken in the same way on every machine.
        beam = fresh[np.argsort(np.log(costs(fresh)).round(6), kind="stable")[:_BEAM_WIDTH]]
        rounds += 1
        if (cost := costs(beam)[0]) < _MAX_COST_RATIO * best_cost:
            best, best_cost, rounds = beam[0], cost, 0
    return best
