"""A sparse matrix from a field to the sites, whose rows are weights on boxes near each site."""

import math

from ...._operators.axes import Maps, adjoint_maps, apply_maps
from ...._support.arrays import Array, Shape, pad, precision_of
from ...._support.arrays.boxes import Boxes
from ...._support.arrays.ops import ArrayOps
from ...._support.arrays.tree import Node, static

#: From this many members of a group on, a matrix product is the quicker way.
_MATRIX_MEMBERS = 3


class Patches(Node):
    """Sites that are close share a box, in *groups* of one size. Groups are worked on a *run* at a time."""

    #: Its shape is `(runs, groups, ndim)`: the first point of each box.
    corners: Array
    #: Its shape is `(runs, groups, members, coefficients)`; 0 for a place that no site fills.
    weights: Array
    #: The maps from a core of `core_shape` to the box.
    maps: Maps
    #: Where in the flat core each coefficient goes; and for each of its entries, the coefficient, or one past
    #: the last for 0. Both are `None` if the coefficients fill it.
    stored: Array | None
    unstored: Array | None
    #: The site in each place, with shape `(runs, groups, members)`. A site may have several places.
    sites: Array
    site_count: int = static()
    core_shape: Shape = static()
    box_shape: Shape = static()
    torus: Shape = static()

    @property
    def work_values(self) -> int:
        """Temporaries for one field."""
        _, groups, members, coefficients = self.weights.shape
        products = 0 if self._is_dense else members * coefficients
        return int(groups * (6 * math.prod(self.box_shape) + products))

    @property
    def _is_dense(self) -> bool:
        return bool(self.weights.shape[2] >= _MATRIX_MEMBERS)

    def read(self, ops: ArrayOps, fields: Array, shape: Shape) -> Array:
        """The matrix times fields with shape `(count, points)`, which cover `shape`."""
        xp, count = ops.xp, fields.shape[0]

        def of_run(corners: Array, weights: Array) -> Array:
            boxes = Boxes(corners, self.box_shape, shape, self.torus).read(ops, fields)
            cores = xp.reshape(adjoint_maps(ops, self.maps, boxes), (boxes.shape[0], -1))
            if self.stored is not None:
                cores = xp.take(cores, self.stored, axis=1)
            cores = xp.reshape(cores, (count, corners.shape[0], -1))
            if self._is_dense:
                return xp.permute_dims(ops.matmul(weights, xp.permute_dims(cores, (1, 2, 0))), (2, 0, 1))
            return xp.sum(cores[:, :, None, :] * weights, axis=-1)

        by_run = ops.map(of_run, self.corners, self.weights)
        zeros = ops.zeros((count, self.site_count), precision_of(fields))
        return ops.add_at(
            zeros, xp.reshape(self.sites, (-1,)), xp.reshape(xp.moveaxis(by_run, 1, 0), (count, -1))
        )

    def spread(self, ops: ArrayOps, amounts: Array, fields: Array, shape: Shape) -> Array:
        """`fields` plus the transposed matrix times `amounts`; in place, if the library can."""
        xp, count = ops.xp, fields.shape[0]

        def add_run(fields: Array, corners: Array, weights: Array, sites: Array) -> Array:
            of_members = xp.reshape(xp.take(amounts, xp.reshape(sites, (-1,)), axis=1), (count, *sites.shape))
            if self._is_dense:
                cores = xp.permute_dims(
                    ops.matmul(xp.permute_dims(of_members, (1, 0, 2)), weights), (1, 0, 2)
                )
            else:
                cores = xp.sum(of_members[..., None] * weights, axis=2)
            if self.unstored is not None:
                cores = xp.take(pad(cores, 2, cores.shape[2] + 1), self.unstored, axis=2)
            cores = xp.reshape(cores, (-1, *self.core_shape))
            boxes = Boxes(corners, self.box_shape, shape, self.torus)
            return boxes.add(ops, fields, apply_maps(ops, self.maps, cores))

        return ops.fold(add_run, fields, self.corners, self.weights, self.sites)
