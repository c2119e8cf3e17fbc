"""How the split treats each term of a model."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..._arrays import Array, clip, namespace
from ..._models.base import Model
from ..._models.classical import HoleEffect
from ..._models.mixtures import Gaussian, Mixture
from ..._models.radial import Radial
from .. import intrinsic
from ..pieces import Edge, Piece, as_it_is, torus_for
from ..problem import Problem, Rejected


@dataclass(frozen=True)
class Terms:
    mixtures: list[Mixture] = field(default_factory=list)
    holes: list[HoleEffect] = field(default_factory=list)
    #: Compactly supported covariances, which join the fine level whole.
    compact: list[Piece] = field(default_factory=list)
    #: Terms that get a plan of their own.
    others: list[Model] = field(default_factory=list)


def radii(problem: Problem) -> list[float]:
    """The values of `sort`'s radius that differ in effect; infinity leaves compact terms as they are."""
    return [
        math.inf,
        *(r for r in (1.0, 1.4, 2.0) if any(_outreaches(problem, t, r) for t in problem.model._terms)),
    ]


def _outreaches(problem: Problem, term: Model, radius: float) -> bool:
    if not (isinstance(term, Radial) and term._weight and problem.diameter(term)):
        return False
    return radius * problem.diameter(term) < term._support < math.inf


def sort(problem: Problem, radius: float) -> Terms:
    """Compact terms that reach beyond `radius` grid diagonals are shortened to that."""
    terms = Terms()
    for term in problem.model._terms:
        if isinstance(term, Mixture) and term._weight and problem.diameter(term):
            terms.mixtures.append(term)
        elif isinstance(term, HoleEffect) and term._weight:
            terms.holes.append(term)
        elif _outreaches(problem, term, radius):
            short, wide = _shortened(Edge.of(problem, term), radius)
            terms.compact.append(short)
            terms.mixtures.append(wide)
        elif (piece := as_it_is(problem, term, math.inf)) and problem.allows(
            torus_for(problem.shape, [piece])
        ):
            terms.compact.append(piece)
        else:
            terms.others.append(term)
    return terms


def _shortened(edge: Edge, radius: float) -> tuple[Piece, Gaussian]:
    """A short piece and a wide Gaussian whose sum is the term, at every lag of the grid.

    This is the intrinsic embedding made stationary: the Gaussian takes the place of -a0 - a2 t², with the
    same value and slope at t = 1. The piece's validity is checked numerically.
    """
    a0, a2, _ = intrinsic.coefficients(edge, radius)
    height = edge.value - a0 - a2
    if not 0 < a2 < 30 * height:
        raise Rejected(f"{edge.term} cannot be shortened")
    rate, sigma = a2 / height, intrinsic.sigma(edge, radius)

    def profile(u: Array) -> Array:
        x = rate * clip(1 - u, 0.0, None)
        return sigma.profile(u) - height * (namespace(u).expm1(x) - x)

    length = (np.multiply(edge.term.length, edge.diameter) / math.sqrt(rate)).tolist()
    wide = Gaussian(
        length=length, angle=edge.term.angle, rotation=edge.term.rotation, variance=height * math.exp(rate)
    )
    return Piece(edge.matrix, radius, profile), wide
