"""The joint distribution of the grid and of points off it, by the cheapest of several algorithms.

`dense_factor` serves small problems, and `whitened_rows` compactly supported models. For the others,
`interpolation` extends the grid to a lattice that holds the points' `stencils`. `error_patches` finds what
those miss, and `residual` the part of that which the lattice does not determine. `kronecker` applies those
to each factor of a separable model. Other domains than grids take the data as `further_points`, and so does
a grid with very many. Costs are seconds on two cores, for set-up and a hundred fields.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...._domains.base import Domain
from ...._domains.grid import Grid
from ...._embedding.lattices import Placement
from ...._embedding.matrices import MAX_DENSE_POINTS
from ...._embedding.options import Options
from ...._embedding.plan import Rejected
from ...._embedding.problem import Problem
from ...._errors import EmbeddingError
from ...._models.coregional import Structure
from ...._models.nugget import NuggetTerm
from ...._support import forcing
from ...observations.covariance import DataCovariance
from ...observations.kernel import KrigingCovariance
from ...solvers import choice
from . import dense_factor, further_points, interpolation, kinks, kronecker, whitened_rows
from .joint import Joint, summed
from .request import Request

#: Up to this many points a dense factor is taken without comparing costs.
_MAX_POINTS_ALWAYS_DENSE = 1200
#: A dense factor must save this many seconds, since it holds more memory and is slower for a lone field.
_MIN_SECONDS_SAVED = 0.3
#: From this many points on, the patches' matrices of pairs may cost more than one cloud of all the points.
_MIN_POINTS_FOR_CLOUD = 2000
#: The seconds for each entry of those matrices.
_PAIR_SECONDS = 8e-7

_Algorithm = Callable[[Request], Joint]


def build(
    problem: Problem, covariance: DataCovariance, cells: np.ndarray, progress: bool, is_sparse: bool = False
) -> Joint:
    """The joint distribution of the domain and the points at `cells`. Each structure is built on its own.

    With `is_sparse`, no matrix may have an entry for each pair of points. `EmbeddingError` says if one must.
    """
    covariance.outline(list(cells.T))  # this raises for a spectrum, which has no covariance off the grid

    def of_one_variable(own: Problem, kernel: KrigingCovariance) -> Joint:
        if not isinstance(grid := own.domain, Grid):
            return further_points.build(own, cells)
        scale = kernel.scale(np.vstack([cells, grid.locator.corners]))
        request = Request(own, kernel, cells, scale, progress, Placement.whole(grid.shape))
        if forcing.current().off_grid in (None, "not dense") and _separates(request):
            return kronecker.build(request, _sparse if is_sparse else _by_cheapest)
        return _sparse(request) if is_sparse else _by_cheapest(request)

    structures = [term for term in problem.terms if isinstance(term, Structure)]
    if not structures:
        return of_one_variable(problem, covariance.parts[0].kernel)
    used = [(each, part.kernel) for each, part in zip(structures, covariance.parts) if each.root.size]
    parts = [of_one_variable(replace(problem, terms=each.terms), kernel) for each, kernel in used]
    return summed(parts, [each.root for each, _ in used])


def prefers_sparse(domain: Domain, covariance: DataCovariance, count: int) -> bool:
    """Whether `is_sparse` with conjugate gradients is likely to beat dense matrices for `count` points."""
    dense_seconds = choice.dense_seconds(count) + _PAIR_SECONDS * count**2
    # A product is opaque, and costs little if it separates. If it does not, that is soon found.
    return covariance.outline.is_opaque or _cloud_seconds(domain, count, products=3000) < dense_seconds


def _cloud_seconds(domain: Domain, count: int, products: int) -> float:
    """The time for `_as_points`, and for that many products with its covariance matrix."""
    set_up, product = (1.5e-5, 4e-7) if sum(n > 1 for n in domain.shape) < 3 else (1.3e-4, 6e-6)
    return (domain.size + count) * (set_up + products * product)


def _separates(request: Request) -> bool:
    is_tiny = (
        dense_factor.count_points(request) <= _MAX_POINTS_ALWAYS_DENSE and not forcing.current().off_grid
    )
    return not (is_tiny or any(request.problem.grid.periodic)) and kronecker.applies(request)


def _sparse(request: Request) -> Joint:
    """A factor of a separable model may have only a few distinct points, which any algorithm can take."""
    return _as_points(request) if len(request.cells) > _MAX_POINTS_ALWAYS_DENSE else _by_cheapest(request)


def _as_points(request: Request) -> Joint:
    problem, grid = request.problem, request.problem.grid
    if any(grid.periodic) or grid.ndim > 3:
        raise EmbeddingError(
            "no exact plan for a grid that is periodic or has over three axes: use snap=True"
        )
    options = Options(tol=request.budget / (problem.scale or 1))
    return further_points.build(replace(problem, options=options), request.cells)


def _by_cheapest(request: Request) -> Joint:
    reason = "a periodic grid takes them only by a dense factor, or with snap=True"
    algorithms = _algorithms(request)
    for algorithm in algorithms:
        try:
            return algorithm(request)
        except MemoryError:
            if algorithm is algorithms[-1]:
                raise
        except (Rejected, EmbeddingError) as rejection:
            reason = str(rejection)
    raise EmbeddingError(
        f"no exact plan (tol={request.problem.options.tol:g}) for {request.problem.terms} at points "
        f"off the grid: {reason}. Any valid model works if the grid and the data have at most "
        f"{MAX_DENSE_POINTS} points together, or if the data are grid points.{kinks.remedy(request)}"
    )


def _algorithms(request: Request) -> list[_Algorithm]:
    """The algorithms to try, from the cheapest on."""
    points, allowed = dense_factor.count_points(request), forcing.current().off_grid
    by_name = {
        "dense": dense_factor.build,
        "patches": interpolation.build,
        "whitened": _whitened,
        "points": _as_points,
    }
    if allowed in by_name:
        return [by_name[allowed]]
    is_small = points <= MAX_DENSE_POINTS and allowed != "not dense"
    if any(request.problem.grid.periodic):
        return [dense_factor.build] * is_small
    if is_small and points <= _MAX_POINTS_ALWAYS_DENSE:
        return [dense_factor.build]
    has_kinks = kinks.tol_to_ignore(request) > request.problem.options.tol
    compact, others = _parted(request)
    seconds: dict[_Algorithm, float] = {}
    if compact and (has_kinks or not (others or request.kernel.radial_terms)):
        of_others = interpolation.seconds(others) if others else 0
        if whitened_rows.is_within_reach(compact):
            seconds[_whitened] = whitened_rows.seconds(compact) + of_others
    if is_small:
        seconds[dense_factor.build] = dense_factor.seconds(request) + _MIN_SECONDS_SAVED
    if (count := len(request.cells)) >= _MIN_POINTS_FOR_CLOUD and not (has_kinks or request.kernel.is_opaque):
        seconds[_as_points] = _cloud_seconds(request.problem.grid, count, products=300)
    if not seconds:
        return [interpolation.build]
    patches = interpolation.seconds_across_kinks(request) if has_kinks else interpolation.seconds(request)
    seconds[interpolation.build] = patches + (_PAIR_SECONDS * count**2 if patches and not has_kinks else 0)
    return sorted(seconds, key=seconds.__getitem__)


def _parted(request: Request) -> tuple[Request | None, Request | None]:
    """The request for the terms of compact support, a nugget included, and that for the others."""
    terms = request.problem.terms
    compact = [term for term in terms if kinks.is_compact(term) or isinstance(term, NuggetTerm)]
    others = [term for term in terms if term not in compact]
    if compact and others:
        return request.of_part(compact, share=1 / 2), request.of_part(others, share=1 / 2)
    return (request, None) if compact else (None, request)


def _whitened(request: Request) -> Joint:
    """Whitened rows for the terms of compact support, and patches for any others."""
    compact, others = _parted(request)
    if not (compact and others):
        return whitened_rows.build(request)
    parts = interpolation.build(others), whitened_rows.build(compact)
    return summed(parts, [np.ones((1, 1))] * 2)
