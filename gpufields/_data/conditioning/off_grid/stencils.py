"""Tensor-product Lagrange interpolation from a regular lattice to the data points, or *sites*.

A site's *stencil* is its interpolation weights. Sites are grouped by small boxes of cells, the *tiles*, so
that neighbours share one read of the field. A tile's *hull* is the box of lattice points that its stencils
can touch. Positions and boxes are measured from the tile's first point, so that all tiles have the same hull.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...._support.arrays import Shape

#: The numbers of stencil points per axis to try. The first has the most compact error covariance. The others
#: may be accurate enough that no error need be simulated.
ORDERS = (12, 24, 40)
#: The side of a tile along an axis where it exceeds one cell. Samples along a well then share tiles, while
#: the hull is little larger than a stencil.
_TILE_CELLS = 4
#: Lengthening the tiles enlarges every hull, so it must cut the number of tiles to at most this fraction.
_MAX_SHARE_OF_TILES = 0.7
#: The largest number of sites in one batch of the set-up.
_MAX_BATCH_SITES = 64
#: The largest number of values that such a batch holds at once.
_MAX_BATCH_VALUES = 2**27


@dataclass(frozen=True, eq=False)
class Tiles:
    """The sites, grouped by tile, and their stencils."""

    #: The sites' coordinates in cells from the grid's first point, with shape `(sites, ndim)`.
    cells: np.ndarray
    #: The number of stencil points per axis. It is even, or 1 if all sites have integer coordinates there.
    orders: Shape
    #: The shape of a tile, in cells.
    sides: Shape
    #: Whether the lattice extends along each axis. It does not if the grid and all sites have one coordinate.
    is_active: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, shape: Shape, order: int) -> Self:
        is_whole = (cells == np.rint(cells)).all(axis=0)
        orders = tuple(1 if whole else order for whole in is_whole)
        return cls(cells, orders, _tile_sides(cells), np.greater(shape, 1) | cells.any(axis=0))

    @cached_property
    def _grouping(self) -> tuple[np.ndarray, np.ndarray]:
        """The first point of each occupied tile, and the tile of each site."""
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
        """Pairs of a tile and a slice of its `members`, sized for a task that holds `values` numbers per
        site.
        """
        limit, batches = min(max(_MAX_BATCH_VALUES // values, 1), _MAX_BATCH_SITES), []
        for tile, sites in enumerate(self.members):
            size = math.ceil(len(sites) / math.ceil(len(sites) / limit))
            batches += [(tile, slice(first, first + size)) for first in range(0, len(sites), size)]
        return batches

    def stencils(self, positions: np.ndarray) -> list[np.ndarray]:
        """The one-dimensional weights per axis, each with shape `(positions, side of the hull)`."""
        return [_lagrange(x, order, side) for x, order, side in zip(positions.T, self.orders, self.hull)]

    def stencil_boxes(self, positions: np.ndarray) -> np.ndarray:
        """The stencils as weights on the whole hull, with shape `(positions, points)`."""

        def outer(boxes: np.ndarray, along_axis: np.ndarray) -> np.ndarray:
            return (boxes[:, :, None] * along_axis[:, None]).reshape(len(positions), -1)

        return functools.reduce(outer, self.stencils(positions))

    @property
    def lebesgue(self) -> float:
        """The Lebesgue constant: the largest sum of absolute weights, which occurs at a cell's centre."""
        centre = np.array([[0.5 * (order > 1) for order in self.orders]])
        return math.prod(float(abs(weights).sum()) for weights in self.stencils(centre))

    def bounds(self, shape: Shape) -> list[range]:
        """The smallest box that holds the grid and every hull."""
        low = np.minimum(self.starts.min(axis=0) + [side.start for side in self.hull], 0)
        high = np.maximum(self.starts.max(axis=0) + [side.stop for side in self.hull], shape)
        return list(map(range, low.tolist(), high.tolist()))


def _tile_sides(cells: np.ndarray) -> Shape:
    """The shape of a tile: one cell, but `_TILE_CELLS` along axes where that groups many sites together."""

    def count(sides: np.ndarray) -> int:
        return len(np.unique(np.floor(cells / sides), axis=0))

    sides = np.ones(cells.shape[1], int)
    while True:
        longer = min(
            (np.where(is_chosen, _TILE_CELLS, sides) for is_chosen in np.eye(len(sides), dtype=bool)),
            key=count,
        )
        if count(longer) > _MAX_SHARE_OF_TILES * count(sides):
            return tuple(sides.tolist())
        sides = longer


def _lagrange(x: np.ndarray, order: int, side: range) -> np.ndarray:
    """The Lagrange weights of the `order` integers nearest to each `x`, as rows over the integers `side`."""
    nodes = np.floor(x)[:, None] - (order - 1) // 2 + np.arange(order)
    weights = np.zeros((len(x), len(side)))
    for j in range(order):
        others = np.delete(nodes, j, axis=1)
        column = (nodes[:, j] - side.start).astype(int)
        weights[np.arange(len(x)), column] = ((x[:, None] - others) / (nodes[:, j, None] - others)).prod(
            axis=1
        )
    return weights
