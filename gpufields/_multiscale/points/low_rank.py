"""Gaussians that are far wider than the points' box, by a few steps of a pivoted Cholesky factor.

On a lattice they would be nearly constant, and interpolation would magnify their round-off.
"""

from functools import partial

import numpy as np

from ..._embedding.plan import Rejected
from ..pieces import Design, Piece, of_factor
from .cloud import Cloud
from .gaussians import Gaussians

#: Gaussians from so many diameters on have a rank of at most about the second number to the dimensions.
WIDE, _RANK_AN_AXIS = 1.5, 5
_MOST_RANK = 300
#: The pivot is the first point with this share of the largest variance, so that round-off breaks no ties.
_GOOD_PIVOT = 0.8765


def design(cloud: Cloud, gaussians: Gaussians, budget: float) -> Design:
    return Design(
        2e-7 * len(cloud) * _RANK_AN_AXIS ** len(cloud.extent), partial(_build, cloud, gaussians, budget)
    )


def _build(cloud: Cloud, gaussians: Gaussians, budget: float) -> Piece:
    """What is left is a covariance matrix, so its largest variance bounds it."""
    factor, left = np.empty((_MOST_RANK, len(cloud))), np.full(len(cloud), gaussians.variance)
    for rank in range(_MOST_RANK):
        round_off = (rank + 4) * np.finfo(float).eps * gaussians.variance
        if rank and left.max() + round_off <= budget:
            return of_factor(factor[:rank].copy(), left.max() + round_off, f"a part of rank {rank}")
        if left.max() <= round_off:
            break
        pivot = (left >= _GOOD_PIVOT * left.max()).argmax()
        covariances = gaussians.tabulated(((cloud.scaled - cloud.scaled[pivot]) ** 2).sum(axis=1))
        factor[rank] = (covariances - factor[:rank, pivot] @ factor[:rank]) / np.sqrt(left[pivot])
        left -= factor[rank] ** 2
    raise Rejected("round-off in its widest part exceeds tol")
