"""Zonal terms and separable products: each factor gets a plan of its own, on its own axes."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from .._domains.grid import Grid
from .._embedding import costs
from .._embedding.options import OPEN_METHODS, ROUND_OFF
from .._embedding.plan import Candidate, Plan, Rejected
from .._embedding.problem import Problem, Search
from .._embedding.report import Report
from .._errors import EmbeddingError
from .._models.terms import RadialTerm, Terms, separated
from .._operators.components import Components
from .._operators.separable import Separable
from .._operators.smooth import Smooth
from .._operators.torus import Torus
from .._support.arguments.types import Method

#: An independent part of the field: the terms of each of its factors, by the axes that they vary along.
_Factors = dict[tuple[int, ...], Terms]
#: The part of `tol` that the pieces share.
_SHARE = 0.9
#: Normals a point that are few enough for a factor, and the points of one that may be dense instead.
_LEAN, _DENSE_POINTS = 1.5, 512


def applies(problem: Problem) -> bool:
    return any(list(piece) != [tuple(problem.axes)] for piece in _pieces(problem))


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    """The factors are small, so the plan is made before it is costed."""
    if problem.options.method == "intrinsic" and problem.stationary:
        raise Rejected("does not take stationary zonal terms or products")
    pieces = _pieces(problem)
    components, error, details = Components(problem.shape), 0.0, []
    method: str = "composite" if problem.options.method == "auto" else problem.options.method
    for piece in pieces:
        problems = [
            _of_factor(problem, axes, terms, len(pieces) * len(piece)) for axes, terms in piece.items()
        ]
        try:
            plans = [_lean(each, search) if len(piece) > 1 else search(each) for each in problems]
        except EmbeddingError as failure:
            raise Rejected(f"a part has no plan of its own. {failure}".split("\nYou could")[0]) from None
        components += _joined(problem, list(piece), plans)
        error += _error(problem, problems, plans)
        method = next((plan.report.method for plan in plans if plan.report.method in OPEN_METHODS), method)
        details += [
            f"axes {axes}: {plan.report.method}, torus {plan.report.torus}"
            for axes, plan in zip(piece, plans)
        ]
    report = Report(
        method=method,
        stationary=problem.stationary,
        torus=problem.options.torus,
        covariance_error=problem.within_tol(error, problem.scale),
        details=tuple(details),
    )
    unfused = sum(each.noise_size for each in components.members if not isinstance(each, Torus | Smooth))
    cost = costs.torus((components.noise_size,)) + costs.UNFUSED_FACTOR * costs.torus((unfused,))
    yield Candidate(cost, "its parts", lambda: Plan(components, report))


def _pieces(problem: Problem) -> list[_Factors]:
    """Terms of one factor with the same axes go together."""
    if problem.grid.size == 1 and not any(problem.periodic):
        return [{tuple(problem.axes): problem.terms}]
    pieces: dict[object, _Factors] = {}
    for term in problem.terms:
        factors = separated(term, problem.axes)
        piece = pieces.setdefault(tuple(factors) if len(factors) == 1 else term, {})
        for axes, factor in factors.items():
            piece[axes] = Terms((*piece.get(axes, ()), factor))
    return list(pieces.values())


def _of_factor(problem: Problem, axes: tuple[int, ...], terms: Terms, shares: int) -> Problem:
    """One factor's problem, on the grid with one point along all other axes."""
    grid, options = problem.grid, problem.options

    def cut_down(shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(n if k in axes else 1 for k, n in enumerate(shape))

    periodic = [wraps and k in axes for k, wraps in enumerate(grid.periodic)]
    is_constant = all(isinstance(term, RadialTerm) and term.is_constant for term in terms)
    options = replace(
        options,
        method="auto" if options.method in ("composite", *OPEN_METHODS) or is_constant else options.method,
        torus=options.torus and cut_down(options.torus),
        max_torus=options.max_torus and cut_down(options.max_torus),
        stationary=True,
    )
    part = replace(
        problem,
        terms=terms,
        domain=Grid(cut_down(grid.shape), grid.spacing, periodic=periodic),
        options=options,
        is_part=True,
    )
    # Beside a fractional term, a variance can be far above the largest variogram.
    relative = 1.0 if problem.stationary or not part.scale else min(1, problem.scale / part.scale) / 2
    return replace(
        part, options=replace(options, tol=max(_SHARE * options.tol * relative / shares, 2 * ROUND_OFF))
    )


def _lean(problem: Problem, search: Search) -> Plan:
    """The normals of a product's factors multiply, so fewer of them are worth a longer set-up."""
    plan, points = search(problem), math.prod(problem.shape)
    if problem.options.method == "auto" and not problem.pinned:
        method: Method = "cholesky" if points <= _DENSE_POINTS else "split"
        if plan.report.method != method and plan.components.noise_size > _LEAN * points:
            with contextlib.suppress(EmbeddingError):
                other = search(
                    replace(problem, options=replace(problem.options, method=method, padding="values"))
                )
                return min(plan, other, key=lambda each: each.components.noise_size)
    return plan


def _joined(problem: Problem, groups: list[tuple[int, ...]], plans: list[Plan]) -> Components:
    if groups == [tuple(problem.axes)]:
        return plans[0].components
    varying = [problem.axes.index(k) for axes in groups for k in axes]
    order = (*varying, *(k for k in range(len(problem.axes)) if k not in varying))
    factors = tuple(plan.components for plan in plans)
    return Components(problem.shape, (Separable(problem.shape, factors, order, len(varying)),))


def _error(problem: Problem, problems: list[Problem], plans: list[Plan]) -> float:
    errors = [plan.report.covariance_error for plan in plans]
    sizes = [each.scale + error for each, error in zip(problems, errors)]
    gain = problem.gain if problems[0].stationary else 1
    return gain * sum(error * math.prod(sizes[:k] + sizes[k + 1 :]) for k, error in enumerate(errors))
