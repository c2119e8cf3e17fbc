"""The joint distribution of a grid and data off it, for compactly supported models (Dietrich and Newsam
1996).

Let `v` be the field on the *torus*, the periodic grid of the circulant embedding, and `P` the inverse of its
covariance matrix. A point whose covariances with `v` are the sparse row `c` has the value `c · P v + r`. The
independent residuals `r` have the covariances `C_ij - c_i · P c_j`. If the torus is padded by one range per
axis, the periodic covariance is valid between its points too, so that matrix is positive semidefinite.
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
from ..data_operator import InterpolationError
from . import kinks
from .block_sparse import BlockLayout, BlockSparseMatrix
from .error_patches import support_cells
from .joint import JointDistribution, sides
from .precision import Precision, dual_and_precision
from .request import Request

#: The number of rows that are multiplied by `P` at once: enough for an efficient matrix product.
_BATCH_POINTS = 64
#: The largest number of values in such a batch. A batch is also limited to about half the size of all rows.
_MAX_BATCH_VALUES = 2**26
#: The largest number of values in the batches of all threads together.
_MAX_VALUES_OF_ALL_THREADS = 2**27
#: The largest number of values in all rows, which then take 8 GiB. Larger problems use `interpolation`, which
#: stores only a shell around the edge of each support.
_MAX_ROW_VALUES = 2**30


def seconds(request: Request) -> float:
    """The estimated time: an FFT and a product with the rows per point, and the same for a hundred fields."""
    blocks, points = _blocks(request), len(_correlated(request))
    # The hundred fields cost about as much as 300 more points.
    transforms = 5e-9 * (points + 300) * math.prod(blocks.torus)
    return transforms + 1.5e-8 * blocks.values + 2e-11 * (points + 300) * blocks.cost


def is_within_reach(request: Request) -> bool:
    """Whether the rows and the torus are within the limits on their size."""
    blocks = _blocks(request)
    return blocks.values <= _MAX_ROW_VALUES and math.prod(blocks.torus) <= request.problem.max_search_points


def build(request: Request) -> JointDistribution:
    problem, blocks, correlated = request.problem, _blocks(request), _correlated(request)
    problem.reserve(HOST, int(12 * blocks.values), "the data's covariances with the torus")
    plan = request.plan(problem.grid, "standard", blocks.torus)
    among = request.kernel.between(request.cells, request.cells)
    residual, rows, dual = among.copy(), None, None
    if len(correlated):
        dual, eigenvalues = dual_and_precision(request, plan, min_eigenvalue=request.threshold(0))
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
    return JointDistribution(error, plan.report.method, blocks.torus, details, *operators)


def _correlated(request: Request) -> np.ndarray:
    """The indices of the points that correlate with the torus's field."""
    cells = request.cells
    is_correlated = bool(request.kernel.radial_terms) | (cells == np.rint(cells)).all(axis=1)
    return np.flatnonzero(is_correlated & ~request.is_remote)


def _blocks(request: Request) -> BlockLayout:
    """The storage layout of the rows, on a torus that holds the grid, the points and one range of padding."""
    cells, shape = request.near_cells, request.problem.grid.shape
    extent = np.ptp(np.vstack([cells, np.zeros(len(shape)), np.subtract(shape, 1)]), axis=0)
    reach = support_cells(request.kernel) * (extent > 0)
    torus: Shape = tuple(map(sizes.at_least, np.maximum(extent + np.maximum(reach, 1), 2 * reach)))
    return BlockLayout.of(request.kernel, cells, torus)


def _subtract_explained(
    request: Request, residual: np.ndarray, rows: BlockSparseMatrix, precision: Precision
) -> None:
    """Subtract `c_i · P c_j` from `residual` in place. Only the upper triangle is sure to be updated."""
    points, size = np.unique(rows.points), math.prod(precision.shape)

    def subtract(part: slice) -> None:
        duals = precision.times(rows.on_torus(points[part]))
        residual[points[part]] -= rows.times(duals, first=points[part][0]).T

    limit = min(_MAX_BATCH_VALUES, max(rows.weights.size // 2, _MAX_BATCH_VALUES // 8))
    batch = max(min(_BATCH_POINTS * size, limit), size)
    workers = min(threads.allowed(), _MAX_VALUES_OF_ALL_THREADS // batch)
    request.run(subtract, list(slabs(len(points), size, batch)), workers, "pairs of data")
