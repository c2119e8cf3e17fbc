"""A term cut off at the grid's diagonal, for a method to continue with a tail of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._models.terms import RadialTerm, Term
from .._support.arrays import Array, LibraryArray, clip, namespace
from .compact import Compact, as_compact
from .plan import Rejected
from .problem import Problem

#: Derivatives at t = 1 come from a Chebyshev fit of this degree on this interval, to about 1e-12.
_FIT_DEGREE, _FIT_INTERVAL = 16, (0.85, 1.15)


@dataclass(frozen=True)
class Truncation:
    """A radial term as the papers' φ(t), with `t` in grid diagonals, and how it ends at t = 1."""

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
