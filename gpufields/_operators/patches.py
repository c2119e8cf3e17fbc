"""A block-sparse matrix from a field to data sites, in which each row is nonzero on a box near its site.

Conditioning on data between grid points uses these rows, for example as interpolation weights. Nearby sites
form a *group* that shares one box, so the box is gathered once and their rows form a dense block. Groups are
processed a *run* at a time, to bound the memory. Smooth rows are compressed: each is stored as a smaller
array, its *core*, which `maps` expand to the box.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from .._support import forcing
from .._support.arrays import Array, Shape, itemsize, pad
from .._support.arrays.boxes import Boxes
from .._support.arrays.tree import static
from .axes import Maps, Panels, adjoint_maps, apply_maps
from .matrix import SparseOperator
from .noise.stream import Source
from .operator import Steps

#: The smallest group for which a matrix product is faster than an elementwise product and a sum.
_MIN_MEMBERS_FOR_MATMUL = 3
#: The maximum number of sites in a group.
MAX_MEMBERS = 128
#: The number of values per field in one run: few enough for a CPU's last-level cache, and enough to fill a
#: GPU.
_VALUES_PER_RUN = 2**23


class Patches(SparseOperator):
    """The matrix of `y[site] = w · Mᵀ x[box]`, where `box` is the box of the site's group.

    `M` is the Kronecker product of `maps`, and `w` is the site's row of `weights`. Boxes wrap around the
    periodic grid `torus`. All groups are padded to the same number of *members*, or slots for sites.
    """

    #: The first grid point of each group's box, with shape `(runs, groups, ndim)`.
    corners: Array
    #: The stored coefficients, with shape `(runs, groups, members, coefficients)`. Padding rows are 0.
    weights: Array
    #: The maps from a core of `core_shape` to the box.
    maps: Maps
    #: The flat index in the core of each stored coefficient, or `None` if the whole core is stored.
    stored: Array | None
    #: The inverse of `stored`: the coefficient for each entry of the core. An entry that is not stored has
    #: the index one past the last coefficient, and counts as 0.
    unstored: Array | None
    #: The site of each member, with shape `(runs, groups, members)`. If a site occurs several times, its rows
    #: are added.
    sites: Array
    core_shape: Shape = static()
    box_shape: Shape = static()
    torus: Shape = static()
    #: The shape of the input, which starts at the first point of the torus and counts as 0 beyond its end.
    field_shape: Shape = static()

    def on(self, field_shape: Shape) -> Self:
        """Return the operator with the same weights, for input fields of another shape."""
        return replace(self, inputs=math.prod(field_shape), field_shape=field_shape)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        _, groups, members, coefficients = self.weights.shape
        products = 0 if self._uses_matmul else members * coefficients
        return int(groups * (6 * math.prod(self.box_shape) + products)) * itemsize(source.dtype)

    @property
    def _uses_matmul(self) -> bool:
        return bool(self.weights.shape[2] >= _MIN_MEMBERS_FOR_MATMUL)

    def apply(self, steps: Steps, source: Source) -> Array:
        ops, xp, count = steps.ops, steps.ops.xp, source.count
        fields = steps.normals(source, self.inputs)

        def apply_run(corners: Array, weights: Array) -> Array:
            boxes = Boxes(corners, self.box_shape, self.field_shape, self.torus).read(ops, fields)
            cores = xp.reshape(adjoint_maps(ops, self.maps, boxes), (boxes.shape[0], -1))
            if self.stored is not None:
                cores = xp.take(cores, self.stored, axis=1)
            cores = xp.reshape(cores, (count, corners.shape[0], -1))
            if self._uses_matmul:
                return xp.permute_dims(ops.matmul(weights, xp.permute_dims(cores, (1, 2, 0))), (2, 0, 1))
            return xp.sum(cores[:, :, None, :] * weights, axis=-1)

        by_run = ops.map(apply_run, self.corners, self.weights)
        zeros = ops.zeros((count, self.points), source.dtype)
        return ops.add_at(
            zeros, xp.reshape(self.sites, (-1,)), xp.reshape(xp.moveaxis(by_run, 1, 0), (count, -1))
        )

    def add_adjoint(self, steps: Steps, x: Array, onto: Array) -> Array:
        ops, xp, count = steps.ops, steps.ops.xp, x.shape[0]

        def add_run(fields: Array, corners: Array, weights: Array, sites: Array) -> Array:
            of_members = xp.reshape(xp.take(x, xp.reshape(sites, (-1,)), axis=1), (count, *sites.shape))
            if self._uses_matmul:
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


class PatchLayout:
    """A builder for `Patches`: it chooses the groups and runs, and says which row belongs to which site.

    Fill the array from `new_weights` through `rows` or `by_box`, and pass it to `patches`.
    """

    def __init__(
        self,
        starts: np.ndarray,
        members: Sequence[np.ndarray],
        box: Sequence[range],
        interpolation: Sequence[np.ndarray | None] | None = None,
        stored: np.ndarray | None = None,
        box_cost: int = 4,
    ) -> None:
        """Give each site in `members[i]` a row on the box of offsets `box`, translated by `starts[i]`.

        `interpolation` has the matrix from the core to the box for each compressed axis. `stored` is as in
        `Patches`. The group size minimises the total cost, in which gathering one point of a box counts as
        `box_cost` stored weights.
        """
        self._box, self._stored, self._sites = box, stored, np.concatenate(members)
        self._maps = tuple(
            None if m is None else Panels.single(m) for m in interpolation or [None] * len(box)
        )
        self._core_shape = tuple(m.inputs if m else len(side) for side, m in zip(box, self._maps))
        self._coefficients = math.prod(self._core_shape) if stored is None else len(stored)
        self._counts = counts = np.array([len(sites) for sites in members])

        def group_cost(size: int) -> int:
            return size * self._coefficients + box_cost * math.prod(map(len, box))

        sizes = range(1, min(counts.max(), MAX_MEMBERS) + 1)
        size = min(sizes, key=lambda size: np.ceil(counts / size).sum() * group_cost(size))
        groups = -(-counts // size)
        runs = math.ceil(groups.sum() / max(1, forcing.piece_size(_VALUES_PER_RUN) // group_cost(size)))
        self._shape = runs, math.ceil(groups.sum() / runs), size
        # The groups that fill up the last run repeat the first boxes, with no weight.
        self._starts = np.resize(np.repeat(starts, groups, axis=0), (*self._shape[:2], len(box)))
        self._first_rows = (groups.cumsum() - groups) * size
        #: The row of the weights for each site, in the order of `np.concatenate(members)`.
        self.rows = np.arange(counts.sum()) + np.repeat(self._first_rows - (counts.cumsum() - counts), counts)

    @property
    def values(self) -> int:
        """The number of stored weights, including padding."""
        return math.prod(self._shape) * self._coefficients

    def new_weights(self) -> np.ndarray:
        return np.zeros((math.prod(self._shape), self._coefficients))

    def by_box(self, weights: np.ndarray) -> list[np.ndarray]:
        """Return a view of `weights` for each box, with the rows of that box's sites."""
        return [weights[first : first + count] for first, count in zip(self._first_rows, self._counts)]

    def patches(self, weights: np.ndarray, site_count: int, torus: Shape, origin: Shape | int = 0) -> Patches:
        """Return the operator with these weights, on a torus whose first point has the index `origin`."""
        sites, unstored = np.zeros(len(weights), int), None
        sites[self.rows] = self._sites
        if self._stored is not None:
            unstored = np.full(math.prod(self._core_shape), len(self._stored))
            unstored[self._stored] = np.arange(len(self._stored))
        return Patches(
            shape=(site_count,),
            inputs=math.prod(torus),
            corners=(self._starts + [side.start for side in self._box] - origin) % torus,
            weights=weights.reshape(*self._shape, -1),
            maps=self._maps,
            stored=self._stored,
            unstored=unstored,
            sites=sites.reshape(self._shape),
            core_shape=self._core_shape,
            box_shape=tuple(map(len, self._box)),
            torus=torus,
            field_shape=torus,
        )
