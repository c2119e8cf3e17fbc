"""The joint law of the grid and the sites, and how each site reads it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._domains.base import Locator
from ..._domains.grid import Grid
from ..._embedding.lattices import Placement
from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._models.coregional import Structure
from ..._operators.algebra import composed
from ..._operators.matrix import Selection
from ..._operators.operator import Operator
from ..._operators.windows import BlockMeans
from ..._support.arrays.rows import distinct_rows
from ..observations.covariance import DataCovariance
from ..observations.kernel import KrigingCovariance
from ..observations.places import Places
from . import further_points, off_grid
from .off_grid.joint import Joint, summed
from .off_grid.request import Request

#: So many grid points, or as many as there are others, cost little as points of the joint. They then share
#: its readers, which spares each draw a copy of the field.
_FEW_ON_GRID = 100


class Split(NamedTuple):
    """Which sites are points of the joint, and do not read its grid."""

    is_point: np.ndarray
    #: The joint's points in cells, and for each of those sites its point.
    cells: np.ndarray
    point_of_site: np.ndarray

    @classmethod
    def of(cls, locator: Locator, places: Places) -> "Split":
        is_point = ~locator.holds(places.cells)
        is_plain = isinstance(locator.domain, Grid) and places.channels == Places.of(places.cells).channels
        if is_plain and is_point.any() and (~is_point).sum() <= max(is_point.sum(), _FEW_ON_GRID):
            is_point[:] = True
        cells = places.cells[is_point]
        firsts, point_of_site = distinct_rows(list(cells.T))
        return cls(is_point, cells[firsts], point_of_site)

    def readers(
        self, places: Places, variables: int, locator: Locator
    ) -> tuple[list[Operator], Operator | None]:
        """For each size of block, the map from the grid to its sites; and `Measured.order`."""
        shape, readers, order, listed = locator.domain.shape, [], np.empty(len(places), int), 0
        for block in sorted({channel.block for channel in places.channels}) or [(1,) * len(shape)]:
            has_block = np.array([each.block == block for each in places.channels], bool)[places.channel]
            sites = np.flatnonzero(has_block & ~self.is_point)
            if len(sites) or not len(places):
                means = BlockMeans((variables, *(n // side for n, side in zip(shape, block))), (1, *block))
                blocks = means.points // variables
                index = places[sites].variable * blocks + locator.index_of(places.cells[sites], block)
                readers.append(composed(Selection.of(index, means.points), means))
                order[sites] = listed + np.arange(len(sites))
                listed += len(sites)
        order[self.is_point] = listed + places[self.is_point].variable * len(self.cells) + self.point_of_site
        listed += variables * len(self.cells)
        return readers, None if np.array_equal(order, np.arange(listed)) else Selection.of(order, listed)


def joint_with_points(
    problem: Problem, covariance: DataCovariance, cells: np.ndarray, progress: bool
) -> Joint:
    """Its arrays are on the host. Each structure of several variables has a joint of its own."""
    grid = problem.domain
    # A spectrum has no covariance off the grid, and says so.
    covariance.outline(list(cells.T))

    def built(own: Problem, kernel: KrigingCovariance) -> Joint:
        if not isinstance(own.domain, Grid):
            return further_points.build(own, cells)
        scale = kernel.scale(np.vstack([cells, grid.locator.corners]))
        return off_grid.build(Request(own, kernel, cells, scale, progress, Placement.whole(grid.shape)))

    structures = [term for term in problem.terms if isinstance(term, Structure)]
    if not structures:
        return built(problem, covariance.parts[0].kernel)
    used = [(each, part.kernel) for each, part in zip(structures, covariance.parts) if each.root.size]
    parts = [built(replace(problem, terms=each.terms), kernel) for each, kernel in used]
    return summed(parts, [each.root for each, _ in used])


def report_of(built: Joint, problem: Problem, of_prior: Report) -> Report:
    return Report(
        method=built.method,
        stationary=problem.stationary,
        torus=built.torus,
        covariance_error=built.error,
        details=built.details,
        points=problem.domain.size,
        backend=of_prior.backend,
        dtype=of_prior.dtype,
    )
