"""A sparse Cholesky factor `L` of a covariance matrix in which each point reaches only its neighbours.

This is a left-looking, blocked, incomplete factorisation. The points are sorted into boxes, the leaves of a
k-d tree, and each box is eliminated by dense algebra. Entries decay with distance, and negligible ones are
dropped. Dropping an entry of a Schur complement changes only that one covariance, by that amount. A small
*shift* of the diagonal keeps the pivots positive. The *budget* is the absolute error allowed in `L Lᵀ`.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import cKDTree

from ..._embedding.plan import Rejected
from ..._models.terms import squared_distance
from ..._operators.algebra import Stacked
from ..._operators.matrix import SparseMatrix
from ..._support.machine import threads
from ..pieces import CostedPiece, Piece
from .cloud import Cloud

#: The share of the budget that is added to the diagonal.
_SHIFT_SHARE = 0.4
#: The share of the budget for pruning small entries from the finished rows of `L`. The rest of the budget is
#: for the entries dropped from the Schur complements.
_PRUNING_SHARE = 0.5
#: Each row is padded to the next of these lengths, so that rows can be stored in a few rectangular arrays.
_PADDED_LENGTHS = np.unique(np.ceil(1.25 ** np.arange(90))).astype(int)
#: Finished rows are grouped by length whenever they hold more entries than this.
_ENTRIES_PER_GROUPING = 2**21
#: The memory per entry: 12 bytes for its value and index, plus padding and a copy while rows are joined.
_BYTES_PER_ENTRY = 20
#: The cost per point. All costs are for set-up and a hundred fields.
_SECONDS_PER_POINT = 5e-6
#: The cost per entry of `L`.
_SECONDS_PER_ENTRY = 4e-7
#: The cost per multiplication in the factorisation, of which there are about `entries² / points`.
_SECONDS_PER_PRODUCT = 2e-10


class TruncatedCovariance(NamedTuple):
    """A covariance that is set to 0 beyond a truncation radius."""

    #: The covariance as a function of the squared scaled distance.
    function: Callable[[np.ndarray], np.ndarray]
    #: The truncation radius, as a scaled distance.
    reach: float
    #: A bound on the covariance beyond that radius.
    tail: float


def negligible(budget: float, neighbours: float) -> float:
    """The size below which a covariance may be dropped, in rows of about `neighbours` entries.

    All that is dropped from one row must together stay below the shift.
    """
    return _SHIFT_SHARE * budget / (10 + neighbours / 4)


def _max_entries(count: int) -> float:
    return max(3e8, 400 * count)


def cost(count: int, entries: float) -> float:
    """The estimated seconds for a factor of `count` points; infinite if it has too many `entries`."""
    if entries > _max_entries(count):
        return math.inf
    return (
        _SECONDS_PER_POINT * count + _SECONDS_PER_ENTRY * entries + _SECONDS_PER_PRODUCT * entries**2 / count
    )


def design(cloud: Cloud, covariance: TruncatedCovariance, budget: float, entries: float) -> CostedPiece:
    """The estimated seconds and bytes of a factor with about that many `entries`, with its builder."""
    build = functools.partial(_build, cloud, covariance, budget, entries)
    return CostedPiece(cost(len(cloud), entries), build, _BYTES_PER_ENTRY * entries)


def _build(cloud: Cloud, covariance: TruncatedCovariance, budget: float, entries: float) -> Piece:
    """Factorise box by box, and return `L` as an operator with its error bound."""
    count = len(cloud)
    order, starts = cloud.order(max_points=int(np.clip(entries / count / 2, 80, 256)))
    factor = _Factor(cloud[order], starts, covariance, budget, negligible(budget, entries / count))
    # `recent` has the rows of the latest boxes, and `by_length` the earlier rows, by padded length. `found`
    # counts all entries so far, and `grouped` those in `by_length`.
    recent, by_length, found, grouped = [], defaultdict(list), 0, 0
    with threads.limited(1):  # the matrices are too small to gain from BLAS's threads
        for box, stop in enumerate(starts[1:]):
            recent.append(factor.next_rows(box))
            found += len(recent[-1].values)
            if found > 2 * _max_entries(count):
                raise Rejected("the sparse Cholesky factor has too much fill-in")
            if found - grouped > _ENTRIES_PER_GROUPING or stop == count:
                for length, group in _padded(_Rows(*map(np.concatenate, zip(*recent)))):
                    by_length[length].append(group)
                recent, grouped = [], found
    groups = (map(np.concatenate, zip(*by_length.pop(length))) for length in sorted(by_length))
    row_indices, matrices = zip(*((rows, SparseMatrix.of(index, x, count)) for rows, index, x in groups))
    detail = f"a sparse factor of {count} points, with {found / count:.0f} entries per point"
    return Piece(Stacked.of(*matrices), factor.error(), (detail,)).from_order(
        order[np.concatenate(row_indices)]
    )


class _Rows(NamedTuple):
    """Rows of `L` in compressed form: each row's index and length, and the entries of all rows in turn."""

    row_indices: np.ndarray
    lengths: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def _padded(rows: _Rows) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """Group the rows by padded length, and yield `(length, (row indices, columns, values))` for each."""
    padded, ends = _PADDED_LENGTHS[_PADDED_LENGTHS.searchsorted(rows.lengths)], rows.lengths.cumsum()
    for length in np.unique(padded).tolist():
        chosen = np.flatnonzero(padded == length)
        lengths, end = rows.lengths[chosen, None], ends[chosen, None]
        index = np.minimum(end - lengths + np.arange(length), end - 1)
        values = np.where(np.arange(length) < lengths, rows.values[index], 0)
        yield length, (rows.row_indices[chosen], rows.columns[index], values)


class _Panel(NamedTuple):
    """A dense block of `L`: the columns of one box, at the later `rows` that are not negligible."""

    first_column: int
    rows: np.ndarray
    values: np.ndarray


class _Factor:
    """The state of the factorisation. Call `next_rows` for each box in order.

    Box `k` holds the points `starts[k] : starts[k + 1]` of the cloud.
    """

    def __init__(
        self,
        cloud: Cloud,
        starts: np.ndarray,
        covariance: TruncatedCovariance,
        budget: float,
        negligible: float,
    ) -> None:
        self._cloud, self._starts, self._covariance, self._negligible = cloud, starts, covariance, negligible
        self._tree = cKDTree(cloud.scaled, balanced_tree=False)
        self._coordinates = np.ascontiguousarray(cloud.positions.T)
        self._variance, self._shift = float(covariance.function(np.zeros(1))[0]), _SHIFT_SHARE * budget
        # Pruning entries of norm `e` from two rows changes their covariance by up to `2 e` standard
        # deviations.
        self._deviation = math.sqrt(self._variance + budget)
        self._max_pruned, self._pruned = _PRUNING_SHARE * budget / (2 * self._deviation), 0.0
        #: The panels that have rows in each box still to come.
        self._waiting: dict[int, list[_Panel]] = defaultdict(list)
        #: The length of the longest row before pruning, which bounds the round-off.
        self._longest = 0

    def error(self) -> float:
        """A bound on the error of `L Lᵀ`, for the rows so far."""
        round_off = self._longest * np.finfo(float).eps / 2 * self._variance
        dropped = self._covariance.tail + self._negligible + 2 * self._deviation * self._pruned
        return self._shift + dropped + round_off

    def next_rows(self, box: int) -> _Rows:
        """Eliminate a box, and return its rows of `L` after pruning."""
        start, stop = self._starts[box : box + 2]
        size, panels = stop - start, self._waiting.pop(box, [])
        rows = np.unique(np.concatenate([self._within_reach(start, stop), *(panel.rows for panel in panels)]))
        schur, blocks, columns = self._covariances(rows, start, stop), [], []
        for first_column, own_rows, values in panels:
            positions, inside = rows.searchsorted(own_rows), own_rows.searchsorted(stop)
            block = np.zeros((size, values.shape[1]))
            block[positions[:inside]] = values[:inside]
            schur[positions] -= values @ block.T
            blocks.append(block)
            columns.append(np.arange(first_column, first_column + values.shape[1]))

        schur[range(size), range(size)] += self._shift
        triangle, has_failed = lapack.dpotrf(schur[:size], lower=True, clean=True)
        if has_failed:
            raise Rejected("the sparse Cholesky factorisation met a pivot that is not positive")
        kept = size + np.flatnonzero(abs(schur[size:]).max(axis=1, initial=0) > self._negligible)
        if len(kept):
            self._queue(_Panel(start, rows[kept], blas.dtrsm(1.0, triangle, schur[kept].T, lower=True).T))
        entries = np.hstack([*blocks, triangle])
        row_indices, is_kept = np.arange(start, stop), self._significant(entries)
        index = np.broadcast_to(np.concatenate([*columns, row_indices]).astype(np.int32), entries.shape)
        return _Rows(row_indices, is_kept.sum(axis=1), index[is_kept], entries[is_kept])

    def _within_reach(self, start: int, stop: int) -> np.ndarray:
        """The indices of the box's own points, and of the later points within the truncation radius of it."""
        scaled, reach = self._cloud.scaled, self._covariance.reach
        low, high = scaled[start:stop].min(axis=0), scaled[start:stop].max(axis=0)
        found = np.array(self._tree.query_ball_point((low + high) / 2, math.dist(low, high) / 2 + reach), int)
        later = found[found >= stop]
        gaps = scaled[later] - np.clip(scaled[later], low, high)
        return np.concatenate([np.arange(start, stop), later[(gaps**2).sum(axis=1) < reach**2]])

    def _covariances(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The truncated covariances between the points `rows` and the points `start:stop`."""
        lags = [x[rows, None] - x[start:stop] for x in self._coordinates]
        u = squared_distance(self._cloud.matrix.tolist(), lags)
        covariances, is_near = np.zeros(u.shape), u <= self._covariance.reach**2
        covariances[is_near] = self._covariance.function(u[is_near])
        return covariances

    def _queue(self, panel: _Panel) -> None:
        """Queue the panel for each box in which it has rows, without the rows before that box."""
        boxes, firsts = np.unique(self._starts.searchsorted(panel.rows, side="right") - 1, return_index=True)
        for box, first in zip(boxes.tolist(), firsts.tolist()):
            self._waiting[box].append(_Panel(panel.first_column, panel.rows[first:], panel.values[first:]))

    def _significant(self, entries: np.ndarray) -> np.ndarray:
        """A mask of the entries to keep. The others have a norm of at most `_max_pruned` per row."""
        squares, threshold = entries**2, self._max_pruned**2 / 8
        while True:
            is_kept = squares > threshold
            pruned = math.sqrt(np.where(is_kept, 0, squares).sum(axis=1).max())
            if pruned <= self._max_pruned:
                self._pruned = max(self._pruned, pruned)
                self._longest = max(self._longest, entries.shape[1])
                return is_kept
            threshold /= 4
