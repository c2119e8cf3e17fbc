"""Compactly supported covariances, which the cut-off, intrinsic and split methods embed in a periodic grid.

A covariance stays positive definite when it is summed over its periodic images. The sum equals the covariance
at every lag of the grid if the period (the side of the *torus*) is at least the grid's extent plus the
support. That is less than twice the support, which Stein (2002) and Gneiting et al. (2006) use.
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
from .ellipsoids import extents, is_axis_aligned
from .plan import Rejected
from .problem import Problem
from .torus_spectrum import LagFunction

#: A correlation below this counts as 0. It is a hundredth of the round-off of the variance.
_NEGLIGIBLE_CORRELATION = 1e-18
#: The radii, in grid diagonals, at which a correlation is tested for being negligible.
_TRIAL_RADII = np.geomspace(1e-6, 1, 200)
#: The degree of the Chebyshev fit that gives the derivatives of φ at t = 1, to about 1e-12.
_FIT_DEGREE = 16
#: The interval of t on which φ is fitted.
_FIT_INTERVAL = (0.85, 1.15)


@dataclass(frozen=True)
class Compact:
    """The covariance `profile(|matrix @ lag|²)`, with lags in cells, cut to 0 at scaled distance `radius`."""

    matrix: np.ndarray
    radius: float
    profile: Callable[[LibraryArray], LibraryArray]

    @property
    def reach(self) -> np.ndarray:
        """The half-width of the support along each axis, in cells."""
        return self.radius * extents(self.matrix)

    def __call__(self, cells: Lags) -> LibraryArray:
        u = squared_distance(self.matrix.tolist(), cells)
        return where_applied(u < float(self.radius) ** 2, self.profile, u)


def periodic_sum(parts: Sequence[Compact]) -> LagFunction:
    """The sum of the parts and of all their periodic images."""
    return LagFunction(
        lambda cells: total(part(cells) for part in parts),
        even=all(is_axis_aligned(part.matrix) for part in parts),
        support=np.max([part.reach for part in parts], axis=0).tolist(),
        periodic=True,
    )


def padded_torus(shape: Shape, reaches: Sequence[np.ndarray]) -> Shape:
    """The smallest fast FFT shape that pads the grid by each of `reaches`, which are in cells per axis."""
    reach = np.max([np.ones(len(shape)), *reaches], axis=0)
    return tuple(sizes.at_least(n - 1 + r) for n, r in zip(shape, reach))


def torus_for(shape: Shape, parts: Sequence[Compact]) -> Shape:
    """The smallest fast FFT shape on which no periodic image of a part reaches the grid."""
    return padded_torus(shape, [part.reach for part in parts])


def gaps(torus: Shape, shape: Shape) -> np.ndarray:
    """The distance in cells from the grid to its next periodic image, along each axis."""
    return np.subtract(torus, shape) + 1


def holds(torus: Shape, shape: Shape, parts: Sequence[Compact]) -> bool:
    """Whether no periodic image of a part reaches the grid, allowing for round-off in the support."""
    return all((gaps(torus, shape) >= part.reach * (1 - 1e-12)).all() for part in parts)


def as_compact(problem: Problem, term: Term, within: float) -> Compact | None:
    """The term as a `Compact` if it is negligible beyond `within` grid diagonals, and otherwise `None`."""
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
        if (
            term.profile.envelope(radii[-1:] ** 2).item() < _NEGLIGIBLE_CORRELATION
        ):  # else the shorter radii need no trial
            radius = radii[term.profile.envelope(radii**2) < _NEGLIGIBLE_CORRELATION].min()
    if diameter and radius > within * diameter:
        return None
    return Compact(problem.matrix(term), radius, lambda u: term.weight * term.profile.correlation(u))


def _at_lag_zero(problem: Problem, variance: float) -> Compact:
    """White noise of that variance."""
    return Compact(np.eye(len(problem.shape)), radius=0.5, profile=lambda u: variance + 0 * u)


@dataclass(frozen=True)
class Truncation:
    """A term's covariance up to the grid's diagonal, which a method continues with a tail of its own.

    This is φ(t) in Gneiting et al. (2006), where the distance `t` is in grid diagonals.
    """

    term: RadialTerm
    #: The map from a lag in cells to a vector of length `t`.
    matrix: np.ndarray
    #: The term's scaled distance at t = 1.
    diameter: float
    #: φ(1), φ′(1) and φ″(1).
    value: float
    slope: float
    curvature: float

    @classmethod
    def of(cls, problem: Problem, term: Term) -> Self:
        """Truncate a term. Raises `Rejected` unless it is a function of scaled distance."""
        if not isinstance(term, RadialTerm):
            raise Rejected(f"needs a function of distance, which {type(term.model).__name__} is not")
        profile, diameter = term.profile, problem.diameter(term)
        value = profile.correlation(np.array([diameter**2])).item()

        def smaller_form(t: np.ndarray) -> np.ndarray:
            """φ or φ - φ(0), whichever is nearer 0 at t = 1 and so has less round-off.

            Their derivatives agree.
            """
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
        """The covariance that is `inside(t²)` for t <= 1, `tail(t)` up to `radius`, and 0 beyond."""

        def profile(u: Array) -> Array:
            xp = namespace(u)
            return xp.where(u <= 1, inside(clip(u, None, 1.0)), tail(xp.sqrt(clip(u, 1.0, None))))

        return Compact(self.matrix, radius, profile)


def truncate_long_terms(problem: Problem, within: float) -> tuple[list[Compact], list[Truncation]]:
    """The terms that are negligible beyond `within` grid diagonals, and the truncations of the others."""
    short, long = [], []
    for term in problem.terms:
        if compact := as_compact(problem, term, within):
            short.append(compact)
        else:
            long.append(Truncation.of(problem, term))
    return short, long
