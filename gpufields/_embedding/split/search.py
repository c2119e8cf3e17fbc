"""Choosing the fine torus, and assembling the plan."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Shape
from ..._components.factors import Factors
from ..._components.smooth import Dense
from ..._errors import EmbeddingError
from ..._models.base import Model
from ..._models.classical import HoleEffect
from ..._models.mixtures import Mixture
from .. import costs, sizes
from ..options import Options
from ..pieces import Piece, holds, kernel_of, torus_for
from ..problem import Candidate, Plan, Problem, Rejected
from ..report import Report
from . import band_limited, layout, levels
from .scales import FIRST, OCTAVE, Scales
from .terms import Terms, radii, sort

#: Cuts a band: from one level to the next the reach grows 2, 2.8, 4.8 or 8 times.
_STRIDES = (2 * OCTAVE, 3 * OCTAVE, 9 * OCTAVE // 2, 6 * OCTAVE)
_SET_UP = 3e7 / costs.FIELDS


@dataclass(frozen=True)
class _Design:
    torus: Shape
    #: For each mixture, its fine level's cut, the levels above it, and their groups.
    cuts: list[int]
    ladders: list[layout.Ladder]
    groups: list[list[layout.Group]]
    cost: float


def candidates(problem: Problem, search: Callable[[Problem], Plan]) -> Iterator[Candidate]:
    """The cheapest designs; if they miss `tol`, designs with tighter budgets. `search` plans other terms."""
    choices = radii(problem)
    if len(choices) == 1 and not any(isinstance(term, Mixture | HoleEffect) for term in problem.model._terms):
        raise Rejected("the model has no term to split: use the standard method")
    yield Candidate(_SET_UP + costs.PASS * math.prod(problem.shape))
    for sources in (24, 240, 2400):
        offers, reasons = [], []
        for radius in choices:
            try:
                offers.append(_offer(problem, sort(problem, radius), sources, search))
            except Rejected as reason:
                reasons.append(reason)
        if not offers:
            raise reasons[0]
        yield from sorted(offers, key=lambda offer: offer.cost)


def _offer(problem: Problem, terms: Terms, sources: int, search: Callable[[Problem], Plan]) -> Candidate:
    """The cheapest design that shares `tol` among so many sources of error a term."""
    if not (terms.mixtures or terms.holes or terms.compact):
        raise Rejected("the model's support exceeds max_torus")
    # A variogram is off by up to twice what the covariances are.
    budget = problem.options.tol * problem.scale / (1 if problem.stationary else 2)
    allowed = budget / (sources * max(1, len(terms.mixtures + terms.holes)))
    holes = [(term, band_limited.nodes_for(problem, term, allowed)) for term in terms.holes]
    design = _cheapest(problem, [Scales(problem, term, allowed) for term in terms.mixtures], terms.compact)
    cost = design.cost + sum(costs.dense(math.prod(axis.count for axis in nodes)) for _, nodes in holes)
    cost += costs.torus(tuple(2 * n for n in problem.shape)) if terms.others else 0
    return Candidate(
        cost, problem.label(design.torus), partial(_build, problem, terms, design, holes, search)
    )


def _gap(scales: Scales, torus: Shape) -> float:
    """The scaled distance from the grid to its nearest periodic image."""
    return float(((np.subtract(torus, scales.shape) + 1) / scales.extents).min())


def _fine_cut(scales: Scales, torus: Shape) -> int:
    fitting = int(np.searchsorted(scales.reaches, _gap(scales, torus), "right")) - 1
    return min(max(fitting, scales.silent, FIRST), scales.last)


def _tori(problem: Problem, mixtures: list[Scales], compact: list[Piece]) -> list[Shape]:
    if problem.pinned:
        if not holds(problem.pinned, problem.shape, compact):
            raise Rejected(f"the compact terms need {problem.label(torus_for(problem.shape, compact))}")
        return [problem.pinned]
    tori: dict[Shape, None] = {}
    pad = 1.0
    while pad < 8 * max(problem.shape):
        reaches = [np.minimum(pad / s.extents.max(), s.reaches[s.last]) * s.extents for s in mixtures]
        reach = np.max([np.ones(len(problem.shape)), *reaches, *(piece.reach for piece in compact)], axis=0)
        tori[tuple(sizes.at_least(n - 1 + r) for n, r in zip(problem.shape, reach))] = None
        pad *= 1.3
    return [torus for torus in tori if problem.allows(torus)]


def _cheapest(problem: Problem, mixtures: list[Scales], compact: list[Piece]) -> _Design:
    sketches = []
    for torus in _tori(problem, mixtures, compact):
        cuts = [_fine_cut(scales, torus) for scales in mixtures]
        needs_torus = compact or any(cut > scales.silent for scales, cut in zip(mixtures, cuts))
        sketches.append((_SET_UP + (costs.torus(torus) if needs_torus else 0), torus, cuts))
    best, seen = None, set()
    for floor, torus, cuts in sorted(sketches):
        if (best and floor >= best.cost) or tuple(cuts) in seen:
            continue
        seen.add(tuple(cuts))
        for stride in _STRIDES:
            ladders = [x for scales, cut in zip(mixtures, cuts) if (x := layout.ladder(scales, cut, stride))]
            if len(ladders) < len(mixtures) or sum(x.modes for x in ladders) > 2 * problem.most_points:
                continue
            if best and floor + sum(layout.band_cost(band) for x in ladders for band in x.bands) >= best.cost:
                continue
            groups = [layout.groups(x) for x in ladders]
            cost = floor + sum(group.cost for run in groups for group in run)
            if not best or cost < best.cost:
                best = _Design(torus, cuts, ladders, groups, cost)
    if not best:
        raise Rejected("the fine torus exceeds max_torus, or the coarse levels would be too large")
    return best


def _build(
    problem: Problem, terms: Terms, design: _Design, holes: list[Any], search: Callable[[Problem], Plan]
) -> Plan:
    pieces, error = list(terms.compact), 0.0
    parts = [band_limited.build(problem, *hole) for hole in holes]
    for cut, ladder, groups in zip(design.cuts, design.ladders, design.groups):
        scales = ladder.scales
        if cut > scales.silent:
            piece, wrap = levels.fine(scales, cut, _gap(scales, design.torus))
            pieces.append(piece)
            error += wrap
        else:
            error += scales.term._weight * scales.finer[cut]
        if not ladder.top:
            error += scales.term._weight * scales.coarser[ladder.end]
        parts += [levels.smooth(problem, scales, group) for group in groups]
    error += sum(part_error for _, part_error in parts)
    factors = Factors(
        problem.shape, (), tuple(smooth for smooth, _ in parts), anchored=not problem.stationary
    )
    details = _describe(factors, bool(pieces))
    if terms.others:
        rest = _plan_others(problem, terms.others, search)
        factors = replace(factors, tori=rest.factors.tori, smooths=factors.smooths + rest.factors.smooths)
        error += rest.report.covariance_error
        details.append(f"other terms: {rest.report.method}, torus {rest.report.torus}")
    gain = 1 if problem.stationary else 2
    if pieces:
        fine, fields = problem.embed(
            kernel_of(pieces), design.torus, gain * float(error), problem.scale, gain
        )
        factors = replace(factors, tori=(fine, *factors.tori))
    else:
        total = problem.judge(gain * float(error), problem.scale)
        fields = {"covariance_error": total, "torus": problem.expanded(design.torus)}
    return Plan(
        factors, Report(method="split", stationary=problem.stationary, details=tuple(details), **fields)
    )


def _plan_others(problem: Problem, terms: list[Model], search: Callable[[Problem], Plan]) -> Plan:
    rest = problem.restricted(terms, Options(max_torus=problem.options.max_torus))
    if len(radii(rest)) > 1:
        raise Rejected(f"the support of {rest.model} exceeds max_torus")
    share = min(1.0, problem.scale / rest.variance) if rest.variance else 1.0
    try:
        return search(replace(rest, options=replace(rest.options, tol=problem.options.tol * share / 4)))
    except EmbeddingError as error:
        raise Rejected(f"{rest.model} cannot be split, and has no exact plan of its own") from error


def _describe(factors: Factors, has_fine: bool) -> list[str]:
    lines = [] if has_fine else ["the fine level is negligible, so the torus is never formed"]
    for level in (level for smooth in factors.smooths for level in smooth.levels):
        if isinstance(level, Dense):
            lines.append(f"top level: {' x '.join(map(str, level.shape))} nodes")
        else:
            lines.append(f"coarse level: {' x '.join(map(str, level.amplitude.shape))} frequencies")
    return lines
