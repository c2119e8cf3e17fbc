"""The tilted method's candidates, and the plan that a design gives."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._embedding import costs
from ..._embedding.plan import Candidate, Plan, Rejected
from ..._embedding.problem import Problem, Search
from ..._embedding.report import Report
from ..._operators.components import Components
from ..._operators.operator import Operator
from ..split import levels, roles
from ..split.assembly import allowed_error, describe, ever_tighter, fine_levels, plan_others
from ..split.roles import Roles
from ..split.scales import Scales
from . import bands, fine, holes
from .design import HEAVY, Designer, TiltedDesign

#: Another method's plan gives way if it costs this many times ours, and this many nanoseconds more. That
#: decides the method for the parts of a pinned composite plan.
_CLEAR_RATIO, _CLEAR_DIFFERENCE = 2.0, 2e7
#: A plan of `HEAVY` tori is slow to set up, which its cost misses. It gives way once it costs this share of
#: ours.
_AGAINST_HEAVY = 1 / 3
#: Every order of the axes is tried.
_MOST_AXES = 4


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    if len(problem.shape) > _MOST_AXES:
        raise Rejected(f"takes at most {_MOST_AXES} axes")
    yield Candidate(_priority(problem, costs.torus(problem.shape)))

    def candidate(radius: float, sources: int) -> Candidate:
        return _candidate(problem, roles.assign(problem, radius, any_support=True), sources, search)

    yield from ever_tighter(problem, candidate)


def _priority(problem: Problem, cost: float) -> float:
    """The search tries this method before any other whose cost is above this."""
    clearly_dearer = _CLEAR_DIFFERENCE + _CLEAR_RATIO * cost
    heavy = max(HEAVY * costs.torus(problem.shape), _CLEAR_DIFFERENCE / 2)
    too_heavy = max(heavy, _AGAINST_HEAVY * cost)
    return min(clearly_dearer, too_heavy)


def _candidate(problem: Problem, terms: Roles, sources: int, search: Search) -> Candidate:
    if len(terms.others) == len(problem.terms):
        raise Rejected("needs a term that is a function of distance")
    allowed = allowed_error(problem, terms, sources)
    rules = [holes.design(problem, term, allowed) for term in terms.holes]
    design = Designer(
        problem, [Scales(problem, term, allowed) for term in terms.mixtures], terms.compact
    ).cheapest()
    cost = design.cost + sum(rule.cost(problem.shape) for rule in rules)
    if terms.others:  # a guess: the standard method on the doubled grid
        cost += costs.torus(tuple(2 * n for n in problem.shape))
    build = partial(_build, problem, terms, design, rules, search)
    return Candidate(_priority(problem, cost), problem.label(design.torus), build)


def _build(
    problem: Problem, terms: Roles, design: TiltedDesign, rules: list[holes.SphereRule], search: Search
) -> Plan:
    fine_parts, error = fine_levels(design.ladders, design.gaps)
    fine_parts = [part for part in terms.compact if part.profile(np.zeros(1)).item()] + fine_parts
    waves: list[levels.BuiltLevel[Operator]] = [holes.build(problem, rule) for rule in rules]
    details, tops = [f"hole effect: {rule.waves} plane waves" for rule in rules], []
    for coarse in design.coarse:
        scales = coarse.rest.scales
        waves += [bands.build(problem, scales, sheared) for sheared in coarse.bands]
        details += [_describe(problem, sheared) for sheared in coarse.bands]
        tops += [levels.smooth(problem, scales, group) for group in coarse.groups]
    error += sum(each.error for each in (*waves, *tops))
    smooths = tuple(top.part for top in tops)
    components = Components(problem.shape, (*smooths, *(each.part for each in waves)))
    details += describe(smooths, has_fine=bool(fine_parts))
    if terms.others:
        others = plan_others(problem, terms.others, search)
        components += others.components
        error += others.report.covariance_error
        details.append(f"other terms: {others.report.method}, torus {others.report.torus}")

    error = problem.gain * float(error)
    if fine_parts:
        plan = fine.embed(problem, fine_parts, design.torus, error)
    else:
        bound, torus = problem.within_tol(error, problem.scale), problem.expanded(design.torus)
        plan = Plan(Components(problem.shape), Report(method="tilted", covariance_error=bound, torus=torus))
    report = replace(plan.report, stationary=problem.stationary, details=(*plan.report.details, *details))
    return Plan(plan.components + components, report)


def _describe(problem: Problem, sheared: bands.ShearedBand) -> str:
    counts = dict(zip(sheared.frame.order, (axis.frequencies for axis in sheared.band.axes)))
    return f"sheared level: {' x '.join(str(counts[k]) for k in range(len(problem.shape)))} frequencies"
