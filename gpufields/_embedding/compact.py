"""Compactly supported covariances, which the cut-off, intrinsic and split methods embed.

Summing a covariance's periodic images keeps it valid, and leaves the grid's lags alone once the period is
the grid's extent plus the support. That is less than the doubled support that the papers use.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._models.nugget import NuggetTerm
from .._models.terms import Lags, RadialTerm, Term, squared_distance
from .._support.arrays import LibraryArray, Shape, total, where_applied
from . import sizes
from .ellipsoids import extents
from .problem import Problem
from .torus_spectrum import LagFunction

#: A correlation below this has vanished: it is a hundredth of the round-off of the variance.
_VANISHED = 1e-18
#: Where to look for that, in grid diagonals.
_TRIAL_RADII = np.geomspace(1e-6, 1, 200)


@dataclass(frozen=True)
class Compact:
    """`profile(|matrix @ lag|²)` for a lag in cells, taken as 0 from scaled distance `radius` on."""

    matrix: np.ndarray
    radius: float
    profile: Callable[[LibraryArray], LibraryArray]

    @property
    def reach(self) -> np.ndarray:
        """The support along each axis, in cells."""
        return self.radius * extents(self.matrix)

    @property
    def even(self) -> bool:
        return bool((np.count_nonzero(self.matrix, axis=1) <= 1).all())

    def __call__(self, cells: Lags) -> LibraryArray:
        u = squared_distance(self.matrix.tolist(), cells)
        return where_applied(u < float(self.radius) ** 2, self.profile, u)


def periodic_sum(parts: Sequence[Compact]) -> LagFunction:
    """The sum of the parts and of all their periodic images."""
    return LagFunction(
        lambda cells: total(part(cells) for part in parts),
        even=all(part.even for part in parts),
        support=np.max([part.reach for part in parts], axis=0).tolist(),
        periodic=True,
    )


def padded_torus(shape: Shape, reaches: Sequence[np.ndarray]) -> Shape:
    """The smallest fast torus on which no image with one of those reaches touches the grid."""
    reach = np.max([np.ones(len(shape)), *reaches], axis=0)
    return tuple(sizes.at_least(n - 1 + r) for n, r in zip(shape, reach))


def torus_for(shape: Shape, parts: Sequence[Compact]) -> Shape:
    return padded_torus(shape, [part.reach for part in parts])


def gaps(torus: Shape, shape: Shape) -> np.ndarray:
    """The cells from the grid to its next periodic image, along each axis."""
    return np.subtract(torus, shape) + 1


def holds(torus: Shape, shape: Shape, parts: Sequence[Compact]) -> bool:
    """Whether no image of a part touches the grid, but for the round-off of its reach."""
    return all((gaps(torus, shape) >= part.reach * (1 - 1e-12)).all() for part in parts)


def as_compact(problem: Problem, term: Term, within: float) -> Compact | None:
    """The term itself, if it has vanished at `within` grid diagonals."""
    if isinstance(term, NuggetTerm):
        return _at_lag_zero(problem, term.variance)
    if not isinstance(term, RadialTerm):
        return None
    diameter = problem.diameter(term)
    if term.weight == 0 or (diameter == 0 and not any(problem.periodic)):
        return _at_lag_zero(problem, term.weight if term.stationary else 0.0)
    radius = term.profile.support
    if radius == math.inf and term.stationary and diameter:
        radii = diameter * _TRIAL_RADII
        radius = radii[term.profile.envelope(radii**2) < _VANISHED].min(initial=math.inf)
    if diameter and radius > within * diameter:
        return None
    return Compact(problem.matrix(term), radius, lambda u: term.weight * term.profile.correlation(u))


def _at_lag_zero(problem: Problem, variance: float) -> Compact:
    return Compact(np.eye(len(problem.shape)), radius=0.5, profile=lambda u: variance + 0 * u)
