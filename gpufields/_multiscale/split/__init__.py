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
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._embedding import costs
from ..._embedding.circulant import embed
from ..._embedding.compact import Compact, periodic_sum
from ..._embedding.options import Options
from ..._embedding.plan import Candidate, Plan, Rejected
from ..._embedding.problem import Problem, Search
from ..._embedding.report import Report
from ..._errors import EmbeddingError
from ..._models.terms import RadialTerm, Term, Terms
from ..._operators.components import Components
from ..._support.arguments.types import Method
from ..._support.arrays import Shape
from ..pieces import CostedPiece
from . import holes, levels, roles
from .design import SplitDesign, cheapest
from .scales import Scales

#: Each source of error in a term may use `tol` divided by one of these numbers. The first is about the number
#: of sources in a design. The others are tried if the total error still exceeds `tol`.
_ERROR_SOURCES = (24, 240, 2400)
#: The fraction of `tol` for the terms that cannot be split, which get a plan of their own.
_OTHERS_SHARE = 1 / 4
#: A lower bound on the cost of a split with a fine level, in FFT draws on a torus of the grid's own shape.
_MIN_COST_IN_TORI = 1.4


def _embed_on_torus(problem: Problem, parts: list[Compact], torus: Shape, error: float) -> Plan:
    return embed(problem, periodic_sum(parts), torus, error, "split")


class Variant(NamedTuple):
    """The steps in which the split, tilted and Kronecker methods differ."""

    method: Method
    #: The message of `Rejected` if the method can take none of the model's terms.
    refusal: str
    #: Chooses how to draw a hole effect within an allowed error.
    hole: Callable[[Problem, RadialTerm, float], CostedPiece]
    #: Chooses the sizes of all levels, for the mixtures and the compactly supported terms.
    design: Callable[[Problem, list[Scales], list[Compact]], SplitDesign]
    #: Builds the plan of the fine level on a torus. The last argument is the error of the other levels.
    embed_fine: Callable[[Problem, list[Compact], Shape, float], Plan] = _embed_on_torus
    #: Converts a design's cost to the cost by which the planner ranks it against other methods.
    priority: Callable[[float], float] = float


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    if not roles.can_split(problem):
        raise Rejected("the model has no term to split: use the standard method")
    yield Candidate(cost_floor(problem))
    refusal = "the model's support exceeds max_torus"
    yield from tightening_candidates(problem, search, Variant("split", refusal, holes.at_nodes, cheapest))


def cost_floor(problem: Problem) -> float:
    """A lower bound on the split's cost.

    A cheaper plan is taken without spending time on designing a split.
    """
    points = math.prod(problem.shape)
    if not problem.has_free_search:
        return costs.SPLIT_SEARCH_NS + costs.PASS_NS * points
    if roles.is_rough(problem):
        return costs.MIN_SPLIT_SET_UP_NS * costs.set_up_share(points) + _MIN_COST_IN_TORI * costs.torus(
            problem.shape
        )
    return costs.SPLIT_SEARCH_NS * costs.set_up_share(points) + 3 * costs.PASS_NS * points


def tightening_candidates(problem: Problem, search: Search, variant: Variant) -> Iterator[Candidate]:
    """A variant's candidates, in rounds with ever smaller error allowances.

    Each round has one candidate that keeps the compactly supported terms whole, and one per radius to which
    they can be shortened.
    """
    for sources in _ERROR_SOURCES:
        offers, reasons = [], []
        for radius in (math.inf, *roles.shorter_radii(problem)):
            try:
                offers.append(_candidate(problem, search, variant, radius, sources))
            except Rejected as reason:
                reasons.append(reason)
        if not offers:
            raise reasons[0]
        yield from sorted(offers, key=lambda offer: offer.cost)


def _candidate(problem: Problem, search: Search, variant: Variant, radius: float, sources: int) -> Candidate:
    """The cheapest design that divides `tol` among that many `sources` of error per term.

    Compactly supported terms are shortened to `radius` grid diagonals.
    """
    terms = roles.assign(problem, radius, any_support=variant.method == "tilted")
    if len(terms.others) == len(problem.terms):
        raise Rejected(variant.refusal)
    budget = problem.options.tol * problem.scale / problem.gain
    allowed = budget / (sources * max(1, len(terms.mixtures + terms.holes)))
    hole_pieces = [variant.hole(problem, term, allowed) for term in terms.holes]
    mixtures = [Scales(problem, term, allowed) for term in terms.mixtures]
    design = variant.design(problem, mixtures, terms.compact)
    cost = design.cost + sum(hole.cost for hole in hole_pieces)
    if terms.others:  # a guess: the standard method on the doubled grid
        cost += costs.torus(tuple(2 * n for n in problem.shape))
    build = partial(_build, problem, search, variant, design, hole_pieces, terms.others)
    return Candidate(variant.priority(cost), problem.label(design.torus), build)


def _build(
    problem: Problem,
    search: Search,
    variant: Variant,
    design: SplitDesign,
    hole_pieces: list[CostedPiece],
    others: list[Term],
) -> Plan:
    """Compute all levels of a design, and add them up.

    Raises `Rejected` if their total error exceeds `tol`.
    """
    fine_levels = list(map(levels.fine, design.ladders, design.gaps))
    fine_parts = design.compact + [part for parts, _ in fine_levels for part in parts]
    pieces = [each.build() for each in (*hole_pieces, *design.sheared)]
    pieces += [levels.smooth(problem, each.scales, group) for each in design.ladders for group in each.groups]
    coarse = Components(problem.shape, tuple(piece.operator for piece in pieces))
    details = [line for piece in pieces for line in piece.details]
    error = sum(own for _, own in fine_levels) + sum(piece.error for piece in pieces)
    if others:
        plan = _plan_others(problem, others, search)
        coarse += plan.components
        error += plan.report.covariance_error
        details.append(f"other terms: {plan.report.method}, torus {plan.report.torus}")

    error = problem.gain * float(error)
    if fine_parts:
        fine = variant.embed_fine(problem, fine_parts, design.torus, error)
    else:
        bound, torus = problem.within_tol(error, problem.scale), problem.expanded(design.torus)
        fine = Plan(
            Components(problem.shape), Report(method=variant.method, covariance_error=bound, torus=torus)
        )
        details.insert(0, "the fine level is negligible, so the torus is never formed")
    details = [*fine.report.details, *details]
    report = replace(
        fine.report, method=variant.method, stationary=problem.stationary, details=tuple(details)
    )
    return Plan(fine.components + coarse, report)


def _plan_others(problem: Problem, terms: list[Term], search: Search) -> Plan:
    """A separate plan for the `terms` that cannot be split, from the planner's general search."""
    options = Options(max_torus=problem.options.max_torus)
    rest = replace(problem, terms=Terms(tuple(terms)), options=options, is_part=True, is_open=False)
    if roles.shorter_radii(rest):
        raise Rejected(f"the support of {rest.terms} exceeds max_torus")
    relative_scale = min(1.0, problem.scale / rest.variance) if rest.variance else 1.0
    tol = problem.options.tol * relative_scale * _OTHERS_SHARE
    try:
        return search(replace(rest, options=replace(options, tol=tol)))
    except EmbeddingError as error:
        raise Rejected(f"{rest.terms} cannot be split, and has no exact plan of its own") from error
