"""The covariances of data points with a periodic grid, as a block-sparse matrix, for a compact model.

The periodic grid (the *torus*) is cut into equal blocks. Each block stores one dense row of covariances, or
*weights*, for every point whose support overlaps it. Costs are in units of one multiplication by a weight.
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
from .error_patches import support_cells
from .request import Request

#: The cost of gathering one value of the field into a block.
_GATHER_COST = 30
#: The cost of adding one row's product to its point's total.
_ROW_COST = 100
#: An ellipsoid fills roughly `_FILL_PER_AXIS ** ndim` of its bounding box.
_FILL_PER_AXIS = 0.85


@dataclass(frozen=True, eq=False)
class BlockLayout:
    """The division of the torus into blocks, from which `rows` builds the matrix."""

    kernel: KrigingCovariance
    #: The points' coordinates in cells, with shape `(points, ndim)`.
    cells: np.ndarray
    torus: Shape
    #: The shape of a block, which divides the shape of the torus.
    sides: Shape
    #: The estimated number of weights.
    values: float
    #: The estimated cost of one product with the matrix.
    cost: float

    @classmethod
    def of(cls, kernel: KrigingCovariance, cells: np.ndarray, torus: Shape) -> Self:
        """The layout with the cheapest product. Small blocks store fewer zeros, but have more overhead."""
        divisors = [1 + np.flatnonzero(n % np.arange(1, min(n, 2**12) + 1) == 0) for n in torus]
        sides = np.stack(np.broadcast_arrays(*mesh(divisors)), axis=-1).reshape(-1, len(torus))
        spans = np.minimum(2 * _FILL_PER_AXIS * support_cells(kernel) + sides, torus)
        size, rows = sides.prod(axis=1, dtype=float), len(cells) * (spans / sides).prod(axis=1)
        groups = np.minimum(rows, math.prod(torus) / size + rows / MAX_MEMBERS)
        costs = rows * (size + _ROW_COST) + _GATHER_COST * groups * size
        best = costs.argmin()
        return cls(kernel, cells, torus, tuple(sides[best].tolist()), rows[best] * size[best], costs[best])

    def rows(self, request: Request, points: np.ndarray) -> "BlockSparseMatrix":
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
        return BlockSparseMatrix(
            self, layout.patches(weights, len(self.cells), self.torus), blocks, points, layout.rows
        )

    @property
    def counts(self) -> Shape:
        """The number of blocks per axis."""
        return tuple(n // side for n, side in zip(self.torus, self.sides))

    def position(self, blocks: np.ndarray) -> np.ndarray:
        """The index per axis of each block, from its flat index."""
        return np.stack(np.unravel_index(blocks, self.counts), axis=-1)

    def view(self, fields: np.ndarray) -> np.ndarray:
        """A view of fields on the torus, with shape `(fields, *counts, *sides)`."""
        split = fields.reshape(len(fields), *(n for pair in zip(self.counts, self.sides) for n in pair))
        return split.transpose(0, *range(1, split.ndim, 2), *range(2, split.ndim, 2))

    def _covariances(self, blocks: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The covariances of `points[i]` with `blocks[i]`, at the nearest periodic image of each lag."""
        offsets = (self.position(blocks) * self.sides - self.cells[points]).T
        offsets = offsets.reshape(len(self.sides), -1, *[1] * len(self.sides))
        lags = (offset + x for offset, x in zip(offsets, mesh(list(map(np.arange, self.sides)))))
        return self.kernel([lag - n * np.rint(lag / n) for lag, n in zip(lags, self.torus)])

    def _pairs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices `(blocks, points)` of the pairs whose support may overlap, sorted in that order."""
        reach, half = support_cells(self.kernel), np.subtract(self.sides, 1) / 2
        counts = np.where(np.equal(self.torus, 1), 1, np.ceil(2 * reach / self.sides) + 1).astype(int)
        steps = np.indices(counts.tolist()).reshape(len(counts), -1).T
        firsts = np.floor(np.ceil(self.cells[points] - reach) / self.sides) * np.greater(self.torus, 1)
        keys = []
        for part in slabs(len(points), len(steps)):
            corners = (firsts[part, None] + steps).astype(int) * self.sides
            to_centres = corners + half - self.cells[points[part], None]
            is_reached = (abs(to_centres) <= half).all(axis=-1)  # a nugget reaches the point's own block
            for term in self.kernel.radial_terms:
                # Bound the distance to the block from below, by projecting it on the line to its centre.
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
class BlockSparseMatrix:
    """The covariances of the points with the torus. Draws use `patches`, and set-up uses the methods."""

    layout: BlockLayout
    patches: Patches
    #: The block of each stored row.
    blocks: np.ndarray
    #: The point of each stored row.
    points: np.ndarray
    #: The index of each stored row in `weights`.
    weight_rows: np.ndarray

    def on_torus(self, points: np.ndarray) -> np.ndarray:
        """The dense rows of the sorted indices `points`, with shape `(points, *torus)`."""
        layout, chosen = self.layout, np.flatnonzero(np.isin(self.points, points))
        fields = np.zeros((len(points), *layout.torus))
        where = np.searchsorted(points, self.points[chosen]), *layout.position(self.blocks[chosen]).T
        layout.view(fields)[where] = self.weights[self.weight_rows[chosen]].reshape(-1, *layout.sides)
        return fields

    def times(self, fields: np.ndarray, first: int) -> np.ndarray:
        """The product with fields on the torus, with shape `(points, fields)`. Rows before `first` stay 0."""
        by_block, later = self.layout.view(fields), np.flatnonzero(self.points >= first)
        blocks, starts, counts = np.unique(self.blocks[later], return_index=True, return_counts=True)
        products = np.zeros((self.patches.points, len(fields)))
        for position, row, count in zip(self.layout.position(blocks).tolist(), later[starts], counts):
            weights = self.weights[self.weight_rows[row] : self.weight_rows[row] + count]
            values = by_block[(slice(None), *position)].reshape(len(fields), -1)
            products[self.points[row : row + count]] += weights @ values.T
        return products

    @property
    def weights(self) -> np.ndarray:
        return to_numpy(self.patches.weights).reshape(-1, math.prod(self.layout.sides))
