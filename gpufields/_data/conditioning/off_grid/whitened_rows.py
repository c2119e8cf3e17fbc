"""Points anywhere for a compactly supported model, with no stencil (Dietrich and Newsam 1996).

With `c` a point's covariance with a torus and `P` the inverse of that torus's own, the point's value is
`c · P field`, plus a residual whose covariance is `C - c · P c`. With a range to spare on each axis, the
torus's covariance is valid between its points too, so that residual exists.
"""

import math

import numpy as np

from ...._embedding import sizes
from ...._embedding.plan import Rejected
from ...._operators.matrix import Matrix
from ...._operators.windows import Window
from ...._support.arrays import Shape
from ...._support.arrays.host import HOST
from ...._support.arrays.rows import slabs
from ...._support.machine import threads
from ..measured import InterpolationError
from . import kinks
from .block_sparse import Blocks, Rows
from .error_patches import support_reach
from .joint import Joint, sides
from .precision import Precision, dual_and_precision
from .request import Request

#: The points whose rows are whitened at once: enough for a quick matrix product.
_BATCH_POINTS = 64
#: The most values in such a batch. It also stays within about half the values of all rows.
_MAX_BATCH_VALUES = 2**26
#: The most values that all threads may hold together.
_MAX_VALUES_OF_ALL_THREADS = 2**27
#: Beyond these 8 GiB only patches may fit, which hold a shell around the kink and not the whole support.
_MAX_ROW_VALUES = 2**30


def seconds(request: Request) -> float:
    """The time for a transform and a product with the rows per point, and two such products per field."""
    blocks, points = _blocks(request), len(_correlated(request))
    transforms = 5e-9 * (points + 300) * math.prod(blocks.torus)
    return transforms + 1.5e-8 * blocks.values + 2e-11 * (points + 300) * blocks.cost


def is_within_reach(request: Request) -> bool:
    blocks = _blocks(request)
    return blocks.values <= _MAX_ROW_VALUES and math.prod(blocks.torus) <= request.problem.max_search_points


def build(request: Request) -> Joint:
    problem, blocks, correlated = request.problem, _blocks(request), _correlated(request)
    problem.reserve(HOST, int(12 * blocks.values), "the data's covariances with the torus")
    plan = request.plan(problem.grid, "standard", blocks.torus)
    among = request.kernel.between(request.cells, request.cells)
    residual, rows, dual = among.copy(), None, None
    if len(correlated):
        dual, eigenvalues = dual_and_precision(request, plan, least_eigenvalue=request.threshold(0))
        if not eigenvalues.all():
            raise Rejected("the torus lacks power at some frequencies")
        kinks.warn_if_long(request, seconds(request))
        rows = blocks.rows(request, correlated)
        _subtract_explained(request, residual, rows, Precision.of(eigenvalues.reshape(blocks.torus)))
    (factor, shift), prior = request.residual_factor(residual), plan.components
    matrices = factor, Matrix.of(among), rows.patches if rows else None, dual
    values = InterpolationError(factor.shape, problem.grid.shape, prior.noise_size, *matrices)
    details = (*plan.report.details, f"whitened rows, in blocks of {sides(blocks.sides)} points")
    error = plan.report.covariance_error + shift + request.threshold(0)
    operators = prior, Window.of(prior.shape), None, values
    return Joint(error, plan.report.method, blocks.torus, details, *operators)


def _correlated(request: Request) -> np.ndarray:
    """The points that are not independent of the torus."""
    cells = request.cells
    is_correlated = bool(request.kernel.radial_terms) | (cells == np.rint(cells)).all(axis=1)
    return np.flatnonzero(is_correlated & ~request.is_remote)


def _blocks(request: Request) -> Blocks:
    cells, shape = request.near_cells, request.problem.grid.shape
    extent = np.ptp(np.vstack([cells, np.zeros(len(shape)), np.subtract(shape, 1)]), axis=0)
    reach = support_reach(request.kernel) * (extent > 0)
    torus: Shape = tuple(map(sizes.at_least, np.maximum(extent + np.maximum(reach, 1), 2 * reach)))
    return Blocks.of(request.kernel, cells, torus)


def _subtract_explained(request: Request, residual: np.ndarray, rows: Rows, precision: Precision) -> None:
    """Take `c · P c` from the entries on and above the diagonal, at least."""
    points, size = np.unique(rows.points), math.prod(precision.shape)

    def subtract(part: slice) -> None:
        duals = precision.times(rows.on_torus(points[part]))
        residual[points[part]] -= rows.times(duals, first=points[part][0]).T

    limit = min(_MAX_BATCH_VALUES, max(rows.weights.size // 2, _MAX_BATCH_VALUES // 8))
    batch = max(min(_BATCH_POINTS * size, limit), size)
    workers = min(threads.allowed(), _MAX_VALUES_OF_ALL_THREADS // batch)
    request.run(subtract, list(slabs(len(points), size, batch)), workers, "pairs of data")
