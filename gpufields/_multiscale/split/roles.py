"""How the split treats each term of a model."""

import math
from dataclasses import dataclass, field, replace
from typing import TypeGuard

import numpy as np

from ..._embedding.compact import Compact, Truncation, as_compact, torus_for
from ..._embedding.images import MAX_IMAGE_EVALUATIONS
from ..._embedding.papers import intrinsic
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._models.hole import HoleProfile
from ..._models.mixture import Mixture
from ..._models.powered import GAUSSIAN
from ..._models.terms import RadialTerm, Term
from ..._support.arrays import Array, clip, namespace

#: These radii, in grid diagonals, span those of the intrinsic embedding.
_SHORTENED_RADII = (1.0, 1.4, 2.0)
#: A Gaussian that falls by more than exp(-this) over the grid would be too large for the remainder to cancel.
_STEEPEST_GAUSSIAN = 30


@dataclass(frozen=True)
class Roles:
    #: Split by scale.
    mixtures: list[RadialTerm] = field(default_factory=list)
    #: Band-limited already.
    holes: list[RadialTerm] = field(default_factory=list)
    #: These join the fine level whole.
    compact: list[Compact] = field(default_factory=list)
    #: These get a plan of their own.
    others: list[Term] = field(default_factory=list)


def can_split(problem: Problem) -> bool:
    return has_scales(problem) or bool(shorter_radii(problem))


def has_scales(problem: Problem) -> bool:
    """Whether some term is a mixture or a hole effect."""
    return any(_has_profile(term, Mixture, HoleProfile) for term in problem.terms)


def has_hole(problem: Problem) -> bool:
    return any(_has_profile(term, HoleProfile) for term in problem.terms)


def is_rough(problem: Problem) -> bool:
    """Whether the model is likely to need a fine level."""
    return not all(isinstance(term, RadialTerm) and term.profile.is_analytic for term in problem.terms)


def shorter_radii(problem: Problem) -> list[float]:
    """The radii that would shorten some compactly supported term."""
    return [r for r in _SHORTENED_RADII if any(_reaches_beyond(problem, term, r) for term in problem.terms)]


def assign(problem: Problem, radius: float, any_support: bool = False) -> Roles:
    """Compact terms that reach beyond `radius` grid diagonals are shortened to that.

    With `any_support`, the others stay whole even if no ordinary torus could hold them.
    """
    roles = Roles()
    for term in problem.terms:
        if _has_profile(term, Mixture) and term.weight and (problem.diameter(term) or any(problem.periodic)):
            roles.mixtures.append(term)
        elif _has_profile(term, HoleProfile) and term.weight:
            roles.holes.append(term)
        elif _reaches_beyond(problem, term, radius):
            short, wide = _shortened(Truncation.of(problem, term), radius)
            roles.compact.append(short)
            roles.mixtures.append(wide)
        elif whole := _whole(problem, term, any_support):
            roles.compact.append(whole)
        else:
            roles.others.append(term)
    return roles


def _has_profile(term: Term, *kinds: type) -> TypeGuard[RadialTerm]:
    return isinstance(term, RadialTerm) and isinstance(term.profile, kinds)


def _reaches_beyond(problem: Problem, term: Term, radius: float) -> bool:
    if any(problem.periodic) or not (isinstance(term, RadialTerm) and term.weight and problem.diameter(term)):
        return False
    return radius * problem.diameter(term) < term.profile.support < math.inf


def _whole(problem: Problem, term: Term, any_support: bool) -> Compact | None:
    """The term as it is, if it has a support and a search may try a torus that holds it."""
    compact = as_compact(problem, term, within=math.inf)
    if compact is None or any_support:
        return compact
    is_summable = not any(problem.periodic) or np.prod(2 * compact.reach + 1) <= MAX_IMAGE_EVALUATIONS
    torus = problem.unpadded(torus_for(problem.shape, [compact]))
    return compact if is_summable and problem.allows(torus) else None


def _shortened(phi: Truncation, radius: float) -> tuple[Compact, RadialTerm]:
    """A short part and a wide Gaussian whose sum is the term, at every lag of the grid.

    This is the intrinsic embedding made stationary: the Gaussian takes the place of -a0 - a2 t², with the
    same value and slope at t = 1. The short part's validity is checked numerically.
    """
    a0, a2, _ = intrinsic.coefficients(phi, radius)
    height = phi.value - a0 - a2
    if not 0 < a2 < _STEEPEST_GAUSSIAN * height:
        raise Rejected(f"{phi.term.model} cannot be shortened")
    rate, sigma = a2 / height, intrinsic.sigma(phi, radius)

    def profile(t_squared: Array) -> Array:
        x = rate * clip(1 - t_squared, 0.0, None)
        return sigma.profile(t_squared) - height * (namespace(x).expm1(x) - x)

    matrix = np.multiply(phi.term.matrix, math.sqrt(rate) / phi.diameter).tolist()
    lengths = np.multiply(phi.term.lengths, phi.diameter / math.sqrt(rate)).tolist()
    wide = replace(phi.term, profile=GAUSSIAN, weight=height * math.exp(rate), matrix=matrix, lengths=lengths)
    return Compact(phi.matrix, radius, profile), wide
