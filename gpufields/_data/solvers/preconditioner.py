"""A multilevel Vecchia (1988) preconditioner: a sparse approximation of the inverse covariance matrix.

Each *site* (distinct data location) is kriged from its nearest earlier neighbours, and the kriging errors are
treated as independent. So `K⁻¹ ≈ Uᵀ U`, where a row of `U` gives one standardised error. A few noisy
neighbours say little about a smooth field, so coarser *levels* add the same kind of term for the means over
boxes of sites.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..._operators.algebra import Transposed, composed
from ..._operators.components import Components
from ..._operators.matrix import Selection, SparseMatrix
from ..._operators.operator import Operator, Scaled, Steps
from ..._support.arrays import Array, LibraryArray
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


class Level(Transposed):
    """The matrix `Uᵀ`, where the rows of the square sparse matrix `U` give standardised kriging errors."""

    operator: SparseMatrix

    def covary(self, steps: Steps, x: Array) -> LibraryArray:
        return steps.ops.sparse_gram(self.operator.columns, self.operator.weights, x)


def vecchia(system: KrigingSystem, progress: bool) -> tuple[Components, np.ndarray]:
    """The sum of the levels, whose covariance matrix approximates `K⁻¹`; and the sites' kriging variances."""
    sites, covariance = system.sites, system.model
    functions = np.zeros((len(sites), 0))
    # Adding a random constant of large variance turns minus the variogram into a covariance.
    if not covariance.all_terms.terms.stationary:
        functions = np.diag(np.sqrt(DIFFUSE_VARIANCE * system.scales))[sites.places.variable]
    finest = Regressions(covariance, sites.places, sites.error_variance, functions)
    with counted(len(sites), "neighbourhoods", progress) as count:
        level, variance = _factor(finest, count)
    floor = system.floor(100 * (neighbour_count(sites.places) + 1))
    if not (is_regular := system.relative(variance) > floor).all():
        raise system.singular(np.flatnonzero(~is_regular), floor)
    return Components(level.shape, (level, *_coarser_levels(system, finest))), variance


def _factor(
    regressions: Regressions, count: Callable[[int], object] = lambda _: None
) -> tuple[Level, np.ndarray]:
    """Compute one level, and its kriging variances. `count` is told how many more rows are done."""
    places = regressions.places
    index = earlier_neighbours(regressions.covariance, places, neighbour_count(places))
    index = index[np.argsort(index[:, -1])]  # in the sites' order, products read memory in sequence
    weights, variance = regressions.solved(index, count)
    weights /= np.sqrt(abs(variance[:, None]))
    return Level(variance.shape, SparseMatrix.of(index, weights, len(places))), variance


def _coarser_levels(system: KrigingSystem, finest: Regressions) -> Iterator[Operator]:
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
    unit, max_signal = covariance.locator.resolution, _MAX_SIGNAL_TO_NOISE * np.median(noise)
    cells = places.cells / unit

    def smooth_variogram(lags: np.ndarray) -> np.ndarray:
        return np.maximum(-variogram.of_pair(channel, channel, list(unit * lags.T)) - nugget, 0)

    extent, sides = np.ptp(cells, axis=0), np.ones(cells.shape[1])
    for side in (_COARSENING**power for power in itertools.count(1)):
        is_hidden = smooth_variogram(np.diag(np.minimum(side, extent))) < max_signal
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
        level, variance = _factor(Regressions(covariance, coarse, errors, finest.functions[firsts]))
        if not (variance > 0).all():
            return
        yield Scaled(share.shape, composed(Selection.of(box, len(centres)), level), share)
