"""The geometry of a cloud of distinct points: its bounding box, neighbour counts, clusters and spatial order.

Distances are measured in *scaled* coordinates, in which one term of the covariance is isotropic.
"""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..._support.arrays import total
from ..._support.arrays.rows import distinct_rows
from .cap import Cap

#: The number of sample points from which the mean number of neighbours is estimated.
_PROBE_POINTS = 1000
#: The most points among which neighbours are counted. The count is scaled up for a larger cloud.
_MAX_COUNTED_POINTS = 200_000
#: The bounding box is rotated to the cloud's principal axes if that divides its volume by more than this.
_MIN_VOLUME_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class Cloud:
    #: Shape `(points, ndim)`, unscaled. Lags are taken between these, since scaling first would round the
    #: lags of close points.
    positions: np.ndarray
    #: The matrix from a lag to scaled coordinates. An infinite length removes a row.
    matrix: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, matrix: np.ndarray) -> tuple[Self, np.ndarray]:
        """The cloud of distinct `positions`, and the index of each position in it.

        An infinite length projects the positions, so that several may become one point.
        """
        cloud = cls(positions, matrix[matrix.any(axis=1)])
        if len(cloud.matrix) == len(matrix):
            return cloud, np.arange(len(positions))
        firsts, index = distinct_rows(list(cloud.scaled.T))
        return cloud[firsts], index

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: np.ndarray) -> Self:
        return type(self)(self.positions[index], self.matrix)

    @functools.cached_property
    def scaled(self) -> np.ndarray:
        """The scaled coordinates relative to the first point, with a row per point.

        The product is summed entry by entry, so that the order of the points does not depend on the BLAS.
        """
        centred = [x - x[0] for x in self.positions.T]
        # The transpose keeps each coordinate contiguous, which makes its minimum and maximum ten times as
        # quick.
        return np.array(
            [total(x * entry for x, entry in zip(centred, row) if entry) for row in self.matrix]
        ).T

    @functools.cached_property
    def boxed(self) -> np.ndarray:
        """The scaled coordinates without the constant ones, rotated if that shrinks their bounding box."""
        scaled = self.scaled[:, np.ptp(self.scaled, axis=0) > 0] if len(self) > 1 else np.zeros((1, 1))
        if scaled.shape[1] == 1:
            return scaled
        _, axes = np.linalg.eigh(np.cov(scaled.T))
        rotated = ((axes * np.sign(axes[abs(axes).argmax(axis=0), range(len(axes))])).T @ scaled.T).T
        min_side = math.hypot(*np.ptp(scaled, axis=0)) / 1000
        volumes = [np.prod(np.ptp(x, axis=0) + min_side) for x in (scaled, rotated)]
        return rotated if volumes[0] > _MIN_VOLUME_RATIO * volumes[1] else scaled

    @functools.cached_property
    def extent(self) -> np.ndarray:
        """The sides of the bounding box of `boxed`."""
        return np.ptp(self.boxed, axis=0)

    @functools.cached_property
    def cap(self) -> Cap | None:
        """The spherical coordinates of the points, if they lie in a region of a sphere."""
        return Cap.of(self.positions, self.matrix) if len(self.extent) == 3 else None

    @property
    def diameter(self) -> float:
        return math.hypot(*self.extent)

    def neighbours(self, reach: float) -> float:
        """The estimated mean number of points within `reach` of a point, the point itself included."""
        if reach >= self.diameter:
            return len(self)
        tree, probes = self._trees
        others = probes.count_neighbors(tree, reach) / probes.n - 1
        return float(1 + others * len(self) / tree.n)

    def clusters(self, gap: float) -> np.ndarray:
        """A cluster label per point, such that points with different labels are more than `gap` apart.

        The points are binned into boxes, and a cluster is a connected component of boxes that are close.
        """
        ndim = self.scaled.shape[1]
        # Smaller boxes follow the gap more closely, but in 3-D each would have too many neighbours.
        per_gap, radius, norm = (4, 4 + math.sqrt(ndim), 2) if ndim < 3 else (1, 1.5, math.inf)
        boxes = np.floor(self.scaled * (per_gap / gap))
        firsts, box = distinct_rows(list(boxes.T))
        pairs = cKDTree(boxes[firsts]).query_pairs(radius, p=norm, output_type="ndarray")
        touching = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(firsts),) * 2)
        return np.asarray(connected_components(touching, directed=False)[1][box])

    def order(self, max_points: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the points in the order of a k-d tree's leaves, and the boundaries of the leaves.

        Each box is halved across its longest side, until it has at most `max_points` points. Leaf `k` holds
        `indices[boundaries[k] : boundaries[k + 1]]`.
        """
        boxes, pending = [], [np.arange(len(self))]
        while pending:
            if len(box := pending.pop()) <= max_points:
                boxes.append(box)
                continue
            scaled = self.scaled[box].T.copy()
            box = box[np.argsort(scaled[np.ptp(scaled, axis=1).argmax()], kind="stable")]
            pending += [box[len(box) // 2 :], box[: len(box) // 2]]
        return np.concatenate(boxes), np.cumsum([0, *map(len, boxes)])

    @functools.cached_property
    def _trees(self) -> tuple[cKDTree, cKDTree]:
        """The k-d trees of a random sample of the points, and of the probes drawn from that sample."""
        generator, sample = np.random.default_rng(0), self.scaled
        if len(sample) > _MAX_COUNTED_POINTS:
            sample = sample[generator.choice(len(sample), _MAX_COUNTED_POINTS, replace=False)]
        probes = sample[generator.choice(len(sample), min(len(sample), _PROBE_POINTS), replace=False)]
        return cKDTree(sample, balanced_tree=False), cKDTree(probes)
