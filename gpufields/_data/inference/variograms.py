"""Empirical variograms: sums over all pairs of data, by their distance."""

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

#: As in gstat, there are so many bins by default, up to this share of the data's diagonal.
DEFAULT_BINS, DEFAULT_LAG_SHARE = 15, 1 / 3
#: A lag this close to the edge of a bin or of the cone, relatively, lies on it. On a grid many do.
_ON_EDGE = 1e-9
#: The most scattered data in one box.
_BOX_POINTS = 128
#: Visiting this many pairs takes several seconds.
_LONG_PAIRS = 5e8
#: The number of pairs is estimated from this many boxes. Counting all would delay the progress bar.
_SAMPLED_BOXES = 64
#: Float64 arrays of the torus's size that are alive at once.
_TORUS_ARRAYS = 8


@dataclass(frozen=True, eq=False)
class Bins:
    """Each holds the distances above its lower edge and up to its upper one. The first holds 0 too."""

    count: int
    max_lag: float
    #: A unit vector, or `None` for all directions; and the cosine of the widest angle from it.
    direction: np.ndarray | None
    cosine: float

    def assign(self, lags: Lags, has_pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which lags are counted; and for each of those, its bin and its distance."""
        distance = np.sqrt(total(lag**2 for lag in lags))
        is_counted = (distance <= self.max_lag * (1 + _ON_EDGE)) & has_pairs
        if self.direction is not None and self.cosine:
            along = abs(total(lag * share for lag, share in zip(lags, self.direction)))
            is_counted &= along >= (self.cosine - _ON_EDGE) * distance
        distance = distance[is_counted]
        index = np.ceil(distance * (self.count / self.max_lag * (1 - _ON_EDGE))).astype(int) - 1
        return is_counted, np.clip(index, 0, self.count - 1), distance

    def sums(self, lags: Lags, pairs: np.ndarray, halved_squares: np.ndarray) -> np.ndarray:
        """For each bin: the sums of the distances, of the halved squares, and of the pairs at those lags."""
        is_counted, index, distance = self.assign(lags, pairs > 0)
        pairs = pairs[is_counted]
        terms = distance * pairs, halved_squares[is_counted], pairs
        return np.array([np.bincount(index, term, self.count) for term in terms])


def binned(data: Dataset, bins: Bins, progress: bool | None = False) -> np.ndarray:
    """The mean distances, the semivariances and the numbers of pairs, each with shape `(bins, p, p)`.

    Entry `(i, j)` averages `(zᵢ(x) - zᵢ(y)) (zⱼ(x) - zⱼ(y)) / 2` over the pairs of points that both have both
    variables. `progress` is as in `stats`.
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
    """The data are sorted into small boxes. Each box is paired with the later data within `max_lag` of it.

    `values` has one row, or two for a cross-variogram.
    """
    order, starts = Cloud(points, np.eye(points.shape[1])).order(_BOX_POINTS)
    points, values = points[order], values[:, order]
    tree, coordinates = cKDTree(points, balanced_tree=False), np.ascontiguousarray(points.T)
    low, high = (extreme.reduceat(points, starts[:-1]) for extreme in (np.minimum, np.maximum))
    centres = (low + high) / 2
    radii = (np.linalg.norm(np.maximum(high - centres, centres - low), axis=1) + bins.max_lag) * (
        1 + 2 * _ON_EDGE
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

    boxes = np.random.default_rng(0).permutation(len(centres))  # so that the work advances evenly
    if progress is None:
        sample = boxes[:_SAMPLED_BOXES]
        neighbours = tree.query_ball_point(centres[sample], radii[sample], return_length=True)
        progress = neighbours.mean() * len(points) / 2 > _LONG_PAIRS
    each = threads.mapped(of_box, boxes, min(threads.allowed(), len(boxes)))
    return total(shown(each, len(boxes), "variogram", bool(progress)))


def _sums_of_gridded(grid: Grid, values: np.ndarray, bins: Bins) -> np.ndarray:
    """The sums at every lag are correlations, which a few FFTs give (Marcotte 1996).

    `values` holds one raster, or two with the same gaps for a cross-variogram.
    """
    reach = [int(min(n - 1, bins.max_lag / h * (1 + _ON_EDGE))) for n, h in zip(grid.shape, grid.spacing)]
    torus = [
        n if wraps else scipy.fft.next_fast_len(n + cells, real=True)
        for n, cells, wraps in zip(grid.shape, reach, grid.periodic)
    ]
    HOST.memory.require(_TORUS_ARRAYS * 8 * math.prod(torus), "this variogram", "give a smaller max_lag")
    steps = [np.rint(np.fft.fftfreq(m) * m) for m in torus]
    kept = [np.flatnonzero(abs(along) <= cells) for along, cells in zip(steps, reach)]

    def spectrum(x: np.ndarray) -> np.ndarray:
        return scipy.fft.rfftn(x, torus, workers=threads.allowed())

    def at_lags(cross_spectrum: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(cross_spectrum, torus, workers=threads.allowed())[np.ix_(*kept)]

    centred, of_mask = [np.nan_to_num(z - np.nanmean(z)) for z in values], spectrum(1.0 - np.isnan(values[0]))
    pairs = np.rint(at_lags(abs(of_mask) ** 2))
    pairs[(0,) * grid.ndim] = 0  # a datum with itself
    spectra = list(map(spectrum, centred))
    of_products = (spectrum(centred[0] * centred[-1]) * of_mask.conj()).real
    halved_squares = at_lags(of_products - (spectra[0] * spectra[-1].conj()).real)
    first, *others = mesh([along[index] * h for along, index, h in zip(steps, kept, grid.spacing)])
    parts = slabs(len(pairs), pairs[0].size)
    sums = total(bins.sums([first[part], *others], pairs[part], halved_squares[part]) for part in parts)
    # Each pair came from both of its ends. Only a cross-variogram is negative by more than round-off.
    return (sums if len(values) > 1 else np.maximum(sums, 0)) / 2
