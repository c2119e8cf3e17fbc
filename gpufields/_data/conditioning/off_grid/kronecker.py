"""Separable products and zonal terms, as a Kronecker product of small joint distributions.

If `C(x, t) = C₁(x) C₂(t)`, the field is drawn at every pair of an `x` and a `t` that the grid or the points
have. So a factor along whose axes all points lie on the grid keeps the plan that it has without data.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._domains.grid import Grid
from ...._embedding.lattices import Placement
from ...._models.terms import RadialTerm, Term, separated
from ...._operators.matrix import Selection
from ...._operators.operator import Operator
from ...._operators.separable import Separable
from ...._support.arrays.rows import distinct_rows
from .joint import Joint, summed
from .request import Request

#: The pairs may number this many times the grid's points. Beyond that, one torus for all axes is smaller.
_MAX_PAIRS_PER_POINT = 32
#: This many pairs are accepted for a grid of any size.
_FEW_PAIRS = 2**23
#: The normals of the factors multiply, so up to this many points take a dense root, which has one for each.
_MAX_DENSE_POINTS = 512


class _Factor(NamedTuple):
    """One factor's distribution, on the grid and the points projected to its own axes."""

    operator: Operator
    #: Which of its flat values belongs to each grid point, and to each of the points. The first broadcasts.
    on_grid: np.ndarray
    at_points: np.ndarray
    error: float
    detail: str


def applies(request: Request) -> bool:
    """Whether some term separates, and none needs too many pairs."""
    grid, groups = request.problem.grid, _separable(request).values()

    def count(axes: tuple[int, ...]) -> int:
        own_grid, cells, _ = _projected(request, axes)
        return own_grid.size + (0 if own_grid.locator.holds(cells).all() else len(cells))

    limit = max(_MAX_PAIRS_PER_POINT * grid.size, _FEW_PAIRS)
    return bool(groups) and all(math.prod(map(count, factors)) <= limit for factors in groups)


def build(request: Request, by_cheapest: Callable[[Request], Joint]) -> Joint:
    """`by_cheapest` builds the joint distribution of each factor, and of the terms that do not separate."""
    products = _separable(request)
    others = [term for term in request.problem.terms if term not in products]
    share = 1 / (len(products) + bool(others))
    parts = [_product(request, factors, share, by_cheapest) for factors in products.values()]
    parts += [by_cheapest(request.of_part(others, share))] if others else []
    return summed(parts, [np.ones((1, 1))] * len(parts)) if parts[1:] else parts[0]


def _separable(request: Request) -> dict[Term, dict[tuple[int, ...], Term]]:
    """Each stationary term that is constant along some axis or is a product, with its factors by axes."""
    axes = tuple(range(request.problem.grid.ndim))
    factors = {term: separated(term, axes) for term in request.problem.terms if term.stationary}
    return {term: each for term, each in factors.items() if list(each) != [axes]}


def _product(
    request: Request,
    terms: dict[tuple[int, ...], Term],
    share: float,
    by_cheapest: Callable[[Request], Joint],
) -> Joint:
    variances = [request.of_part([term], 1).kernel.at_zero for term in terms.values()]
    # A factor's error is multiplied by the variances of the others, and a tenth is kept for second order.
    gains = [math.prod(variances[:k] + variances[k + 1 :]) or 1 for k in range(len(terms))]
    factors = [
        _factor(request.of_part([_not_zonal(term)], 0.9 * share / len(terms) / gain), axes, by_cheapest)
        for (axes, term), gain in zip(terms.items(), gains)
    ]
    operators, on_grid, at_points, errors, details = zip(*factors)
    shape = tuple(operator.points for operator in operators)
    prior = Separable(shape, operators, tuple(range(len(shape))), len(shape))
    grid_index = np.broadcast_to(np.ravel_multi_index(on_grid, shape), request.problem.grid.shape)
    window = Selection.of(grid_index.ravel(), prior.points)
    stencils = Selection.of(np.asarray(np.ravel_multi_index(at_points, shape)), prior.points)
    error = float(np.dot(errors, gains)) / 0.9
    return Joint(error, "composite", None, details, prior, window, stencils)


def _factor(request: Request, axes: tuple[int, ...], by_cheapest: Callable[[Request], Joint]) -> _Factor:
    grid, cells, which = _projected(request, axes)
    on_grid = np.arange(grid.size).reshape(grid.shape)
    if grid.locator.holds(cells).all():
        plan = request.plan(grid, "cholesky" if grid.size <= _MAX_DENSE_POINTS else "auto", None)
        index, report = on_grid[tuple(cells.astype(int).T)], plan.report
        detail = f"axes {axes}: {report.method}, torus {report.torus}"
        return _Factor(plan.components, on_grid, index[which], report.covariance_error, detail)
    problem = replace(request.problem, domain=grid)
    joint = by_cheapest(replace(request, problem=problem, cells=cells, placement=Placement.whole(grid.shape)))
    return _Factor(
        joint.operator, on_grid, grid.size + which, joint.error, f"axes {axes}: {joint.details[-1]}"
    )


def _projected(request: Request, axes: tuple[int, ...]) -> tuple[Grid, np.ndarray, np.ndarray]:
    """The grid and the distinct points, projected to those axes; and which of them each point becomes."""
    grid = request.problem.grid
    is_kept = np.isin(range(grid.ndim), axes)
    cells = np.where(is_kept, request.cells, 0.0)
    firsts, which = distinct_rows(list(cells.T))
    return Grid(np.where(is_kept, grid.shape, 1).tolist(), grid.spacing), cells[firsts], which


def _not_zonal(term: Term) -> Term:
    """The term with finite lengths along the axes that it ignores, where all lags of its factor are 0.

    The algorithms know how a radial term decays, but treat a zonal one as an arbitrary function.
    """
    if not isinstance(term, RadialTerm):
        return term
    matrix = np.array(term.matrix, float)
    rows, columns = np.flatnonzero(~matrix.any(axis=1)), np.flatnonzero(~matrix.any(axis=0))
    if len(rows) != len(columns):
        return term
    matrix[rows, columns] = abs(matrix).max() or 1
    return replace(term, matrix=matrix.tolist())
