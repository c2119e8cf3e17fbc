"""A block-sparse matrix from a field to data sites, in which each row is nonzero only on a *patch*.

The product has two steps. Equal boxes of the field, the *blocks*, are gathered, and may be expanded in a
basis along some axes. The result for a block is its *core*. Then each *group* of sites multiplies one piece
of a core by a dense matrix.
"""

import math
from dataclasses import replace
from typing import Self

from .._support.arrays import Array, Shape, flat, itemsize, precision_of
from .._support.arrays.tree import static
from .axes import Maps, adjoint_maps, apply_maps
from .matrix import SparseOperator
from .noise.stream import Source
from .operator import Steps

#: The number of arrays of all blocks, or of all groups' pieces, that a product holds per field.
_COPIES = 2


class Patches(SparseOperator):
    """The matrix of `y[site] = Σ w · cores[columns]`, summed over the groups of which the site is a member.

    A block's core is `Mᵀ x[block]`, where `M` is the Kronecker product of `maps`. Blocks wrap around the
    periodic grid `torus`. All groups are padded to the same number of members.
    """

    #: The first grid point of each block, with shape `(blocks, ndim)`.
    corners: Array
    maps: Maps
    #: The index of each group's piece among the flattened cores, with shape `(groups, values of a piece)`.
    #: It is `None` if each group has a block of its own, and takes all of it.
    columns: Array | None
    #: The weights `w`, with shape `(groups, members, values of a piece)`. Padding rows are 0.
    weights: Array
    #: The site of each member, with shape `(groups, members)`.
    sites: Array
    block_shape: Shape = static()
    torus: Shape = static()
    #: The shape of the input, which starts at the first point of the torus and counts as 0 beyond its end.
    field_shape: Shape = static()

    def on(self, field_shape: Shape) -> Self:
        """Return the operator with the same weights, for input fields of another shape."""
        return replace(self, inputs=math.prod(field_shape), field_shape=field_shape)

    @property
    def core_shape(self) -> Shape:
        return tuple(each.inputs if each else side for each, side in zip(self.maps, self.block_shape))

    def work_bytes(self, steps: Steps, source: Source) -> int:
        sizes = (self.corners.shape[0], *self.block_shape), self.weights.shape[::2], self.sites.shape
        return _COPIES * sum(map(math.prod, sizes)) * itemsize(source.dtype)

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, count = steps.ops, steps.ops.xp, source.count
        index, is_in_field = ops.box_index(self.corners, self.block_shape, self.field_shape, self.torus)
        blocks = ops.take_at(steps.normals(source, self.inputs), index)
        blocks = blocks if is_in_field is None else xp.where(is_in_field, blocks, 0.0)
        cores = adjoint_maps(ops, self.maps, xp.reshape(blocks, (-1, *self.block_shape)))
        if self.columns is not None:
            cores = ops.take_at(xp.reshape(cores, (count, -1)), xp.reshape(self.columns, (-1,)))
        by_group = xp.permute_dims(xp.reshape(cores, (count, self.sites.shape[0], -1)), (1, 2, 0))
        of_members = xp.permute_dims(ops.matmul(self.weights, by_group), (2, 0, 1))
        zeros = ops.zeros((count, self.points), source.dtype)
        return ops.add_at(zeros, xp.reshape(self.sites, (-1,)), flat(of_members))

    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array:
        ops, xp, count = steps.ops, steps.ops.xp, x.shape[0]
        of_members = xp.reshape(ops.take_at(x, xp.reshape(self.sites, (-1,))), (count, *self.sites.shape))
        cores = xp.permute_dims(ops.matmul(xp.permute_dims(of_members, (1, 0, 2)), self.weights), (1, 0, 2))
        if self.columns is not None:
            zeros = ops.zeros((count, self.corners.shape[0] * math.prod(self.core_shape)), precision_of(x))
            cores = ops.add_at(zeros, xp.reshape(self.columns, (-1,)), flat(cores))
        blocks = xp.reshape(
            apply_maps(ops, self.maps, xp.reshape(cores, (-1, *self.core_shape))), (count, -1)
        )
        index, is_in_field = ops.box_index(self.corners, self.block_shape, self.field_shape, self.torus)
        return ops.add_at(onto, index, blocks if is_in_field is None else xp.where(is_in_field, blocks, 0.0))
