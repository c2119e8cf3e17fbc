"""The joint distribution of a grid and data off it, as a Kronecker product, for separable models.

If `C(x, t) = C₁(x) C₂(t)`, the field is drawn at every *pair* of an `x` and a `t` that occur in the grid or
the data. Each factor is then a smaller problem on its own axes, which needs no off-grid algorithm if the data
lie on the grid along those axes. A *zonal* term, which is constant along some axes, is separable too.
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
from .joint import JointDistribution, independent_sum
from .request import Request

#: The largest number of pairs per grid point. Beyond it, one circulant embedding of all axes is smaller.
_MAX_PAIRS_PER_POINT = 32
#: The number of pairs that is accepted however small the grid is.
_MAX_PAIRS_ON_ANY_GRID = 2**23
#: A factor with at most this many points uses a Cholesky factor. That needs only one normal value per point,
#: which matters because the factors' noise sizes multiply.
_MAX_DENSE_POINTS = 512
#: The share of the error budget for the factors' own errors. The rest covers products of those errors.
_FIRST_ORDER_SHARE = 0.9


class _Factor(NamedTuple):
    """One factor's distribution, on the grid and the points projected to its own axes."""

    operator: Operator
    #: The index of each grid point among the operator's flat values. It broadcasts to the grid's shape.
    on_grid: np.ndarray
    #: The index of each data point among those values.
    at_points: np.ndarray
    #: A bound on the error of the factor's covariances.
    error: float
    #: The factor's line in the report.
    detail: str


def applies(request: Request) -> bool:
    """Whether some term separates, and none needs too many pairs."""
    grid, groups = request.problem.grid, _separable(request).values()

    def count(axes: tuple[int, ...]) -> int:
        own_grid, cells, _ = _projected(request, axes)
        return own_grid.size + (0 if own_grid.locator.holds(cells).all() else len(cells))

    limit = max(_MAX_PAIRS_PER_POINT * grid.size, _MAX_PAIRS_ON_ANY_GRID)
    return bool(groups) and all(math.prod(map(count, factors)) <= limit for factors in groups)


def build(request: Request, by_cheapest: Callable[[Request], JointDistribution]) -> JointDistribution:
    """The joint distribution. `by_cheapest` builds that of each factor, and of the non-separable terms."""
    products = _separable(request)
    others = [term for term in request.problem.terms if term not in products]
    share = 1 / (len(products) + bool(others))
    parts = [_product(request, factors, share, by_cheapest) for factors in products.values()]
    parts += [by_cheapest(request.for_terms(others, share))] if others else []
    return independent_sum(parts, [np.ones((1, 1))] * len(parts)) if parts[1:] else parts[0]


def _separable(request: Request) -> dict[Term, dict[tuple[int, ...], Term]]:
    """The separable stationary terms of the model, each with its factors, which are keyed by their axes."""
    axes = tuple(range(request.problem.grid.ndim))
    factors = {term: separated(term, axes) for term in request.problem.terms if term.stationary}
    return {term: each for term, each in factors.items() if list(each) != [axes]}


def _product(
    request: Request,
    terms: dict[tuple[int, ...], Term],
    share: float,
    by_cheapest: Callable[[Request], JointDistribution],
) -> JointDistribution:
    """The joint distribution of the product of `terms`, within the fraction `share` of the error budget."""
    variances = [request.for_terms([term], 1).kernel.at_zero for term in terms.values()]
    # A factor's error is multiplied by the variances of the other factors.
    gains = [math.prod(variances[:k] + variances[k + 1 :]) or 1 for k in range(len(terms))]
    factors = [
        _factor(
            request.for_terms([_not_zonal(term)], _FIRST_ORDER_SHARE * share / len(terms) / gain),
            axes,
            by_cheapest,
        )
        for (axes, term), gain in zip(terms.items(), gains)
    ]
    operators, on_grid, at_points, errors, details = zip(*factors)
    shape = tuple(operator.points for operator in operators)
    prior = Separable(shape, operators, tuple(range(len(shape))), len(shape))
    grid_index = np.broadcast_to(np.ravel_multi_index(on_grid, shape), request.problem.grid.shape)
    window = Selection.of(grid_index.ravel(), prior.points)
    stencils = Selection.of(np.asarray(np.ravel_multi_index(at_points, shape)), prior.points)
    error = float(np.dot(errors, gains)) / _FIRST_ORDER_SHARE
    return JointDistribution(error, "composite", None, details, prior, window, stencils)


def _factor(
    request: Request, axes: tuple[int, ...], by_cheapest: Callable[[Request], JointDistribution]
) -> _Factor:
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
    """The grid and the distinct points, projected onto `axes`; and each point's index among the latter."""
    grid = request.problem.grid
    is_kept = np.isin(range(grid.ndim), axes)
    cells = np.where(is_kept, request.cells, 0.0)
    firsts, which = distinct_rows(list(cells.T))
    return Grid(np.where(is_kept, grid.shape, 1).tolist(), grid.spacing), cells[firsts], which


def _not_zonal(term: Term) -> Term:
    """The term with its infinite lengths made finite, which changes nothing as its lags there are all 0.

    The algorithms know how a radial term with finite lengths decays, but treat a zonal one as a black box.
    """
    if not isinstance(term, RadialTerm):
        return term
    matrix = np.array(term.matrix, float)
    rows, columns = np.flatnonzero(~matrix.any(axis=1)), np.flatnonzero(~matrix.any(axis=0))
    if len(rows) != len(columns):
        return term
    matrix[rows, columns] = abs(matrix).max() or 1
    return replace(term, matrix=matrix.tolist())
