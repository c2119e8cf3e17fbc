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
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._embedding.nodes import Nodes, to_coefficients
from ..._models.terms import RadialTerm
from ..._operators.axes import along_each_axis
from ..._support.arrays import Shape, mesh
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import counted
from ..observations.kernel import KrigingCovariance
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
    """The grid points from `start` up to `stop`, with Chebyshev nodes along each axis.

    An axis of at most `_NODES_PER_AXIS` points is not interpolated: its grid points serve as the nodes.
    """

    start: Shape
    stop: Shape

    @property
    def shape(self) -> Shape:
        return tuple(high - low for low, high in zip(self.start, self.stop))

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))

    @property
    def points(self) -> list[np.ndarray]:
        return [np.arange(low, high, dtype=float) for low, high in zip(self.start, self.stop)]

    @property
    def axes(self) -> list[Nodes]:
        return [Nodes(n, 1, _NODES_PER_AXIS if n > _NODES_PER_AXIS else 0) for n in self.shape]

    @property
    def nodes(self) -> list[np.ndarray]:
        return [low + axis.positions for low, axis in zip(self.start, self.axes)]

    def interpolation(self, positions: list[np.ndarray]) -> list[np.ndarray]:
        """The interpolation matrix from the nodes to `positions`, per axis."""
        return [
            axis.weights(x - low) if axis.order else np.eye(axis.size)[(x - low).astype(int)]
            for low, axis, x in zip(self.start, self.axes, positions)
        ]

    def halves(self, cell_sizes: np.ndarray) -> Iterator[Self]:
        """Halve the interpolated axes that are over half as long as the longest, in units of `cell_sizes`."""
        lengths = [n * size if n > _NODES_PER_AXIS else 0 for n, size in zip(self.shape, cell_sizes)]
        ranges = [
            [(low, (low + high) // 2), ((low + high) // 2, high)]
            if 2 * length > max(lengths)
            else [(low, high)]
            for low, high, length in zip(self.start, self.stop, lengths)
        ]
        return (type(self)(*zip(*sides)) for sides in itertools.product(*ranges))


@dataclass(frozen=True)
class _BoxExpansion:
    """The variance reduction within a box, as `|v(x)|² + rest(x)`; or the kriging means, as `v(x)`.

    Here `v(x) = matrix @ (covariances with the near sites, drift functions) +
    offset(x)`. The smooth functions `offset` and `rest` hold the contribution of the far sites, and are
    stored at the box's nodes.
    """

    box: _Box
    #: The indices of the near sites.
    near: np.ndarray
    matrix: np.ndarray
    #: An array of shape `(len(matrix), *nodes)`, or `None` while no site is far.
    offset: np.ndarray | None
    #: An array of shape `(1, *nodes)`, or `None` for means.
    rest: np.ndarray | None


def variance_map(
    variable: int, system: KrigingSystem, whiten: np.ndarray, drift: np.ndarray, progress: bool
) -> np.ndarray:
    """The kriging variance of one variable on the grid.

    `whiten` is `Wᵀ`, with a row per site. `drift` holds the user's drift functions, with a row per grid
    point.
    """
    shape = system.model.locator.domain.shape
    channel, variance = Channel((1,) * len(shape), variable), np.empty(shape)
    own = system.covariance.of_pair(channel, channel, [np.zeros(1)] * len(shape))
    matrix = np.hstack([whiten.T, -whiten.T @ system.with_drift])
    with counted(variance.size, "variances", progress) as done:
        for block, functions, rows, rest in _evaluated_blocks(
            system, channel, matrix, drift, are_squared=True
        ):
            with_base = _covariances(system, channel, system.base, block.points).reshape(-1, len(functions))
            total = own + system.added_by_base(with_base.T, functions)
            variance[block.slices] = (total - np.einsum("ij,ij->j", rows, rows) - rest).reshape(block.shape)
            done(len(functions))
    return np.maximum(variance, 0, out=variance)


def mean_maps(variable: int, system: KrigingSystem, matrix: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """The kriged map of one variable, for each row `(dual weights, drift coefficients)` of `matrix`."""
    shape = system.model.locator.domain.shape
    channel, means = Channel((1,) * len(shape), variable), np.empty((len(matrix), *shape))
    for block, _, rows, _ in _evaluated_blocks(system, channel, matrix, drift, are_squared=False):
        means[(slice(None), *block.slices)] = rows.reshape(-1, *block.shape)
    return means


def can_interpolate(system: KrigingSystem) -> bool:
    """Whether the covariances with far sites are known to be smooth."""
    kernel = system.covariance.all_terms
    return bool(kernel.radial_terms and not kernel.is_opaque and system.sites.places.is_point.all())


def _evaluated_blocks(
    system: KrigingSystem, channel: Channel, matrix: np.ndarray, drift: np.ndarray, are_squared: bool
) -> Iterator[tuple[_Box, np.ndarray, np.ndarray, np.ndarray | float]]:
    """Yield blocks that tile the grid, each with the drift functions, `v` and `rest` at its points.

    `v` and `rest` are those of `_BoxExpansion`. `are_squared` is true for variances, and false for means.
    """
    whole = _Box((0,) * len(channel.block), system.model.locator.domain.shape)
    zeros = np.zeros([1, *map(len, whole.nodes)]) if are_squared else None
    root = _BoxExpansion(whole, np.arange(len(system.sites)), matrix, None, zeros)
    drift = drift.reshape(*whole.shape, drift.shape[1])
    for part in _leaf_boxes(system, channel, root) if can_interpolate(system) else [root]:
        for block in _blocks(
            part.box, max(_SLAB_VALUES // max(len(part.matrix), len(part.near), 1), _MIN_BLOCK_POINTS)
        ):
            points, to_points = math.prod(block.shape), part.box.interpolation(block.points)
            functions = system.basis(drift[block.slices].reshape(points, drift.shape[-1]), channel.variable)
            near = _covariances(system, channel, part.near, block.points).reshape(-1, points)
            rows = part.matrix[:, : len(near)] @ near
            if functions.size:
                rows += part.matrix[:, len(near) :] @ functions.T
            if part.offset is not None:
                rows += along_each_axis(HOST, to_points, part.offset).reshape(rows.shape)
            rest = 0.0 if part.rest is None else along_each_axis(HOST, to_points, part.rest).ravel()
            yield block, functions, rows, rest


def _covariances(
    system: KrigingSystem, target: Channel, sites: np.ndarray, axes: list[np.ndarray]
) -> np.ndarray:
    """The covariances of `sites` with the variable `target` on the tensor grid `axes`: `(sites, *grid)`."""
    values, places = np.empty((len(sites), *map(len, axes))), system.sites.places[sites]
    for channel, is_chosen in places.by_channel():
        chosen = np.flatnonzero(is_chosen)
        for part in slabs(len(chosen), math.prod(values.shape[1:])):
            cells = places.cells[chosen[part]].T.reshape(len(axes), -1, *[1] * len(axes))
            lags = [x[None] - cell for x, cell in zip(mesh(axes), cells)]
            values[chosen[part]] = system.covariance.of_pair(target, channel, lags)
    return values


def _leaf_boxes(system: KrigingSystem, channel: Channel, part: _BoxExpansion) -> Iterator[_BoxExpansion]:
    """Halve the box recursively, and yield the expansions that are cheapest to finish point by point."""
    kernel = system.covariance.all_terms
    if not _halving_pays(part):
        yield part
        return
    cell_sizes = np.max([np.linalg.norm(kernel.matrix(t), axis=0) for t in kernel.radial_terms], axis=0)
    for box in part.box.halves(cell_sizes):
        yield from _leaf_boxes(system, channel, _restricted(system, channel, part, box))


def _halving_pays(part: _BoxExpansion) -> bool:
    """Whether halving saves time, assuming that it halves the near sites and costs work at the new nodes."""
    if max(part.box.shape) <= _NODES_PER_AXIS:
        return False
    cost_per_point = len(part.near) * (len(part.matrix) + _EVALUATION_COST)
    nodes = 2 ** len(part.box.shape) * math.prod(map(len, part.box.nodes))
    return math.prod(part.box.shape) * cost_per_point / 2 > nodes * cost_per_point / 2 + _HALVING_COST


def _restricted(system: KrigingSystem, channel: Channel, part: _BoxExpansion, box: _Box) -> _BoxExpansion:
    """The expansion `part`, restricted to the smaller `box`. Sites that become far move into its `offset`."""
    to_nodes = part.box.interpolation(box.nodes)
    rest = None if part.rest is None else along_each_axis(HOST, to_nodes, part.rest)
    offset = None if part.offset is None else along_each_axis(HOST, to_nodes, part.offset)
    far, covariances = _far_sites(system, channel, box, part.near)
    if not len(far):
        return _BoxExpansion(box, part.near, part.matrix, offset, rest)
    rows = part.matrix[:, far] @ covariances.reshape(len(far), -1)
    if offset is not None:
        rows += offset.reshape(rows.shape)
    matrix = np.delete(part.matrix, far, axis=1)
    # The QR step leaves as many rows as columns, and so saves the other rows' products at every point.
    saving = math.prod(box.shape) * (1 - matrix.shape[1] / max(len(matrix), 1))
    if rest is not None and saving > _ROTATION_POINTS_PER_COLUMN * matrix.shape[1]:
        rotation, matrix = np.linalg.qr(matrix)
        kept = rotation.T @ rows
        rows -= rotation @ kept
        rest = rest + np.einsum("ij,ij->j", rows, rows).reshape(rest.shape)
        rows = kept
    offset = rows.reshape(len(rows), *map(len, box.nodes))
    return _BoxExpansion(box, np.delete(part.near, far), matrix, offset, rest)


def _far_sites(
    system: KrigingSystem, channel: Channel, box: _Box, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `sites` of those that are far from the box, and their covariances at its nodes."""
    kernel, cells = system.covariance.all_terms, system.sites.places.cells[sites]
    # A nugget is discontinuous at its site, so a far site must lie outside the box.
    is_outside = ((cells < np.subtract(box.start, 1)) | (cells > box.stop)).any(axis=1)
    is_smooth = [_is_smooth(kernel, term, box, cells) for term in kernel.radial_terms]
    candidates = np.flatnonzero(np.all([is_outside, *is_smooth], axis=0))
    values = _covariances(system, channel, sites[candidates], box.nodes)
    scale = np.sqrt(system.site_scales[sites[candidates]] * system.scales[channel.variable])
    last_coefficients = to_coefficients(_NODES_PER_AXIS)[-2:]
    has_converged = np.ones(len(candidates), bool)
    for k, axis in enumerate(box.axes):
        if axis.order:
            tail = along_each_axis(
                HOST, [last_coefficients if j == k else None for j in range(len(box.shape))], values
            )
            has_converged &= abs(tail).max(axis=tuple(range(1, tail.ndim))) <= _MAX_TAIL_COEFFICIENT * scale
    return candidates[has_converged], values[has_converged]


def _is_smooth(kernel: KrigingCovariance, term: RadialTerm, box: _Box, cells: np.ndarray) -> np.ndarray:
    """Per site at `cells`, whether the term's covariance with that site is smooth throughout the box.

    The box must be well separated from the site, where the covariance has a cusp, and lie within the term's
    support, at whose edge it has a kink. A covariance that is negligible in the box is smooth too.
    """
    matrix = kernel.matrix(term)
    half_widths = (np.array(box.shape) - 1) / 2
    from_centre = abs(cells - box.start - half_widths)
    corners = np.array(list(itertools.product(*zip(box.start, np.subtract(box.stop, 1)))))
    farthest = np.linalg.norm((cells[:, None] - corners) @ matrix.T, axis=-1).max(axis=1)
    if term.even:
        nearest = np.linalg.norm(np.maximum(from_centre - half_widths, 0) @ matrix.T, axis=1)
    else:  # a rotated term gets a lower bound: the gap along the line from the box's centre to the site
        direction = (cells - box.start - half_widths) @ matrix.T
        distance = np.linalg.norm(direction, axis=1)
        nearest = np.maximum(
            distance - abs(direction @ matrix) @ half_widths / np.maximum(distance, 1e-300), 0
        )
    is_interpolated = [bool(axis.order) for axis in box.axes]
    widest = (np.linalg.norm(matrix, axis=0) * half_widths * is_interpolated).max()
    is_clear = (nearest >= _MIN_SEPARATION * widest) & (farthest < term.profile.support)
    if not term.stationary:
        return is_clear
    return is_clear | (term.profile.envelope(nearest**2) <= _NEGLIGIBLE_CORRELATION)


def _blocks(box: _Box, max_points: int) -> Iterator[_Box]:
    """The box in parts of at most `max_points` points."""
    sides: list[int] = []
    room = max_points
    for n in reversed(box.shape):
        sides.insert(0, min(n, max(room, 1)))
        room //= n
    for start in itertools.product(*map(range, box.start, box.stop, sides)):
        yield _Box(start, tuple(min(low + side, stop) for low, side, stop in zip(start, sides, box.stop)))
