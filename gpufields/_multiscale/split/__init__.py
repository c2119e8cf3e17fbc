"""The split: an exact method for smooth or long-range covariances, which have no usable circulant embedding.

A *mixture* of Gaussians is written as a sum of valid covariances at different scales, the *levels*, and the
field is the sum of independent draws of them. The short-range *fine level* is drawn by circulant embedding on
a barely padded periodic grid, the *torus*. The *coarse levels* are smooth, so they need few normals.
docs/split.md has the derivation.

`roles` sorts the model's terms, and `scales` bounds their errors. `design` and `bands` choose the sizes, and
`levels` and `holes` build the levels. This module joins them, also for the tilted and Kronecker variants.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from ..._embedding import circulant, costs
from ..._embedding.compact import Compact, periodic_sum
from ..._embedding.options import Options
from ..._embedding.plan import Candidate, Plan, Rejected
from ..._embedding.problem import Problem, Search
from ..._errors import EmbeddingError
from ..._models.terms import RadialTerm, Term, Terms
from ..._operators.components import Components
from ..._support.arguments.types import Method
from ..._support.arrays import Shape
from ..pieces import CostedPiece
from . import holes, roles
from .design import Design, cheapest
from .scales import Scales

#: Each source of error in a term may use `tol` divided by one of these numbers. The first is about the number
#: of sources in a design. The others are tried if the total error still exceeds `tol`.
_ERROR_SOURCES = (24, 240, 2400)
#: The fraction of `tol` for the terms that cannot be split, which get a plan of their own.
_OTHERS_SHARE = 1 / 4
#: A lower bound on the cost of a split with a fine level, in FFT draws on a torus of the grid's own shape.
_MIN_COST_IN_TORI = 1.4


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    if not roles.can_split(problem):
        raise Rejected("the model has no term to split: use the standard method")
    yield Candidate(cost_floor(problem))
    yield from Split(problem, search).candidates()


def cost_floor(problem: Problem) -> float:
    """A lower bound on the split's cost.

    A cheaper plan is taken without spending time on designing a split.
    """
    points = math.prod(problem.shape)
    if not problem.has_free_search:
        return costs.SPLIT_SEARCH_NS + costs.PASS_NS * points
    if roles.is_rough(problem):
        set_up = costs.MIN_SPLIT_SET_UP_NS * costs.set_up_share(points)
        return set_up + _MIN_COST_IN_TORI * costs.torus(problem.shape)
    return costs.SPLIT_SEARCH_NS * costs.set_up_share(points) + 3 * costs.PASS_NS * points


def _embed_on_torus(problem: Problem, parts: list[Compact], torus: Shape, error: float) -> Plan:
    return circulant.embed(problem, periodic_sum(parts), torus, error, "split")


@dataclass(frozen=True)
class Split:
    """The split of one problem. The tilted and Kronecker methods replace the steps that have defaults."""

    problem: Problem
    search: Search
    method: Method = "split"
    #: Chooses the sizes of all levels, for the mixtures and the compactly supported terms.
    design: Callable[[Problem, list[Scales], list[Compact]], Design] = cheapest
    #: Chooses how to draw a hole effect within an allowed error.
    hole: Callable[[Problem, RadialTerm, float], CostedPiece] = holes.at_nodes
    #: Builds the plan of the fine level on a torus. The last argument is the error of the other levels.
    embed_fine: Callable[[Problem, list[Compact], Shape, float], Plan] = _embed_on_torus
    #: Converts a design's cost to the cost by which the planner ranks it against other methods.
    priority: Callable[[float], float] = float

    def candidates(self) -> Iterator[Candidate]:
        """The candidates, in rounds with ever smaller error allowances.

        Each round has one candidate that keeps the compactly supported terms whole, and one per radius to
        which they can be shortened.
        """
        for sources in _ERROR_SOURCES:
            offers, reasons = [], []
            for radius in (math.inf, *roles.shorter_radii(self.problem)):
                try:
                    offers.append(self._candidate(radius, sources))
                except Rejected as reason:
                    reasons.append(reason)
            if not offers:
                raise reasons[0]
            yield from sorted(offers, key=lambda offer: offer.cost)

    def _candidate(self, radius: float, sources: int) -> Candidate:
        """The cheapest design that divides `tol` among that many `sources` of error per term.

        Compactly supported terms are shortened to `radius` grid diagonals.
        """
        problem = self.problem
        terms = roles.assign(problem, radius, any_support=self.method == "tilted")
        budget = problem.options.tol * problem.scale / problem.gain
        allowed = budget / (sources * max(1, len(terms.mixtures + terms.holes)))
        hole_pieces = [self.hole(problem, term, allowed) for term in terms.holes]
        design = self.design(problem, [Scales(problem, x, allowed) for x in terms.mixtures], terms.compact)
        cost = design.cost + sum(hole.cost for hole in hole_pieces)
        if terms.others:  # a guess: the standard method on the doubled grid
            cost += costs.torus(tuple(2 * n for n in problem.shape))
        build = partial(self._build, design, hole_pieces, terms.others)
        return Candidate(self.priority(cost), problem.label(design.torus), build)

    def _build(self, design: Design, hole_pieces: list[CostedPiece], others: list[Term]) -> Plan:
        """Compute all levels of a design, and add them up. Raises `Rejected` if their error exceeds `tol`."""
        problem, fine_levels = self.problem, [level.build() for level in design.fine]
        pieces = [each.build() for each in (*hole_pieces, *design.coarse)]
        coarse = Components(problem.shape, tuple(x.operator for x in pieces if x.operator.noise_size))
        details = [line for piece in pieces for line in piece.details]
        error = sum(own for _, own in fine_levels) + sum(piece.error for piece in pieces)
        if others:
            plan = self._plan_others(others)
            coarse += plan.components
            error += plan.report.covariance_error
            details.append(f"other terms: {plan.report.method}, torus {plan.report.torus}")

        error = problem.gain * float(error)
        if parts := design.compact + [part for part, _ in fine_levels if part]:
            fine, report = self.embed_fine(problem, parts, design.torus, error)
        else:
            fine, report = problem.plan(self.method, [], design.torus, problem.within_tol(error))
            details.insert(0, "the fine level is negligible, so the torus is never formed")
        return Plan(fine + coarse, replace(report, method=self.method, details=(*report.details, *details)))

    def _plan_others(self, terms: list[Term]) -> Plan:
        """A separate plan for the `terms` that cannot be split, from the planner's general search."""
        problem, options = self.problem, Options(max_torus=self.problem.options.max_torus)
        rest = replace(problem, terms=Terms(tuple(terms)), options=options, is_part=True, is_open=False)
        if roles.shorter_radii(rest):
            raise Rejected(f"the support of {rest.terms} exceeds max_torus")
        relative_scale = min(1.0, problem.scale / rest.variance) if rest.variance else 1.0
        tol = problem.options.tol * relative_scale * _OTHERS_SHARE
        try:
            return self.search(replace(rest, options=replace(options, tol=tol)))
        except EmbeddingError as error:
            raise Rejected(f"{rest.terms} cannot be split, and has no exact plan of its own") from error
