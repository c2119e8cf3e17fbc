"""A finer lattice along the axes whose cells are the longest in the model's metric.

A stencil errs until the covariance is smooth on the scale of its own cells. In thin layers that takes
hundreds of cells sideways, and halving the vertical cell halves that along each other axis.
"""

import itertools
from dataclasses import replace

import numpy as np

from ..._embedding.ellipsoids import extents
from ..._geometry.grid import Grid
from .errors import support_reach
from .request import Request

#: About how many of the longest cells a patch spans, and how many of its points cost as much as one of the
#: lattice.
_PATCH_CELLS, _LATTICE_POINT_COST = 32, 100


def refined(request: Request) -> Request:
    """With cells halved for as long as the patches save more than the lattice costs."""
    kernel = request.kernel
    is_interpolated = (request.cells != np.rint(request.cells)).any(axis=0)
    if kernel.is_opaque or support_reach(kernel).any() or not (kernel.radial_terms and is_interpolated.any()):
        return request  # kinks would only fill more points

    def cost(steps: np.ndarray) -> float:
        matrices = [kernel.matrix(term) / steps for term in kernel.radial_terms]
        spans = [np.linalg.norm(m, axis=0)[is_interpolated].max() * extents(m) for m in matrices]
        patch = np.prod(_PATCH_CELLS * np.maximum(np.max(spans, axis=0), 1))
        lattice = np.prod(steps * request.problem.grid.shape + _PATCH_CELLS, dtype=float)
        return float(len(request.cells) * patch + _LATTICE_POINT_COST * lattice)

    steps = np.ones(len(is_interpolated), int)
    halvings = list(
        itertools.product(*[(1, 2) if interpolated else (1,) for interpolated in is_interpolated])
    )
    while cost(finer := min((steps * factors for factors in halvings), key=cost)) < cost(steps):
        steps = finer
    grid = request.problem.grid
    grid = Grid((np.subtract(grid.shape, 1) * steps + 1).tolist(), np.divide(grid.spacing, steps))
    return replace(
        request,
        problem=replace(request.problem, grid=grid),
        kernel=replace(kernel, spacing=grid.spacing),
        cells=request.cells * steps,
        steps=tuple(steps.tolist()),
    )
