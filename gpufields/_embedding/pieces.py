"""Compactly supported covariances, which the cut-off, intrinsic and split methods embed.

Summing a covariance's periodic images keeps it valid, and leaves the grid's lags alone once the period is
the grid's extent plus the support. That is less than the doubled support that the papers use.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Shape, clip, namespace, where_applied
from .._models.base import Lags, Model
from .._models.classical import Nugget
from .._models.radial import Radial, squared_distance
from . import sizes
from .problem import Problem, Rejected, extents
from .spectrum import Kernel


@dataclass(frozen=True)
class Piece:
    """`profile(|matrix @ lag|²)`, taken as 0 from scaled distance `radius` on."""

    matrix: np.ndarray
    radius: float
    profile: Callable[[Array], Array]

    @property
    def reach(self) -> np.ndarray:
        return self.radius * extents(self.matrix)

    @property
    def even(self) -> bool:
        return bool((np.count_nonzero(self.matrix, axis=1) <= 1).all())

    def __call__(self, cells: Lags) -> Array:
        u = squared_distance(self.matrix.tolist(), cells)
        return where_applied(u < float(self.radius) ** 2, self.profile, u)


def kernel_of(pieces: Sequence[Piece]) -> Kernel:
    return Kernel(
        lambda cells: sum((piece(cells) for piece in pieces[1:]), pieces[0](cells)),
        all(piece.even for piece in pieces),
        np.max([piece.reach for piece in pieces], axis=0).tolist(),
        periodic=True,
    )


def torus_for(shape: Shape, pieces: Sequence[Piece]) -> Shape:
    """The smallest fast torus on which no image reaches the grid."""
    reach = np.max([np.ones(len(shape)), *(piece.reach for piece in pieces)], axis=0)
    return tuple(sizes.at_least(n - 1 + r) for n, r in zip(shape, reach))


def holds(torus: Shape, shape: Shape, pieces: Sequence[Piece]) -> bool:
    return all((np.subtract(torus, shape) + 1 >= piece.reach * (1 - 1e-12)).all() for piece in pieces)


def as_it_is(problem: Problem, term: Model, within: float) -> Piece | None:
    """The term itself, if it has vanished (to round-off) at `within` grid diagonals."""
    if isinstance(term, Nugget):
        return Piece(np.eye(len(problem.shape)), 0.5, lambda u: term.variance + 0 * u)
    if not isinstance(term, Radial):
        return None
    diameter = problem.diameter(term)
    if diameter == 0 or term._weight == 0:
        value = term._weight if term._stationary else 0.0
        return Piece(np.eye(len(problem.shape)), 0.5, lambda u: value + 0 * u)
    radius = term._support
    if radius == math.inf and term._stationary:
        radii = diameter * np.geomspace(1e-6, 1, 200)
        radius = radii[term._envelope(radii**2) < 1e-18].min(initial=math.inf)
    if radius > within * diameter:
        return None
    return Piece(problem.matrix(term), radius, lambda u: term._weight * term._profile(u))


@dataclass(frozen=True)
class Edge:
    """A radial term as φ(t), with `t` in grid diagonals, and how it ends at t = 1."""

    term: Radial
    #: From a lag in cells to `t`.
    matrix: np.ndarray
    diameter: float
    value: float
    slope: float
    curvature: float

    @classmethod
    def of(cls, problem: Problem, term: Model) -> "Edge":
        if not isinstance(term, Radial):
            raise Rejected(f"needs a function of distance, which {type(term).__name__} is not")
        diameter = problem.diameter(term)
        value = term._profile(np.array([diameter**2])).item()
        # Differentiate whichever of φ and φ - φ(0) is the smaller: it has the smaller round-off.
        function = term._profile if abs(value) < 0.5 else lambda u: -term._rise(u)
        fit = np.polynomial.Chebyshev.interpolate(lambda t: function((t * diameter) ** 2), 16, (0.85, 1.15))
        slope, curvature = (term._weight * float(fit.deriv(k)(1.0)) for k in (1, 2))
        return cls(term, problem.matrix(term) / diameter, diameter, term._weight * value, slope, curvature)

    def piece(self, radius: float, inside: Callable[[Array], Array], tail: Callable[[Array], Array]) -> Piece:
        """`inside(t²)` up to 1, then `tail(t)` up to `radius`."""

        def profile(u: Array) -> Array:
            xp = namespace(u)
            return xp.where(u <= 1, inside(clip(u, None, 1.0)), tail(xp.sqrt(clip(u, 1.0, None))))

        return Piece(self.matrix, radius, profile)


def sort_terms(problem: Problem, within: float) -> tuple[list[Piece], list[Edge]]:
    """The terms that can stay as they are, and those that need a tail."""
    kept = [(term, as_it_is(problem, term, within)) for term in problem.model._terms]
    return [p for _, p in kept if p], [Edge.of(problem, term) for term, p in kept if p is None]
