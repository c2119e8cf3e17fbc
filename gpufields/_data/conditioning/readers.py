"""How each site reads the prior: from the grid, or as a point of a joint distribution."""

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

#: Beside data off the grid, up to this many data on it (or as many as are off it) are treated as points too.
#: That costs little, and spares each draw a copy of the field.
_FEW_ON_GRID = 100


def joins_points(places: Places, is_point: np.ndarray) -> bool:
    """Whether the sites on grid points are few enough to be treated like those off the grid."""
    is_plain = places.channels == Places.of(places.cells).channels
    return bool(is_plain and is_point.any() and (~is_point).sum() <= max(is_point.sum(), _FEW_ON_GRID))


class SiteGroups(NamedTuple):
    """Which sites are points of the joint, and do not read its grid."""

    is_point: np.ndarray
    #: The joint's points in cells, and for each of those sites its point.
    cells: np.ndarray
    point_of_site: np.ndarray

    @classmethod
    def of(cls, places: Places, is_point: np.ndarray) -> "SiteGroups":
        cells = places.cells[is_point]
        firsts, point_of_site = distinct_rows(list(cells.T))
        return cls(is_point, cells[firsts], point_of_site)

    def readers(
        self, places: Places, variables: int, locator: Locator, linear: list[tuple[LinearData, np.ndarray]]
    ) -> tuple[list[Operator], Operator | None]:
        """Per matrix and per size of block, the map from the grid to its sites; and `Measured.order`."""
        shape, readers, order, listed = locator.domain.shape, [], np.empty(len(places), int), 0
        for batch, sites in linear:
            readers.append(batch.operator())
            order[sites] = listed + np.arange(len(sites))
            listed += len(sites)
        for block in sorted({x.block for x in places.channels if any(x.block)}) or [(1,) * len(shape)]:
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
