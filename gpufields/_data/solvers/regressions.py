"""Kriging many locations, each from its own few neighbours: the regressions of Vecchia's approximation.

A *neighbourhood* is a row of indices: the neighbours, and last the target. If `v` is the last column of the
inverse of its covariance matrix, the kriging variance is `1 / v[-1]`, and `v / v[-1]` are the weights that
give the kriging error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._support.arrays.rows import slabs
from ..._support.machine import threads
from ..observations.covariance import DataCovariance
from ..observations.places import Places
from .neighbours import in_runs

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

    def solved(
        self, index: np.ndarray, done: Callable[[int], object] = lambda _: None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each neighbourhood, the weights of its kriging error and that error's variance.

        `done` is called with the number of further neighbourhoods that are ready.
        """
        # On a grid most neighbourhoods are translates of each other, so each pattern is solved only once.
        _, firsts, pattern, counts = np.unique_all(self.digests(index))
        weights = np.empty(index.shape)

        def solve(part: slice) -> int:
            weights[firsts[part]] = self._last_columns(index[firsts[part]])
            return int(counts[part].sum())

        for count in threads.mapped(solve, slabs(len(firsts), index.shape[1] ** 2), self.covariance.workers):
            done(count)
        for part in slabs(*index.shape):
            weights[part] = weights[firsts[pattern[part]]]
        variance = 1 / weights[:, -1]
        return np.multiply(weights, variance[:, None], out=weights), variance

    def digests(self, index: np.ndarray) -> np.ndarray:
        """A hash per neighbourhood, which is equal for neighbourhoods that differ only by a translation."""
        return np.concatenate(list(threads.mapped(self._digests, in_runs(index), threads.allowed())))

    def _digests(self, index: np.ndarray) -> np.ndarray:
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
