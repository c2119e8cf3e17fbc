"""Cut-off embedding (Gneiting et al. 2006, section 3.2): past the grid, the covariance gets a short tail.

Theorems 1 and 2 guarantee validity for rough models only, so the eigenvalues are always checked.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._support.arrays import Shape
from .. import costs
from ..circulant import embed
from ..compact import Compact, holds, periodic_sum, torus_for
from ..plan import Candidate, Plan, Rejected
from ..problem import Problem
from ..truncation import Truncation, truncate_long_terms

#: A term that ends within this many grid diagonals is kept as it is: a tail would hardly be shorter.
_SHORT_ENOUGH = 1.5


def square_root_tail(phi: Truncation) -> Compact:
    """Theorem 1, (3.4) and (3.5)."""
    r = (1 - phi.value / (2 * phi.slope)) ** 2
    b = -2 * phi.slope
    return phi.continued(phi.covariance, lambda t: b * (r**0.5 - t**0.5), r)


def square_tail(phi: Truncation) -> Compact:
    """Theorem 2, (3.6) and (3.7)."""
    r = 1 - 2 * phi.value / phi.slope
    b = phi.slope / phi.value * phi.slope / 4
    return phi.continued(phi.covariance, lambda t: b * (r - t) ** 2, r)


class _Choice(NamedTuple):
    radius: float
    description: str
    parts: list[Compact]


def candidates(problem: Problem) -> Iterator[Candidate]:
    if not problem.stationary:
        raise Rejected("needs a stationary model")
    for choice in sorted(_choices(problem), key=lambda choice: choice.radius):
        torus = problem.pinned or torus_for(problem.shape, choice.parts)
        if not (problem.pinned or problem.allows(torus)):
            raise Rejected(f"{choice.description}: the torus would exceed max_torus")
        label = f"{problem.label(torus)}, {choice.description}"
        yield Candidate(costs.torus(torus), label, partial(_build, problem, choice, torus))


def _choices(problem: Problem) -> list[_Choice]:
    short, long = truncate_long_terms(problem, _SHORT_ENOUGH)
    if not long:
        return [_Choice(1.0, "no tail needed", short)]
    if not all(phi.value > 0 > phi.slope for phi in long):
        raise Rejected("needs a covariance that is positive and falling at the grid's diagonal")
    choices = []
    for name, tail in (("square-root", square_root_tail), ("square", square_tail)):
        tails = [tail(phi) for phi in long]
        radius = max(part.radius for part in tails)
        choices.append(_Choice(radius, f"{name} tail, r = {radius:.4g}", short + tails))
    return choices


def _build(problem: Problem, choice: _Choice, torus: Shape) -> Plan:
    if not holds(torus, problem.shape, choice.parts):
        raise Rejected(f"the tail needs {problem.label(torus_for(problem.shape, choice.parts))}")
    plan = embed(problem, periodic_sum(choice.parts), torus, "cutoff", error=0.0, scale=problem.variance)
    return Plan(plan.components, replace(plan.report, radius=choice.radius, details=(choice.description,)))
