"""The padding that keeps the periodic images of a thin, rotated covariance off the grid.

A thin dipping ellipsoid leaves the grid through its top and bottom long before it ends, so it needs less
padding than its bounding box. Given an *order* of the axes, the last is padded by the whole range. That keeps
away the images that are displaced along it. So each earlier axis is padded only by the range among the lags
that fit the grid along the later ones. The *torus* is the padded periodic grid.
"""

import functools
import itertools

import numpy as np

from ..._embedding.compact import gaps
from ..._embedding.ellipsoids import section
from ..._support.arrays import Shape


def layered_axis(torus: Shape, shape: Shape) -> int | None:
    """The axis that has a Cholesky factor in place of padding: the first with the grid's own size, if any."""
    return next((axis for axis, (m, n) in enumerate(zip(torus, shape)) if m == n), None)


class Padding:
    """The padding of a grid of `shape` for the support `|matrix @ lag| <= radius`, per order of the axes."""

    def __init__(self, matrix: np.ndarray, shape: Shape) -> None:
        @functools.cache
        def bound(axis: int, held: Shape) -> tuple[float, float]:
            span, slopes = section(matrix, axis, held)
            return span, sum(slope * (shape[k] - 1) for slope, k in zip(slopes, held))

        self.shape, self.orders = shape, list(itertools.permutations(range(len(shape))))
        #: Per order and axis, a pair (span, offset) for each subset of the later axes. Each bounds the
        #: padding by `radius * span + offset`.
        self._bounds = {
            (order, axis): [
                bound(axis, held)
                for n in range(len(order))
                for held in itertools.combinations(order[i + 1 :], n)
            ]
            for order in self.orders
            for i, axis in enumerate(order)
        }

    def cells(self, order: Shape, axis: int, radius: float) -> float:
        """The padding along `axis`, in cells."""
        return min(radius * span + offset for span, offset in self._bounds[order, axis])

    def sides(self, order: Shape, is_layered: bool, radius: float) -> np.ndarray:
        """The periods in cells. In layers, the last axis of `order` has no padding."""
        sides = np.array([n - 1 + max(self.cells(order, k, radius), 2) for k, n in enumerate(self.shape)])
        if is_layered:
            sides[order[-1]] = self.shape[order[-1]]
        return sides

    def gap(self, torus: Shape) -> float:
        """The largest radius that `torus` keeps off the grid, over all orders of the axes."""
        cells, across = gaps(torus, self.shape).tolist(), layered_axis(torus, self.shape)

        def radius(order: Shape, axis: int) -> float:
            return max((cells[axis] - offset) / span for span, offset in self._bounds[order, axis])

        orders = (order for order in self.orders if across in (None, order[-1]))
        return max(min(radius(order, axis) for axis in order if axis != across) for order in orders)
