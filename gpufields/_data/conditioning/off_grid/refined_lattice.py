"""Refine and shear the grid until its cells are about equally long in the model's anisotropic metric.

Data off the grid are interpolated from this *lattice*, which still contains every grid point. A datum's
interpolation error correlates with the field over a box around it, called a *patch*, which is some tens of
times the longest cell side in that metric. In thin layers the vertical side is the longest, so a patch is
hundreds of cells wide, and halving the vertical spacing halves that width. If the layers dip, a step sideways
also crosses them, so the lattice is sheared by whole cells to follow them.

A lattice is described by an integer matrix `steps`, which maps grid indices to lattice indices. Costs are in
units of the work for one point of one patch.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...._domains.grid import Grid
from ...._embedding import lattices
from ...._models.terms import RadialTerm, Term, Terms
from .error_patches import support_cells
from .request import Request

#: The typical width of a patch, in multiples of the longest cell side.
_PATCH_CELLS = 32
#: The cost of one lattice point.
_LATTICE_POINT_COST = 100
#: The fixed cost of preparing patches, as the number of data whose patches cost as much.
_SEARCH_COST_IN_SITES = 40


def refined(request: Request) -> Request:
    """The request on the lattice with the lowest total cost of patches and lattice points."""
    kernel = request.kernel
    if kernel.is_opaque or support_cells(kernel).any():
        return request  # patches span a compact model's support, so finer cells only enlarge them
    if not (kernel.radial_terms and _is_fractional(request).any()):
        return request
    shape, sites = request.problem.grid.shape, len(request.cells)
    halvings = lattices.halvings(len(shape), np.flatnonzero(_is_fractional(request)))
    steps = lattices.cheapest(partial(_costs, request, sites=sites), halvings)
    if not kernel.terms.even and request.problem.grid.size > 1:
        axes, costs = (
            np.flatnonzero(np.greater(shape, 1)),
            partial(_costs, request, sites=sites + _SEARCH_COST_IN_SITES),
        )
        sheared = lattices.cheapest(
            costs, lattices.shears(len(shape), axes) + lattices.halvings(len(shape), axes)
        )
        steps = min(steps, sheared, key=lambda each: costs(each[None])[0])
    return _on_lattice(request, steps)


def cost(request: Request) -> float:
    """The cost of the request's grid as the lattice, without further refinement."""
    steps = np.eye(request.problem.grid.ndim, dtype=int)
    return float(_costs(request, steps[None], len(request.cells) + _SEARCH_COST_IN_SITES)[0])


def _is_fractional(request: Request) -> np.ndarray:
    """Per axis, whether any datum has a coordinate between grid points."""
    return (request.cells != np.rint(request.cells)).any(axis=0)


def _costs(request: Request, stack: np.ndarray, sites: int) -> np.ndarray:
    """The cost of each lattice in `stack`, an array of `steps` matrices, for a number of data `sites`."""
    is_interpolated = abs(stack) @ _is_fractional(request) > 0
    # The number of cells along each axis that spans the longest cell side. A patch is proportional to it.
    spans = np.ones(stack.shape[:2])
    for matrix in map(request.kernel.matrix, request.kernel.radial_terms):
        cell_lengths = np.linalg.norm(matrix @ np.linalg.inv(stack), axis=1)
        longest = (cell_lengths * is_interpolated).max(axis=1, keepdims=True)
        spans = np.maximum(spans, longest * np.linalg.norm(stack @ np.linalg.inv(matrix), axis=2))
    points = np.prod(abs(stack) @ request.problem.grid.shape + _PATCH_CELLS, axis=1, dtype=float)
    return sites * np.prod(_PATCH_CELLS * spans, axis=1) + _LATTICE_POINT_COST * points


def _on_lattice(request: Request, steps: np.ndarray) -> Request:
    """The request in the coordinates of the lattice `steps`, on the smallest box that holds the grid."""
    grid, terms = request.problem.grid, request.problem.terms
    placement = lattices.Placement(grid.shape, steps)
    lattice = Grid(placement.box, grid.spacing / abs(steps).max(axis=1))

    def sheared(term: Term) -> Term:
        if not isinstance(term, RadialTerm):
            return term
        matrix = request.kernel.matrix(term) @ np.linalg.inv(steps) / lattice.spacing
        return replace(term, matrix=matrix.tolist())

    if placement.is_sheared:
        terms = Terms(tuple(map(sheared, terms)))
    return replace(
        request,
        problem=replace(request.problem, terms=terms, domain=lattice),
        kernel=replace(request.kernel, terms=terms, spacing=lattice.spacing),
        cells=request.cells @ steps.T + placement.first,
        placement=placement,
    )
