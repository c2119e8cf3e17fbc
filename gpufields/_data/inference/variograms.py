"""Empirical variograms: the average of `(z(x) - z(y))² / 2` over all pairs of data in each distance bin.

Gridded data use FFTs, and scattered data a k-d tree.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.spatial import cKDTree

from ..._domains.grid import Grid
from ..._models.terms import Lags
from ..._multiscale.points.cloud import Cloud
from ..._support.arrays import mesh, total
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine import threads
from ..._support.machine.progress import shown
from .dataset import Dataset

#: The default number of bins, as in gstat.
DEFAULT_BINS = 15
#: The default `max_lag` as a fraction of the diagonal of the data's bounding box, as in gstat.
DEFAULT_LAG_SHARE = 1 / 3
#: The relative tolerance within which a lag lies on the edge of a bin or of the cone, as many do on a grid.
_EDGE_TOLERANCE = 1e-9
#: The maximum number of scattered data per box.
_MAX_POINTS_PER_BOX = 128
#: By default a progress bar is shown for more pairs than this, which take several seconds.
_MIN_PAIRS_FOR_PROGRESS = 5e8
#: The number of boxes from which the number of pairs is estimated. Counting all would delay the progress bar.
_SAMPLED_BOXES = 64
#: The number of float64 arrays of the padded grid's size that are held at once.
_TORUS_ARRAYS = 8


@dataclass(frozen=True, eq=False)
class Bins:
    """Equal distance bins up to `max_lag`. Each includes its upper edge, and the first also includes 0."""

    count: int
    max_lag: float
    #: The axis of the cone of directions as a unit vector, or `None` for all directions.
    direction: np.ndarray | None
    #: The cosine of the cone's half-angle.
    cosine: float

    def assign(self, lags: Lags, has_pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a mask of the lags that fall in a bin, and the bin and distance of each such lag."""
        distance = np.sqrt(total(lag**2 for lag in lags))
        is_counted = (distance <= self.max_lag * (1 + _EDGE_TOLERANCE)) & has_pairs
        if self.direction is not None and self.cosine:
            along = abs(total(lag * share for lag, share in zip(lags, self.direction)))
            is_counted &= along >= (self.cosine - _EDGE_TOLERANCE) * distance
        distance = distance[is_counted]
        index = np.ceil(distance * (self.count / self.max_lag * (1 - _EDGE_TOLERANCE))).astype(int) - 1
        return is_counted, np.clip(index, 0, self.count - 1), distance

    def sums(self, lags: Lags, pairs: np.ndarray, halved_squares: np.ndarray) -> np.ndarray:
        """Sum the distances, halved squared differences and pair counts per bin: shape `(3, count)`."""
        is_counted, index, distance = self.assign(lags, pairs > 0)
        pairs = pairs[is_counted]
        terms = distance * pairs, halved_squares[is_counted], pairs
        return np.array([np.bincount(index, term, self.count) for term in terms])


def binned(data: Dataset, bins: Bins, progress: bool | None = False) -> np.ndarray:
    """Return the mean distances, semivariances and pair counts, stacked with shape `(3, bins, p, p)`.

    Entry `(i, j)` averages `(zᵢ(x) - zᵢ(y)) (zⱼ(x) - zⱼ(y)) / 2` over the pairs of points where both
    variables are known. `progress=None` shows a progress bar only for a long computation.
    """
    values = data.by_variable(data.values)
    sums = np.zeros((3, bins.count, len(values), len(values)))
    for i, j in itertools.combinations_with_replacement(range(len(values)), 2):
        both = values[sorted({i, j})]
        if not (has_both := ~np.isnan(both).any(axis=0)).any():
            continue
        if data.grid:
            rasters = np.where(has_both, both, np.nan).reshape(-1, *data.grid.shape)
            sums[..., i, j] = _sums_of_gridded(data.grid, rasters, bins)
        else:
            points = data.domain.positions[has_both]
            sums[..., i, j] = _sums_of_scattered(points, both[:, has_both], bins, progress)
        sums[..., j, i] = sums[..., i, j]
    sums[:2] /= np.where(sums[2] > 0, sums[2], np.nan)
    return sums


def _sums_of_scattered(
    points: np.ndarray, values: np.ndarray, bins: Bins, progress: bool | None
) -> np.ndarray:
    """`Bins.sums` for scattered data. `values` has one row, or two for a cross-variogram.

    The data are sorted into small boxes, and each box is paired with the later data within `max_lag` of it.
    """
    order, starts = Cloud(points, np.eye(points.shape[1])).order(_MAX_POINTS_PER_BOX)
    points, values = points[order], values[:, order]
    tree, coordinates = cKDTree(points, balanced_tree=False), np.ascontiguousarray(points.T)
    low, high = (extreme.reduceat(points, starts[:-1]) for extreme in (np.minimum, np.maximum))
    centres = (low + high) / 2
    radii = (np.linalg.norm(np.maximum(high - centres, centres - low), axis=1) + bins.max_lag) * (
        1 + 2 * _EDGE_TOLERANCE
    )

    def of_box(box: int) -> np.ndarray:
        rows, sums = np.arange(starts[box], starts[box + 1])[:, None], np.zeros((3, bins.count))
        near = np.array(tree.query_ball_point(centres[box], radii[box]))
        near = near[near > starts[box]]
        for part in slabs(len(near), len(rows)):
            columns = near[part]
            lags = [x[columns] - x[rows] for x in coordinates]
            differences = [z[columns] - z[rows] for z in values]
            sums += bins.sums(lags, columns > rows, differences[0] * differences[-1] / 2)
        return sums

    boxes = np.random.default_rng(0).permutation(len(centres))  # shuffled, so that progress is even
    if progress is None:
        sample = boxes[:_SAMPLED_BOXES]
        neighbours = tree.query_ball_point(centres[sample], radii[sample], return_length=True)
        progress = neighbours.mean() * len(points) / 2 > _MIN_PAIRS_FOR_PROGRESS
    each = threads.mapped(of_box, boxes, min(threads.allowed(), len(boxes)))
    return total(shown(each, len(boxes), "variogram", bool(progress)))


def _sums_of_gridded(grid: Grid, values: np.ndarray, bins: Bins) -> np.ndarray:
    """`Bins.sums` for gridded data, from a few correlations computed by FFT (Marcotte 1996).

    `values` holds one raster, or two with the same gaps for a cross-variogram.
    """
    max_cells = [
        int(min(n - 1, bins.max_lag / h * (1 + _EDGE_TOLERANCE))) for n, h in zip(grid.shape, grid.spacing)
    ]
    torus = [
        n if wraps else scipy.fft.next_fast_len(n + cells, real=True)
        for n, cells, wraps in zip(grid.shape, max_cells, grid.periodic)
    ]
    HOST.memory.require(_TORUS_ARRAYS * 8 * math.prod(torus), "this variogram", "give a smaller max_lag")
    steps = [np.rint(np.fft.fftfreq(m) * m) for m in torus]
    kept = [np.flatnonzero(abs(along) <= cells) for along, cells in zip(steps, max_cells)]

    def spectrum(x: np.ndarray) -> np.ndarray:
        return scipy.fft.rfftn(x, torus, workers=threads.allowed())

    def at_lags(cross_spectrum: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(cross_spectrum, torus, workers=threads.allowed())[np.ix_(*kept)]

    centred, of_mask = [np.nan_to_num(z - np.nanmean(z)) for z in values], spectrum(1.0 - np.isnan(values[0]))
    pairs = np.rint(at_lags(abs(of_mask) ** 2))
    pairs[(0,) * grid.ndim] = 0  # a datum does not pair with itself
    spectra = list(map(spectrum, centred))
    of_products = (spectrum(centred[0] * centred[-1]) * of_mask.conj()).real
    halved_squares = at_lags(of_products - (spectra[0] * spectra[-1].conj()).real)
    first, *others = mesh([along[index] * h for along, index, h in zip(steps, kept, grid.spacing)])
    parts = slabs(len(pairs), pairs[0].size)
    sums = total(bins.sums([first[part], *others], pairs[part], halved_squares[part]) for part in parts)
    # Each pair was counted at both `h` and `-h`. Except in a cross-variogram, negative sums are round-off.
    return (sums if len(values) > 1 else np.maximum(sums, 0)) / 2
