"""Distinct points, as one term sees them."""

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

#: So many points tell how many neighbours all have.
_PROBES = 1000
#: Neighbours are counted among at most this many points, and scaled up.
_MAX_COUNTED = 200_000
#: The box is turned to the points' own axes if that saves this factor in volume.
_WORTH_TURNING = 1.5


@dataclass(frozen=True, eq=False)
class Cloud:
    #: Lags are taken between these, since scaling them first would round those of close points.
    positions: np.ndarray
    #: It maps a lag to scaled coordinates, in which the term is isotropic.
    matrix: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, matrix: np.ndarray) -> tuple[Self, np.ndarray]:
        """From distinct positions; and each one's point. An infinite length makes some of them one."""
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
        """Summed term by term, so that the order of the points does not depend on the machine's BLAS."""
        centred = [x - x[0] for x in self.positions.T]
        # Each coordinate is contiguous, which makes its minimum and maximum ten times as quick.
        return np.array(
            [total(x * entry for x, entry in zip(centred, row) if entry) for row in self.matrix]
        ).T

    @functools.cached_property
    def boxed(self) -> np.ndarray:
        """Scaled coordinates along the sides of a small box, but for those that are constant."""
        scaled = self.scaled[:, np.ptp(self.scaled, axis=0) > 0] if len(self) > 1 else np.zeros((1, 1))
        if scaled.shape[1] == 1:
            return scaled
        _, axes = np.linalg.eigh(np.cov(scaled.T))
        turned = ((axes * np.sign(axes[abs(axes).argmax(axis=0), range(len(axes))])).T @ scaled.T).T
        least = math.hypot(*np.ptp(scaled, axis=0)) / 1000
        volumes = [np.prod(np.ptp(x, axis=0) + least) for x in (scaled, turned)]
        return turned if volumes[0] > _WORTH_TURNING * volumes[1] else scaled

    @functools.cached_property
    def extent(self) -> np.ndarray:
        return np.ptp(self.boxed, axis=0)

    @functools.cached_property
    def cap(self) -> Cap | None:
        return Cap.of(self.positions, self.matrix) if len(self.extent) == 3 else None

    @property
    def diameter(self) -> float:
        return math.hypot(*self.extent)

    def neighbours(self, reach: float) -> float:
        """How many points lie within that distance of one, on average and with itself."""
        if reach >= self.diameter:
            return len(self)
        tree, probes = self._trees
        others = probes.count_neighbors(tree, reach) / probes.n - 1
        return float(1 + others * len(self) / tree.n)

    def clusters(self, gap: float) -> np.ndarray:
        """A label for each point. Those with different labels are farther apart than the gap."""
        ndim = self.scaled.shape[1]
        # Smaller boxes follow the gap more closely, but in 3-D each would have too many neighbours.
        per_gap, radius, norm = (4, 4 + math.sqrt(ndim), 2) if ndim < 3 else (1, 1.5, math.inf)
        boxes = np.floor(self.scaled * (per_gap / gap))
        firsts, box = distinct_rows(list(boxes.T))
        pairs = cKDTree(boxes[firsts]).query_pairs(radius, p=norm, output_type="ndarray")
        touching = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(firsts),) * 2)
        return np.asarray(connected_components(touching, directed=False)[1][box])

    def order(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The points in boxes that follow each other through space, and where each box starts and ends.

        Each box is halved across its longest side, until it has at most `most` points.
        """
        boxes, pending = [], [np.arange(len(self))]
        while pending:
            if len(box := pending.pop()) <= most:
                boxes.append(box)
                continue
            scaled = self.scaled[box].T.copy()
            box = box[np.argsort(scaled[np.ptp(scaled, axis=1).argmax()], kind="stable")]
            pending += [box[len(box) // 2 :], box[: len(box) // 2]]
        return np.concatenate(boxes), np.cumsum([0, *map(len, boxes)])

    @functools.cached_property
    def _trees(self) -> tuple[cKDTree, cKDTree]:
        """Of a random sample of the points, and of the probes among those."""
        generator, sample = np.random.default_rng(0), self.scaled
        if len(sample) > _MAX_COUNTED:
            sample = sample[generator.choice(len(sample), _MAX_COUNTED, replace=False)]
        probes = sample[generator.choice(len(sample), min(len(sample), _PROBES), replace=False)]
        return cKDTree(sample, balanced_tree=False), cKDTree(probes)
