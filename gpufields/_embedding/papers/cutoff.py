"""Cut-off circulant embedding (Gneiting et al. 2006, section 3.2).

Let φ(t) be the covariance at a distance of `t` grid diagonals. Beyond t = 1 it is replaced by a tail with the
same value and slope, which reaches 0 at t = r. The result has compact support, and is embedded in a periodic
grid, the *torus*. Theorems 1 and 2 of the paper guarantee that it is positive definite only for rough models,
so the eigenvalues are always checked.
"""

from collections.abc import Iterator
from functools import partial

from ..._support.arrays import Shape
from .. import costs
from ..circulant import embed
from ..compact import Compact, Truncation, holds, periodic_sum, torus_for, truncate_long_terms
from ..plan import Candidate, Plan, Rejected
from ..problem import Problem

#: A term whose support is within this many grid diagonals is not cut off: a tail would hardly be shorter.
_MAX_UNCUT_DIAGONALS = 1.5


def square_root_tail(phi: Truncation) -> Compact:
    """φ continued by `b (√r - √t)`: Theorem 1, equations (3.4) and (3.5)."""
    r = (1 - phi.value / (2 * phi.slope)) ** 2
    b = -2 * phi.slope
    return phi.continued(phi.covariance, lambda t: b * (r**0.5 - t**0.5), r)


def square_tail(phi: Truncation) -> Compact:
    """φ continued by `b (r - t)²`: Theorem 2, equations (3.6) and (3.7)."""
    r = 1 - 2 * phi.value / phi.slope
    b = phi.slope / phi.value * phi.slope / 4
    return phi.continued(phi.covariance, lambda t: b * (r - t) ** 2, r)


def candidates(problem: Problem) -> Iterator[Candidate]:
    """One candidate per kind of tail, the shorter first."""
    if not problem.stationary:
        raise Rejected("needs a stationary model")
    short, long = truncate_long_terms(problem, _MAX_UNCUT_DIAGONALS)
    if not all(phi.value > 0 > phi.slope for phi in long):
        raise Rejected("needs a covariance that is positive and falling at the grid's diagonal")
    choices = [] if long else [(1.0, "no tail needed", short)]
    for name, tail in (("square-root", square_root_tail), ("square", square_tail)) if long else ():
        tails = [tail(phi) for phi in long]
        radius = max(part.radius for part in tails)
        choices.append((radius, f"{name} tail, r = {radius:.4g}", short + tails))
    for radius, description, parts in sorted(choices, key=lambda choice: choice[0]):
        torus = problem.pinned or torus_for(problem.shape, parts)
        if not (problem.pinned or problem.allows(torus)):
            raise Rejected(f"{description}: the torus would exceed max_torus")
        build = partial(_build, problem, parts, torus, radius, description)
        yield Candidate(costs.torus(torus), f"{problem.label(torus)}, {description}", build)


def _build(problem: Problem, parts: list[Compact], torus: Shape, radius: float, description: str) -> Plan:
    if not holds(torus, problem.shape, parts):
        raise Rejected(f"the tail needs {problem.label(torus_for(problem.shape, parts))}")
    return embed(problem, periodic_sum(parts), torus, 0.0, "cutoff", radius=radius, details=(description,))
