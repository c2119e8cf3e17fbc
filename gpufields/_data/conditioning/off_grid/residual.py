"""The covariance of the part of each off-grid datum that the field leaves undetermined.

The value at the data point, or *site*, `i` is `s_i · u + e_i · P v + r_i` (after Dietrich and Newsam 1996).
Here `u` is the field on the lattice, and `v` that on the *torus*, the periodic grid of its circulant
embedding. `P` is the inverse covariance matrix of `v`. The *stencil* `s_i` holds the interpolation weights,
and the *patch* `e_i` the covariance of the interpolation error with `v`. For the values to have the model's
covariance `C`, the independent residuals `r` need the covariance

    R_ij = (C_ij - s_j · c_i) - s_i · e_j - e_i · P e_j,

where `c_i` is the covariance of site `i` with the lattice. All three terms decay with the distance between
the sites. Sites are grouped in *tiles*, whose stencils lie within a box called the *hull* (see `stencils`). A
patch is stored as a compressed *core* (see `error_patches`).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from ...._embedding.plan import Rejected
from ...._operators.axes import along_axis
from ...._operators.torus import to_spectra
from ...._support.arrays import Shape, cut, mesh, pad
from ...._support.arrays.host import HOST
from ...._support.arrays.rows import slabs
from ...._support.machine import threads
from .error_patches import MARGIN_PROBES, StencilErrors, probes
from .precision import Precision
from .request import Request

#: The largest number of values in the batches of all threads together.
_MAX_VALUES_OF_ALL_THREADS = 2**28
#: The number of batch-sized arrays that a thread holds: the patches, their padded copy, and its transform.
_BATCH_ARRAYS = 3


@dataclass(frozen=True, eq=False)
class LocalTorus:
    """A smaller torus for computing `e_i · P e_j`, just wide enough that this product does not wrap around.

    Its sides divide those of the full torus, so its eigenvalues are a subsample of the full ones. The product
    is therefore exact, except for aliasing from lags at which it is negligible.
    """

    precision: Precision
    #: The distance between two tiles, in cells per axis, beyond which the product is negligible.
    reach: np.ndarray

    @classmethod
    def find(cls, errors: StencilErrors, precision: np.ndarray, threshold: float) -> Self:
        """Measure the product's reach at a few trial positions, and choose the torus.

        `precision` holds the eigenvalues of `P` on the full torus, with 0 where the field has no power.
        """
        torus = precision.shape
        on_half = precision[..., : torus[-1] // 2 + 1]
        significant = np.zeros(torus, bool)
        for position in probes(errors.tiles, MARGIN_PROBES):
            spectrum = to_spectra(HOST, _wrapped(errors.expanded(errors.cores(position[None])), torus), torus)
            if not on_half.all() and abs(_invert(spectrum * (on_half == 0), torus)).max() > threshold:
                raise Rejected("the torus lacks power at frequencies that the stencils miss")
            significant |= abs(_invert(abs(spectrum) ** 2 * on_half, torus)[0]) > threshold / 2
        reach = _max_lags(significant) + errors.tiles.sides
        shape = tuple(map(_divisor, torus, 2 * reach + 1))
        sample = precision[tuple(slice(None, None, m // n) for m, n in zip(torus, shape))]
        return cls(Precision.of(sample), reach)

    @property
    def shape(self) -> Shape:
        return self.precision.shape


def _divisor(size: int, at_least: float) -> int:
    """The smallest divisor of `size` that is `at_least` as large as given, or else `size`."""
    return next(k for k in range(min(math.ceil(at_least), size), size + 1) if size % k == 0)


def _wrapped(boxes: np.ndarray, torus: Shape) -> np.ndarray:
    """The boxes, wrapped around the torus along the axes on which they are longer."""
    for axis, size in enumerate(torus, 1):
        if (periods := math.ceil(boxes.shape[axis] / size)) > 1:
            padded = pad(boxes, axis, periods * size)
            boxes = padded.reshape(*boxes.shape[:axis], periods, size, *boxes.shape[axis + 1 :]).sum(
                axis=axis
            )
    return boxes


def _invert(spectra: np.ndarray, torus: Shape) -> np.ndarray:
    return scipy.fft.irfftn(spectra, torus, overwrite_x=True, workers=threads.allowed())


def _max_lags(significant: np.ndarray) -> np.ndarray:
    """The longest periodic lag along each axis at which the mask is true."""
    reach = []
    for axis, size in enumerate(significant.shape):
        lags = np.flatnonzero(significant.any(axis=tuple(k for k in range(significant.ndim) if k != axis)))
        reach.append(np.minimum(lags, size - lags).max(initial=0))
    return np.array(reach)


class PairCovariances(NamedTuple):
    """Two matrices with a row and a column per site."""

    #: Entry `(j, i)` is `C_ij - s_i · c_j`, the covariance of site `j` with the error at site `i`.
    with_errors: np.ndarray
    #: The residuals' covariance `R`.
    residual: np.ndarray


@dataclass(frozen=True, eq=False)
class ResidualCovariance:
    """Computes `R`, a batch of sites at a time, from only the pairs of tiles that are close enough."""

    errors: StencilErrors
    #: The stencils of each tile, with shape `(its sites, points of the hull)`.
    stencils: list[np.ndarray]
    #: The compressed patches of each tile, with one row per site.
    cores: list[np.ndarray]
    torus: Shape
    local: LocalTorus

    def pairs(self, request: Request) -> PairCovariances:
        tiles = self.errors.tiles
        count = len(tiles.cells)
        with_errors, matrix = np.zeros((count, count)), np.zeros((count, count))
        values = max(math.prod(self.local.shape), self.errors.points)
        batches = tiles.batches(values)
        sites_of = [tiles.members[tile][part] for tile, part in batches]
        per_batch = values * max(map(len, sites_of))
        workers = workers_for(self.errors, per_batch)
        needed = _BATCH_ARRAYS * 8 * per_batch * max(workers, 1)
        request.problem.reserve(HOST, needed, f"transforms of the data's patches, of {values} points each")
        request.run(lambda batch: self._fill(*batch, with_errors, matrix), batches, workers, "pairs of data")
        # Form `R` in place from the part that `_fill` computed, and mirror it.
        later = np.concatenate(sites_of)
        for sites in sites_of:
            rows, columns = np.ix_(sites, later), np.ix_(later, sites)
            block = with_errors[columns].T - matrix[rows]
            matrix[rows], matrix[columns] = block, block.T
            later = later[len(sites) :]
        return PairCovariances(with_errors, matrix)

    def _fill(self, tile: int, part: slice, with_errors: np.ndarray, explained: np.ndarray) -> None:
        """Fill the rows `j` of both matrices, for the sites `part` of `tile`.

        `explained` receives `s_i · e_j + e_i · P e_j`, for the sites `i` of this batch and of later ones.
        """
        errors, tiles = self.errors, self.errors.tiles
        shifts, sites = tiles.starts - tiles.starts[tile], tiles.members[tile][part]
        boxes = errors.expanded(self.cores[tile][part])
        overlap = [max(box[-1] - hull[0], hull[-1] - box[0]) for box, hull in zip(errors.box, tiles.hull)]
        touching = np.flatnonzero((abs(shifts) <= overlap).all(axis=1))
        others = np.concatenate([tiles.members[other] for other in touching])
        exact = errors.kernel.between(tiles.cells[sites], tiles.cells[others])
        with_errors[np.ix_(sites, others)] = exact - np.hstack(list(self._interpolated(sites, touching)))
        for other in touching[touching >= tile]:
            explained[sites[:, None], tiles.members[other]] = (
                self._on_hull(boxes, shifts[other]) @ self.stencils[other].T
            )
        around_torus = np.minimum(abs(shifts), self.torus - abs(shifts))
        coupled = np.flatnonzero((around_torus <= self.local.reach).all(axis=1))
        duals = self.local.precision.times(_wrapped(boxes, self.local.shape))  # `P e`
        for other, cores in self._on_skeletons(duals, shifts, coupled[coupled >= tile]):
            rest = slice(part.start if other == tile else 0, None)
            explained[sites[:, None], tiles.members[other][rest]] += (
                errors.picked(cores) @ self.cores[other][rest].T
            )

    def _interpolated(self, sites: np.ndarray, others: np.ndarray) -> Iterator[np.ndarray]:
        """Yield `s_i · c_j` for each tile in `others`, with a row per `j` in `sites` and a column per `i`."""
        tiles = self.errors.tiles
        hull = mesh([np.array(side) for side in tiles.hull])
        for part in slabs(len(others), len(sites) * math.prod(map(len, tiles.hull))):
            lags = tiles.starts[others[part], None] - tiles.cells[sites]
            lags = lags.reshape(*lags.shape, *[1] * len(hull))
            on_hulls = self.errors.kernel([lags[:, :, axis] + side for axis, side in enumerate(hull)])
            for other, on_hull in zip(others[part], on_hulls):
                yield on_hull.reshape(len(sites), -1) @ self.stencils[other].T

    def _on_hull(self, boxes: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The boxes' values on the hull of the tile that lies `shift` away."""
        hull = self.errors.tiles.hull
        source, target = [slice(None)], [slice(None)]
        for box, side, offset in zip(self.errors.box, hull, shift.tolist()):
            first = side.start + offset
            low = max(first, box.start)
            high = max(min(first + len(side), box.stop), low)
            source.append(slice(low - box.start, high - box.start))
            target.append(slice(low - first, high - first))
        values = np.zeros((len(boxes), *map(len, hull)))
        values[tuple(target)] = boxes[tuple(source)]
        return values.reshape(len(boxes), -1)

    def _on_skeletons(
        self, duals: np.ndarray, shifts: np.ndarray, others: np.ndarray, axis: int = 0
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each tile in `others`, with `P e_j` on its box, multiplied by the transposed decompression.

        The dot product of that array with the core of a site `i` is `e_i · P e_j`. The recursion takes one
        axis at a time, so tiles with the same shifts along the first axes share that work.
        """
        if axis == shifts.shape[1]:
            yield int(others[0]), duals
            return
        side, size = len(self.errors.box[axis]), self.local.shape[axis]
        matrix, along = self.errors.interpolation[axis], shifts[others, axis]
        for shift in sorted(set(along.tolist())):
            first = shift % size
            if first + side <= size:
                on_box = cut(duals, axis + 1, first, first + side)
            else:
                on_box = duals.take((first + np.arange(side)) % size, axis=axis + 1)
            reduced = on_box if matrix is None else along_axis(HOST, matrix.T, on_box, axis + 1)
            yield from self._on_skeletons(reduced, shifts, others[along == shift], axis + 1)


def pair_seconds(sites: int, patch: float, local: float, torus: float) -> float:
    """The estimated time for the patches and `ResidualCovariance.pairs`.

    `patch`, `local` and `torus` are the numbers of points in a patch, the `LocalTorus` and the full torus.
    """
    return sites * (1e-7 * patch + 5e-9 * local + 2e-10 * sites * patch * local / torus)


def workers_for(errors: StencilErrors, values: int) -> int:
    """The number of threads for tasks that each hold a patch, or `values` numbers if that is more.

    A black-box model gets one thread, since a user's function may not be thread-safe.
    """
    if errors.kernel.is_opaque:
        return 1
    return min(threads.allowed(), _MAX_VALUES_OF_ALL_THREADS // max(values, errors.points))
