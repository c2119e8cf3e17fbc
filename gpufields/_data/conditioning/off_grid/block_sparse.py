"""The covariances of points with a torus, for a compact model, as a block-sparse matrix.

The torus is cut into equal blocks. Each keeps a row for every point whose support reaches it.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._operators.patches import MAX_MEMBERS, Patches, PatchLayout
from ...._support.arrays import Shape, mesh, to_numpy
from ...._support.arrays.rows import slabs
from ...._support.machine import threads
from ...observations.kernel import KrigingCovariance
from .error_patches import support_reach
from .request import Request

#: The cost of gathering a point of a block, in stored weights.
_GATHER_COST = 30
#: The cost of adding up a row's result, in stored weights.
_ROW_COST = 100
#: An ellipse fills this share of its box along each axis, roughly.
_FILLED = 0.85


@dataclass(frozen=True, eq=False)
class Blocks:
    kernel: KrigingCovariance
    #: Where the points are, in cells.
    cells: np.ndarray
    torus: Shape
    sides: Shape
    #: About how many weights there are, and what a product with them costs in the same unit.
    values: float
    cost: float

    @classmethod
    def of(cls, kernel: KrigingCovariance, cells: np.ndarray, torus: Shape) -> Self:
        """Small blocks store fewer zeros, and large ones are quicker to multiply."""
        divisors = [1 + np.flatnonzero(n % np.arange(1, min(n, 2**12) + 1) == 0) for n in torus]
        sides = np.stack(np.broadcast_arrays(*mesh(divisors)), axis=-1).reshape(-1, len(torus))
        spans = np.minimum(2 * _FILLED * support_reach(kernel) + sides, torus)
        size, rows = sides.prod(axis=1, dtype=float), len(cells) * (spans / sides).prod(axis=1)
        groups = np.minimum(rows, math.prod(torus) / size + rows / MAX_MEMBERS)
        costs = rows * (size + _ROW_COST) + _GATHER_COST * groups * size
        best = costs.argmin()
        return cls(kernel, cells, torus, tuple(sides[best].tolist()), rows[best] * size[best], costs[best])

    def rows(self, request: Request, points: np.ndarray) -> "Rows":
        """The matrix, with nonzero rows for `points`, which must not be empty."""
        blocks, points = self._pairs(points)
        used, counts = np.unique(blocks, return_counts=True)
        members, size = np.split(points, counts.cumsum()[:-1]), math.prod(self.sides)
        starts = self.position(used) * self.sides
        layout = PatchLayout(starts, members, list(map(range, self.sides)), box_cost=_GATHER_COST)
        weights = layout.new_weights()

        def fill(part: slice) -> None:
            weights[layout.rows[part]] = self._covariances(blocks[part], points[part]).reshape(-1, size)

        request.run(fill, list(slabs(len(points), size)), threads.allowed(), "patches")
        return Rows(self, layout.patches(weights, len(self.cells), self.torus), blocks, points, layout.rows)

    @property
    def counts(self) -> Shape:
        """How many blocks there are along each axis."""
        return tuple(n // side for n, side in zip(self.torus, self.sides))

    def position(self, blocks: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(blocks, self.counts), axis=-1)

    def view(self, fields: np.ndarray) -> np.ndarray:
        """Fields on the torus, with the shape `(count, *counts, *sides)`."""
        split = fields.reshape(len(fields), *(n for pair in zip(self.counts, self.sides) for n in pair))
        return split.transpose(0, *range(1, split.ndim, 2), *range(2, split.ndim, 2))

    def _covariances(self, blocks: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The covariances of each point's nearest image with its block."""
        offsets = (self.position(blocks) * self.sides - self.cells[points]).T
        offsets = offsets.reshape(len(self.sides), -1, *[1] * len(self.sides))
        lags = (offset + x for offset, x in zip(offsets, mesh(list(map(np.arange, self.sides)))))
        return self.kernel([lag - n * np.rint(lag / n) for lag, n in zip(lags, self.torus)])

    def _pairs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blocks and the points that may reach them, in rising order."""
        reach, half = support_reach(self.kernel), np.subtract(self.sides, 1) / 2
        counts = np.where(np.equal(self.torus, 1), 1, np.ceil(2 * reach / self.sides) + 1).astype(int)
        steps = np.indices(counts.tolist()).reshape(len(counts), -1).T
        firsts = np.floor(np.ceil(self.cells[points] - reach) / self.sides) * np.greater(self.torus, 1)
        keys = []
        for part in slabs(len(points), len(steps)):
            corners = (firsts[part, None] + steps).astype(int) * self.sides
            to_centres = corners + half - self.cells[points[part], None]
            is_reached = (abs(to_centres) <= half).all(axis=-1)  # by a nugget
            for term in self.kernel.radial_terms:
                # Along the line from the point, the block starts no sooner than this.
                matrix = self.kernel.matrix(term)
                direction = to_centres @ matrix.T
                distance = np.linalg.norm(direction, axis=-1)
                is_reached |= distance**2 - abs(direction @ matrix) @ half <= term.profile.support * distance
            rows, columns = np.nonzero(is_reached)
            blocks = np.ravel_multi_index(
                tuple((corners[rows, columns] // self.sides).T), self.counts, "wrap"
            )
            keys.append(blocks * len(self.cells) + points[part][rows])
        return np.divmod(np.unique(np.concatenate(keys)), len(self.cells))


@dataclass(frozen=True, eq=False)
class Rows:
    """The matrix, for draws as `patches`, and for set-up block by block."""

    layout: Blocks
    patches: Patches
    #: For each row of a block: the block, the point, and the place among the weights.
    blocks: np.ndarray
    points: np.ndarray
    places: np.ndarray

    def on_torus(self, points: np.ndarray) -> np.ndarray:
        """Some of its rows in full. The points must rise."""
        layout, chosen = self.layout, np.flatnonzero(np.isin(self.points, points))
        fields = np.zeros((len(points), *layout.torus))
        where = np.searchsorted(points, self.points[chosen]), *layout.position(self.blocks[chosen]).T
        layout.view(fields)[where] = self.weights[self.places[chosen]].reshape(-1, *layout.sides)
        return fields

    def times(self, fields: np.ndarray, first: int) -> np.ndarray:
        """Its products with fields on the torus, a column each. Points before the `first` are left 0."""
        by_block, later = self.layout.view(fields), np.flatnonzero(self.points >= first)
        blocks, starts, counts = np.unique(self.blocks[later], return_index=True, return_counts=True)
        products = np.zeros((self.patches.points, len(fields)))
        for position, row, count in zip(self.layout.position(blocks).tolist(), later[starts], counts):
            weights = self.weights[self.places[row] : self.places[row] + count]
            values = by_block[(slice(None), *position)].reshape(len(fields), -1)
            products[self.points[row : row + count]] += weights @ values.T
        return products

    @property
    def weights(self) -> np.ndarray:
        return to_numpy(self.patches.weights).reshape(-1, math.prod(self.layout.sides))
