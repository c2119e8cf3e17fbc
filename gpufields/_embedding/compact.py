"""Compactly supported covariances, which the cut-off, intrinsic and split methods embed.

Summing a covariance's periodic images keeps it valid, and leaves the grid's lags alone once the period is
the grid's extent plus the support. That is less than the doubled support that the papers use.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._models.nugget import NuggetTerm
from .._models.terms import Lags, RadialTerm, Term, squared_distance
from .._support.arrays import Array, LibraryArray, Shape, clip, namespace, total, where_applied
from . import sizes
from .ellipsoids import extents
from .plan import Rejected
from .problem import Problem
from .torus_spectrum import LagFunction

#: A correlation below this has vanished: it is a hundredth of the round-off of the variance.
_VANISHED = 1e-18
#: Where to look for that, in grid diagonals.
_TRIAL_RADII = np.geomspace(1e-6, 1, 200)
#: Derivatives at t = 1 come from a Chebyshev fit of this degree on this interval, to about 1e-12.
_FIT_DEGREE, _FIT_INTERVAL = 16, (0.85, 1.15)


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
        if term.profile.envelope(radii[-1:] ** 2).item() < _VANISHED:  # else the shorter radii need no trial
            radius = radii[term.profile.envelope(radii**2) < _VANISHED].min()
    if diameter and radius > within * diameter:
        return None
    return Compact(problem.matrix(term), radius, lambda u: term.weight * term.profile.correlation(u))


def _at_lag_zero(problem: Problem, variance: float) -> Compact:
    return Compact(np.eye(len(problem.shape)), radius=0.5, profile=lambda u: variance + 0 * u)


@dataclass(frozen=True)
class Truncation:
    """A radial term cut off at the grid's diagonal, for a method to continue with a tail of its own.

    It is the papers' φ(t), with `t` in grid diagonals.
    """

    term: RadialTerm
    #: The map from a lag in cells to `t`.
    matrix: np.ndarray
    #: The term's scaled distance at t = 1.
    diameter: float
    #: φ(1), φ′(1) and φ″(1).
    value: float
    slope: float
    curvature: float

    @classmethod
    def of(cls, problem: Problem, term: Term) -> Self:
        if not isinstance(term, RadialTerm):
            raise Rejected(f"needs a function of distance, which {type(term.model).__name__} is not")
        profile, diameter = term.profile, problem.diameter(term)
        value = profile.correlation(np.array([diameter**2])).item()

        def smaller_form(t: np.ndarray) -> np.ndarray:
            """Whichever of φ and φ - φ(0) is the smaller: it has the smaller round-off."""
            u = (t * diameter) ** 2
            return profile.correlation(u) if abs(value) < 0.5 else -profile.variogram(u)

        fit = np.polynomial.Chebyshev.interpolate(smaller_form, _FIT_DEGREE, _FIT_INTERVAL)
        slope, curvature = (term.weight * float(fit.deriv(k)(1.0)) for k in (1, 2))
        return cls(term, problem.matrix(term) / diameter, diameter, term.weight * value, slope, curvature)

    def covariance(self, t_squared: Array) -> Array:
        return self.term.weight * self.term.profile.correlation(t_squared * self.diameter**2)

    def variogram(self, t_squared: Array) -> LibraryArray:
        return self.term.weight * self.term.profile.variogram(t_squared * self.diameter**2)

    def continued(
        self, inside: Callable[[Array], Array], tail: Callable[[Array], Array], radius: float
    ) -> Compact:
        """`inside(t²)` up to 1, then `tail(t)` up to `radius`."""

        def profile(u: Array) -> Array:
            xp = namespace(u)
            return xp.where(u <= 1, inside(clip(u, None, 1.0)), tail(xp.sqrt(clip(u, 1.0, None))))

        return Compact(self.matrix, radius, profile)


def truncate_long_terms(problem: Problem, within: float) -> tuple[list[Compact], list[Truncation]]:
    """The terms that vanish `within` that many grid diagonals, as they are; and the others, truncated."""
    short, long = [], []
    for term in problem.terms:
        if compact := as_compact(problem, term, within):
            short.append(compact)
        else:
            long.append(Truncation.of(problem, term))
    return short, long
