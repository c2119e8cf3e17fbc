"""The linear maps, or *readers*, that give the data at the sites: from a draw, and from the user's values.

A *site* is a distinct location with data. Sites at grid points, block averages and linear observations are
read from the field. Sites off the grid are *extra points*, which are drawn jointly with the field.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._domains.grid import Grid
from ..._operators.algebra import Stacked, composed
from ..._operators.matrix import Selection
from ..._operators.operator import Operator, Steps
from ..._operators.windows import BlockMeans
from ..._support.arrays import Array, LibraryArray, Precision, Shape
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.rows import distinct_rows
from ..._support.arrays.tree import Node, static
from ..observations.layout import DataLayout
from ..observations.mean import mean_reader
from ..observations.observations import Sites
from ..observations.values import side_by_side

#: If some sites are off the grid, those on it become extra points too, provided that they number at most this
#: many or are no more than those off it. That costs little, and saves a copy of the field in each draw.
_MAX_GRID_SITES_AS_POINTS = 100


class Readers(NamedTuple):
    """The maps that extract the simulated data from an unconditional draw."""

    #: The distinct locations of the extra points, in cells. Sites of several variables may share a location.
    cells: np.ndarray
    #: One reader of the field per matrix of linear observations, and one per block size.
    of_field: list[Operator]
    #: The operator that selects each site from the outputs of those, followed by the extra points of each
    #: variable; or `None` if that list already matches the sites.
    order: Operator | None

    @classmethod
    def of(cls, layout: DataLayout, sites: Sites, variables: int) -> Self:
        locator, places, shape = layout.locator, sites.places, layout.locator.domain.shape
        is_point = ~locator.holds(places.cells)
        if isinstance(locator.domain, Grid) and is_point.any() and places.is_point.all() and variables == 1:
            is_point |= (~is_point).sum() <= max(is_point.sum(), _MAX_GRID_SITES_AS_POINTS)
        groups = [(batch.operator(), own) for batch, own in layout.linear_batches(sites)]
        for block in sorted({x.block for x in places.channels if any(x.block)}) or [(1,) * len(shape)]:
            has_block = np.array([each.block == block for each in places.channels], bool)[places.channel]
            if len(own := np.flatnonzero(has_block & ~is_point)) or not len(places):
                means = BlockMeans((variables, *(n // side for n, side in zip(shape, block))), (1, *block))
                blocks = means.points // variables
                index = places[own].variable * blocks + locator.index_of(places.cells[own], block)
                groups.append((composed(Selection.of(index, means.points), means), own))
        order, offset = np.empty(len(places), int), 0
        for _, own in groups:
            order[own] = offset + np.arange(len(own))
            offset += len(own)
        points = places[is_point]
        firsts, point_of_site = distinct_rows(list(points.cells.T))
        order[is_point] = offset + points.variable * len(firsts) + point_of_site
        offset += variables * len(firsts)
        selection = None if np.array_equal(order, np.arange(offset)) else Selection.of(order, offset)
        return cls(points.cells[firsts], [reader for reader, _ in groups], selection)


class Residuals(Node):
    """The indices and weights that turn the user's values into residuals at the sites."""

    #: The number of values per field in the array of each `condition...` call.
    sizes: Shape = static()
    #: The indices of the data among the concatenated values, or `None` if there are no gaps.
    entries: Array | None
    #: For each datum, what to add to the mean that is read there; or `None` for zeros.
    mean_offsets: Array | None
    #: The site of each datum.
    site_of_datum: Array
    #: The weight of each datum in its site's value, which is an average over repeated measurements.
    share: Array
    #: The map from the prior's mean on the grid to its value at each site.
    mean_readers: Operator
    #: The datum that a field of ones gives at each site, or `None` if all are 1. Only linear data differ from
    #: 1.
    row_sums: Array | None
    #: A mask that is 1 at each site, except 0 at a site that only pins an intrinsic field to its mean.
    is_measured: Array

    @classmethod
    def of(cls, layout: DataLayout, sites: Sites, readers: Readers, variables: int) -> Self:
        count, is_measured = len(layout.entries), np.ones(len(sites))
        is_measured[sites.site_of_datum[count:]] = 0
        at_points = [mean_reader(layout.locator, readers.cells, variables)] if len(readers.cells) else []
        return cls(
            sizes=layout.sizes,
            entries=None if count == sum(layout.sizes) else layout.entries,
            mean_offsets=offsets if (offsets := layout.mean_offsets).any() else None,
            site_of_datum=sites.site_of_datum[:count],
            share=sites.share[:count],
            mean_readers=composed(readers.order, Stacked.of(*readers.of_field, *at_points)),
            row_sums=layout.row_sums_and_gains(sites)[0] if sites.places.is_linear.any() else None,
            is_measured=is_measured,
        )

    def __call__(
        self, ops: ArrayOps, values: Sequence[Array], mean: LibraryArray, dtype: Precision
    ) -> LibraryArray:
        """The data minus the prior mean, with a row per field, or one row if the fields share `values`."""
        data = side_by_side(ops, values, self.sizes)
        data = data if self.entries is None else ops.xp.take(data, self.entries, axis=1)
        data = data if self.mean_offsets is None else data - self.mean_offsets
        zeros = ops.zeros((data.shape[0], self.is_measured.shape[0]), dtype)
        if np.ndim(mean):
            mean = self.mean_readers.times(Steps(ops), mean[None, ...])
        elif self.row_sums is not None:
            mean = mean * self.row_sums
        return (ops.add_at(zeros, self.site_of_datum, data * self.share) - mean) * self.is_measured
