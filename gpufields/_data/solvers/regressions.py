"""Kriging many locations, each from its own few neighbours: the regressions of Vecchia's approximation.

A *neighbourhood* is a row of indices: the neighbours, and last the target. If `v` is the last column of the
inverse of its covariance matrix, the kriging variance is `1 / v[-1]`, and `v / v[-1]` are the weights that
give the kriging error.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._operators.matrix import SparseMatrix
from ..._support.arrays.rows import slabs
from ..._support.machine import threads
from ..observations.covariance import DataCovariance
from ..observations.places import Places
from .neighbours import Lookup

#: An unknown drift coefficient gets a diffuse prior, whose variance is this multiple of the field's.
DIFFUSE_VARIANCE = 1e4
#: The relative increase of each variance that keeps the matrices from being exactly singular.
_JITTER = 1e-15


def are_used(index: np.ndarray) -> np.ndarray:
    """A mask of the entries of each neighbourhood that are not padding."""
    return (index != index[:, -1:]) | (np.arange(index.shape[1]) == index.shape[1] - 1)


@dataclass(frozen=True, eq=False)
class Regressions:
    """The model and the data from which the neighbourhoods' kriging systems are built."""

    covariance: DataCovariance
    places: Places
    error_variance: np.ndarray
    #: Drift functions, with a row per location. Each is added to the field with a standard normal
    #: coefficient.
    functions: np.ndarray

    def solved(self, lookups: list[Lookup]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield, per lookup, the neighbourhoods, the weights of their kriging errors, and the variances."""
        return threads.mapped(self._solve, lookups, self.covariance.workers)

    def matrix(
        self, phases: Iterable[list[Lookup]], targets: int, neighbours: int, done: Callable[[int], object]
    ) -> tuple[SparseMatrix, np.ndarray]:
        """The map from values to the kriging errors at the last `targets` places, and their variances.

        `done` is called with the number of further rows that are ready.
        """
        size = len(self.places)
        index = np.empty((targets, neighbours + 1), np.int32 if size < 2**31 else np.int64)
        weights, variance = np.empty(index.shape), np.empty(targets)
        for lookups in phases:
            for near, rows, variances in self.solved(lookups):
                own = near[:, -1] - size
                index[own], weights[own], variance[own] = near, rows, variances
                done(len(own))
        return SparseMatrix.of(index, weights, size), variance

    def _solve(self, lookup: Lookup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        index = lookup()
        # On a grid most neighbourhoods are translates of each other, so each pattern is solved only once.
        _, firsts, pattern = np.unique(self.digests(index), return_index=True, return_inverse=True)
        columns = np.empty((len(firsts), index.shape[1]))
        for part in slabs(len(firsts), index.shape[1] ** 2):
            columns[part] = self._last_columns(index[firsts[part]])
        variance = 1 / columns[:, -1]
        return index, (columns * variance[:, None])[pattern], variance[pattern]

    def digests(self, index: np.ndarray) -> np.ndarray:
        """A hash per neighbourhood, which is equal for neighbourhoods that differ only by a translation."""
        cells = self.places.cells[index]
        lags = np.moveaxis(cells - cells[:, -1:], -1, 0)
        functions = np.moveaxis(self.functions[index], -1, 0)
        features = [*lags, self.places.channel[index], self.error_variance[index], *functions]
        # Hash the bits of each float, so that no difference is lost, whatever the units.
        keys = np.random.default_rng(0).integers(2**63, size=(len(features), index.shape[1]), dtype=np.uint64)
        digests = np.zeros(len(index), np.uint64)
        for feature, key in zip(features, keys):
            bits = np.ascontiguousarray(feature, float).view(np.uint64)
            digests += ((bits ^ (bits >> np.uint64(33))) * (2 * key + 1)).sum(axis=1)
        return digests

    def _last_columns(self, index: np.ndarray) -> np.ndarray:
        """The last column of the inverse of each neighbourhood's covariance matrix."""
        places, size, is_used = self.places[index], index.shape[1], are_used(index)
        matrices = self.covariance(places[:, :, None], places[:, None])
        if self.functions.shape[1]:
            matrices += self.functions[index] @ self.functions[index].mT
        diagonal = np.s_[:, range(size), range(size)]
        variances = (matrices[diagonal] + self.error_variance[index]) * (1 + _JITTER) + np.finfo(float).tiny
        matrices *= is_used[:, :, None] & is_used[:, None]
        matrices[diagonal] = variances
        return np.linalg.solve(matrices, np.eye(size)[:, -1:])[..., 0]
