"""The covariance of the part of each off-grid datum that the field leaves undetermined.

The value at the data point, or *site*, `i` is `s_i · u + e_i · P v + r_i` (after Dietrich and Newsam 1996).
Here `u` is the field on the lattice, and `v` that on the *torus*, the periodic grid of its circulant
embedding. `P` is the inverse covariance matrix of `v`. The *stencil* `s_i` holds the interpolation weights,
and the *patch* `e_i` the covariance of the interpolation error with `v`. For the values to have the model's
covariance `C`, the independent residuals `r` need the covariance

    R_ij = (C_ij - s_j · c_i) - s_i · e_j - e_i · P e_j,

where `c_i` is the covariance of site `i` with the lattice. All three terms decay with the distance between
the sites, so they are computed only for close pairs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ...._embedding.matrices import between
from ...._operators.axes import apply_maps
from ...._operators.matrix import SparseMatrix
from ...._operators.patches import Patches
from ...._support import forcing
from ...._support.arrays import Shape, cut, flat, to_numpy
from ...._support.arrays.host import HOST
from ...._support.arrays.rows import slabs
from .precision import LocalPrecision
from .request import Request

#: The number of patches that are multiplied by `P` at once: enough for an efficient matrix product.
BATCH_SITES = 64
#: The largest number of values in such a batch. It is also limited to about half the size of all patches.
_MAX_BATCH_VALUES = 2**26


@dataclass(frozen=True, eq=False)
class SitePairs:
    """Computes the terms of `R`, for a batch of neighbouring sites at a time."""

    request: Request
    #: The sites' coordinates in cells from the lattice's first point, with shape `(sites, ndim)`.
    cells: np.ndarray
    #: The indices of the sites, in an order that keeps neighbours together.
    order: np.ndarray
    lattice_shape: Shape
    #: The stencils, or `None` if they are all 0.
    stencils: SparseMatrix | None
    patches: Patches
    #: The distance, in cells per axis, beyond which one site's patch does not touch another's stencil.
    overlap: np.ndarray
    precision: LocalPrecision

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Two matrices with a row and a column per site.

        Entry `(j, i)` of the first is `C_ij - s_i · c_j`, the covariance of site `j` with the error at site
        `i`. The second is `R`, but only its upper triangle in `order` is filled.
        """
        count, size = len(self.cells), math.prod(self.precision.shape)
        with_errors, explained = np.zeros((count, count)), np.zeros((count, count))

        def fill(part: slice) -> None:
            sites = self.order[part]
            patches = self._on_local_torus(sites)
            is_coupled = self._are_close(sites, self.precision.reach)
            is_coupled[:, self.order[: part.start]] = False
            products = self._times_patches(self.precision.times(patches), is_coupled)
            touches = self._are_close(sites, self.overlap)
            others = np.flatnonzero(touches.any(axis=0))
            of_covariances, of_patches = self._interpolated(sites, others, patches)
            products[:, others] += of_patches
            explained[sites] = products * is_coupled
            exact = self.request.kernel.between(self.cells[sites], self.cells[others])
            with_errors[np.ix_(sites, others)] = (exact - of_covariances) * touches[:, others]

        limit = np.clip(math.prod(self.patches.weights.shape) // 2, _MAX_BATCH_VALUES // 8, _MAX_BATCH_VALUES)
        # The products with compressed patches are small, so a large batch would only cost memory.
        max_sites = BATCH_SITES // 2 if any(self.patches.maps) else BATCH_SITES
        batch = max(min(max_sites * size, forcing.piece_size(int(limit))), size)
        self.request.run(fill, list(slabs(count, size, batch)), batch, "pairs of data")
        return with_errors, np.subtract(with_errors.T, explained, out=explained)

    def _are_close(self, sites: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Whether each of `sites` is within `reach` of each site, around the torus."""
        is_close = np.ones((len(sites), len(self.cells)), bool)
        for x, period, limit in zip(np.floor(self.cells).T, self.patches.torus, reach):
            distances = abs(x[sites, None] - x)
            is_close &= (distances <= limit) | (distances >= period - limit)
        return is_close

    @cached_property
    def _is_member(self) -> np.ndarray:
        """Whether each member of each group of the patches is a site's row, rather than padding."""
        return np.asarray(to_numpy(self.patches.weights).any(axis=2))

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """The block of each group, and the index of the group's piece within that block's core."""
        if self.patches.columns is None:
            groups, _, size = self.patches.weights.shape
            return np.arange(groups), np.broadcast_to(np.arange(size), (groups, size))
        blocks, within = np.divmod(to_numpy(self.patches.columns), math.prod(self.patches.core_shape))
        return blocks[:, 0].copy(), within

    def _on_local_torus(self, sites: np.ndarray) -> np.ndarray:
        """The patches of `sites`, wrapped around the local torus, as flat fields."""
        patches, shape, (block_of_group, within) = self.patches, self.precision.shape, self._pieces
        fields = np.zeros((len(sites), math.prod(shape)))
        slots = np.argwhere(np.isin(to_numpy(patches.sites), sites, kind="table") & self._is_member)
        owners = to_numpy(patches.sites)[tuple(slots.T)]
        for field, site in zip(fields, sites):
            groups, members = slots[owners == site].T
            blocks, which = np.unique(block_of_group[groups], return_inverse=True)
            cores = np.zeros((len(blocks), *patches.core_shape))
            flat(cores)[which[:, None], within[groups]] = patches.weights[groups, members]
            index, _ = HOST.box_index(patches.corners[blocks], patches.block_shape, shape, shape)
            np.add.at(field, index, apply_maps(HOST, patches.maps, cores).ravel())
        return fields

    def _times_patches(self, fields: np.ndarray, is_coupled: np.ndarray) -> np.ndarray:
        """The product of each field on the local torus with the patch of each site coupled to any of them."""
        sites, weights = to_numpy(self.patches.sites), to_numpy(self.patches.weights)
        products = np.zeros((len(self.cells), len(fields)))
        is_used = np.asarray(is_coupled.any(axis=0))[sites] & self._is_member
        firsts, stops = is_used.argmax(axis=1), is_used.shape[1] - is_used[:, ::-1].argmax(axis=1)
        on_torus = fields.reshape(len(fields), *self.precision.shape)
        for group, pieces in self._gathered(on_torus, np.flatnonzero(is_used.any(axis=1))):
            members = group, slice(firsts[group], stops[group])
            products[sites[members]] += weights[members] @ pieces.T
        return products.T

    def _gathered(
        self, fields: np.ndarray, groups: np.ndarray, axis: int = 0
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each of the groups, with its piece of each field (see `Patches`).

        The recursion takes one axis at a time, so blocks that start alike along the first axes share work.
        """
        patches, (block_of_group, within) = self.patches, self._pieces
        if axis == fields.ndim - 1:
            cores = fields.reshape(len(fields), -1)
            for group in groups.tolist():
                yield group, cores.take(within[group], axis=1) if any(patches.maps) else cores
            return
        side, size, axis_map = patches.block_shape[axis], fields.shape[axis + 1], patches.maps[axis]
        starts = to_numpy(patches.corners)[block_of_group[groups], axis] % size
        for start in set(starts.tolist()):
            if start + side <= size:
                part = cut(fields, axis + 1, start, start + side)
            else:
                part = fields.take(start + np.arange(side), axis + 1, mode="wrap")
            part = to_numpy(axis_map.adjoint(HOST, part, axis + 1)) if axis_map else part
            yield from self._gathered(part, groups[starts == start], axis + 1)

    def _interpolated(
        self, sites: np.ndarray, others: np.ndarray, patches: np.ndarray
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """`s_i · c_j` and `s_i · e_j`, with a row per `j` in `sites` and a column per `i` in `others`."""
        if self.stencils is None:
            return 0.0, 0.0
        weights = to_numpy(self.stencils.weights)[others]
        used, columns = np.unique(to_numpy(self.stencils.columns)[others].ravel(), return_inverse=True)
        row_starts = weights.shape[1] * np.arange(len(others) + 1)
        stencils = scipy.sparse.csr_array((weights.ravel(), columns, row_starts))
        points = np.unravel_index(used, self.lattice_shape)
        covariances = between(self.request.kernel, np.transpose(points), self.cells[sites])
        errors = patches.take(np.ravel_multi_index(points, self.precision.shape, mode="wrap"), axis=1)
        return (stencils @ covariances).T, (stencils @ errors.T).T


def pair_seconds(sites: int, values: float, local: float, torus: float) -> float:
    """The estimated time to evaluate patches of that many `values` in all, and for `SitePairs.covariances`.

    `local` and `torus` are the numbers of points of the `LocalPrecision` and of the full torus.
    """
    return float(1.5e-8 * values + sites * local * (5e-9 + 3e-11 * values / torus))
