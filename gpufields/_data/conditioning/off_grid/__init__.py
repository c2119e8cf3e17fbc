"""The joint unconditional distribution of a grid and of data points off it, by the cheapest of five
algorithms.

- `dense_factor` factorises the whole covariance matrix, for small problems.
- `interpolation` interpolates the field to the points, and simulates the error by a regression on the field.
- `whitened_rows` uses such a regression alone, for compactly supported models.
- `kronecker` applies one of the others to each factor of a separable model.
- `further_points` treats the grid and the data as one point cloud, for very many data and for other domains.

Costs are estimated seconds on two cores, for the set-up and a hundred fields. See docs/kriging-method.md.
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
from ...._support import forcing
from ...observations.covariance import DataCovariance
from ...observations.kernel import KrigingCovariance
from ...solvers import choice
from . import dense_factor, further_points, interpolation, kinks, kronecker, whitened_rows
from .joint import JointDistribution, independent_sum
from .request import Request

#: A dense factor is used without comparing costs if the grid and the data have at most this many points.
_MAX_POINTS_ALWAYS_DENSE = 1200
#: The time that a dense factor must save to be chosen, since it needs more memory and is slower for one
#: field.
_MIN_SECONDS_SAVED = 0.3
#: The number of data from which a point cloud may be quicker than the dense matrices of `interpolation`.
_MIN_POINTS_FOR_CLOUD = 2000
#: The time to compute those dense matrices, per pair of data.
_SECONDS_PER_PAIR = 8e-7

_Algorithm = Callable[[Request], JointDistribution]


def build(
    problem: Problem, covariance: DataCovariance, cells: np.ndarray, progress: bool, is_sparse: bool = False
) -> JointDistribution:
    """The joint distribution of the domain and the points at `cells`, which has shape `(points, ndim)`.

    Each structure of a coregionalisation is built separately. `is_sparse` forbids dense matrices over all
    pairs of points, and `EmbeddingError` is raised if the model needs one.
    """
    covariance.all_terms(list(cells.T))  # this raises for a spectrum, which has no covariance off the grid

    def of_one_variable(own: Problem, kernel: KrigingCovariance) -> JointDistribution:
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
    return independent_sum(parts, [each.root for each, _ in used])


def prefers_sparse(domain: Domain, covariance: DataCovariance, count: int) -> bool:
    """Whether `build(is_sparse=True)` with conjugate gradients should beat a dense solver here."""
    dense_seconds = choice.dense_seconds(count) + _SECONDS_PER_PAIR * count**2
    # A black-box model may be a separable product, which is cheap. If it is not, the attempt fails quickly.
    return covariance.all_terms.is_opaque or _cloud_seconds(domain, count, products=3000) < dense_seconds


def _cloud_seconds(domain: Domain, count: int, products: int) -> float:
    """The time to set up `_as_points` for `count` data, and for `products` with its covariance matrix."""
    # Seconds per point, in one or two dimensions and in three.
    set_up, product = (1.5e-5, 4e-7) if sum(n > 1 for n in domain.shape) < 3 else (1.3e-4, 6e-6)
    return (domain.size + count) * (set_up + products * product)


def _separates(request: Request) -> bool:
    """Whether to use `kronecker`: the model is separable, and the grid is neither tiny nor periodic."""
    is_tiny = (
        dense_factor.count_points(request) <= _MAX_POINTS_ALWAYS_DENSE and not forcing.current().off_grid
    )
    return not (is_tiny or any(request.problem.grid.periodic)) and kronecker.applies(request)


def _sparse(request: Request) -> JointDistribution:
    """A point cloud, unless there are few points, as there may be in one factor of a separable model."""
    return _as_points(request) if len(request.cells) > _MAX_POINTS_ALWAYS_DENSE else _by_cheapest(request)


def _as_points(request: Request) -> JointDistribution:
    """Treat the grid and the data as one point cloud."""
    problem, grid = request.problem, request.problem.grid
    if any(grid.periodic) or grid.ndim > 3:
        raise EmbeddingError(
            "no exact plan for a grid that is periodic or has over three axes: use snap=True"
        )
    options = Options(tol=request.budget / (problem.scale or 1))
    return further_points.build(replace(problem, options=options), request.cells)


def _by_cheapest(request: Request) -> JointDistribution:
    """The result of the cheapest algorithm that succeeds."""
    reason = "a periodic grid needs a dense factor for such points, or snap=True"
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
    """The algorithms to try, in increasing order of estimated cost."""
    points, allowed = dense_factor.count_points(request), forcing.current().off_grid
    by_name = {
        "dense": dense_factor.build,
        "patches": interpolation.build,
        "whitened": whitened_rows.build,
        "points": _as_points,
    }
    if allowed in by_name:
        return [by_name[allowed]]
    is_small = points <= MAX_DENSE_POINTS and allowed != "not dense"
    if any(request.problem.grid.periodic):
        return [dense_factor.build] * is_small
    if is_small and points <= _MAX_POINTS_ALWAYS_DENSE:
        return [dense_factor.build]
    count, has_kinks = len(request.cells), kinks.matter(request)
    seconds: dict[_Algorithm, float] = {}
    if is_small:
        seconds[dense_factor.build] = dense_factor.seconds(request) + _MIN_SECONDS_SAVED
    if count >= _MIN_POINTS_FOR_CLOUD and not (has_kinks or request.kernel.is_opaque):
        seconds[_as_points] = _cloud_seconds(request.problem.grid, count, products=300)
    if whitened_rows.pays(request):
        seconds[whitened_rows.build] = whitened_rows.seconds(request)
        return [*sorted(seconds, key=seconds.__getitem__), interpolation.build]
    patches = interpolation.seconds(request) if seconds else 0
    seconds[interpolation.build] = patches + (_SECONDS_PER_PAIR * count**2 if patches else 0)
    return sorted(seconds, key=seconds.__getitem__)
