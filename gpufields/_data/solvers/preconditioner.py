"""A multilevel Vecchia (1988) preconditioner: a sparse approximation of the inverse covariance matrix.

Each *site* (distinct data location) is kriged from its nearest earlier neighbours, and the kriging errors are
treated as independent. So `K⁻¹ ≈ Uᵀ U`, where a row of `U` gives one standardised error. A few noisy
neighbours say little about a smooth field, so coarser *levels* add the same kind of term for the means over
boxes of sites.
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

#: The ratio of box widths between consecutive levels. It is odd, so that a box's centre is a grid point.
_COARSENING = 3
#: Boxes grow along an axis while the variogram across them, without the nugget, is below this multiple of the
#: noise variance.
_MAX_SIGNAL_TO_NOISE = 4


class Gram(Node):
    """A positive semidefinite matrix `Uᵀ U`. A preconditioner is a sum of these."""

    @abstractmethod
    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        """For each row `x`, return `|U x|²` (as a column) and `Uᵀ U x`."""

    def whitened(self, ops: ArrayOps, times: Callable[[Array], Array], x: Array) -> LibraryArray:
        """Compute `U K Uᵀ x` on the host, where `times` multiplies by `K`. This needs a square `U`."""
        raise NotImplementedError

    @property
    def temporaries(self) -> int:
        """The number of sparse matrix entries that `times` may copy per row of `x`."""
        return 0


class OnSubset(Gram):
    """The matrix `gram` acting on the subset `sites`, and zero elsewhere."""

    sites: Array
    gram: Gram

    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        energy, back = self.gram.times(ops, ops.xp.take(x, self.sites, axis=1))
        return energy, ops.add_at(ops.xp.zeros_like(x), self.sites, back)

    @property
    def temporaries(self) -> int:
        return self.gram.temporaries


class DenseRows(Gram):
    """`Uᵀ U` for a dense matrix `U`, which is `rows`."""

    rows: Array

    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        errors = ops.matmul(x, self.rows.T)
        return ops.xp.sum(errors * errors, axis=1, keepdims=True), ops.matmul(errors, self.rows)


class Level(Gram):
    """One level: `Uᵀ U` for a sparse `U` whose rows give the standardised kriging errors."""

    #: The columns and values of the non-zeros of `U`, each with shape `(rows, neighbours + 1)`. The last
    #: entry of a row is the diagonal.
    index: Array
    weights: Array
    #: Each site's box, and its weight in that box's mean. Both are `None` at the finest level.
    box: Array | None = None
    share: Array | None = None

    @property
    def variances(self) -> np.ndarray:
        """The kriging variance of each row."""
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
    """Build the levels, finest first. The sum of their matrices `Uᵀ U` approximates `K⁻¹`."""
    sites, covariance = system.sites, system.model
    functions = np.zeros((len(sites), 0))
    # Adding a random constant of large variance turns minus the variogram into a covariance.
    if not covariance.all_terms.terms.stationary:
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
    """Compute one sparse factor. Returns `Level.index`, `Level.weights` and the kriging variances."""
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
    """Yield the coarser levels, which exist only for point data of one variable.

    The precision-weighted mean of a box is treated as one less noisy datum, at the grid point nearest to the
    centroid of its sites.
    """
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
    for side in (_COARSENING**power for power in itertools.count(1)):
        is_hidden = smooth_variogram(np.diag(np.minimum(side, extent))) < _MAX_SIGNAL_TO_NOISE * np.median(
            noise
        )
        if not (grows := is_hidden & (side < extent)).any():
            return
        sides[grows] *= _COARSENING
        _, firsts, box = np.unique(boxes_of(cells, places.channel, sides), True, True)
        precision = np.bincount(box, 1 / noise)
        share = 1 / noise / precision[box]
        centres = np.stack([np.bincount(box, share * x) for x in cells.T], axis=1)
        # The error variance from moving the centroid to a grid point, taking the variogram as quadratic.
        rounding = 2 * (centres - np.rint(centres)) ** 2 @ smooth_variogram(np.diag(np.minimum(1, extent)))
        errors = 1 / precision - nugget + rounding
        coarse = Places.of(unit * np.rint(centres) + 0.0, channel.variable)
        index, weights, variance = _factor(Regressions(covariance, coarse, errors, finest.functions[firsts]))
        if not (variance > 0).all():
            return
        yield Level(index, weights, box, share)
