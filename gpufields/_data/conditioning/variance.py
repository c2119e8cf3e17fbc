"""The kriging variance on the whole grid, without `k²` operations a point.

The data explain the variance `|W c(x)|²`, where `c(x)` holds the covariances with the sites. Over a box, the
covariances with far sites are polynomials, so they are needed only at its Chebyshev nodes. A rotation then
leaves as many rows of `W` as there are near sites; the squares of the other rows sum to one more polynomial.
The box is halved, and more sites become far, until it is cheaper to finish point by point.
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
from ..._support.machine.progress import shown
from ..observations.kernel import KrigingCovariance
from ..observations.places import Channel, Places
from ..solvers.system import KrigingSystem

#: A site may count as far beyond `_SEPARATION` half-widths of a box. `_ORDER` nodes an axis then reach
#: round-off.
_SEPARATION, _ORDER = 1.5, 22
#: Relative to the variance: a covariance that has vanished, and the last coefficients of a far site's.
_VANISHED, _CONVERGED = 1e-18, 2e-14
#: These are the costs, in multiply-adds, of evaluating a covariance and of halving a box at all.
_EVALUATION, _HALVING = 200, 1e7
#: Values of the covariances that are evaluated at once.
_SLAB = 2**19


@dataclass(frozen=True)
class _GridPart:
    """Grid points from `start` up to `stop`. A short axis has its own points as nodes."""

    start: Shape
    stop: Shape

    @property
    def shape(self) -> Shape:
        return tuple(high - low for low, high in zip(self.start, self.stop))

    @property
    def axes(self) -> list[Nodes]:
        return [Nodes(n, 1, _ORDER if n > _ORDER else 0) for n in self.shape]

    @property
    def nodes(self) -> list[np.ndarray]:
        return [low + axis.positions for low, axis in zip(self.start, self.axes)]

    def interpolation(self, positions: list[np.ndarray]) -> list[np.ndarray]:
        """For each axis, the matrix from the nodes to those positions."""
        return [
            axis.weights(x - low) if axis.order else np.eye(axis.size)[(x - low).astype(int)]
            for low, axis, x in zip(self.start, self.axes, positions)
        ]

    def halves(self, cell_sizes: np.ndarray) -> Iterator[Self]:
        """Cut across the axes that are about the longest, of those that are interpolated."""
        lengths = [n * size if n > _ORDER else 0 for n, size in zip(self.shape, cell_sizes)]
        ranges = [
            [(low, (low + high) // 2), ((low + high) // 2, high)]
            if 2 * length > max(lengths)
            else [(low, high)]
            for low, high, length in zip(self.start, self.stop, lengths)
        ]
        return (type(self)(*zip(*sides)) for sides in itertools.product(*ranges))


@dataclass(frozen=True)
class _Explained:
    """On a box, `|matrix @ (covariances with the near sites, drift functions) + offset|² + rest`."""

    box: _GridPart
    near: np.ndarray
    matrix: np.ndarray
    #: At the box's nodes, after an axis for the rows of `matrix`; or `None` while no site is far.
    offset: np.ndarray | None
    rest: np.ndarray


@dataclass(frozen=True)
class _Target:
    """One variable on the grid, and the solved system."""

    system: KrigingSystem
    channel: Channel

    @property
    def places(self) -> Places:
        return self.system.sites.places

    @property
    def outline(self) -> KrigingCovariance:
        return self.system.covariance.outline

    def covariances(self, sites: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
        """The covariance of each of those sites with a tensor grid."""
        values, of_pair = np.empty((len(sites), *map(len, axes))), self.system.covariance.of_pair
        for channel, is_chosen in self.places[sites].by_channel():
            chosen = np.flatnonzero(is_chosen)
            for part in slabs(len(chosen), math.prod(values.shape[1:])):
                cells = self.places.cells[sites[chosen[part]]].T.reshape(len(axes), -1, *[1] * len(axes))
                lags = [x[None] - cell for x, cell in zip(mesh(axes), cells)]
                values[chosen[part]] = of_pair(self.channel, channel, lags)
        return values


def variance_map(
    system: KrigingSystem, whiten: np.ndarray, variable: int, drift: np.ndarray, progress: bool
) -> np.ndarray:
    """`drift` is the user's, with shape `(points, p)`."""
    shape = system.covariance.shape
    target, whole = _Target(system, Channel((1,) * len(shape), variable)), _GridPart((0,) * len(shape), shape)
    matrix = np.hstack([whiten.T, -whiten.T @ system.with_level])
    no_rest = np.zeros([1, *map(len, whole.nodes)])
    parts = _leaves(target, _Explained(whole, np.arange(len(target.places)), matrix, None, no_rest))
    variance, drift = np.empty(shape), drift.reshape(*shape, drift.shape[1])
    for _ in shown(_percentages(target, parts, drift, variance), 100, "variance", progress):
        pass
    return np.maximum(variance, 0, out=variance)


def _percentages(
    target: _Target, parts: Iterator[_Explained], drift: np.ndarray, out: np.ndarray
) -> Iterator[int]:
    """Fill `out`, and yield whenever another hundredth of it is done."""
    done = 0
    for part in parts:
        for filled in _finish(target, part, drift, out):
            yield from range(100 * done // out.size, 100 * (done + filled) // out.size)
            done += filled


def _leaves(target: _Target, part: _Explained) -> Iterator[_Explained]:
    """The boxes to finish point by point."""
    if not (target.places.is_point.all() and _halving_pays(target.outline, part)):
        yield part
        return
    cell_sizes = np.max(
        [np.linalg.norm(target.outline.matrix(t), axis=0) for t in target.outline.radial_terms], axis=0
    )
    for box in part.box.halves(cell_sizes):
        yield from _leaves(target, _restricted(target, part, box))


def _halving_pays(kernel: KrigingCovariance, part: _Explained) -> bool:
    """A guess that halving leaves half the sites near, at the price of two products at each half's nodes."""
    if kernel.is_opaque or not kernel.radial_terms or max(part.box.shape) <= _ORDER:
        return False
    a_point = len(part.near) * (len(part.matrix) + _EVALUATION)
    nodes = 2 ** len(part.box.shape) * math.prod(map(len, part.box.nodes))
    return math.prod(part.box.shape) * a_point / 2 > nodes * a_point / 2 + _HALVING


def _restricted(target: _Target, part: _Explained, box: _GridPart) -> _Explained:
    """The same function on a smaller box, with fewer near sites."""
    to_nodes = part.box.interpolation(box.nodes)
    rest = along_each_axis(HOST, to_nodes, part.rest)
    offset = None if part.offset is None else along_each_axis(HOST, to_nodes, part.offset)
    far, covariances = _far_sites(target, box, part.near)
    if not len(far):
        return _Explained(box, part.near, part.matrix, offset, rest)
    rows = part.matrix[:, far] @ covariances.reshape(len(far), -1)
    if offset is not None:
        rows += offset.reshape(rows.shape)
    matrix = np.delete(part.matrix, far, axis=1)
    if matrix.shape[1] < len(matrix):
        rotation, matrix = np.linalg.qr(matrix)
        kept = rotation.T @ rows
        rows -= rotation @ kept
        rest = rest + np.einsum("ij,ij->j", rows, rows).reshape(rest.shape)
        rows = kept
    return _Explained(box, np.delete(part.near, far), matrix, rows.reshape(len(rows), *rest.shape[1:]), rest)


def _far_sites(target: _Target, box: _GridPart, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the sites have a covariance that is a polynomial on the box, and its values at the nodes."""
    system, kernel, cells = target.system, target.outline, target.places.cells[sites]
    is_outside = ((cells < np.subtract(box.start, 1)) | (cells > box.stop)).any(axis=1)  # of a nugget's reach
    is_smooth = [_is_smooth(kernel, term, box, cells) for term in kernel.radial_terms]
    candidates = np.flatnonzero(np.all([is_outside, *is_smooth], axis=0))
    values = target.covariances(sites[candidates], box.nodes)
    scale = np.sqrt(system.site_scales[sites[candidates]] * system.scales[target.channel.variable])
    last_coefficients = to_coefficients(_ORDER)[-2:]
    has_converged = np.ones(len(candidates), bool)
    for k, axis in enumerate(box.axes):
        if axis.order:
            tail = along_each_axis(
                HOST, [last_coefficients if j == k else None for j in range(len(box.shape))], values
            )
            has_converged &= abs(tail).max(axis=tuple(range(1, tail.ndim))) <= _CONVERGED * scale
    return candidates[has_converged], values[has_converged]


def _is_smooth(kernel: KrigingCovariance, term: RadialTerm, box: _GridPart, cells: np.ndarray) -> np.ndarray:
    """Whether the box is clear of the term's cusp at each site, and of the kink at the end of its support."""
    matrix = kernel.matrix(term)
    half_widths = (np.array(box.shape) - 1) / 2
    from_centre = abs(cells - box.start - half_widths)
    corners = np.array(list(itertools.product(*zip(box.start, np.subtract(box.stop, 1)))))
    farthest = np.linalg.norm((cells[:, None] - corners) @ matrix.T, axis=-1).max(axis=1)
    if term.even:
        nearest = np.linalg.norm(np.maximum(from_centre - half_widths, 0) @ matrix.T, axis=1)
    else:  # a lower bound: the gap along the line from the centre
        direction = (cells - box.start - half_widths) @ matrix.T
        distance = np.linalg.norm(direction, axis=1)
        nearest = np.maximum(
            distance - abs(direction @ matrix) @ half_widths / np.maximum(distance, 1e-300), 0
        )
    is_interpolated = [bool(axis.order) for axis in box.axes]
    widest = (np.linalg.norm(matrix, axis=0) * half_widths * is_interpolated).max()
    is_clear = (nearest >= _SEPARATION * widest) & (farthest < term.profile.support)
    if not term.stationary:
        return is_clear
    return is_clear | (term.profile.envelope(nearest**2) <= _VANISHED)


def _finish(target: _Target, part: _Explained, drift: np.ndarray, out: np.ndarray) -> Iterator[int]:
    """Fill the part's box, a block at a time, and yield the points in each."""
    system, variable = target.system, target.channel.variable
    own = system.covariance.of_pair(target.channel, target.channel, [np.zeros(1)] * out.ndim)
    for block in _blocks(part.box, max(_SLAB // max(len(part.matrix), len(part.near), 1), 256)):
        where = tuple(map(slice, block.start, block.stop))
        axes = [np.arange(low, high, dtype=float) for low, high in zip(block.start, block.stop)]
        points, to_points = math.prod(block.shape), part.box.interpolation(axes)
        functions = system.basis(drift[where].reshape(points, drift.shape[-1]), variable)
        near = target.covariances(part.near, axes).reshape(-1, points)
        rows = part.matrix @ (np.vstack([near, functions.T]) if functions.size else near)
        if part.offset is not None:
            rows += along_each_axis(HOST, to_points, part.offset).reshape(rows.shape)
        explained = np.einsum("ij,ij->j", rows, rows) + along_each_axis(HOST, to_points, part.rest).ravel()
        with_base = target.covariances(system.base, axes).reshape(-1, points)
        out[where] = (own + system.added_by_base(with_base.T, functions) - explained).reshape(block.shape)
        yield points


def _blocks(box: _GridPart, most_points: int) -> Iterator[_GridPart]:
    """The box in parts of at most `most_points` points."""
    sides: list[int] = []
    room = most_points
    for n in reversed(box.shape):
        sides.insert(0, min(n, max(room, 1)))
        room //= n
    for start in itertools.product(*map(range, box.start, box.stop, sides)):
        yield _GridPart(
            start, tuple(min(low + side, stop) for low, side, stop in zip(start, sides, box.stop))
        )
