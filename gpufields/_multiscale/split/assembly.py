"""The split's candidates, and the plan that a design gives."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._embedding import costs
from ..._embedding.circulant import embed
from ..._embedding.compact import Compact, periodic_sum
from ..._embedding.ellipsoids import extents
from ..._embedding.options import Options
from ..._embedding.plan import Candidate, Plan, Rejected
from ..._embedding.problem import Problem, Search
from ..._embedding.report import Report
from ..._errors import EmbeddingError
from ..._models.terms import Term, Terms
from ..._operators.components import Components
from ..._operators.smooth import Smooth, Waves
from . import band_limited, levels, roles
from .band_limited import Hole
from .bands import CoarseLevels
from .design import SplitDesign, cheapest
from .roles import Roles
from .scales import Scales

#: `tol` is shared among this many sources of error a term: about as many as a design has, and then, if it
#: misses all the same, 10 and 100 times more.
_ERROR_SOURCES = (24, 240, 2400)
#: The part of `tol` for the terms that get a plan of their own.
_OTHERS_SHARE = 1 / 4


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    if not roles.can_split(problem):
        raise Rejected("the model has no term to split: use the standard method")
    yield Candidate(costs.SPLIT_SEARCH + costs.PASS * math.prod(problem.shape))

    def candidate(radius: float, sources: int) -> Candidate:
        return _candidate(problem, roles.assign(problem, radius), sources, search)

    yield from ever_tighter(problem, candidate)


def ever_tighter(problem: Problem, candidate: Callable[[float, int], Candidate]) -> Iterator[Candidate]:
    """A candidate for each radius to which compact terms may be shortened, and each number of sources."""
    for sources in _ERROR_SOURCES:
        offers, reasons = [], []
        for radius in (math.inf, *roles.shorter_radii(problem)):
            try:
                offers.append(candidate(radius, sources))
            except Rejected as reason:
                reasons.append(reason)
        if not offers:
            raise reasons[0]
        yield from sorted(offers, key=lambda offer: offer.cost)


def allowed_error(problem: Problem, terms: Roles, sources: int) -> float:
    """The error that each source may contribute, if a term has that many `sources`."""
    budget = problem.options.tol * problem.scale / problem.gain
    return budget / (sources * max(1, len(terms.mixtures + terms.holes)))


def _candidate(problem: Problem, terms: Roles, sources: int, search: Search) -> Candidate:
    """The cheapest design that shares `tol` among that many `sources` of error in each term."""
    if not (terms.mixtures or terms.holes or terms.compact):
        raise Rejected("the model's support exceeds max_torus")
    if any(np.isinf(extents(problem.matrix(term))).any() for term in terms.mixtures):
        raise Rejected("needs finite lengths")
    allowed = allowed_error(problem, terms, sources)
    holes = [band_limited.design(problem, term, allowed) for term in terms.holes]
    design = cheapest(problem, [Scales(problem, term, allowed) for term in terms.mixtures], terms.compact)
    cost = design.cost + sum(costs.dense(hole.points) for hole in holes)
    if terms.others:  # a guess: the standard method on the doubled grid
        cost += costs.torus(tuple(2 * n for n in problem.shape))
    return Candidate(
        cost, problem.label(design.torus), partial(_build, problem, terms, design, holes, search)
    )


def _build(problem: Problem, terms: Roles, design: SplitDesign, holes: list[Hole], search: Search) -> Plan:
    gaps = [ladder.scales.gap(design.torus) for ladder in design.ladders]
    fine_parts, error = fine_levels(design.ladders, gaps)
    fine_parts = terms.compact + fine_parts
    built = [band_limited.build(problem, hole) for hole in holes]
    for ladder, groups in zip(design.ladders, design.groups):
        built += [levels.smooth(problem, ladder.scales, group) for group in groups]
    error += sum(each.error for each in built)
    smooths = tuple(each.part for each in built)
    details = describe(smooths, has_fine=bool(fine_parts))
    others = Components(problem.shape)
    if terms.others:
        plan = plan_others(problem, terms.others, search)
        others = plan.components
        error += plan.report.covariance_error
        details.append(f"other terms: {plan.report.method}, torus {plan.report.torus}")
    fine = _embed_fine(problem, fine_parts, design, problem.gain * float(error))
    components = fine.components + Components(problem.shape, smooths) + others
    return Plan(components, replace(fine.report, stationary=problem.stationary, details=tuple(details)))


def fine_levels(ladders: list[CoarseLevels], gaps: list[float]) -> tuple[list[Compact], float]:
    """Each mixture's fine level, with their error and that of the levels that are dropped."""
    parts, error = [], 0.0
    for ladder, gap in zip(ladders, gaps):
        scales = ladder.scales
        if ladder.start > scales.last_without_fine:
            fine = levels.fine(scales, ladder.start, gap)
            parts.append(fine.part)
            error += fine.error
        else:
            error += scales.weight * scales.finer[ladder.start]
        if not ladder.top:
            error += scales.weight * scales.coarser[ladder.end]
    return parts, error


def _embed_fine(problem: Problem, parts: list[Compact], design: SplitDesign, error: float) -> Plan:
    """The plan of the fine torus alone, whose report holds the whole error."""
    if parts:
        row = periodic_sum(parts)
        return embed(problem, row, design.torus, "split", error=error, scale=problem.scale, gain=problem.gain)
    error = problem.within_tol(error, problem.scale)
    report = Report(method="split", covariance_error=error, torus=problem.expanded(design.torus))
    return Plan(Components(problem.shape), report)


def plan_others(problem: Problem, terms: list[Term], search: Search) -> Plan:
    rest = replace(problem, terms=Terms(tuple(terms)), options=Options(max_torus=problem.options.max_torus))
    if roles.shorter_radii(rest):
        raise Rejected(f"the support of {rest.terms} exceeds max_torus")
    relative_scale = min(1.0, problem.scale / rest.variance) if rest.variance else 1.0
    tol = problem.options.tol * relative_scale * _OTHERS_SHARE
    try:
        return search(replace(rest, options=replace(rest.options, tol=tol)))
    except EmbeddingError as error:
        raise Rejected(f"{rest.terms} cannot be split, and has no exact plan of its own") from error


def describe(smooths: tuple[Smooth, ...], has_fine: bool) -> list[str]:
    lines = [] if has_fine else ["the fine level is negligible, so the torus is never formed"]
    for level in (level.coefficients for smooth in smooths for level in smooth.levels):
        sides = " x ".join(map(str, level.shape))
        lines.append(
            f"coarse level: {sides} frequencies" if isinstance(level, Waves) else f"top level: {sides} nodes"
        )
    return lines
