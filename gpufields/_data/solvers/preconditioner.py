"""A sparse approximation of the inverse of the data's covariance matrix (Vecchia 1988).

Each site's error, when it is kriged from its nearest earlier neighbours, is taken as independent of the
others'. Noise hides a smooth field from so few neighbours, so means over boxes of sites add coarser levels.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..._support.arrays import Array, LibraryArray, precision_of, to_numpy
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Node
from ..._support.machine.progress import counted
from ..observations.places import Places
from .neighbours import boxes_of, earlier_neighbours, neighbour_count
from .regressions import DIFFUSE_VARIANCE, Regressions
from .system import KrigingSystem

#: Each level's boxes are this many times as wide as the last's. It is odd, so that their centres are cells.
_WIDER = 3
#: A level helps while the smooth part's variogram across a box is below this many times the noise.
_HIDDEN = 4


class Gram(Node):
    """A matrix `Uᵀ U`. A preconditioner is a sum of these."""

    @abstractmethod
    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        """`|U x|²` as a column, and `Uᵀ U x`, for each row `x`."""

    def whitened(self, ops: ArrayOps, times: Callable[[Array], Array], x: Array) -> LibraryArray:
        """`U K Uᵀ x` on the host, where `times` multiplies by `K`. Only a square `U` has it."""
        raise NotImplementedError

    @property
    def temporaries(self) -> int:
        """The entries of sparse matrices that `times` may copy, per row."""
        return 0


class OnSubset(Gram):
    """Another matrix, for only some of the sites."""

    sites: Array
    gram: Gram

    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        energy, back = self.gram.times(ops, ops.xp.take(x, self.sites, axis=1))
        return energy, ops.add_at(ops.xp.zeros_like(x), self.sites, back)

    @property
    def temporaries(self) -> int:
        return self.gram.temporaries


class DenseRows(Gram):
    """A dense matrix `U`."""

    rows: Array

    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        errors = ops.matmul(x, self.rows.T)
        return ops.xp.sum(errors * errors, axis=1, keepdims=True), ops.matmul(errors, self.rows)


class Level(Gram):
    """A sparse matrix, whose rows are standardised errors."""

    #: Their shape is `(rows, entries)`.
    index: Array
    weights: Array
    #: For each site, its box and its share of that box's mean. Both are `None` at the finest level.
    box: Array | None = None
    share: Array | None = None

    @property
    def variances(self) -> np.ndarray:
        """The variance of each error, before it is standardised."""
        return to_numpy(self.weights)[:, -1] ** -2

    @property
    def temporaries(self) -> int:
        return math.prod(self.index.shape)

    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        if self.box is None or self.share is None:
            errors, back = ops.sparse_gram(self.index, self.weights, x)
        else:
            means = ops.add_at(
                ops.zeros((x.shape[0], self.index.shape[0]), precision_of(x)), self.box, x * self.share
            )
            errors, back = ops.sparse_gram(self.index, self.weights, means)
            back = ops.xp.take(back, self.box, axis=1) * self.share
        return ops.xp.sum(errors * errors, axis=1, keepdims=True), back

    def whitened(self, ops: ArrayOps, times: Callable[[Array], Array], x: Array) -> LibraryArray:
        spread = ops.sparse_add(ops.xp.zeros_like(x), self.index, self.weights, x)
        return ops.sparse_times(self.index, self.weights, times(spread))


def preconditioner_for(system: KrigingSystem, progress: bool) -> tuple[Level, ...]:
    """The levels, finest first. The sum of their matrices `Uᵀ U` approximates `K⁻¹`."""
    sites, covariance = system.sites, system.model
    functions = np.zeros((len(sites), 0))
    if not covariance.outline.terms.stationary:  # a vague level makes a covariance of a variogram
        functions = np.diag(np.sqrt(DIFFUSE_VARIANCE * system.scales))[sites.places.variable]
    finest = Regressions(covariance, sites.places, sites.error_variance, functions)
    with counted(len(sites), "neighbourhoods", progress) as count:
        index, weights, variance = _factor(finest, count)
    floor = system.floor(100 * index.shape[1])
    if not (is_regular := system.relative(variance) > floor).all():
        raise system.singular(np.flatnonzero(~is_regular), floor)
    return Level(index, weights), *_coarser_levels(system, finest)


def _factor(
    regressions: Regressions, count: Callable[[int], object] = lambda _: None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Level.index` and `.weights`, and the variance of each error."""
    places, covariance = regressions.places, regressions.covariance
    neighbours = neighbour_count(places)
    index = np.empty((len(places), neighbours + 1), np.int32 if len(places) < 2**31 else np.int64)
    weights, variance = np.empty(index.shape), np.empty(len(places))
    for lookups in earlier_neighbours(covariance, places, neighbours):
        for near, rows, variances in regressions.solved(lookups):
            own = near[:, -1]
            index[own], weights[own], variance[own] = near, rows / np.sqrt(abs(variances[:, None])), variances
            count(len(own))
    return index, weights, variance


def _coarser_levels(system: KrigingSystem, finest: Regressions) -> Iterator[Level]:
    """A box's mean is taken for a less noisy datum, at the cell nearest to its sites' centre."""
    places, covariance = finest.places, finest.covariance
    channel = places.channels[0]
    if len(places.channels) > 1 or not channel.is_point:
        return
    nugget, variogram = covariance.nuggets[channel.variable], covariance.from_variogram()
    noise = finest.error_variance + nugget + system.floor(1) * system.site_scales

    unit = covariance.resolution
    cells = places.cells / unit

    def smooth_variogram(lags: np.ndarray) -> np.ndarray:
        return np.maximum(-variogram.of_pair(channel, channel, list(unit * lags.T)) - nugget, 0)

    extent, sides = np.ptp(cells, axis=0), np.ones(cells.shape[1])
    for side in (_WIDER**power for power in itertools.count(1)):
        is_hidden = smooth_variogram(np.diag(np.minimum(side, extent))) < _HIDDEN * np.median(noise)
        if not (grows := is_hidden & (side < extent)).any():
            return
        sides[grows] *= _WIDER
        _, firsts, box = np.unique(boxes_of(cells, places.channel, sides), True, True)
        precision = np.bincount(box, 1 / noise)
        share = 1 / noise / precision[box]
        centres = np.stack([np.bincount(box, share * x) for x in cells.T], axis=1)
        # The variogram is about quadratic, so a whole step scaled down gives the error of rounding.
        rounding = 2 * (centres - np.rint(centres)) ** 2 @ smooth_variogram(np.diag(np.minimum(1, extent)))
        errors = 1 / precision - nugget + rounding
        coarse = Places.of(unit * np.rint(centres) + 0.0, channel.variable)
        index, weights, variance = _factor(Regressions(covariance, coarse, errors, finest.functions[firsts]))
        if not (variance > 0).all():
            return
        yield Level(index, weights, box, share)
