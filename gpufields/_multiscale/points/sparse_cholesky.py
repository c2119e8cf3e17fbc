"""A sparse Cholesky factor of a covariance that reaches only a point's neighbours.

It is made a box of points at a time, by dense algebra. Entries die out with distance, and those that are
negligible are dropped. A dropped entry of a Schur complement is an error of just that covariance.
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

#: These are shares of the budget: for a variance that keeps pivots positive, and for entries of the factor
#: that are left out. What is left is for the Schur complements.
_SHIFT, _LEFT_OUT = 0.4, 0.5
#: Rows are padded to the next of these lengths.
_LENGTHS = np.unique(np.ceil(1.25 ** np.arange(90))).astype(int)
#: Rows are sorted by length when this many entries have gathered.
_ENTRIES_AT_ONCE = 2**21
#: Beside an entry's 12 bytes, for the padding and for a copy while the rows are joined.
_BYTES_PER_ENTRY = 20
#: The cost of set-up and a hundred fields: per point, per entry, and per product in the factorisation.
_SECONDS_PER_POINT, _SECONDS_PER_ENTRY, _SECONDS_PER_PRODUCT = 5e-6, 4e-7, 2e-10


class Near(NamedTuple):
    """A covariance, as a function of the squared scaled distance."""

    function: Callable[[np.ndarray], np.ndarray]
    #: The scaled distance from which it counts as 0, and its size there.
    reach: float
    tail: float


def negligible(budget: float, neighbours: float) -> float:
    """What may be dropped from a covariance. A row's many drops together must stay below the shift."""
    return _SHIFT * budget / (10 + neighbours / 4)


def _max_entries(count: int) -> float:
    return max(3e8, 400 * count)


def cost(count: int, entries: float) -> float:
    if entries > _max_entries(count):
        return math.inf
    return (
        _SECONDS_PER_POINT * count + _SECONDS_PER_ENTRY * entries + _SECONDS_PER_PRODUCT * entries**2 / count
    )


def design(cloud: Cloud, near: Near, budget: float, entries: float) -> CostedPiece:
    """`entries` is an estimate."""
    build = functools.partial(_build, cloud, near, budget, entries)
    return CostedPiece(cost(len(cloud), entries), build, _BYTES_PER_ENTRY * entries)


def _build(cloud: Cloud, near: Near, budget: float, entries: float) -> Piece:
    count = len(cloud)
    order, starts = cloud.order(most=int(np.clip(entries / count / 2, 80, 256)))
    factor = _Factor(cloud[order], starts, near, budget, negligible(budget, entries / count))
    # The rows of the latest boxes; and for each padded length, the earlier rows.
    recent, by_length, found, grouped = [], defaultdict(list), 0, 0
    with threads.limited(1):  # on matrices so small, BLAS's threads only wait for each other
        for box, stop in enumerate(starts[1:]):
            recent.append(factor.next_rows(box))
            found += len(recent[-1].values)
            if found > 2 * _max_entries(count):
                raise Rejected("its sparse factor fills in")
            if found - grouped > _ENTRIES_AT_ONCE or stop == count:
                for length, group in _padded(_Rows(*map(np.concatenate, zip(*recent)))):
                    by_length[length].append(group)
                recent, grouped = [], found
    groups = (map(np.concatenate, zip(*by_length.pop(length))) for length in sorted(by_length))
    numbers, matrices = zip(*((rows, SparseMatrix.of(index, x, count)) for rows, index, x in groups))
    detail = f"a sparse factor of {count} points, with {found / count:.0f} entries a point"
    return Piece(Stacked.of(*matrices), factor.error(), (detail,)).from_order(order[np.concatenate(numbers)])


class _Rows(NamedTuple):
    """Some rows of the factor: the number and length of each, and then all their entries in turn."""

    numbers: np.ndarray
    lengths: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def _padded(rows: _Rows) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """For each of `_LENGTHS` in use: the numbers, columns and values of the rows that are padded to it."""
    padded, ends = _LENGTHS[_LENGTHS.searchsorted(rows.lengths)], rows.lengths.cumsum()
    for length in np.unique(padded).tolist():
        chosen = np.flatnonzero(padded == length)
        lengths, end = rows.lengths[chosen, None], ends[chosen, None]
        index = np.minimum(end - lengths + np.arange(length), end - 1)
        values = np.where(np.arange(length) < lengths, rows.values[index], 0)
        yield length, (rows.numbers[chosen], rows.columns[index], values)


class _Panel(NamedTuple):
    """The columns of one box's points in the factor, from some row on."""

    first_column: int
    rows: np.ndarray
    values: np.ndarray


class _Factor:
    def __init__(
        self, cloud: Cloud, starts: np.ndarray, near: Near, budget: float, negligible: float
    ) -> None:
        self._cloud, self._starts, self._near, self._negligible = cloud, starts, near, negligible
        self._tree = cKDTree(cloud.scaled, balanced_tree=False)
        self._coordinates = np.ascontiguousarray(cloud.positions.T)
        self._variance, self._shift = float(near.function(np.zeros(1))[0]), _SHIFT * budget
        # Leaving a vector out of one row changes its covariances by up to its length times the deviation.
        self._deviation = math.sqrt(self._variance + budget)
        self._most_left_out, self._left_out = _LEFT_OUT * budget / (2 * self._deviation), 0.0
        #: For each box, the panels that reach its rows.
        self._waiting: dict[int, list[_Panel]] = defaultdict(list)
        self._longest = 0

    def error(self) -> float:
        """A bound on the error of the covariances of the rows so far."""
        round_off = self._longest * np.finfo(float).eps / 2 * self._variance
        dropped = self._near.tail + self._negligible + 2 * self._deviation * self._left_out
        return self._shift + dropped + round_off

    def next_rows(self, box: int) -> _Rows:
        """The rows of that box's points, without their insignificant entries."""
        start, stop = self._starts[box : box + 2]
        size, panels = stop - start, self._waiting.pop(box, [])
        rows = np.unique(np.concatenate([self._within_reach(start, stop), *(panel.rows for panel in panels)]))
        schur, blocks, columns = self._covariances(rows, start, stop), [], []
        for first_column, own_rows, values in panels:
            places, inside = rows.searchsorted(own_rows), own_rows.searchsorted(stop)
            block = np.zeros((size, values.shape[1]))
            block[places[:inside]] = values[:inside]
            schur[places] -= values @ block.T
            blocks.append(block)
            columns.append(np.arange(first_column, first_column + values.shape[1]))

        schur[range(size), range(size)] += self._shift
        triangle, has_failed = lapack.dpotrf(schur[:size], lower=True, clean=True)
        if has_failed:
            raise Rejected("its sparse factor is not positive definite")
        kept = size + np.flatnonzero(abs(schur[size:]).max(axis=1, initial=0) > self._negligible)
        if len(kept):
            self._post(_Panel(start, rows[kept], blas.dtrsm(1.0, triangle, schur[kept].T, lower=True).T))
        entries = np.hstack([*blocks, triangle])
        numbers, is_kept = np.arange(start, stop), self._significant(entries)
        index = np.broadcast_to(np.concatenate([*columns, numbers]).astype(np.int32), entries.shape)
        return _Rows(numbers, is_kept.sum(axis=1), index[is_kept], entries[is_kept])

    def _within_reach(self, start: int, stop: int) -> np.ndarray:
        """The box's own points, and the later ones near it."""
        scaled, reach = self._cloud.scaled, self._near.reach
        low, high = scaled[start:stop].min(axis=0), scaled[start:stop].max(axis=0)
        found = np.array(self._tree.query_ball_point((low + high) / 2, math.dist(low, high) / 2 + reach), int)
        later = found[found >= stop]
        gaps = scaled[later] - np.clip(scaled[later], low, high)
        return np.concatenate([np.arange(start, stop), later[(gaps**2).sum(axis=1) < reach**2]])

    def _covariances(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        lags = [x[rows, None] - x[start:stop] for x in self._coordinates]
        u = squared_distance(self._cloud.matrix.tolist(), lags)
        covariances, is_near = np.zeros(u.shape), u <= self._near.reach**2
        covariances[is_near] = self._near.function(u[is_near])
        return covariances

    def _post(self, panel: _Panel) -> None:
        boxes, firsts = np.unique(self._starts.searchsorted(panel.rows, side="right") - 1, return_index=True)
        for box, first in zip(boxes.tolist(), firsts.tolist()):
            self._waiting[box].append(_Panel(panel.first_column, panel.rows[first:], panel.values[first:]))

    def _significant(self, entries: np.ndarray) -> np.ndarray:
        squares, least = entries**2, self._most_left_out**2 / 8
        while True:
            is_kept = squares > least
            left_out = math.sqrt(np.where(is_kept, 0, squares).sum(axis=1).max())
            if left_out <= self._most_left_out:
                self._left_out = max(self._left_out, left_out)
                self._longest = max(self._longest, entries.shape[1])
                return is_kept
            least /= 4
