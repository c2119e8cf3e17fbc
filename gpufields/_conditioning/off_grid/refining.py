"""A lattice that holds the grid's points, with cells that are about equally long in the model's metric.

A stencil errs until the covariance is smooth on the scale of its own cells. In thin layers that takes
hundreds of cells sideways, and halving the vertical cell halves that along each other axis. If the layers
dip, a step sideways also crosses them, so the lattice is sheared by whole cells to follow them.

A lattice is given by a matrix of integers, `steps`: its columns are the grid's cells in the lattice's.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._geometry.grid import Grid
from ..._models.terms import RadialTerm, Term, Terms
from .errors import support_reach
from .request import Placement, Request

#: About how many of the longest cells a patch spans, and how many of its points cost as much as one of the
#: lattice.
_PATCH_CELLS, _LATTICE_POINT_COST = 32, 100
#: Finding the patches' reach and compression costs about as much as so many sites.
_TRIAL_SITES = 40
#: A sheared lattice is taken only at this share of an upright one's cost.
_WORTH_SHEARING = 1 / 2
#: The search for one keeps so many lattices, and gives up after so many rounds without a better one.
_BEAM, _PATIENCE = 16, 3


def refined(request: Request) -> Request:
    """On a lattice for which the patches save more than its size costs."""
    kernel = request.kernel
    if kernel.is_opaque or support_reach(kernel).any():
        return request  # kinks would only fill more points
    if not (kernel.radial_terms and _is_fractional(request).any()):
        return request
    steps = _upright(request)
    if not kernel.terms.even:
        sheared = _sheared(request)
        costs = _costs(request, np.stack([sheared, steps]), len(request.cells) + _TRIAL_SITES)
        steps = sheared if costs[0] < _WORTH_SHEARING * costs[1] else steps
    return _on_lattice(request, steps)


def _is_fractional(request: Request) -> np.ndarray:
    """The grid's axes along which some site lies between its points."""
    return (request.cells != np.rint(request.cells)).any(axis=0)


def _costs(request: Request, lattices: np.ndarray, sites: int) -> np.ndarray:
    """Of a stack of `steps`, in points of a patch."""
    is_interpolated = abs(lattices) @ _is_fractional(request) > 0
    spans = np.ones(lattices.shape[:2])
    for matrix in map(request.kernel.matrix, request.kernel.radial_terms):
        cell_lengths = np.linalg.norm(matrix @ np.linalg.inv(lattices), axis=1)
        longest = (cell_lengths * is_interpolated).max(axis=1, keepdims=True)
        spans = np.maximum(spans, longest * np.linalg.norm(lattices @ np.linalg.inv(matrix), axis=2))
    points = np.prod(abs(lattices) @ request.problem.grid.shape + _PATCH_CELLS, axis=1, dtype=float)
    return sites * np.prod(_PATCH_CELLS * spans, axis=1) + _LATTICE_POINT_COST * points


def _upright(request: Request) -> np.ndarray:
    """Cells are halved for as long as that pays."""
    factors = [(1, 2) if is_fractional else (1,) for is_fractional in _is_fractional(request)]
    halvings = np.array([np.diag(each) for each in itertools.product(*factors)])
    steps = halvings[0]  # which halves none
    while best := _costs(request, halvings @ steps, len(request.cells)).argmin():
        steps = halvings[best] @ steps
    return steps


def _sheared(request: Request) -> np.ndarray:
    """A beam search, because a finer cell often pays only after the shears that it allows."""
    costs = partial(_costs, request, sites=len(request.cells) + _TRIAL_SITES)
    moves = np.array(list(_moves(request.problem.grid.shape)))
    beam = moves[:1]
    best, least, rounds = beam[0], costs(beam)[0], 0
    seen = {best.tobytes()}
    while rounds < _PATIENCE:
        reached = {steps.tobytes(): steps for steps in (moves[:, None] @ beam).reshape(-1, *best.shape)}
        fresh = np.array([steps for key, steps in reached.items() if key not in seen] or [best])
        seen.update(reached)
        # Rounded, so that ties fall alike on every machine.
        beam = fresh[np.argsort(np.log(costs(fresh)).round(6), kind="stable")[:_BEAM]]
        rounds += 1
        if (cost := costs(beam)[0]) < 0.99 * least:
            best, least, rounds = beam[0], cost, 0
    return best


def _moves(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """No change; then each halving of a cell, and each shear by one."""
    identity = np.eye(len(shape), dtype=int)
    yield identity
    for row, column in itertools.product(np.flatnonzero(np.greater(shape, 1)), repeat=2):
        for change in (1,) if row == column else (1, -1):
            yield identity + change * np.outer(identity[row], identity[column])


def _on_lattice(request: Request, steps: np.ndarray) -> Request:
    """On the box of lattice points that holds the grid."""
    grid, terms = request.problem.grid, request.problem.terms
    edges = steps * np.subtract(grid.shape, 1)
    placement = Placement(grid.shape, -np.minimum(edges, 0).sum(axis=1), steps)
    lattice = Grid((abs(edges).sum(axis=1) + 1).tolist(), grid.spacing / abs(steps).max(axis=1))

    def sheared(term: Term) -> Term:
        if not isinstance(term, RadialTerm):
            return term
        matrix = request.kernel.matrix(term) @ np.linalg.inv(steps) / lattice.spacing
        return replace(term, matrix=matrix.tolist())

    if placement.is_sheared:
        terms = Terms(tuple(map(sheared, terms)))
    return replace(
        request,
        problem=replace(request.problem, terms=terms, grid=lattice),
        kernel=replace(request.kernel, terms=terms, spacing=lattice.spacing),
        cells=request.cells @ steps.T + placement.first,
        placement=placement,
    )
