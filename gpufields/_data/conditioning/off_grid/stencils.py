"""Tensor-product interpolation from a regular lattice to the data points, or *sites*.

A site's *stencil* is its interpolation weights. They lie on a box of lattice points, the *hull*, which is
measured from the last lattice point before the site. The site's *position* is its offset from that point.
"""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._operators.matrix import SparseMatrix
from ...._support.arrays import Shape, mesh

#: The numbers of stencil points per axis to try. The first has the most compact error covariance. The others
#: may be accurate enough that no error need be simulated.
ORDERS = (12, 24, 40)


@dataclass(frozen=True, eq=False)
class Stencils:
    """The stencils of all sites."""

    #: The sites' coordinates in cells from the grid's first point, with shape `(sites, ndim)`.
    cells: np.ndarray
    #: The number of stencil points per axis. It is even, or 1 along an axis that is not interpolated.
    orders: Shape
    #: Whether the lattice extends along each axis. It does not if the grid and all sites have one coordinate.
    is_active: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, shape: Shape, order: int) -> Self:
        """Stencils of `order` points along each axis on which some site lies between lattice points."""
        orders = tuple(1 if is_whole else order for is_whole in (cells == np.rint(cells)).all(axis=0))
        return cls(cells, orders, np.greater(shape, 1) | cells.any(axis=0))

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """The last lattice point before each site."""
        return np.floor(self.cells).astype(int)

    @functools.cached_property
    def positions(self) -> np.ndarray:
        return self.cells - self.corners

    @property
    def hull(self) -> list[range]:
        return [range(-((order - 1) // 2), order // 2 + 1) for order in self.orders]

    @property
    def probes(self) -> np.ndarray:
        """Three trial positions: a cell's centre, where errors peak, and two irrational ones."""
        irrationals = np.resize(np.sqrt([2, 3, 5, 7]), len(self.orders))
        return (np.arange(3)[:, None] * irrationals + 0.5) % 1 * self.positions.any(axis=0)

    @functools.cached_property
    def lebesgue(self) -> float:
        """The Lebesgue constant: the largest sum of absolute weights, which occurs at a cell's centre."""
        return max(math.prod(float(abs(weights).sum()) for weights in self.weights(self.probes[:1])), 1)

    def weights(self, positions: np.ndarray) -> list[np.ndarray]:
        """The one-dimensional weights per axis, each with shape `(positions, order)`."""
        return [_weights(x, np.array(side)) for x, side in zip(positions.T, self.hull)]

    def bounds(self, shape: Shape) -> list[range]:
        """The smallest box that holds the grid of that `shape` and every hull."""
        low = np.minimum(self.corners.min(axis=0) + [side.start for side in self.hull], 0)
        high = np.maximum(self.corners.max(axis=0) + [side.stop for side in self.hull], shape)
        return list(map(range, low.tolist(), high.tolist()))

    def matrix(self, bounds: list[range], is_used: np.ndarray) -> SparseMatrix:
        """The interpolation from a lattice with these `bounds`. A site that is not used has a row of 0."""
        shape, weights = tuple(map(len, bounds)), is_used[:, None] * 1.0
        for along_axis in self.weights(self.positions):
            weights = (weights[:, :, None] * along_axis[:, None]).reshape(len(weights), -1)
        starts = self.corners + [hull.start - side.start for hull, side in zip(self.hull, bounds)]
        offsets = np.ravel_multi_index(mesh(list(map(np.arange, self.orders))), shape).ravel()
        columns = np.ravel_multi_index(tuple(starts.T), shape)[:, None] + offsets
        return SparseMatrix.of(columns, weights, math.prod(shape))


def _weights(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The Lagrange weights of the integers `nodes` at positions `x` from 0 to 1, with a row per position.

    A single node interpolates nothing: its weight is 0 unless the position is the node itself.
    """
    if len(nodes) == 1:
        return (x[:, None] == 0) * 1.0
    others = np.array([np.delete(nodes, j) for j in range(len(nodes))])
    return ((x[:, None, None] - others) / (nodes[:, None] - others)).prod(axis=2)
