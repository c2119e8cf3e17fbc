"""A sparse Cholesky factor of a covariance that reaches only a point's neighbours.

It is made a box of points at a time, by dense algebra. Entries die out with distance, and those that are
negligible are dropped. A dropped entry of a Schur complement is an error of just that covariance.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import cKDTree

from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._models.terms import squared_distance
from ..._operators.algebra import Stacked
from ..._operators.matrix import SparseMatrix
from ..._support.machine import threads
from ..pieces import Design, Piece
from .cloud import Cloud

#: These are shares of the budget: for a variance that keeps pivots positive, and for entries of the factor
#: that are left out. What is left is for the Schur complements.
_SHIFT, _LEFT_OUT = 0.4, 0.5
#: Rows are padded to the next of these lengths.
_LENGTHS = np.unique(np.ceil(1.25 ** np.arange(90))).astype(int)
#: Rows are sorted by length when so many entries have gathered.
_ENTRIES_AT_ONCE = 2**21
#: Beside an entry's 12 bytes, for the padding and for a copy while the rows are joined.
_BYTES_AN_ENTRY = 20
#: Seconds for set-up and a hundred fields: for a point, an entry, and a multiplication in the factorisation.
_A_POINT, _AN_ENTRY, _A_PRODUCT = 5e-6, 4e-7, 2e-10


class Near(NamedTuple):
    """A covariance, as a function of the squared scaled distance."""

    function: Callable[[np.ndarray], np.ndarray]
    #: The scaled distance from which it counts as 0, and its size there.
    reach: float
    tail: float


def negligible(budget: float, neighbours: float) -> float:
    """What may be dropped from a covariance. A row's many drops together must stay below the shift."""
    return _SHIFT * budget / (10 + neighbours / 4)


def most_entries(count: int) -> float:
    return max(3e8, 400 * count)


def cost(count: int, entries: float) -> float:
    if entries > most_entries(count):
        return math.inf
    return _A_POINT * count + _AN_ENTRY * entries + _A_PRODUCT * entries**2 / count


def design(problem: Problem, cloud: Cloud, near: Near, budget: float, entries: float) -> Design:
    """`entries` is an estimate."""
    build = functools.partial(_build, problem, cloud, near, budget, entries)
    return Design(cost(len(cloud), entries), build, _BYTES_AN_ENTRY * entries)


def _build(problem: Problem, cloud: Cloud, near: Near, budget: float, entries: float) -> Piece:
    order = cloud.order(most=int(np.clip(entries / len(cloud) / 2, 80, 256)))
    factor = _Factor(
        cloud[order.points], order.starts, near, budget, negligible(budget, entries / len(cloud))
    )
    collected = _Collected()
    with threads.limited(1):  # on matrices so small, BLAS's threads only wait for each other
        for box in range(len(order.starts) - 1):
            collected.add(*factor.next_rows(box))
            if collected.entries > 2 * most_entries(len(cloud)):
                raise Rejected("its sparse factor fills in")
    groups, rows = collected.groups()
    detail = (
        f"a sparse factor of {len(cloud)} points, with {collected.entries / len(cloud):.0f} entries a point"
    )
    return Piece(Stacked.of(*groups), factor.error, (detail,)).from_order(order.points[rows])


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

    @property
    def error(self) -> float:
        round_off = self._longest * np.finfo(float).eps / 2 * self._variance
        return (
            self._shift
            + self._near.tail
            + self._negligible
            + 2 * self._deviation * self._left_out
            + round_off
        )

    def next_rows(self, box: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of that box's points: the columns that they may have, the entries, and which to keep."""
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
        return np.concatenate([*columns, np.arange(start, stop)]), entries, self._significant(entries)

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
            if (
                left_out := math.sqrt(np.where(is_kept, 0, squares).sum(axis=1).max())
            ) <= self._most_left_out:
                self._left_out, self._longest = (
                    max(self._left_out, left_out),
                    max(self._longest, entries.shape[1]),
                )
                return is_kept
            least /= 4


class _Collected:
    """Rows of the factor, as they come, in groups by their length."""

    def __init__(self) -> None:
        self.entries = self._sorted_entries = self._sorted_rows = 0
        #: The lengths, columns and values of the rows that are not yet in a group.
        self._recent: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        #: For each padded length: the numbers, columns and values of some rows.
        self._by_length: dict[int, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = defaultdict(list)

    def add(self, columns: np.ndarray, entries: np.ndarray, is_kept: np.ndarray) -> None:
        kept_columns = np.broadcast_to(columns.astype(np.int32), entries.shape)[is_kept]
        self._recent.append((is_kept.sum(axis=1), kept_columns, entries[is_kept]))
        self.entries += len(kept_columns)
        if self.entries - self._sorted_entries > _ENTRIES_AT_ONCE:
            self._sort()

    def groups(self) -> tuple[tuple[SparseMatrix, ...], np.ndarray]:
        """And the number of each of their rows in turn."""
        self._sort()
        groups, numbers = [], []
        for length in sorted(self._by_length):
            rows, index, weights = map(np.concatenate, zip(*self._by_length.pop(length)))
            groups.append(SparseMatrix.of(index, weights, self._sorted_rows))
            numbers.append(rows)
        return tuple(groups), np.concatenate(numbers)

    def _sort(self) -> None:
        if not self._recent:
            return
        lengths, columns, values = map(np.concatenate, zip(*self._recent))
        padded, starts = _LENGTHS[_LENGTHS.searchsorted(lengths)], lengths.cumsum() - lengths
        for length in np.unique(padded).tolist():
            rows = np.flatnonzero(padded == length)
            places = np.minimum(starts[rows, None] + np.arange(length), (starts + lengths - 1)[rows, None])
            weights = np.where(np.arange(length) < lengths[rows, None], values[places], 0)
            self._by_length[length].append((self._sorted_rows + rows, columns[places], weights))
        self._recent, self._sorted_entries = [], self.entries
        self._sorted_rows += len(lengths)
