"""The linear maps, or *readers*, that extract the simulated data from an unconditional draw.

A *site* is a distinct location with data. Sites at grid points, block averages and linear observations are
read from the field. Sites off the grid are *extra points*, which are drawn jointly with the field.
"""

from typing import NamedTuple

import numpy as np

from ..._domains.base import Locator
from ..._operators.algebra import composed
from ..._operators.matrix import Selection
from ..._operators.operator import Operator
from ..._operators.windows import BlockMeans
from ..._support.arrays.rows import distinct_rows
from ..observations.linear import LinearData
from ..observations.places import Places

#: If some sites are off the grid, those on it become extra points too, provided that they number at most this
#: many or are no more than those off it. That costs little, and saves a copy of the field in each draw.
_MAX_GRID_SITES_AS_POINTS = 100


def treats_all_as_points(places: Places, is_point: np.ndarray) -> bool:
    """Whether all sites should be extra points. `is_point` marks those that must be, being off the grid."""
    is_plain = places.channels == Places.of(places.cells).channels
    return bool(
        is_plain and is_point.any() and (~is_point).sum() <= max(is_point.sum(), _MAX_GRID_SITES_AS_POINTS)
    )


class SiteGroups(NamedTuple):
    """The division of the sites into extra points and those that are read from the field."""

    #: Whether each site is an extra point.
    is_point: np.ndarray
    #: The distinct locations of the extra points, in cells. Sites of several variables may share a location.
    cells: np.ndarray
    #: The row of `cells` for each site that is an extra point.
    point_of_site: np.ndarray

    @classmethod
    def of(cls, places: Places, is_point: np.ndarray) -> "SiteGroups":
        cells = places.cells[is_point]
        firsts, point_of_site = distinct_rows(list(cells.T))
        return cls(is_point, cells[firsts], point_of_site)

    def readers(
        self, places: Places, variables: int, locator: Locator, linear: list[tuple[LinearData, np.ndarray]]
    ) -> tuple[list[Operator], Operator | None]:
        """The readers, one per matrix of linear observations and one per block size; and the sites' order.

        The readers' outputs are concatenated, and followed by the extra points of each variable. The order is
        the operator that selects each site from that list, or `None` if the list already matches the sites.
        """
        shape, readers, order, offset = locator.domain.shape, [], np.empty(len(places), int), 0
        for batch, sites in linear:
            readers.append(batch.operator())
            order[sites] = offset + np.arange(len(sites))
            offset += len(sites)
        for block in sorted({x.block for x in places.channels if any(x.block)}) or [(1,) * len(shape)]:
            has_block = np.array([each.block == block for each in places.channels], bool)[places.channel]
            sites = np.flatnonzero(has_block & ~self.is_point)
            if len(sites) or not len(places):
                means = BlockMeans((variables, *(n // side for n, side in zip(shape, block))), (1, *block))
                blocks = means.points // variables
                index = places[sites].variable * blocks + locator.index_of(places.cells[sites], block)
                readers.append(composed(Selection.of(index, means.points), means))
                order[sites] = offset + np.arange(len(sites))
                offset += len(sites)
        order[self.is_point] = offset + places[self.is_point].variable * len(self.cells) + self.point_of_site
        offset += variables * len(self.cells)
        return readers, None if np.array_equal(order, np.arange(offset)) else Selection.of(order, offset)
