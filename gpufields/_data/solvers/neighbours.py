"""An order of sites from coarse to fine, and each one's nearest neighbours among the earlier ones."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from ..._support.arrays.rows import slabs
from ..observations.covariance import DataCovariance
from ..observations.places import Places

#: About three in four of the nearest sites are earlier, so this many times as many are looked up.
_SURPLUS = 1.5
#: The number of sites whose neighbours are looked up at once.
_RUN = 2**12
#: Finds the neighbourhoods of some places. Each is a row of neighbours and then the place itself, whose index
#: also fills the row if there are too few neighbours.
Lookup = Callable[[], np.ndarray]


def neighbour_count(places: Places) -> int:
    """The neighbours per site. More would save about as many steps as they add to the cost of each."""
    dimensions = int(np.count_nonzero(np.ptp(places.cells, axis=0)))
    return min(max(dimensions, 1), 3) * (10 if len(places.channels) == 1 else 15)


def earlier_neighbours(
    covariance: DataCovariance, places: Places, count: int, max_per_phase: int | None = None
) -> Iterator[list[Lookup]]:
    """The lookups of each phase in turn: of all its places, or of `max_per_phase` that are evenly chosen."""
    positions, so_far = _positions(covariance, places), np.zeros(0, int)
    cell_sizes = np.linalg.norm(covariance.metric, axis=0)
    for phase in _phases(places.centres / covariance.resolution, places.channel, cell_sizes):
        chosen = min(len(phase), max_per_phase or len(phase))
        ranks = len(so_far) + np.arange(chosen) * len(phase) // chosen
        so_far = np.concatenate([so_far, phase])
        lookup = partial(_earlier, _tree(covariance, positions[so_far]), so_far, count)
        yield [partial(lookup, ranks[run]) for run in slabs(chosen, 1, _RUN)]


def nearest(
    covariance: DataCovariance, places: Places, sites: int, targets: np.ndarray, count: int
) -> list[Lookup]:
    """The lookups of the places in `targets`, among the first `sites` places."""
    positions = _positions(covariance, places)
    tree = _tree(covariance, positions[:sites])

    def lookup(own: np.ndarray) -> np.ndarray:
        _, found = tree.query(positions[own], range(1, count + 1))
        return np.c_[np.sort(np.where(found < sites, found, own[:, None]), axis=1), own]

    return [partial(lookup, targets[run]) for run in slabs(len(targets), 1, _RUN)]


def _positions(covariance: DataCovariance, places: Places) -> np.ndarray:
    """Coordinates in which Euclidean distances are those that the model sees."""
    # The second remainder takes a tiny negative number's first, which is the period itself, to 0.
    centres, divisors = places.centres, np.maximum(covariance.periods, 1)
    wrapped = centres % divisors % divisors
    return np.einsum("ij,kj->ik", np.where(covariance.periods, wrapped, centres), covariance.metric)


def _tree(covariance: DataCovariance, positions: np.ndarray) -> cKDTree:
    periods = covariance.metric.diagonal() * covariance.periods  # 0 does not wrap
    boxsize = periods * (1 + 1e-12) if periods.any() else None
    return cKDTree(positions, balanced_tree=False, compact_nodes=False, boxsize=boxsize)


def _earlier(tree: cKDTree, sites: np.ndarray, count: int, ranks: np.ndarray) -> np.ndarray:
    """A `Lookup` for some ranks among the `sites`, which the tree holds in that order."""
    _, found = tree.query(tree.data[ranks], math.ceil(_SURPLUS * count) + 1)
    is_earlier, own = found < ranks[:, None], sites[ranks, None]
    is_earlier &= is_earlier.cumsum(axis=1) <= count
    near = np.sort(np.where(is_earlier, sites.take(found, mode="clip"), -1), axis=1)[:, -count:]
    return np.c_[np.where(near < 0, own, near), own]


def boxes_of(cells: np.ndarray, labels: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A number for each site, which those with one label in one box of those sides share."""
    keys = labels.astype(float)  # exact up to 2**53, and beyond that two boxes may merge, which is harmless
    for x, side in zip(cells.T, sides):
        box = np.floor((x - x.min()) / side)
        keys = keys * (box.max() + 1) + box
    return keys


def _phases(cells: np.ndarray, labels: np.ndarray, cell_sizes: np.ndarray) -> list[np.ndarray]:
    """The sites in phases. Those up to any phase have one site of each label in each box that holds any.

    Each phase halves the longest side of the boxes, so the sites so far are always evenly spread.
    """
    sides, extent = np.ones(cells.shape[1]), np.ptp(cells, axis=0)
    remaining, phases = np.arange(len(cells)), []
    while True:
        _, firsts = np.unique(boxes_of(cells[remaining], labels[remaining], sides), return_index=True)
        phases.append(np.delete(remaining, firsts))
        remaining = remaining[np.sort(firsts)]
        if (sides > extent).all():
            return [phase for phase in (remaining, *reversed(phases)) if len(phase)]
        sides[np.where(sides > extent, math.inf, sides * cell_sizes).argmin()] *= 2
