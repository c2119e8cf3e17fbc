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
from ...._support.machine.progress import shown
from ..measured import InterpolationError
from . import kinks
from .blocks import Blocks, Rows
from .errors import support_reach
from .inverse import Precision, dual_and_precision, torus_of
from .joint import Joint
from .request import Request

#: Points whose rows are whitened at once: enough for a quick matrix product, within so many values and
#: about half as many as the rows have. All threads together hold at most the third number.
_BATCH, _BATCH_VALUES, _ALL_THREADS_VALUES = 64, 2**26, 2**27
#: Beyond these 8 GiB only patches may fit, which hold a shell around the kink and not the whole support.
_MOST_VALUES = 2**30


def seconds(request: Request) -> float:
    """For a transform a point, and for a product with the rows for each point and twice for each field."""
    blocks, points = _blocks(request), len(_correlated(request))
    transforms = 5e-9 * (points + 300) * math.prod(blocks.torus)
    return transforms + 1.5e-8 * blocks.values + 2e-11 * (points + 300) * blocks.cost


def is_within_reach(request: Request) -> bool:
    blocks = _blocks(request)
    return blocks.values <= _MOST_VALUES and math.prod(blocks.torus) <= request.problem.most_points


def build(request: Request) -> Joint:
    problem, blocks, correlated = request.problem, _blocks(request), _correlated(request)
    problem.reserve(HOST, int(12 * blocks.values), "the data's covariances with the torus")
    plan = request.plan(problem.grid, "standard", blocks.torus)
    among = request.kernel.between(request.cells, request.cells)
    residual, rows, dual = among.copy(), None, None
    if len(correlated):
        dual, eigenvalues = dual_and_precision(request, torus_of(plan), least_eigenvalue=request.threshold(0))
        if not eigenvalues.all():
            raise Rejected("the torus lacks power at some frequencies")
        kinks.warn_if_long(request, seconds(request))
        rows = blocks.rows(correlated, request.progress)
        _subtract_explained(residual, rows, Precision.of(eigenvalues.reshape(blocks.torus)), request.progress)
    (factor, shift), prior = request.residual_factor(residual), plan.components
    matrices = factor, Matrix.of(among), rows.patches if rows else None, dual
    values = InterpolationError(factor.shape, problem.grid.shape, prior.noise_size, *matrices)
    details = (
        *plan.report.details,
        f"whitened rows, in blocks of {' x '.join(map(str, blocks.sides))} points",
    )
    error = plan.report.covariance_error + shift + request.threshold(0)
    return Joint(
        error, plan.report.method, blocks.torus, details, prior, Window.of(prior.shape), None, values
    )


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


def _subtract_explained(residual: np.ndarray, rows: Rows, precision: Precision, progress: bool) -> None:
    """Take `c · P c` from the entries on and above the diagonal, at least."""
    points, size = np.unique(rows.points), math.prod(precision.shape)

    def subtract(part: slice) -> None:
        duals = precision.times(rows.on_torus(points[part]))
        residual[points[part]] -= rows.times(duals, first=points[part][0]).T

    batch = max(min(_BATCH * size, _BATCH_VALUES, max(rows.weights.size // 2, _BATCH_VALUES // 8)), size)
    parts, workers = (
        list(slabs(len(points), size, batch)),
        min(threads.allowed(), _ALL_THREADS_VALUES // batch),
    )
    tasks = threads.mapped(subtract, parts, workers)
    for _ in shown(tasks, len(parts), "pairs of data", progress):
        pass
