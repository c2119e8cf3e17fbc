"""Cut-off embedding (Gneiting et al. 2006, section 3.2): past the grid, the covariance gets a short tail.

Theorems 1 and 2 guarantee validity for rough models only, so the eigenvalues are always checked.
"""

from collections.abc import Iterator
from functools import partial

from .._arrays import Array, Shape
from .._components.factors import Factors
from . import costs
from .pieces import Edge, Piece, holds, kernel_of, sort_terms, torus_for
from .problem import Candidate, Plan, Problem, Rejected
from .report import Report


def square_root_tail(edge: Edge) -> Piece:
    """Theorem 1, (3.4) and (3.5)."""
    r, b = (1 - edge.value / (2 * edge.slope)) ** 2, -2 * edge.slope
    return edge.piece(r, partial(_inside, edge), lambda t: b * (r**0.5 - t**0.5))


def square_tail(edge: Edge) -> Piece:
    """Theorem 2, (3.6) and (3.7)."""
    r, b = 1 - 2 * edge.value / edge.slope, edge.slope / edge.value * edge.slope / 4
    return edge.piece(r, partial(_inside, edge), lambda t: b * (r - t) ** 2)


def _inside(edge: Edge, u: Array) -> Array:
    return edge.term._weight * edge.term._profile(u * edge.diameter**2)


def candidates(problem: Problem) -> Iterator[Candidate]:
    if not problem.stationary:
        raise Rejected("needs a stationary model")
    kept, edges = sort_terms(problem, within=1.5)
    if not all(edge.value > 0 > edge.slope for edge in edges):
        raise Rejected("needs a covariance that is positive and falling at the grid's diagonal")
    choices = []
    for name, tail in (("square-root", square_root_tail), ("square", square_tail))[: 2 if edges else 1]:
        tails = [tail(edge) for edge in edges]
        choices.append((max((piece.radius for piece in tails), default=1.0), name, kept + tails))
    for radius, name, pieces in sorted(choices, key=lambda choice: choice[0]):
        torus = problem.pinned or torus_for(problem.shape, pieces)
        detail = f"{name} tail, r = {radius:.4g}" if edges else "no tail needed"
        if not (problem.pinned or problem.allows(torus)):
            raise Rejected(f"{detail}: the torus would exceed max_torus")
        label = f"{problem.label(torus)}, {detail}"
        yield Candidate(costs.torus(torus), label, partial(_build, problem, pieces, torus, radius, detail))


def _build(problem: Problem, pieces: list[Piece], torus: Shape, radius: float, detail: str) -> Plan:
    if not holds(torus, problem.shape, pieces):
        raise Rejected(f"the tail needs {problem.label(torus_for(problem.shape, pieces))}")
    component, fields = problem.embed(kernel_of(pieces), torus, 0.0, problem.variance)
    return Plan(
        Factors(problem.shape, (component,)),
        Report(method="cutoff", radius=radius, details=(detail,), **fields),
    )
