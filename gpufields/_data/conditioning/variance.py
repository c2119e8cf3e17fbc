"""The kriging mean and variance on a whole grid, by hierarchical Chebyshev interpolation.

With `k` *sites* (distinct data locations), the direct formulas cost `k` and `k²` operations per grid point.
The data reduce the variance at `x` by `|W c(x)|²`, where `c(x)` holds the covariances with the sites and
`Wᵀ W` is the inverse of their covariance matrix. Within a box, the covariance with a far site is a polynomial
to round-off, so it is needed only at the box's Chebyshev nodes.

A QR factorisation of the near sites' columns of `W` then leaves only as many rows as there are near sites.
The squares of the other rows sum to one more smooth function. Boxes are halved recursively, which makes more
sites far, until it is cheaper to finish point by point. The mean `wᵀ c(x)` is found in the same way, with the
dual kriging weights `w` in place of `W`, and without the QR step.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._embedding.nodes import Nodes, to_coefficients
from ..._models.terms import RadialTerm
from ..._operators.axes import along_axis, along_each_axis
from ..._support.arrays import Shape, mesh
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import counted
from ..observations.places import Channel
from ..solvers.system import KrigingSystem

#: The smallest distance of a far site from a box, in half-widths of the box.
_MIN_SEPARATION = 1.5
#: The number of Chebyshev nodes per axis, which interpolates to round-off at that separation.
_NODES_PER_AXIS = 22
#: A term whose correlation is below this throughout a box counts as smooth there.
_NEGLIGIBLE_CORRELATION = 1e-18
#: The largest that a far site's last two Chebyshev coefficients may be, relative to the variance.
_MAX_TAIL_COEFFICIENT = 2e-14
#: The cost of evaluating one covariance, in multiply-adds.
_EVALUATION_COST = 200
#: The fixed cost of halving a box, in multiply-adds.
_HALVING_COST = 1e7
#: The QR step costs about as much as applying the matrix at this many grid points per column of the matrix.
_ROTATION_POINTS_PER_COLUMN = 5
#: The number of covariances that are evaluated at once.
_SLAB_VALUES = 2**19
#: The smallest limit on the grid points of a block, however many sites are near.
_MIN_BLOCK_POINTS = 256


@dataclass(frozen=True)
class _Box:
    """A range of grid points along each axis, with Chebyshev nodes.

    An axis of at most `_NODES_PER_AXIS` points is not interpolated: its grid points serve as the nodes.
    """

    ranges: tuple[range, ...]

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.ranges))

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(side.start, side.stop) for side in self.ranges)

    @property
    def points(self) -> list[np.ndarray]:
        return [np.arange(side.start, side.stop, dtype=float) for side in self.ranges]

    @property
    def axes(self) -> list[Nodes]:
        return [Nodes(n, 1, _NODES_PER_AXIS if n > _NODES_PER_AXIS else 0) for n in self.shape]

    @functools.cached_property
    def nodes(self) -> list[np.ndarray]:
        return [side.start + axis.positions for side, axis in zip(self.ranges, self.axes)]

    def interpolated(self, values: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
        """Interpolate rows of flattened `values` at the nodes to the tensor grid `positions`."""
        matrices = [
            axis.weights(x - side.start) if axis.order else np.eye(axis.size)[(x - side.start).astype(int)]
            for side, axis, x in zip(self.ranges, self.axes, positions)
        ]
        at_nodes = values.reshape(len(values), *(matrix.shape[1] for matrix in matrices))
        return np.reshape(
            along_each_axis(HOST, matrices, at_nodes), (len(values), math.prod(map(len, positions)))
        )

    def divided(self, sides: Iterable[int]) -> Iterator[Self]:
        """Divide the box into smaller ones, with at most `sides` points along the axes."""
        pieces = [[whole[i : i + n] for i in range(0, len(whole), n)] for whole, n in zip(self.ranges, sides)]
        return map(type(self), itertools.product(*pieces))


@dataclass(frozen=True)
class _BoxExpansion:
    """The variance reduction within a box, as `|v(x)|² + rest(x)`; or the kriging means, as `v(x)`.

    Here `v(x) = matrix @ (covariances with the near sites, drift functions) + offset(x)`. The smooth
    functions `offset` and `rest` hold the contribution of the far sites, and are stored at the box's nodes.
    """

    system: KrigingSystem
    #: The variable of the map, with point support.
    channel: Channel
    box: _Box
    #: The indices of the near sites.
    near: np.ndarray
    matrix: np.ndarray
    #: Whether the map is the variance rather than the means.
    is_squared: bool
    #: The rows of `offset` and then `rest`, with a column per node; or `None` for the whole grid.
    smooth: np.ndarray | None = None

    def leaves(self) -> Iterator[Self]:
        """Halve the box recursively, and yield the expansions that are cheapest to finish point by point."""
        kernel, shape = self.system.covariance.all_terms, np.array(self.box.shape)
        # Halving is assumed to halve the cost at the grid points, and to add as much at each new node.
        saving_per_point = len(self.near) * (len(self.matrix) + _EVALUATION_COST) / 2
        new_nodes = 2 ** len(shape) * np.minimum(shape, _NODES_PER_AXIS).prod()
        if (shape.prod() - new_nodes) * saving_per_point <= _HALVING_COST or not can_interpolate(self.system):
            yield self
            return
        # Halve the interpolated axes that are over half as long as the longest, in correlation lengths.
        cell_sizes = np.max([np.linalg.norm(kernel.matrix(t), axis=0) for t in kernel.radial_terms], axis=0)
        lengths = shape * cell_sizes * (shape > _NODES_PER_AXIS)
        for box in self.box.divided(np.where(2 * lengths > lengths.max(), (shape + 1) // 2, shape)):
            yield from self._restricted(box).leaves()

    def evaluated(
        self, drift: np.ndarray
    ) -> Iterator[tuple[_Box, np.ndarray, np.ndarray, np.ndarray | float]]:
        """Yield blocks that tile the box, each with the drift functions, `v` and `rest` at its points."""
        room = max(_SLAB_VALUES // max(len(self.matrix), len(self.near), 1), _MIN_BLOCK_POINTS)
        shape, drift = self.box.shape, drift.reshape(*self.system.model.locator.domain.shape, drift.shape[1])
        for block in self.box.divided(max(room // math.prod(shape[k + 1 :]), 1) for k in range(len(shape))):
            own_drift = drift[block.slices].reshape(math.prod(block.shape), drift.shape[-1])
            functions = self.system.basis(own_drift, self.channel.variable)
            rows = self.matrix[:, : len(self.near)] @ self.covariances(self.near, block.points)
            if functions.size:
                rows += self.matrix[:, len(self.near) :] @ functions.T
            if self.smooth is None:
                yield block, functions, rows, 0.0
            else:
                smooth = self.box.interpolated(self.smooth, block.points)
                yield block, functions, np.add(rows, smooth[:-1], out=rows), smooth[-1]

    def covariances(self, sites: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
        """The covariances of `sites`, a row each, with the map's variable on the flat tensor grid `axes`."""
        values, places = np.empty((len(sites), *map(len, axes))), self.system.sites.places[sites]
        points = math.prod(values.shape[1:])
        for channel, is_chosen in places.by_channel():
            chosen = np.flatnonzero(is_chosen)
            for part in slabs(len(chosen), points):
                cells = places.cells[chosen[part]].T.reshape(len(axes), -1, *[1] * len(axes))
                lags = [x[None] - cell for x, cell in zip(mesh(axes), cells)]
                values[chosen[part]] = self.system.covariance.of_pair(self.channel, channel, lags)
        return values.reshape(len(sites), points)

    def _restricted(self, box: _Box) -> Self:
        """The expansion within the smaller `box`. Sites that become far move into its `offset`."""
        far, covariances = self._far_sites(box)
        smooth = np.pad(self.matrix[:, far], [(0, 1), (0, 0)]) @ covariances
        if self.smooth is not None:
            smooth += self.box.interpolated(self.smooth, box.nodes)
        matrix = np.delete(self.matrix, far, axis=1)
        # The QR step leaves as many rows as columns, and so saves the other rows' products at every point.
        saving = math.prod(box.shape) * (1 - matrix.shape[1] / max(len(matrix), 1))
        if self.is_squared and saving > _ROTATION_POINTS_PER_COLUMN * matrix.shape[1]:
            (rotation, matrix), offset, rest = np.linalg.qr(matrix), smooth[:-1], smooth[-1]
            kept = rotation.T @ offset
            offset -= rotation @ kept
            smooth = np.vstack([kept, rest + np.einsum("ij,ij->j", offset, offset)])
        return replace(self, box=box, near=np.delete(self.near, far), matrix=matrix, smooth=smooth)

    def _far_sites(self, box: _Box) -> tuple[np.ndarray, np.ndarray]:
        """The positions in `near` of the sites far from `box`, and their covariances at its nodes."""
        system, kernel = self.system, self.system.covariance.all_terms
        half_widths = (np.array(box.shape) - 1) / 2
        from_centre = system.sites.places.cells[self.near] - [side.start for side in box.ranges] - half_widths
        # A nugget is discontinuous at its site, so a far site must lie outside the box.
        is_candidate = (abs(from_centre) > half_widths + 1).any(axis=1)
        for term in kernel.radial_terms:
            is_candidate &= _is_smooth(term, kernel.matrix(term), half_widths, from_centre)
        values = self.covariances(sites := self.near[is_candidate], box.nodes)
        scales = np.sqrt(system.site_scales[sites] * system.scales[self.channel.variable])
        at_nodes, has_converged = values.reshape(-1, *map(len, box.nodes)), np.ones(len(sites), bool)
        for k, axis in enumerate(box.axes, 1):
            if axis.order:
                tail = abs(along_axis(HOST, to_coefficients(axis.order)[-2:], at_nodes, k))
                has_converged &= tail.max(axis=tuple(range(1, tail.ndim))) <= _MAX_TAIL_COEFFICIENT * scales
        return np.flatnonzero(is_candidate)[has_converged], values[has_converged]


def variance_map(system: KrigingSystem, matrix: np.ndarray, drift: np.ndarray, progress: bool) -> np.ndarray:
    """The kriging variance, as a flattened field.

    `matrix` is `W`, with a column per site. `drift` holds the user's drift functions, with a row per grid
    point.
    """
    shape = system.model.locator.domain.shape
    variance = np.empty((len(system.scales), *shape))
    with counted(variance.size, "variances", progress) as done:
        for leaf in _leaves(system, np.hstack([matrix, -matrix @ system.with_drift]), is_squared=True):
            own = system.covariance.of_pair(leaf.channel, leaf.channel, [np.zeros(1)] * len(shape))
            for block, functions, rows, rest in leaf.evaluated(drift):
                total = own + system.added_by_base(leaf.covariances(system.base, block.points).T, functions)
                reduction = np.einsum("ij,ij->j", rows, rows) + rest
                variance[leaf.channel.variable][block.slices] = (total - reduction).reshape(block.shape)
                done(len(functions))
    return np.maximum(variance, 0, out=variance).ravel()


def mean_maps(system: KrigingSystem, matrix: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """The flattened kriged field for each row `(dual weights, drift coefficients)` of `matrix`."""
    means = np.empty((len(matrix), len(system.scales), *system.model.locator.domain.shape))
    for leaf in _leaves(system, matrix, is_squared=False):
        for block, _, rows, _ in leaf.evaluated(drift):
            means[:, leaf.channel.variable][:, *block.slices] = rows.reshape(-1, *block.shape)
    return means.reshape(len(matrix), -1)


def can_interpolate(system: KrigingSystem) -> bool:
    """Whether the covariances with far sites are known to be smooth."""
    kernel = system.covariance.all_terms
    return bool(kernel.radial_terms and not kernel.is_opaque and system.sites.places.is_point.all())


def _leaves(system: KrigingSystem, matrix: np.ndarray, is_squared: bool) -> Iterator[_BoxExpansion]:
    """Yield expansions that tile the grid of each variable. `is_squared` is false for means."""
    whole, sites = _Box(tuple(map(range, system.model.locator.domain.shape))), np.arange(len(system.sites))
    for variable in range(len(system.scales)):
        channel = Channel((1,) * len(whole.shape), variable)
        yield from _BoxExpansion(system, channel, whole, sites, matrix, is_squared).leaves()


def _is_smooth(
    term: RadialTerm, matrix: np.ndarray, half_widths: np.ndarray, from_centre: np.ndarray
) -> np.ndarray:
    """Per site, whether the term's covariance with that site is smooth throughout a box.

    The box must be well separated from the site, where the covariance has a cusp, and lie within the term's
    support, at whose edge it has a kink. A covariance that is negligible in the box is smooth too. `matrix`
    converts cells to correlation lengths, and `from_centre` locates the sites.
    """
    corners = np.array(list(itertools.product(*zip(-half_widths, half_widths))))
    farthest = np.linalg.norm((from_centre[:, None] - corners) @ matrix.T, axis=-1).max(axis=1)
    if term.even:
        nearest = np.linalg.norm(np.maximum(abs(from_centre) - half_widths, 0) @ matrix.T, axis=1)
    else:  # a rotated term gets a lower bound: the gap along the line from the box's centre to the site
        direction = from_centre @ matrix.T
        distance = np.maximum(np.linalg.norm(direction, axis=1), 1e-300)
        nearest = np.maximum(distance - abs(direction @ matrix) @ half_widths / distance, 0)
    is_interpolated = 2 * half_widths + 1 > _NODES_PER_AXIS
    widest = (np.linalg.norm(matrix, axis=0) * half_widths * is_interpolated).max()
    is_clear = (nearest >= _MIN_SEPARATION * widest) & (farthest < term.profile.support)
    if not term.stationary:
        return is_clear
    return is_clear | (term.profile.envelope(nearest**2) <= _NEGLIGIBLE_CORRELATION)
