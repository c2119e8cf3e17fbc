"""The ordering and the neighbour sets of Vecchia's approximation.

The *sites* (distinct data locations) are ordered from coarse to fine, in *phases* that each roughly double
their density. A k-d tree then finds each site's nearest neighbours among the earlier sites.

A search returns a *neighbourhood* per target: a row with the indices of its neighbours, and last its own. If
there are too few neighbours, the row is padded with the target's index.
"""

import math
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from ..._support.arrays.rows import slabs
from ..._support.machine import threads
from ..observations.covariance import DataCovariance
from ..observations.places import Places

#: The tree is queried for this multiple of the neighbours needed, as only about 3 in 4 of them are earlier.
_QUERY_FACTOR = 1.5
#: The number of sites whose neighbours are looked up at once.
_SITES_PER_RUN = 2**12


def neighbour_count(places: Places) -> int:
    """The number of neighbours per site. More would save steps, but make each step as much slower."""
    dimensions = int(np.count_nonzero(np.ptp(places.cells, axis=0)))
    return min(max(dimensions, 1), 3) * (10 if len(places.channels) == 1 else 15)


def earlier_neighbours(
    covariance: DataCovariance, places: Places, count: int, max_per_phase: int | None = None
) -> np.ndarray:
    """The neighbourhoods of `count` earlier sites, from coarse to fine.

    If `max_per_phase` is given, only that number of evenly spaced sites of each phase are targets.
    """
    positions, so_far = _positions(covariance, places), np.zeros(0, int)
    cell_sizes, found = np.linalg.norm(covariance.metric, axis=0), list[np.ndarray]()
    for phase in _phases(places.centres / covariance.locator.resolution, places.channel, cell_sizes):
        chosen = min(len(phase), max_per_phase or len(phase))
        ranks = len(so_far) + np.arange(chosen) * len(phase) // chosen
        so_far = np.concatenate([so_far, phase])
        lookup = partial(_earlier, _tree(covariance, positions[so_far]), so_far, count)
        found += threads.mapped(lookup, in_runs(ranks), threads.allowed())
    return np.concatenate(found)


def nearest(
    covariance: DataCovariance, places: Places, sites: int, targets: np.ndarray, count: int
) -> np.ndarray:
    """The neighbourhoods of `targets`: their `count` nearest among the first `sites` locations."""
    positions = _positions(covariance, places)
    tree = _tree(covariance, positions[:sites])

    def lookup(own: np.ndarray) -> np.ndarray:
        _, found = tree.query(positions[own], range(1, count + 1))
        return np.c_[np.sort(np.where(found < sites, found, own[:, None]), axis=1), own].astype(np.int32)

    return np.concatenate(list(threads.mapped(lookup, in_runs(targets), threads.allowed())))


def in_runs(rows: np.ndarray) -> list[np.ndarray]:
    """Divide an array with a row per site into the runs that threads take in turn."""
    return [rows[run] for run in slabs(len(rows), 1, _SITES_PER_RUN)]


def _positions(covariance: DataCovariance, places: Places) -> np.ndarray:
    """The locations, transformed so that Euclidean distance is the model's anisotropic distance."""
    # For a tiny negative x, `x % period` rounds to the period itself. The second `%` maps that to 0.
    centres, divisors = places.centres, np.maximum(covariance.locator.periods, 1)
    wrapped = centres % divisors % divisors
    return np.einsum("ij,kj->ik", np.where(covariance.locator.periods, wrapped, centres), covariance.metric)


def _tree(covariance: DataCovariance, positions: np.ndarray) -> cKDTree:
    periods = covariance.metric.diagonal() * covariance.locator.periods  # 0 for an axis that is not periodic
    boxsize = periods * (1 + 1e-12) if periods.any() else None
    return cKDTree(positions, balanced_tree=False, compact_nodes=False, boxsize=boxsize)


def _earlier(tree: cKDTree, sites: np.ndarray, count: int, ranks: np.ndarray) -> np.ndarray:
    """Find the earlier neighbours of `sites[ranks]`. The tree holds `sites` in their coarse-to-fine order."""
    _, found = tree.query(tree.data[ranks], math.ceil(_QUERY_FACTOR * count) + 1)
    is_earlier, own = found < ranks[:, None], sites[ranks, None]
    is_earlier &= is_earlier.cumsum(axis=1) <= count
    near = np.sort(np.where(is_earlier, sites.take(found, mode="clip"), -1), axis=1)[:, -count:]
    return np.c_[np.where(near < 0, own, near), own].astype(np.int32)


def boxes_of(cells: np.ndarray, labels: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A key per site, which is equal for sites with the same label in the same box of size `sides`."""
    keys = labels.astype(float)  # exact up to 2**53; beyond that boxes may merge, which is harmless
    for x, side in zip(cells.T, sides):
        box = np.floor((x - x.min()) / side)
        keys = keys * (box.max() + 1) + box
    return keys


def _phases(cells: np.ndarray, labels: np.ndarray, cell_sizes: np.ndarray) -> list[np.ndarray]:
    """Divide the sites into phases, from coarse to fine.

    Up to the end of any phase, each occupied box has one site per label. The next phase halves the longest
    side of the boxes, so the sites chosen so far are always evenly spread.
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
