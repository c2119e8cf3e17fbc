"""The covariance of an interpolation error with the lattice: where it matters, and how to compress it.

A data point (a *site*) at `x` is interpolated from lattice points `n`, with the *stencil* weights `s(n)`. The
covariance of its error with the lattice point `g` is

    e(g) = C(g - x) - Σ s(n) C(g - n).

Away from the site `C` is smooth and the stencil is accurate, so `e` decays quickly. The exception is a
*kink*, at the edge of a compact model's support. A *patch* is `e` on the box where it exceeds a threshold.

Sites are grouped in small *tiles*, and a tile's *hull* is the box that holds its stencils. A patch covers the
hull and a *margin* around it. Its size is measured at a few trial positions within a tile, the *probes*.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.ndimage

from ...._embedding.ellipsoids import extents
from ...._embedding.plan import Rejected
from ...._operators.axes import along_each_axis
from ...._support.arrays import Shape, mesh
from ...._support.arrays.host import HOST
from ...observations.kernel import KrigingCovariance
from .stencils import Tiles

#: The margin of the first box that `find_margin` searches.
FIRST_MARGIN_CELLS = 12
#: The largest number of points in a box that is searched.
_MAX_BOX_POINTS = 2**27
#: The search covers even kinks that spot checks found harmless, if its box then has at most this many points.
_MAX_POINTS_FOR_HARMLESS_KINKS = 2**24
#: The number of probes that measure the extent of `e`.
MARGIN_PROBES = 3
#: The number of probes to which the compression is fitted.
_COMPRESSION_PROBES = 12
#: A patch, or one axis of it, is compressed only if that keeps at most this fraction of its values.
_MAX_COMPRESSED_SHARE = 0.8
#: Each axis is compressed to the threshold divided by this factor, because the errors of the axes add up, and
#: the sites are not at the probes.
_SAFETY_FACTOR = 4


@dataclass(frozen=True, eq=False)
class StencilErrors:
    """Evaluates `e` on a `box` around a tile, for any position of a site within the tile.

    A patch may be compressed, in Tucker form. Only its *core* is stored: the values at a subset of the lags
    along each axis, the *skeleton*. One matrix per axis interpolates the core to the whole box.
    """

    kernel: KrigingCovariance
    tiles: Tiles
    #: The range of lags per axis, in cells from the tile's first point.
    box: Sequence[range]
    #: The lags that are kept per axis, or `None` for an axis that keeps all.
    skeleton: Sequence[np.ndarray | None]
    #: The matrix from the skeleton to the box per axis, or `None` for the identity.
    interpolation: Sequence[np.ndarray | None]
    #: Per axis, the period if the box spans the whole circulant embedding, and otherwise 0. Along such an
    #: axis, each lag is replaced by its nearest periodic image.
    periods: Shape
    #: The flat indices of the core's entries that a sparse patch stores, or `None` for all.
    stored: np.ndarray | None = None

    @classmethod
    def on(
        cls, kernel: KrigingCovariance, tiles: Tiles, margin: Sequence[int], torus: Shape | None = None
    ) -> Self:
        """Uncompressed patches that extend `margin` cells beyond the hull, but not beyond any `torus`."""
        box, periods = [], []
        for axis, (side, cells) in enumerate(zip(tiles.hull, margin)):
            period = torus[axis] if torus and len(side) + 2 * cells >= torus[axis] else 0
            first = tiles.sides[axis] // 2 - period // 2
            box.append(
                range(first, first + period) if period else range(side.start - cells, side.stop + cells)
            )
            periods.append(period)
        return cls(kernel, tiles, box, [None] * len(box), [None] * len(box), tuple(periods))

    @property
    def points(self) -> int:
        return math.prod(map(len, self.box))

    @property
    def core_shape(self) -> Shape:
        return tuple(len(side if kept is None else kept) for side, kept in zip(self.box, self.skeleton))

    @property
    def size(self) -> int:
        """The number of values that are stored per site."""
        return math.prod(self.core_shape) if self.stored is None else len(self.stored)

    def cores(self, positions: np.ndarray) -> np.ndarray:
        """The stored values of `e` for sites at `positions` within a tile, with shape `(sites, size)`."""
        lags = [np.array(side) if kept is None else kept for side, kept in zip(self.box, self.skeleton)]
        stencils = self.tiles.stencils(positions)
        cores = np.empty((len(positions), self.size))
        for site, position in enumerate(positions):
            interpolated = self._on_lattice
            for axis in self._axes_in_order:
                interpolated = self._convolved(interpolated, axis, stencils[axis][site])
            exact = self._covariance([x - at for x, at in zip(lags, position)])
            cores[site] = self.picked((exact - interpolated)[None])
        return cores

    def expanded(self, cores: np.ndarray) -> np.ndarray:
        """Interpolate the stored values to the whole box, with shape `(sites, *box)`."""
        if self.stored is not None:
            cores, given = np.zeros((len(cores), math.prod(self.core_shape))), cores
            cores[:, self.stored] = given
        return along_each_axis(HOST, self.interpolation, cores.reshape(len(cores), *self.core_shape))

    def picked(self, on_skeleton: np.ndarray) -> np.ndarray:
        """Select the stored values from full cores. The result has shape `(sites, size)`."""
        rows = on_skeleton.reshape(len(on_skeleton), -1)
        return rows if self.stored is None else rows.take(self.stored, axis=1)

    def significant(self, threshold: float) -> np.ndarray:
        """A mask of the box, where `|e|` exceeds half the threshold at some probe.

        The factor of a half allows for positions other than the probes.
        """
        found = np.zeros(tuple(map(len, self.box)), bool)
        for position in probes(self.tiles, MARGIN_PROBES):
            found |= abs(self.expanded(self.cores(position[None]))[0]) > threshold / 2
        return found

    def _covariance(self, lags: Sequence[np.ndarray]) -> np.ndarray:
        nearest = [x - period * np.rint(x / period) if period else x for x, period in zip(lags, self.periods)]
        return self.kernel(mesh(nearest))

    @cached_property
    def _on_lattice(self) -> np.ndarray:
        """The covariance at every lag from a point of the hull to one of the box."""
        sides = zip(self.box, self.tiles.hull)
        return self._covariance(
            [np.arange(box[0] - hull[-1], box[-1] - hull[0] + 1.0) for box, hull in sides]
        )

    @cached_property
    def _axes_in_order(self) -> list[int]:
        """The axes, starting with the most compressed, so that the convolutions shrink the array early."""
        kept = [1 if lags is None else len(lags) / len(side) for side, lags in zip(self.box, self.skeleton)]
        return np.argsort(kept, kind="stable").tolist()

    def _convolved(self, table: np.ndarray, axis: int, stencil: np.ndarray) -> np.ndarray:
        """Convolve `table` with a one-dimensional stencil along `axis`, at the skeleton's lags only."""
        box, kept = self.box[axis], self.skeleton[axis]
        rows = np.moveaxis(table, axis, 0)
        result: Any = 0.0
        for node in np.flatnonzero(stencil):
            first = len(stencil) - 1 - node
            result += stencil[node] * (
                rows[first : first + len(box)] if kept is None else rows[first + kept - box[0]]
            )
        return np.moveaxis(result, 0, axis)


def probes(tiles: Tiles, count: int) -> np.ndarray:
    """Trial positions in a tile: a cell's centre, where errors peak, and then a low-discrepancy sequence."""
    sides = np.array(tiles.sides)
    irrationals = np.resize(np.sqrt([2, 3, 5, 7]), len(sides))
    spread = (np.arange(count)[:, None] * irrationals + 0.5 / sides) % 1 * sides
    spread[1] = sides - 1 + spread[1] % 1  # the second probe lies in the tile's last cell
    return np.where(np.array(tiles.orders) > 1, spread, np.floor(spread))


def largest_error(kernel: KrigingCovariance, tiles: Tiles, box: Sequence[range]) -> float:
    """The largest `|e|` on the box, over the trial positions."""
    errors = replace(StencilErrors.on(kernel, tiles, [0] * len(box)), box=box)
    return float(abs(errors.cores(probes(tiles, MARGIN_PROBES))).max())


def box_around(centre: np.ndarray, radius: np.ndarray | int) -> list[range]:
    return list(map(range, centre - radius, centre + radius + 1))


def is_negligible(kernel: KrigingCovariance, tiles: Tiles, threshold: float) -> bool:
    """Whether the stencils alone are exact near their sites, where their errors are largest."""
    return largest_error(kernel, tiles, tiles.hull) <= threshold


def support_cells(kernel: KrigingCovariance) -> np.ndarray:
    """The radius of the support of the compact terms, in cells per axis; or zeros if there are none."""
    compact = [term for term in kernel.radial_terms if term.profile.support < math.inf]
    reaches = [term.profile.support * extents(kernel.matrix(term)) for term in compact]
    return np.max([np.zeros(len(kernel.spacing)), *reaches], axis=0)


def find_margin(
    kernel: KrigingCovariance, tiles: Tiles, lattice_shape: Shape, threshold: float, ignores_kinks: bool
) -> np.ndarray | None:
    """The cells beyond the hull within which `|e|` exceeds the threshold, per axis; `None` if it never does.

    The box that is searched doubles until `e` is negligible near its edge. The first box contains every kink
    within the lattice, unless that box is huge and the caller `ignores_kinks`. A black-box model
    (`is_opaque`) may have kinks anywhere, so it is searched once, over all lags of the lattice.
    """
    is_active = tiles.is_active
    beyond_kinks = (
        lattice_shape if kernel.is_opaque else np.minimum(np.ceil(support_cells(kernel)), lattice_shape)
    )
    searched = is_active * (np.array(beyond_kinks, int) + (0 if kernel.is_opaque else FIRST_MARGIN_CELLS))
    if (
        ignores_kinks
        and not kernel.is_opaque
        and np.prod(2.0 * searched + 1) > _MAX_POINTS_FOR_HARMLESS_KINKS
    ):
        searched = is_active * FIRST_MARGIN_CELLS
    while True:
        errors = StencilErrors.on(kernel, tiles, searched.tolist())
        _check_box(errors.points)
        significant = errors.significant(threshold)
        if not significant.any():
            return None
        margin = np.array([_margin_along(significant, axis, cells) for axis, cells in enumerate(searched)])
        is_clear = ~is_active | (margin + np.minimum(searched // 4, FIRST_MARGIN_CELLS // 2) <= searched)
        if kernel.is_opaque or is_clear.all():
            return margin + is_active
        _check_box(np.prod(2 * _min_patch_radius(kernel, tiles, searched, threshold) + 1.0))
        searched = np.where(is_clear, searched, 2 * searched)


def _check_box(points: float) -> None:
    if points > _MAX_BOX_POINTS:
        raise Rejected(
            f"each datum would need a patch of over {_MAX_BOX_POINTS} points, as happens when a Custom or "
            "compact model's range is many cells, or when thin layers dip. snap=True needs no patches"
        )


def _min_patch_radius(
    kernel: KrigingCovariance, tiles: Tiles, searched: np.ndarray, threshold: float
) -> np.ndarray:
    """A lower bound on a patch's radius per axis, so that a hopeless search can be rejected early.

    `e` is evaluated at the axis-extreme points of one ellipsoid per term. That ellipsoid just exceeds the
    largest box allowed, or is the term's kink if that is larger and the search has reached it.
    """
    reach = np.zeros(len(searched), int)
    if not tiles.is_active.all():  # the tips would lie off the lattice's plane
        return reach
    corners = np.array(list(itertools.product(*zip(-searched, searched))))
    for term in kernel.radial_terms:
        matrix = kernel.matrix(term)
        inverse, spans = np.linalg.inv(matrix), extents(matrix)
        # The radius at which the ellipsoid's box is a little over the limit.
        largest = 1.1 * (_MAX_BOX_POINTS / np.prod(2 * spans)) ** (1 / len(spans))
        has_met_kink = np.linalg.norm(corners @ matrix.T, axis=1).max() > term.profile.support
        radius = max(largest, term.profile.support) if has_met_kink else largest
        tips = np.clip(radius * inverse @ inverse.T / spans[:, None], -_MAX_BOX_POINTS, _MAX_BOX_POINTS)
        for tip in np.rint(tips).astype(int):
            if largest_error(kernel, tiles, box_around(tip, 1)) > threshold / 2:
                reach = np.maximum(reach, abs(tip))
    return reach


def _margin_along(significant: np.ndarray, axis: int, searched: int) -> int:
    """The margin along `axis` that holds every `significant` entry of a box with the margin `searched`."""
    where = np.flatnonzero(significant.any(axis=tuple(k for k in range(significant.ndim) if k != axis)))
    from_edge = min(where[0], significant.shape[axis] - 1 - where[-1])
    return max(int(searched - from_edge), 0)


def compressed(errors: StencilErrors, threshold: float) -> StencilErrors:
    """The same patches in fewer values; or `errors` itself, if the compression fails a check.

    The check uses new probes, and the positions of some of the sites.
    """
    tiles = errors.tiles
    trials, checks = np.split(probes(tiles, _COMPRESSION_PROBES + MARGIN_PROBES), [_COMPRESSION_PROBES])
    checks = np.vstack([checks, tiles.positions[:: math.ceil(len(tiles.positions) / MARGIN_PROBES)]])
    has_kinks = errors.kernel.is_opaque or support_cells(errors.kernel).any()
    smaller = _sparse(errors, threshold) if has_kinks else _on_skeleton(errors, trials, threshold)
    for position in checks[:, None]:
        if (
            abs(smaller.expanded(smaller.cores(position)) - errors.expanded(errors.cores(position))).max()
            > threshold
        ):
            return errors
    return smaller


def _sparse(errors: StencilErrors, threshold: float) -> StencilErrors:
    """Store `e` only near the site and near the kinks, since a patch with kinks is not of low rank.

    The mask is dilated by one cell, because both regions move with the site's position.
    """
    stored = np.flatnonzero(scipy.ndimage.maximum_filter(errors.significant(threshold), size=3))
    return replace(errors, stored=stored) if len(stored) <= _MAX_COMPRESSED_SHARE * errors.points else errors


def _on_skeleton(errors: StencilErrors, trials: np.ndarray, threshold: float) -> StencilErrors:
    """Compress to Tucker form. Beyond the hull `e` is smooth, so a few lags per axis determine the rest."""
    samples = errors.expanded(errors.cores(trials))
    skeleton, interpolation = zip(
        *(_skeleton(errors, samples, axis, threshold) for axis in range(len(errors.box)))
    )
    return replace(errors, skeleton=skeleton, interpolation=interpolation)


def _skeleton(
    errors: StencilErrors, samples: np.ndarray, axis: int, threshold: float
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The lags to keep along `axis`, and the matrix that interpolates them; or `None` twice, to keep all.

    This is an interpolative decomposition of the patches `samples`. The hull's lags are always kept, and a
    pivoted QR factorisation adds others until they reproduce the rest to within the threshold.
    """
    lags = np.array(errors.box[axis])
    fibres = np.moveaxis(samples, axis + 1, -1).reshape(-1, len(lags))
    is_outside = ~np.isin(lags, errors.tiles.hull[axis])
    outside = np.flatnonzero(is_outside)
    if len(outside) < (1 - _MAX_COMPRESSED_SHARE) * len(lags) or len(fibres) < 2 * len(outside):
        return None, None
    triangle = np.linalg.qr(fibres[:, outside], mode="r")
    triangle, order = scipy.linalg.qr(triangle, mode="r", pivoting=True)
    pivoted = fibres[:, outside[order]]

    def from_first(rank: int) -> np.ndarray:
        return scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])

    def is_enough(rank: int) -> bool:
        residual = pivoted[:, :rank] @ from_first(rank) - pivoted[:, rank:]
        return bool(abs(residual).max(initial=0) <= threshold / _SAFETY_FACTOR)

    max_rank = int((abs(triangle.diagonal()) > threshold / _SAFETY_FACTOR).sum())
    rank = bisect.bisect_left(range(max_rank), True, key=is_enough)
    kept = np.concatenate([np.flatnonzero(~is_outside), outside[order[:rank]]])
    if len(kept) > _MAX_COMPRESSED_SHARE * len(lags):
        return None, None
    matrix = np.eye(len(lags))[:, kept]
    matrix[outside[order[rank:]], len(kept) - rank :] = from_first(rank).T
    return lags[kept], matrix
