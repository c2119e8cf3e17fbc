"""The composite method, for separable products and for zonal terms, which are constant along some axes.

The model is written as a sum of independent *products*. Each *factor* of a product varies along its own axes,
and is planned separately on the smaller grid of those axes. The product's covariance matrix is the Kronecker
product of its factors' matrices, and the field is repeated along any remaining axes.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from .._domains.grid import Grid
from .._embedding import costs
from .._embedding.options import OPEN_METHODS, ROUND_OFF
from .._embedding.plan import Candidate, Plan, Rejected
from .._embedding.problem import Problem, Search
from .._errors import EmbeddingError
from .._models.terms import RadialTerm, Terms, separated
from .._operators.components import Components
from .._operators.separable import Separable
from .._operators.smooth import Smooth
from .._operators.torus import Torus
from .._support.arguments.types import Method

#: One product: the terms of each of its factors, keyed by the axes along which that factor varies.
_Product = dict[tuple[int, ...], Terms]
#: The fraction of `tol` that is divided among all the factors.
_TOL_SHARE = 0.9
#: If a factor's plan draws more normals per point than this, a second method is tried.
_MAX_NORMALS_PER_POINT = 1.5
#: The second method is a dense square root for up to this many points, and the split for more.
_MAX_DENSE_POINTS = 512


def applies(problem: Problem) -> bool:
    """Whether some term is zonal or separable, so that it is not one factor over all axes."""
    return any(list(product) != [tuple(problem.axes)] for product in _products(problem))


def candidates(problem: Problem, search: Search) -> Iterator[Candidate]:
    """A single candidate.

    The factors' grids are small, so the plan is computed before its cost is estimated.
    """
    if problem.options.method == "intrinsic" and problem.stationary:
        raise Rejected("does not take stationary zonal terms or products")
    products = _products(problem)
    components, error, details = Components(problem.shape), 0.0, []
    method: str = "composite" if problem.options.method == "auto" else problem.options.method
    for product in products:
        problems = [
            _factor_problem(problem, axes, terms, len(products) * len(product))
            for axes, terms in product.items()
        ]
        try:
            plans = [
                _plan_with_few_normals(each, search) if len(product) > 1 else search(each)
                for each in problems
            ]
        except EmbeddingError as failure:
            raise Rejected(f"a part has no plan of its own. {failure}".split("\nYou could")[0]) from None
        components += _product_operator(problem, list(product), plans)
        error += _product_error(problem, problems, plans)
        method = next((plan.report.method for plan in plans if plan.report.method in OPEN_METHODS), method)
        details += [
            f"axes {axes}: {plan.report.method}, torus {plan.report.torus}"
            for axes, plan in zip(product, plans)
        ]
    _, report = problem.plan(method, [], problem.pinned, problem.within_tol(error), details=tuple(details))
    unfused = sum(each.noise_size for each in components.members if not isinstance(each, Torus | Smooth))
    cost = costs.torus((components.noise_size,)) + costs.UNFUSED_FACTOR * costs.torus((unfused,))
    yield Candidate(cost, "its parts", lambda: Plan(components, report))


def _products(problem: Problem) -> list[_Product]:
    """The model as a sum of products. Terms that have a single factor over the same axes are merged."""
    if problem.grid.size == 1 and not any(problem.periodic):
        return [{tuple(problem.axes): problem.terms}]
    products: dict[object, _Product] = {}
    for term in problem.terms:
        factors = separated(term, problem.axes)
        product = products.setdefault(tuple(factors) if len(factors) == 1 else term, {})
        for axes, factor in factors.items():
            product[axes] = Terms((*product.get(axes, ()), factor))
    return list(products.values())


def _factor_problem(problem: Problem, axes: tuple[int, ...], terms: Terms, n_shares: int) -> Problem:
    """One factor's problem, with one point along all other axes and with 1 / `n_shares` of the tolerance."""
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
    # A fractional model's `tol` is relative to its largest variogram, which a factor's variance can far
    # exceed.
    relative = 1.0 if problem.stationary or not part.scale else min(1, problem.scale / part.scale) / 2
    return replace(
        part, options=replace(options, tol=max(_TOL_SHARE * options.tol * relative / n_shares, 2 * ROUND_OFF))
    )


def _plan_with_few_normals(problem: Problem, search: Search) -> Plan:
    """Plan a factor, preferring few normals to a quick set-up: the factors' counts of normals multiply."""
    plan, points = search(problem), math.prod(problem.shape)
    if problem.options.method == "auto" and not problem.pinned:
        method: Method = "cholesky" if points <= _MAX_DENSE_POINTS else "split"
        if plan.report.method != method and plan.components.noise_size > _MAX_NORMALS_PER_POINT * points:
            with contextlib.suppress(EmbeddingError):
                other = search(
                    replace(problem, options=replace(problem.options, method=method, padding="values"))
                )
                return min(plan, other, key=lambda each: each.components.noise_size)
    return plan


def _product_operator(problem: Problem, groups: list[tuple[int, ...]], plans: list[Plan]) -> Components:
    """The Kronecker product of the factors' `plans`, whose axes are `groups`, broadcast to the whole grid."""
    if groups == [tuple(problem.axes)]:
        return plans[0].components
    varying = [problem.axes.index(k) for axes in groups for k in axes]
    order = (*varying, *(k for k in range(len(problem.axes)) if k not in varying))
    factors = tuple(plan.components for plan in plans)
    return Components(problem.shape, (Separable(problem.shape, factors, order, len(varying)),))


def _product_error(problem: Problem, problems: list[Problem], plans: list[Plan]) -> float:
    """A bound on a product's error: the sum of each factor's error times the others' largest values."""
    errors = [plan.report.covariance_error for plan in plans]
    sizes = [each.scale + error for each, error in zip(problems, errors)]
    gain = problem.gain if problems[0].stationary else 1
    return gain * sum(error * math.prod(sizes[:k] + sizes[k + 1 :]) for k, error in enumerate(errors))
