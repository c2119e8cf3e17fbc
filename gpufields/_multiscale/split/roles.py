"""Sorting a model's terms (summands) by how the split method draws each.

The split divides a mixture of Gaussians into a short-range *fine level*, drawn by circulant embedding on a
periodic grid (the *torus*), and smooth coarse levels. Other kinds of term need other treatments: see `Roles`.
"""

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

#: The radii, in grid diagonals, to which a long compact support may be shortened. They span those of the
#: intrinsic embedding.
_SHORTENED_RADII = (1.0, 1.4, 2.0)
#: The largest `rate` of the Gaussian `exp(-rate t²)` in `_shortened`. A steeper one would be so large at lag
#: 0 that the short part could not cancel it accurately.
_MAX_GAUSSIAN_RATE = 30


@dataclass(frozen=True)
class Roles:
    """A model's terms, grouped by treatment."""

    #: Mixtures of Gaussians, which are split by scale.
    mixtures: list[RadialTerm] = field(default_factory=list)
    #: Hole effects, which are band-limited already.
    holes: list[RadialTerm] = field(default_factory=list)
    #: Nuggets and compactly supported terms, which are added to the fine level.
    compact: list[Compact] = field(default_factory=list)
    #: All other terms, which get a plan of their own.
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
    """Sort the terms. A compact support longer than `radius` grid diagonals is shortened to that.

    With `any_support`, the remaining compactly supported terms join the fine level even if the torus that
    they need exceeds the search's limit. Raises `Rejected` if all terms would need a plan of their own.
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
        elif whole := _compact_if_it_fits(problem, term, any_support):
            roles.compact.append(whole)
        else:
            roles.others.append(term)
    if len(roles.others) < len(problem.terms):
        return roles
    is_too_long = can_split(problem)
    raise Rejected("the model's support exceeds max_torus" if is_too_long else "needs a function of distance")


def _has_profile(term: Term, *kinds: type) -> TypeGuard[RadialTerm]:
    return isinstance(term, RadialTerm) and isinstance(term.profile, kinds)


def _reaches_beyond(problem: Problem, term: Term, radius: float) -> bool:
    """Whether the grid is not periodic, and the support is finite but exceeds `radius` grid diagonals."""
    if any(problem.periodic) or not (isinstance(term, RadialTerm) and term.weight and problem.diameter(term)):
        return False
    return radius * problem.diameter(term) < term.profile.support < math.inf


def _compact_if_it_fits(problem: Problem, term: Term, any_support: bool) -> Compact | None:
    """The term as a `Compact`, or `None` if its support is infinite or needs too large a torus."""
    compact = as_compact(problem, term, within=math.inf)
    if compact is None or any_support:
        return compact
    is_summable = not any(problem.periodic) or np.prod(2 * compact.reach + 1) <= MAX_IMAGE_EVALUATIONS
    torus = problem.unpadded(torus_for(problem.shape, [compact]))
    return compact if is_summable and problem.allows(torus) else None


def _shortened(phi: Truncation, radius: float) -> tuple[Compact, RadialTerm]:
    """A covariance with support `radius` and a wide Gaussian, whose sum is φ at every lag of the grid.

    φ(t) is the term at a distance of `t` grid diagonals. The intrinsic embedding writes it as a short part
    σ(t) plus the quadratic `-a0 - a2 t²`. Here a Gaussian with the same value and slope at t = 1 replaces the
    quadratic, so that the field is stationary. The short part's eigenvalues are checked later.
    """
    a0, a2, _ = intrinsic.coefficients(phi, radius)
    height = phi.value - a0 - a2
    if not 0 < a2 < _MAX_GAUSSIAN_RATE * height:
        raise Rejected(f"{phi.term.model} cannot be shortened")
    rate, sigma = a2 / height, intrinsic.sigma(phi, radius)

    def profile(t_squared: Array) -> Array:
        x = rate * clip(1 - t_squared, 0.0, None)
        return sigma.profile(t_squared) - height * (namespace(x).expm1(x) - x)

    matrix = np.multiply(phi.term.matrix, math.sqrt(rate) / phi.diameter).tolist()
    lengths = np.multiply(phi.term.lengths, phi.diameter / math.sqrt(rate)).tolist()
    wide = replace(phi.term, profile=GAUSSIAN, weight=height * math.exp(rate), matrix=matrix, lengths=lengths)
    return Compact(phi.matrix, radius, profile), wide
