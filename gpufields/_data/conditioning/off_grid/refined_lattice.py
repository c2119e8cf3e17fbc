"""A lattice that holds the grid's points, with cells that are about equally long in the model's metric.

A stencil errs until the covariance is smooth on the scale of its own cells. In thin layers that takes
hundreds of cells sideways, and halving the vertical cell halves that along each other axis. If the layers
dip, a step sideways also crosses them, so the lattice is sheared by whole cells to follow them.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...._domains.grid import Grid
from ...._embedding import lattices
from ...._models.terms import RadialTerm, Term, Terms
from .error_patches import support_reach
from .request import Request

#: About how many of the longest cells a patch spans.
_PATCH_CELLS = 32
#: The cost of a point of the lattice, in points of a patch.
_LATTICE_POINT_COST = 100
#: Finding the patches' reach and compression costs about as much as this many sites.
_TRIAL_SITES = 40


def refined(request: Request) -> Request:
    """The request on a lattice for which the patches save more than its size costs."""
    kernel = request.kernel
    if kernel.is_opaque or support_reach(kernel).any():
        return request  # kinks would only fill more points
    if not (kernel.radial_terms and _is_fractional(request).any()):
        return request
    shape, sites = request.problem.grid.shape, len(request.cells)
    halvings = lattices.halvings(len(shape), np.flatnonzero(_is_fractional(request)))
    steps = lattices.cheapest(partial(_costs, request, sites=sites), halvings)
    if not kernel.terms.even and request.problem.grid.size > 1:
        axes, costs = (
            np.flatnonzero(np.greater(shape, 1)),
            partial(_costs, request, sites=sites + _TRIAL_SITES),
        )
        sheared = lattices.cheapest(
            costs, lattices.shears(len(shape), axes) + lattices.halvings(len(shape), axes)
        )
        steps = min(steps, sheared, key=lambda each: costs(each[None])[0])
    return _on_lattice(request, steps)


def cost(request: Request) -> float:
    """The cost of the request's own lattice, in points of a patch."""
    steps = np.eye(request.problem.grid.ndim, dtype=int)
    return float(_costs(request, steps[None], len(request.cells) + _TRIAL_SITES)[0])


def _is_fractional(request: Request) -> np.ndarray:
    """The grid's axes along which some site lies between its points."""
    return (request.cells != np.rint(request.cells)).any(axis=0)


def _costs(request: Request, stack: np.ndarray, sites: int) -> np.ndarray:
    """The cost of each lattice's `steps`, in points of a patch."""
    is_interpolated = abs(stack) @ _is_fractional(request) > 0
    spans = np.ones(stack.shape[:2])
    for matrix in map(request.kernel.matrix, request.kernel.radial_terms):
        cell_lengths = np.linalg.norm(matrix @ np.linalg.inv(stack), axis=1)
        longest = (cell_lengths * is_interpolated).max(axis=1, keepdims=True)
        spans = np.maximum(spans, longest * np.linalg.norm(stack @ np.linalg.inv(matrix), axis=2))
    points = np.prod(abs(stack) @ request.problem.grid.shape + _PATCH_CELLS, axis=1, dtype=float)
    return sites * np.prod(_PATCH_CELLS * spans, axis=1) + _LATTICE_POINT_COST * points


def _on_lattice(request: Request, steps: np.ndarray) -> Request:
    """The request on the box of lattice points that holds the grid."""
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
