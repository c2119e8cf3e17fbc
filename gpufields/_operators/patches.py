"""A sparse matrix from a field to the sites, whose rows are weights on boxes near each site."""

import math
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, Shape, itemsize, pad
from .._support.arrays.boxes import Boxes
from .._support.arrays.tree import static
from .axes import Maps, adjoint_maps, apply_maps
from .matrix import SparseOperator
from .noise.stream import Source
from .operator import Steps

#: From this many members of a group on, a matrix product is the quicker way.
_MATRIX_MEMBERS = 3


class Patches(SparseOperator):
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
    core_shape: Shape = static()
    box_shape: Shape = static()
    torus: Shape = static()
    #: The input covers this box at the start of the torus, and counts as 0 beyond it.
    field_shape: Shape = static()

    def on(self, field_shape: Shape) -> Self:
        """The same weights, for fields of another shape."""
        return replace(self, inputs=math.prod(field_shape), field_shape=field_shape)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        _, groups, members, coefficients = self.weights.shape
        products = 0 if self._is_dense else members * coefficients
        return int(groups * (6 * math.prod(self.box_shape) + products)) * itemsize(source.dtype)

    @property
    def _is_dense(self) -> bool:
        return bool(self.weights.shape[2] >= _MATRIX_MEMBERS)

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, count = steps.ops, steps.ops.xp, source.count
        fields = steps.normals(source, self.inputs)

        def of_run(corners: Array, weights: Array) -> Array:
            boxes = Boxes(corners, self.box_shape, self.field_shape, self.torus).read(ops, fields)
            cores = xp.reshape(adjoint_maps(ops, self.maps, boxes), (boxes.shape[0], -1))
            if self.stored is not None:
                cores = xp.take(cores, self.stored, axis=1)
            cores = xp.reshape(cores, (count, corners.shape[0], -1))
            if self._is_dense:
                return xp.permute_dims(ops.matmul(weights, xp.permute_dims(cores, (1, 2, 0))), (2, 0, 1))
            return xp.sum(cores[:, :, None, :] * weights, axis=-1)

        by_run = ops.map(of_run, self.corners, self.weights)
        zeros = ops.zeros((count, self.points), source.dtype)
        return ops.add_at(
            zeros, xp.reshape(self.sites, (-1,)), xp.reshape(xp.moveaxis(by_run, 1, 0), (count, -1))
        )

    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array:
        ops, xp, count = steps.ops, steps.ops.xp, x.shape[0]

        def add_run(fields: Array, corners: Array, weights: Array, sites: Array) -> Array:
            of_members = xp.reshape(xp.take(x, xp.reshape(sites, (-1,)), axis=1), (count, *sites.shape))
            if self._is_dense:
                cores = xp.permute_dims(
                    ops.matmul(xp.permute_dims(of_members, (1, 0, 2)), weights), (1, 0, 2)
                )
            else:
                cores = xp.sum(of_members[..., None] * weights, axis=2)
            if self.unstored is not None:
                cores = xp.take(pad(cores, 2, cores.shape[2] + 1), self.unstored, axis=2)
            cores = xp.reshape(cores, (-1, *self.core_shape))
            boxes = Boxes(corners, self.box_shape, self.field_shape, self.torus)
            return boxes.add(ops, fields, apply_maps(ops, self.maps, cores))

        return ops.fold(add_run, onto, self.corners, self.weights, self.sites)
