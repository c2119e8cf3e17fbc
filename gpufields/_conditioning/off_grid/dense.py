"""One dense factor for the grid and the sites together."""

import numpy as np

from ..._arrays.host import HOST
from ..._embedding.matrices import anchored, square_root
from ..._embedding.options import ROUND_OFF
from ..._embedding.plan import Rejected
from ..._operators.components import Components
from ..._operators.smooth import Dense, Smooth
from ..joint import Listed
from ..sites import is_grid_point
from .request import BuiltJoint, Request

#: Float64 matrices alive at once, LAPACK's work space included.
_MATRICES = 6


def count_points(request: Request) -> int:
    grid = request.problem.grid
    return grid.size + int((~is_grid_point(grid, request.cells)).sum())


def build(request: Request) -> BuiltJoint:
    """The "lattice" is a line: the grid's points in order, then the other sites."""
    problem, grid, points = request.problem, request.problem.grid, count_points(request)
    problem.reserve(HOST, _MATRICES * 8 * points**2, f"a dense factor of {points} points")
    on_grid = is_grid_point(grid, request.cells)
    index = np.empty(len(on_grid), int)
    index[on_grid] = np.ravel_multi_index(tuple(request.cells[on_grid].astype(int).T), grid.shape)
    index[~on_grid] = range(grid.size, points)
    cells = np.vstack([np.indices(grid.shape).reshape(grid.ndim, -1).T, request.cells[~on_grid]])

    matrix = request.kernel.between(cells, cells)
    gain = 1
    if not problem.stationary:  # a variogram is off by up to twice what the covariances are
        matrix, gain = anchored(matrix), 2
    root, _ = square_root(matrix)
    error = gain * float(abs(root @ root - matrix).max()) + ROUND_OFF * request.scale
    if error > request.budget:
        raise Rejected(f"its matrix there is not positive semidefinite, by {error / request.scale:.2g}")
    factor = Smooth((points,), (Dense(root, (None,), (points,)),), (None,))
    joint = Listed((grid.size,), Components((points,), (factor,)), index)
    return BuiltJoint(
        joint, error, "cholesky", None, (f"a dense factor of the grid and the data: {points} points",)
    )
