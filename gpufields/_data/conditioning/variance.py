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

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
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

    @property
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

    box: _Box
    #: The indices of the near sites.
    near: np.ndarray
    matrix: np.ndarray
    #: An array of shape `(len(matrix), nodes)`, or `None` for the whole grid, where no site is far.
    offset: np.ndarray | None
    #: An array of shape `(1, nodes)`, or `None` for means.
    rest: np.ndarray | None


def variance_map(
    system: KrigingSystem, whitening: np.ndarray, drift: np.ndarray, progress: bool
) -> np.ndarray:
    """The kriging variance, as a flattened field.

    `whitening` is `W`, with a column per site. `drift` holds the user's drift functions, with a row per grid
    point.
    """
    shape = system.model.locator.domain.shape
    variance = np.empty((len(system.scales), *shape))
    matrix = np.hstack([whitening, -whitening @ system.with_drift])
    with counted(variance.size, "variances", progress) as done:
        for channel, block, functions, rows, rest in _evaluated_blocks(
            system, matrix, drift, are_squared=True
        ):
            own = system.covariance.of_pair(channel, channel, [np.zeros(1)] * len(shape))
            total = own + system.added_by_base(
                _covariances(system, channel, system.base, block.points).T, functions
            )
            remaining = total - np.einsum("ij,ij->j", rows, rows) - rest
            variance[channel.variable][block.slices] = remaining.reshape(block.shape)
            done(len(functions))
    return np.maximum(variance, 0, out=variance).ravel()


def mean_maps(system: KrigingSystem, matrix: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """The flattened kriged field for each row `(dual weights, drift coefficients)` of `matrix`."""
    means = np.empty((len(matrix), len(system.scales), *system.model.locator.domain.shape))
    for channel, block, _, rows, _ in _evaluated_blocks(system, matrix, drift, are_squared=False):
        means[:, channel.variable][:, *block.slices] = rows.reshape(-1, *block.shape)
    return means.reshape(len(matrix), -1)


def can_interpolate(system: KrigingSystem) -> bool:
    """Whether the covariances with far sites are known to be smooth."""
    kernel = system.covariance.all_terms
    return bool(kernel.radial_terms and not kernel.is_opaque and system.sites.places.is_point.all())


def _evaluated_blocks(
    system: KrigingSystem, matrix: np.ndarray, drift: np.ndarray, are_squared: bool
) -> Iterator[tuple[Channel, _Box, np.ndarray, np.ndarray, np.ndarray | float]]:
    """Yield blocks that tile each variable's grid, with the drift functions, `v` and `rest` at their points.

    `v` and `rest` are those of `_BoxExpansion`. `are_squared` is true for variances, and false for means.
    """
    whole = _Box(tuple(map(range, system.model.locator.domain.shape)))
    zeros = np.zeros((1, math.prod(map(len, whole.nodes)))) if are_squared else None
    root = _BoxExpansion(whole, np.arange(len(system.sites)), matrix, None, zeros)
    drift = drift.reshape(*whole.shape, drift.shape[1])
    for variable in range(len(system.scales)):
        channel = Channel((1,) * len(whole.shape), variable)
        for part in _leaf_boxes(system, channel, root) if can_interpolate(system) else [root]:
            room = max(_SLAB_VALUES // max(len(part.matrix), len(part.near), 1), _MIN_BLOCK_POINTS)
            sides = [max(room // math.prod(part.box.shape[k + 1 :]), 1) for k in range(len(whole.shape))]
            for block in part.box.divided(sides):
                near = _covariances(system, channel, part.near, block.points)
                functions = system.basis(
                    drift[block.slices].reshape(near.shape[1], drift.shape[-1]), variable
                )
                rows = part.matrix[:, : len(near)] @ near
                if functions.size:
                    rows += part.matrix[:, len(near) :] @ functions.T
                if part.offset is not None:
                    rows += part.box.interpolated(part.offset, block.points)
                rest = 0.0 if part.rest is None else part.box.interpolated(part.rest, block.points)
                yield channel, block, functions, rows, rest


def _covariances(
    system: KrigingSystem, target: Channel, sites: np.ndarray, axes: list[np.ndarray]
) -> np.ndarray:
    """The covariances of `sites`, a row each, with the variable `target` on the flat tensor grid `axes`."""
    values, places = np.empty((len(sites), math.prod(map(len, axes)))), system.sites.places[sites]
    for channel, is_chosen in places.by_channel():
        chosen = np.flatnonzero(is_chosen)
        for part in slabs(len(chosen), values.shape[1]):
            cells = places.cells[chosen[part]].T.reshape(len(axes), -1, *[1] * len(axes))
            lags = [x[None] - cell for x, cell in zip(mesh(axes), cells)]
            values.reshape(-1, *map(len, axes))[chosen[part]] = system.covariance.of_pair(
                target, channel, lags
            )
    return values


def _leaf_boxes(system: KrigingSystem, channel: Channel, part: _BoxExpansion) -> Iterator[_BoxExpansion]:
    """Halve the box recursively, and yield the expansions that are cheapest to finish point by point."""
    kernel, shape = system.covariance.all_terms, np.array(part.box.shape)
    # Halving is assumed to halve the cost at the grid points, and to add as much at each new node.
    saving_per_point = len(part.near) * (len(part.matrix) + _EVALUATION_COST) / 2
    new_nodes = 2 ** len(shape) * np.minimum(shape, _NODES_PER_AXIS).prod()
    if (shape.prod() - new_nodes) * saving_per_point <= _HALVING_COST:
        yield part
        return
    # Halve the interpolated axes that are over half as long as the longest, in correlation lengths.
    cell_sizes = np.max([np.linalg.norm(kernel.matrix(t), axis=0) for t in kernel.radial_terms], axis=0)
    lengths = shape * cell_sizes * (shape > _NODES_PER_AXIS)
    for box in part.box.divided(np.where(2 * lengths > lengths.max(), (shape + 1) // 2, shape)):
        yield from _leaf_boxes(system, channel, _restricted(system, channel, part, box))


def _restricted(system: KrigingSystem, channel: Channel, part: _BoxExpansion, box: _Box) -> _BoxExpansion:
    """The expansion `part`, restricted to the smaller `box`. Sites that become far move into its `offset`."""
    rest = None if part.rest is None else part.box.interpolated(part.rest, box.nodes)
    far, covariances = _far_sites(system, channel, box, part.near)
    offset, matrix = part.matrix[:, far] @ covariances, np.delete(part.matrix, far, axis=1)
    if part.offset is not None:
        offset += part.box.interpolated(part.offset, box.nodes)
    # The QR step leaves as many rows as columns, and so saves the other rows' products at every point.
    saving = math.prod(box.shape) * (1 - matrix.shape[1] / max(len(matrix), 1))
    if rest is not None and saving > _ROTATION_POINTS_PER_COLUMN * matrix.shape[1]:
        rotation, matrix = np.linalg.qr(matrix)
        kept = rotation.T @ offset
        offset -= rotation @ kept
        rest, offset = rest + np.einsum("ij,ij->j", offset, offset), kept
    return _BoxExpansion(box, np.delete(part.near, far), matrix, offset, rest)


def _far_sites(
    system: KrigingSystem, channel: Channel, box: _Box, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `sites` of those that are far from the box, and their covariances at its nodes."""
    kernel, half_widths = system.covariance.all_terms, (np.array(box.shape) - 1) / 2
    from_centre = system.sites.places.cells[sites] - [side.start for side in box.ranges] - half_widths
    # A nugget is discontinuous at its site, so a far site must lie outside the box.
    is_outside = (abs(from_centre) > half_widths + 1).any(axis=1)
    is_smooth = [
        _is_smooth(term, kernel.matrix(term), half_widths, from_centre) for term in kernel.radial_terms
    ]
    candidates = np.flatnonzero(np.all([is_outside, *is_smooth], axis=0))
    values = _covariances(system, channel, sites[candidates], box.nodes)
    limit = _MAX_TAIL_COEFFICIENT * np.sqrt(
        system.site_scales[sites[candidates]] * system.scales[channel.variable]
    )
    at_nodes, has_converged = values.reshape(-1, *map(len, box.nodes)), np.ones(len(candidates), bool)
    for k, axis in enumerate(box.axes, 1):
        if axis.order:
            tail = along_axis(HOST, to_coefficients(axis.order)[-2:], at_nodes, k)
            has_converged &= abs(tail).max(axis=tuple(range(1, tail.ndim))) <= limit
    return candidates[has_converged], values[has_converged]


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
    # The gap along the line from the box's centre to the site is a lower bound on their distance.
    direction = from_centre @ matrix.T
    distance = np.linalg.norm(direction, axis=1)
    nearest = np.maximum(distance - abs(direction @ matrix) @ half_widths / np.maximum(distance, 1e-300), 0)
    is_interpolated = 2 * half_widths + 1 > _NODES_PER_AXIS
    widest = (np.linalg.norm(matrix, axis=0) * half_widths * is_interpolated).max()
    is_clear = (nearest >= _MIN_SEPARATION * widest) & (farthest < term.profile.support)
    if not term.stationary:
        return is_clear
    return is_clear | (term.profile.envelope(nearest**2) <= _NEGLIGIBLE_CORRELATION)
