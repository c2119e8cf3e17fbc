"""The covariance of a stencil's error with the lattice: where it matters, and how to store it in few numbers.

For a site at `x` with stencil `s` it is `e(g) = C(g - x) - Σ s(n) C(g - n)`. Both terms are smooth away from
the site, where the stencil is accurate, so `e` decays quickly; but not across the kink at the end of a
support.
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

#: The cells beyond the hull in the first box that is searched.
FIRST_SPILL = 12
#: The most points in any such box.
_MAX_BOX_POINTS = 2**27
#: Kinks that trials found harmless are still searched in full, if the box has at most this many points.
_MAX_POINTS_FOR_HARMLESS_KINKS = 2**24
#: The trial positions for finding the reach of the errors.
FEW_PROBES = 3
#: The trial positions for compressing them.
_MANY_PROBES = 12
#: An axis is compressed if that leaves at most this share of it.
_WORTH_COMPRESSING = 0.8
#: Each axis is compressed to this fraction of the threshold: their errors add, and other positions differ.
_MARGIN = 4


@dataclass(frozen=True, eq=False)
class Errors:
    """`e` on a `box` around a tile. It is evaluated on a skeleton of lags, and interpolated from them."""

    kernel: KrigingCovariance
    tiles: Tiles
    box: Sequence[range]
    #: For each axis, the lags of the skeleton and the matrix from them to the box; `None` for all its lags.
    skeleton: Sequence[np.ndarray | None]
    interpolation: Sequence[np.ndarray | None]
    #: Where the box is a whole axis of the torus, its length: lags go to their nearest image. Otherwise 0.
    periods: Shape
    #: The flat positions in the skeleton's own box at which `e` is stored; `None` for all.
    stored: np.ndarray | None = None

    @classmethod
    def on(
        cls, kernel: KrigingCovariance, tiles: Tiles, spill: Sequence[int], torus: Shape | None = None
    ) -> Self:
        """Uncompressed, `spill` cells beyond the hull; given a torus, on no more than all of it."""
        box, periods = [], []
        for axis, (side, cells) in enumerate(zip(tiles.hull, spill)):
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
        """The values that are stored for a site."""
        return math.prod(self.core_shape) if self.stored is None else len(self.stored)

    def cores(self, positions: np.ndarray) -> np.ndarray:
        """The stored values of `e`, with a row for each of those positions within a tile."""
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
        """Interpolate the stored values to the whole box."""
        if self.stored is not None:
            cores, given = np.zeros((len(cores), math.prod(self.core_shape))), cores
            cores[:, self.stored] = given
        return along_each_axis(HOST, self.interpolation, cores.reshape(len(cores), *self.core_shape))

    def picked(self, on_skeleton: np.ndarray) -> np.ndarray:
        """Pick rows of stored values from a batch of values on the skeleton."""
        rows = on_skeleton.reshape(len(on_skeleton), -1)
        return rows if self.stored is None else rows.take(self.stored, axis=1)

    def matters(self, threshold: float) -> np.ndarray:
        """Where on the box `e` exceeds the threshold.

        Half of it is allowed for positions that are not tried.
        """
        found = np.zeros(tuple(map(len, self.box)), bool)
        for position in probes(self.tiles, FEW_PROBES):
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
        """Those that shrink the array most come first."""
        kept = [1 if lags is None else len(lags) / len(side) for side, lags in zip(self.box, self.skeleton)]
        return np.argsort(kept, kind="stable").tolist()

    def _convolved(self, table: np.ndarray, axis: int, stencil: np.ndarray) -> np.ndarray:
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
    """Positions within a tile: a cell's centre, where errors peak, and then some in no pattern."""
    sides = np.array(tiles.sides)
    irrationals = np.resize(np.sqrt([2, 3, 5, 7]), len(sides))
    spread = (np.arange(count)[:, None] * irrationals + 0.5 / sides) % 1 * sides
    spread[1] = sides - 1 + spread[1] % 1  # in the tile's last cell, as the first is in its first
    return np.where(np.array(tiles.orders) > 1, spread, np.floor(spread))


def largest_error(kernel: KrigingCovariance, tiles: Tiles, box: Sequence[range]) -> float:
    """The largest `|e|` on the box, over the trial positions."""
    errors = replace(Errors.on(kernel, tiles, [0] * len(box)), box=box)
    return float(abs(errors.cores(probes(tiles, FEW_PROBES))).max())


def box_around(centre: np.ndarray, radius: np.ndarray | int) -> list[range]:
    return list(map(range, centre - radius, centre + radius + 1))


def is_negligible(kernel: KrigingCovariance, tiles: Tiles, threshold: float) -> bool:
    """Whether the stencils alone are exact near their sites, where their errors are largest."""
    return largest_error(kernel, tiles, tiles.hull) <= threshold


def support_reach(kernel: KrigingCovariance) -> np.ndarray:
    """The cells along each axis within which all compact terms end."""
    compact = [term for term in kernel.radial_terms if term.profile.support < math.inf]
    reaches = [term.profile.support * extents(kernel.matrix(term)) for term in compact]
    return np.max([np.zeros(len(kernel.spacing)), *reaches], axis=0)


def find_spill(
    kernel: KrigingCovariance, tiles: Tiles, lattice_shape: Shape, threshold: float, ignores_kinks: bool
) -> np.ndarray | None:
    """How many cells beyond the hull `e` exceeds the threshold along each axis; `None` if it does nowhere.

    The box grows until its rim is clear. It starts beyond every kink within the lattice; an opaque kernel may
    have those anywhere, and its box need never outgrow the lattice.
    """
    is_active = tiles.is_active
    beyond_kinks = (
        lattice_shape if kernel.is_opaque else np.minimum(np.ceil(support_reach(kernel)), lattice_shape)
    )
    searched = is_active * (np.array(beyond_kinks, int) + (0 if kernel.is_opaque else FIRST_SPILL))
    if (
        ignores_kinks
        and not kernel.is_opaque
        and np.prod(2.0 * searched + 1) > _MAX_POINTS_FOR_HARMLESS_KINKS
    ):
        searched = is_active * FIRST_SPILL
    while True:
        errors = Errors.on(kernel, tiles, searched.tolist())
        _check_box(errors.points)
        matters = errors.matters(threshold)
        if not matters.any():
            return None
        spill = np.array([_spill_along(matters, axis, cells) for axis, cells in enumerate(searched)])
        is_clear = ~is_active | (spill + np.minimum(searched // 4, FIRST_SPILL // 2) <= searched)
        if kernel.is_opaque or is_clear.all():
            return spill + is_active
        _check_box(np.prod(2 * _least_reach(kernel, tiles, searched, threshold) + 1.0))
        searched = np.where(is_clear, searched, 2 * searched)


def _check_box(points: float) -> None:
    if points > _MAX_BOX_POINTS:
        raise Rejected(
            f"each datum would need a patch of over {_MAX_BOX_POINTS} points, as happens when a Custom or "
            "compact model's range is many cells, or when thin layers dip. snap=True needs no patches"
        )


def _least_reach(
    kernel: KrigingCovariance, tiles: Tiles, searched: np.ndarray, threshold: float
) -> np.ndarray:
    """How far the search would have to go on, from a few points that would make its box too large.

    They are the tips of each term's ellipsoid: at a kink that the search has met, or else just outside the
    largest box.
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


def _spill_along(matters: np.ndarray, axis: int, searched: int) -> int:
    where = np.flatnonzero(matters.any(axis=tuple(k for k in range(matters.ndim) if k != axis)))
    from_the_rim = min(where[0], matters.shape[axis] - 1 - where[-1])
    return max(int(searched - from_the_rim), 0)


def compressed(errors: Errors, threshold: float) -> Errors:
    """The same `e` in fewer values, if trials at other positions, some of them the sites', bear that out."""
    tiles = errors.tiles
    trials, checks = np.split(probes(tiles, _MANY_PROBES + FEW_PROBES), [_MANY_PROBES])
    checks = np.vstack([checks, tiles.positions[:: math.ceil(len(tiles.positions) / FEW_PROBES)]])
    has_kinks = errors.kernel.is_opaque or support_reach(errors.kernel).any()
    smaller = _sparse(errors, threshold) if has_kinks else _on_skeleton(errors, trials, threshold)
    for position in checks[:, None]:
        if (
            abs(smaller.expanded(smaller.cores(position)) - errors.expanded(errors.cores(position))).max()
            > threshold
        ):
            return errors
    return smaller


def _sparse(errors: Errors, threshold: float) -> Errors:
    """A kink has no skeleton, but `e` matters only near it and near the site. Both move with the position."""
    stored = np.flatnonzero(scipy.ndimage.maximum_filter(errors.matters(threshold), size=3))
    return replace(errors, stored=stored) if len(stored) <= _WORTH_COMPRESSING * errors.points else errors


def _on_skeleton(errors: Errors, trials: np.ndarray, threshold: float) -> Errors:
    """Beyond the hull, `e` is smooth and needs few lags an axis."""
    samples = errors.expanded(errors.cores(trials))
    skeleton, interpolation = zip(
        *(_skeleton(errors, samples, axis, threshold) for axis in range(len(errors.box)))
    )
    return replace(errors, skeleton=skeleton, interpolation=interpolation)


def _skeleton(
    errors: Errors, samples: np.ndarray, axis: int, threshold: float
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """An interpolative decomposition: pivoted QR picks lags until they give all others to the threshold."""
    lags = np.array(errors.box[axis])
    fibres = np.moveaxis(samples, axis + 1, -1).reshape(-1, len(lags))
    is_outside = ~np.isin(lags, errors.tiles.hull[axis])
    outside = np.flatnonzero(is_outside)
    if len(outside) < (1 - _WORTH_COMPRESSING) * len(lags) or len(fibres) < 2 * len(outside):
        return None, None
    triangle = np.linalg.qr(fibres[:, outside], mode="r")
    triangle, order = scipy.linalg.qr(triangle, mode="r", pivoting=True)
    pivoted = fibres[:, outside[order]]

    def from_first(rank: int) -> np.ndarray:
        return scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])

    def is_enough(rank: int) -> bool:
        residual = pivoted[:, :rank] @ from_first(rank) - pivoted[:, rank:]
        return bool(abs(residual).max(initial=0) <= threshold / _MARGIN)

    most = int((abs(triangle.diagonal()) > threshold / _MARGIN).sum())
    rank = bisect.bisect_left(range(most), True, key=is_enough)
    kept = np.concatenate([np.flatnonzero(~is_outside), outside[order[:rank]]])
    if len(kept) > _WORTH_COMPRESSING * len(lags):
        return None, None
    matrix = np.eye(len(lags))[:, kept]
    matrix[outside[order[rank:]], len(kept) - rank :] = from_first(rank).T
    return lags[kept], matrix
