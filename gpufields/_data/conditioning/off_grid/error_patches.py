"""The covariance of an interpolation error with the lattice, and how far it reaches.

A data point (a *site*) at `x` is interpolated from lattice points `n`, with the *stencil* weights `s(n)`. The
covariance of its error with the lattice point `g` is

    e(g) = C(g - x) - Σ s(n) C(g - n).

Away from the site `C` is smooth and the stencil is accurate, so `e` decays quickly. The exception is a
*kink*, at the edge of a compact model's support. A *patch* is `e` wherever it exceeds a threshold. It lies
within a box that covers the stencil's points (its *hull*) and a *margin* around them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy
from scipy.linalg import convolution_matrix

from ...._embedding.ellipsoids import extents
from ...._embedding.plan import Rejected
from ...._operators.axes import along_axis, along_each_axis
from ...._support.arrays import Shape, cut, mesh
from ...._support.arrays.host import HOST
from ...observations.kernel import KrigingCovariance
from .stencils import Stencils

#: The margin of the first box that `find_margin` searches.
FIRST_MARGIN_CELLS = 12
#: The largest number of points in a box that is searched.
_MAX_BOX_POINTS = 2**27
#: The search covers even kinks that spot checks found harmless, if its box then has at most this many points.
_MAX_POINTS_FOR_HARMLESS_KINKS = 2**24
#: Up to this side of the box, a matrix product is the quickest convolution.
_MAX_SIDE_FOR_MATRIX = 160


@dataclass(frozen=True, eq=False)
class StencilErrors:
    """Evaluates `e` on a `box`, for any position of a site within its cell."""

    kernel: KrigingCovariance
    stencils: Stencils
    #: The range of lags per axis, in cells from the last lattice point before the site.
    box: Sequence[range]
    #: The period of each axis along which the box spans the whole circulant embedding, and 0 for the others.
    #: Along such an axis, each lag is replaced by its nearest periodic image.
    periods: Shape | None = None

    @classmethod
    def on(
        cls, kernel: KrigingCovariance, stencils: Stencils, margin: np.ndarray, torus: Shape | None = None
    ) -> Self:
        """The errors on a box that extends `margin` cells beyond the hull, but not beyond any `torus`."""
        box = [range(side.start - n, side.stop + n) for side, n in zip(stencils.hull, margin.tolist())]
        if not torus:
            return cls(kernel, stencils, box)
        periods = tuple(n if len(side) >= n else 0 for side, n in zip(box, torus))
        box = [range(-(n // 2), n - n // 2) if n else side for side, n in zip(box, periods)]
        return cls(kernel, stencils, box, periods)

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.box))

    @property
    def first(self) -> Shape:
        """The lag of the box's first point."""
        return tuple(side.start for side in self.box)

    def at(self, position: np.ndarray) -> np.ndarray:
        """`e` for a site at `position`."""
        return self.core(position, [rows[0] for rows in self.stencils.weights(position[None])])

    def core(
        self, position: np.ndarray, weights: Sequence[np.ndarray], bases: Sequence[np.ndarray | None] = ()
    ) -> np.ndarray:
        """The coefficients of `e` in orthonormal `bases`, for a site with these stencil `weights` per axis.

        Along an axis without a basis, the coefficients are the values themselves.
        """
        bases = bases or [None] * len(weights)
        exact = self._covariance([np.array(side) - x for side, x in zip(self.box, position)])
        exact = along_each_axis(HOST, [None if basis is None else basis.T for basis in bases], exact[None])[0]
        if not all(map(np.any, weights)):
            return np.asarray(exact)
        interpolated = self._on_lattice
        for axis, (own, basis) in enumerate(zip(weights, bases)):
            interpolated = _convolved(interpolated, axis, own, basis)
        return np.asarray(exact - interpolated)

    @cached_property
    def largest(self) -> np.ndarray:
        """The largest `|e|` at each point of the box, over the trial positions."""
        largest = np.zeros(self.shape)
        for position in self.stencils.probes:
            np.maximum(largest, abs(self.at(position)), out=largest)
        return largest

    def _covariance(self, lags: Sequence[np.ndarray]) -> np.ndarray:
        if self.periods:
            lags = [
                x - period * np.rint(x / period) if period else x for x, period in zip(lags, self.periods)
            ]
        return self.kernel(mesh(lags))

    @cached_property
    def _on_lattice(self) -> np.ndarray:
        """The covariance at every lag from a point of the hull to one of the box."""
        sides = zip(self.box, self.stencils.hull)
        return self._covariance(
            [np.arange(box[0] - hull[-1], box[-1] - hull[0] + 1.0) for box, hull in sides]
        )


def _convolved(table: np.ndarray, axis: int, weights: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    """The convolution along `axis`, where all the `weights` overlap the `table`; in any `basis`."""
    side = table.shape[axis] - len(weights) + 1
    if basis is None and side > _MAX_SIDE_FOR_MATRIX:
        full = scipy.ndimage.correlate1d(table, weights[::-1], axis, origin=-(len(weights) // 2))
        return cut(full, axis, 0, side)
    matrix = convolution_matrix(weights, table.shape[axis], "valid")
    return np.asarray(along_axis(HOST, matrix if basis is None else basis.T @ matrix, table, axis))


def is_negligible(kernel: KrigingCovariance, stencils: Stencils, threshold: float) -> bool:
    """Whether the stencils alone are exact near their sites, where their errors are largest."""
    return bool(StencilErrors(kernel, stencils, stencils.hull).largest.max() <= threshold)


def support_cells(kernel: KrigingCovariance) -> np.ndarray:
    """The radius of the support of the compact terms, in cells per axis; or zeros if there are none."""
    compact = [term for term in kernel.radial_terms if term.profile.support < math.inf]
    reaches = [term.profile.support * extents(kernel.matrix(term)) for term in compact]
    return np.max([np.zeros(len(kernel.spacing)), *reaches], axis=0)


def find_margin(
    kernel: KrigingCovariance, stencils: Stencils, lattice_shape: Shape, threshold: float, has_kinks: bool
) -> np.ndarray | None:
    """The cells beyond the hull within which `|e|` exceeds the threshold, per axis; `None` if it never does.

    The box that is searched doubles until `e` is negligible near its edge. The first box contains the
    support, as far as the lattice reaches, unless that box is large and `has_kinks` says that no kink
    matters. A black-box model (`is_opaque`) may have kinks anywhere, so it is searched once, over all lags of
    the lattice. Half the threshold is used, to allow for positions other than the trial ones.
    """
    is_active, support = stencils.is_active, np.ceil(support_cells(kernel))
    searched = is_active * (np.minimum(support, lattice_shape) + FIRST_MARGIN_CELLS)
    if kernel.is_opaque:
        searched = is_active * lattice_shape
    elif not has_kinks and np.prod(2 * searched + 1) > _MAX_POINTS_FOR_HARMLESS_KINKS:
        searched = is_active * FIRST_MARGIN_CELLS
    while np.prod(2.0 * searched + stencils.orders) <= _MAX_BOX_POINTS:
        searched = searched.astype(int)
        is_significant = StencilErrors.on(kernel, stencils, searched).largest > threshold / 2
        if not is_significant.any():
            return None
        from_edges = [
            min(is_used.argmax(), is_used[::-1].argmax()) for is_used in projections(is_significant)
        ]
        margin = np.maximum(searched - from_edges, 0)
        is_clear = ~is_active | (from_edges >= np.minimum(searched // 4, FIRST_MARGIN_CELLS // 2))
        if kernel.is_opaque or is_clear.all():
            return margin + is_active
        searched = np.where(is_clear, searched, 2 * searched)
    raise Rejected(
        f"each datum would need a patch of over {_MAX_BOX_POINTS} points, as happens when a Custom or "
        "compact model's range is many cells, or when thin layers dip. snap=True needs no patches"
    )


def projections(mask: np.ndarray) -> list[np.ndarray]:
    """For each axis, whether the mask is true anywhere at each index along that axis."""
    others = (tuple(k for k in range(mask.ndim) if k != axis) for axis in range(mask.ndim))
    return [np.asarray(mask.any(axis=axes)) for axes in others]


def wrapped(box: np.ndarray, torus: Sequence[int]) -> np.ndarray:
    """The box, wrapped around the torus along the axes on which it is longer."""
    for axis, size in enumerate(torus):
        first, *others = np.split(box, range(size, box.shape[axis], size), axis)
        box = first.copy() if others else first
        for period in others:
            np.moveaxis(box, axis, 0)[: period.shape[axis]] += np.moveaxis(period, axis, 0)
    return box
