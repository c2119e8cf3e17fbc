"""A sparse matrix from a field to the sites, whose rows are weights on boxes near each site."""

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

#: From this many members of a group on, a matrix product is the quicker way.
_MATRIX_MEMBERS = 3
#: The most sites that share one copy of a box.
MAX_MEMBERS = 128
#: Values in a run of groups, for one field: they stay in a processor's last cache, and fill a GPU.
_RUN_VALUES = 2**23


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


class PatchLayout:
    """The arrangement of rows in `Patches`, for filling in their weights on the host."""

    def __init__(
        self,
        starts: np.ndarray,
        members: Sequence[np.ndarray],
        box: Sequence[range],
        interpolation: Sequence[np.ndarray | None] | None = None,
        stored: np.ndarray | None = None,
        box_cost: int = 4,
    ) -> None:
        """The sites in `members[i]` each have a row on `box`, which is moved by `starts[i]`.

        `interpolation` has the matrix from the core to the box for each axis that is compressed. Gathering a
        point of a box costs as much as `box_cost` stored weights.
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
        runs = math.ceil(groups.sum() / max(1, forcing.piece_size(_RUN_VALUES) // group_cost(size)))
        self._shape = runs, math.ceil(groups.sum() / runs), size
        # The groups that fill up the last run repeat the first boxes, with no weight.
        self._starts = np.resize(np.repeat(starts, groups, axis=0), (*self._shape[:2], len(box)))
        self._first_rows = (groups.cumsum() - groups) * size
        #: The row of the weights for each member of each box in turn.
        self.rows = np.arange(counts.sum()) + np.repeat(self._first_rows - (counts.cumsum() - counts), counts)

    @property
    def values(self) -> int:
        return math.prod(self._shape) * self._coefficients

    def new_weights(self) -> np.ndarray:
        return np.zeros((math.prod(self._shape), self._coefficients))

    def by_box(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each box, a view of its members' rows."""
        return [weights[first : first + count] for first, count in zip(self._first_rows, self._counts)]

    def patches(self, weights: np.ndarray, site_count: int, torus: Shape, origin: Shape | int = 0) -> Patches:
        """The operator with those weights, on a torus whose first point is at `origin`."""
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
