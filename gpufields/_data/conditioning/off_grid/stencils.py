"""Sites grouped by small tiles of the lattice, and the Lagrange stencils that interpolate to them.

A tile's *hull* is the box of lattice points that the stencils of its sites can touch. Positions and boxes are
given from the tile's first point, so that all tiles are alike.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...._support.arrays import Shape

#: The points of a stencil per axis. The first gives the smallest patches; the others may need none.
ORDERS = (12, 24, 40)
#: The side of a tile in cells: enough that the samples of a well share boxes, but small beside a stencil.
_TILE = 4
#: A longer tile makes every box larger, so it must leave at most this share of the tiles.
_FEWER_TILES = 0.7
#: Limits on a batch of sites during set-up: its sites, and the values that it holds at once.
_MAX_BATCH_SITES = 64
_MAX_BATCH_VALUES = 2**27


@dataclass(frozen=True, eq=False)
class Tiles:
    #: Where the sites are, in cells from the grid's first point.
    cells: np.ndarray
    #: The points of a stencil along each axis: even, or 1 where all sites are at whole cells.
    orders: Shape
    sides: Shape
    #: Whether the lattice extends along each axis: not if the grid and all sites lie in one plane across it.
    is_active: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, shape: Shape, order: int) -> Self:
        is_whole = (cells == np.rint(cells)).all(axis=0)
        orders = tuple(1 if whole else order for whole in is_whole)
        return cls(cells, orders, _sides(cells), np.greater(shape, 1) | cells.any(axis=0))

    @cached_property
    def _grouping(self) -> tuple[np.ndarray, np.ndarray]:
        starts, tile_of_site = np.unique(
            np.floor(self.cells / self.sides) * self.sides, axis=0, return_inverse=True
        )
        return starts.astype(int), tile_of_site.ravel()

    @property
    def starts(self) -> np.ndarray:
        """The first point of each tile that has sites."""
        return self._grouping[0]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The sites in each tile."""
        tile_of_site = self._grouping[1]
        return np.split(np.argsort(tile_of_site, kind="stable"), np.bincount(tile_of_site).cumsum()[:-1])

    @cached_property
    def positions(self) -> np.ndarray:
        """The position of each site within its tile."""
        return self.cells - self.starts[self._grouping[1]]

    @property
    def hull(self) -> list[range]:
        return [range(-((order - 1) // 2), side + order // 2) for order, side in zip(self.orders, self.sides)]

    def batches(self, values: int) -> list[tuple[int, slice]]:
        """A tile and a run of its members, for tasks that hold so many values for each site."""
        limit, batches = min(max(_MAX_BATCH_VALUES // values, 1), _MAX_BATCH_SITES), []
        for tile, sites in enumerate(self.members):
            size = math.ceil(len(sites) / math.ceil(len(sites) / limit))
            batches += [(tile, slice(first, first + size)) for first in range(0, len(sites), size)]
        return batches

    def stencils(self, positions: np.ndarray) -> list[np.ndarray]:
        """For each axis, the weights of each position on the hull's points."""
        return [_lagrange(x, order, side) for x, order, side in zip(positions.T, self.orders, self.hull)]

    def stencil_boxes(self, positions: np.ndarray) -> np.ndarray:
        """The stencils as weights on the whole hull, with shape `(positions, points)`."""

        def outer(boxes: np.ndarray, along_axis: np.ndarray) -> np.ndarray:
            return (boxes[:, :, None] * along_axis[:, None]).reshape(len(positions), -1)

        return functools.reduce(outer, self.stencils(positions))

    @property
    def lebesgue(self) -> float:
        """The most that a stencil magnifies an error of the lattice's values. It peaks at a cell's centre."""
        centre = np.array([[0.5 * (order > 1) for order in self.orders]])
        return math.prod(float(abs(weights).sum()) for weights in self.stencils(centre))

    def bounds(self, shape: Shape) -> list[range]:
        """The smallest box that holds the grid and every hull."""
        low = np.minimum(self.starts.min(axis=0) + [side.start for side in self.hull], 0)
        high = np.maximum(self.starts.max(axis=0) + [side.stop for side in self.hull], shape)
        return list(map(range, low.tolist(), high.tolist()))


def _sides(cells: np.ndarray) -> Shape:
    """One cell, but for the axes along which a longer tile brings many sites together."""

    def count(sides: np.ndarray) -> int:
        return len(np.unique(np.floor(cells / sides), axis=0))

    sides = np.ones(cells.shape[1], int)
    while True:
        longer = min(
            (np.where(is_chosen, _TILE, sides) for is_chosen in np.eye(len(sides), dtype=bool)), key=count
        )
        if count(longer) > _FEWER_TILES * count(sides):
            return tuple(sides.tolist())
        sides = longer


def _lagrange(x: np.ndarray, order: int, side: range) -> np.ndarray:
    nodes = np.floor(x)[:, None] - (order - 1) // 2 + np.arange(order)
    weights = np.zeros((len(x), len(side)))
    for j in range(order):
        others = np.delete(nodes, j, axis=1)
        column = (nodes[:, j] - side.start).astype(int)
        weights[np.arange(len(x)), column] = ((x[:, None] - others) / (nodes[:, j, None] - others)).prod(
            axis=1
        )
    return weights
