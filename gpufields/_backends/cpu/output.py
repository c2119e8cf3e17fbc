"""The last step of a draw on the CPU: writing the rows of the fields, and adding their other parts.

While a row is still in registers it gains the mean and the smooth, long-range part of the field, which saves
a pass over memory. The smooth part is interpolated along the last two axes, which form a *plane*. Each axis
is divided into equal *panels*, and one matrix maps the values at a panel's `order` Chebyshev *nodes* to its
`width` points. As in the FFT, each SIMD lane holds one row. A *tile* of a few columns is summed in registers,
transposed there, and stored.

Chebyshev nodes are symmetric about the middle of their panel, which can halve the work along a row.
The even part of the nodes' values gives a sum `E`, and the odd part a sum `O`. A point then has the value
`E + O`, and its mirror image `E - O`.

The functions that take a `Value` or a `Pointer` are kernel code: Python that runs once, to emit LLVM
instructions (see `vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range`
loops are unrolled. Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop`
and `when`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._operators.axes import Maps, Panels, apply_maps
from ..._support.arrays.ops import ArrayOps
from .jit import Kernel, check_shape
from .pointers import Argument, Pointer, first_lanes
from .tasks import Workers, in_runs
from .vectors import HAS_AVX512, VECTOR_BYTES, Value, Variable, either, loop, minimum, transposed, when, where

#: The number of columns in a tile. Their sums take half of the registers.
TILE_COLUMNS = 16 if HAS_AVX512 else 8
#: The fewest points in a panel of the last axis for the kernels. Narrower panels would waste most of a tile.
_MIN_PANEL_WIDTH = 16
#: The fewest nodes in a panel that repay using their symmetry.
_MIN_PAIRED_ORDER = 32
#: The number of vectors to prefetch ahead in each row.
_PREFETCH_VECTORS = 4


class _Axis(NamedTuple):
    """The interpolation along one axis of `size` points, in panels of `width` points."""

    #: The transposed matrix, with shape `(order, width)` and a margin of `TILE_COLUMNS` zeros on both sides.
    weights: Argument
    width: Argument
    size: Argument
    #: The number of nodes that are paired with their mirror images, or 0 if the symmetry is not used. Row `k`
    #: of `weights` is then for the sum of pair `k`, and row `-1 - k` for its difference.
    pairs: Argument = 0

    @classmethod
    def of(cls, panels: Panels, may_pair: bool = False) -> "_Axis":
        matrix, (width, order) = np.asarray(panels.matrix).T, panels.matrix.shape
        weights = np.zeros((order, width + 2 * TILE_COLUMNS), matrix.dtype)
        inner = weights[:, TILE_COLUMNS:-TILE_COLUMNS]
        inner[...] = matrix
        may_pair &= order >= _MIN_PAIRED_ORDER and width % (2 * TILE_COLUMNS) == 0
        if not (may_pair and np.array_equal(matrix, matrix[::-1, ::-1])):
            return cls(weights, width, panels.size)
        pairs = order // 2
        first, last = matrix[:pairs] / 2, matrix[::-1][:pairs] / 2
        inner[:pairs], inner[::-1][:pairs] = first + last, first - last
        return cls(weights, width, panels.size, pairs)


class Output(NamedTuple):
    """The destination of the fields, and what is added to them as they are written."""

    #: The destination as a matrix, with one row per line along the last axis, field after field.
    fields: Argument
    #: Whether to add to the contents of `fields`, rather than overwrite them.
    accumulates: Argument
    #: A constant to add, as a float64.
    mean: Argument
    #: The smooth part's values at the nodes, as one matrix per plane. It is empty if there is no such part.
    nodes: Argument
    #: The `_Axis` that runs down the columns of a plane, and the one that runs along its rows.
    down: Argument
    along: Argument

    def work_space(self) -> np.ndarray:
        """Allocate memory for `write_rows`: a vector per node of a row, and two more for alignment."""
        return np.empty((self.nodes.shape[2] + 2, VECTOR_BYTES // self.nodes.itemsize), self.nodes.dtype)

    def store(self, row: Pointer, end: Value, column: Value, vector: Value) -> None:
        """Emit a store of one vector at `column`, before `end`. It gains the mean, but no smooth part."""
        total = Variable(vector + self.mean.convert("fptrunc", row.element))
        with when(self.accumulates.differs(0)):
            total.set(total.get() + row.vector_before(end, column))
        row.store_before(end, column, total.get())


def can_interpolate(maps: Maps) -> bool:
    """Whether the kernels take over the last steps of these maps, from a smooth part's nodes to the grid."""
    return len(maps) > 1 and isinstance(maps[-1], Panels) and maps[-1].matrix.shape[0] >= _MIN_PANEL_WIDTH


def output_to(fields: np.ndarray, accumulates: bool, mean: float = 0.0) -> Output:
    """Build the `Output` for the contiguous array `fields`, without a smooth part."""
    rows = fields.reshape(-1, fields.shape[-1])
    one_panel = _Axis(rows[:0], rows.shape[1], rows.shape[1])
    return Output(rows, accumulates, mean, rows[None, :0, :0], one_panel, one_panel)


def with_smooth_part(output: Output, ops: ArrayOps, maps: Maps, values: np.ndarray) -> Output:
    """Return an output that also adds `apply_maps(ops, maps, values)`. Check `can_interpolate` first."""
    down, along = maps[-2:]
    assert isinstance(along, Panels)
    if isinstance(down, Panels):
        nodes = apply_maps(ops, maps[:-2], values)
    else:
        nodes = apply_maps(ops, maps[:-1], values)
        down = Panels(np.ones((1, 1), nodes.dtype), nodes.shape[-2], nodes.shape[-2])  # the identity
    nodes = np.ascontiguousarray(nodes).reshape(-1, *nodes.shape[-2:])
    needed = [math.ceil(axis.size / axis.matrix.shape[0]) * axis.matrix.shape[1] for axis in (down, along)]
    planes = len(output.fields) // down.size
    check_shape("the nodes of an interpolation", nodes[:, : needed[0], : needed[1]], (planes, *needed))
    if nodes.shape[2] < TILE_COLUMNS:
        nodes = np.concatenate([nodes] * math.ceil(TILE_COLUMNS / nodes.shape[2]), axis=2)  # to fill a tile
    return output._replace(nodes=nodes, down=_Axis.of(down), along=_Axis.of(along, may_pair=True))


def write_rows(
    output: Output, work: Pointer, first: Value, count: Value, column_at: Callable[[Value], Value]
) -> None:
    """Emit the writing of `count` rows from `first` on. `count` is at most the number of lanes.

    `column_at(j)` returns the values in column `j`, with one row per lane. `work` is from `work_space`.
    """
    size, along, lanes = output.fields.shape[1], output.along, work.lanes
    order, pitch = along.weights.shape[0], along.weights.strides[0]
    with when(output.nodes.shape[2] > 0):
        _interpolate_down(work.aligned(), output, first, count)
    for start in loop(0, size, along.width):
        end, nodes = minimum(start + along.width, size), work.aligned() + start // along.width * order * lanes
        with either(along.pairs > 0) as (by_symmetry, directly):
            with directly:
                for column in loop(start, end, TILE_COLUMNS):
                    tile = [column_at(column + j) for j in range(TILE_COLUMNS)]
                    weights = along.weights + (TILE_COLUMNS + column - start)
                    tile = _add_products(tile, weights, pitch, nodes, lanes, order)
                    _write_tile(output, first, count, column, end, tile)
            with by_symmetry:
                for within, smooth in _mirrored_tiles(nodes, along, end - start):
                    tile = [column_at(start + within + j) + vector for j, vector in enumerate(smooth)]
                    _write_tile(output, first, count, start + within, end, tile)


def _write_tile(
    output: Output, first: Value, count: Value, column: Value, end: Value, values: list[Value]
) -> None:
    """Transpose the columns `values`, and store them in `count` rows, from `column` on and before `end`."""
    lanes = output.fields.lanes
    tile = Pointer.on_stack(output.fields.element, TILE_COLUMNS * lanes)
    for j in range(0, TILE_COLUMNS, lanes):
        for i, vector in enumerate(transposed(values[j : j + lanes])):
            tile[i * TILE_COLUMNS + j] = vector
    for lane in loop(0, count):
        row = output.fields.part(first + lane)
        row.prefetch(column + _PREFETCH_VECTORS * lanes)
        for j in range(0, TILE_COLUMNS, lanes):
            output.store(row, end, column + j, tile.vector(lane * TILE_COLUMNS + j))


def _mirrored_tiles(nodes: Pointer, along: _Axis, points: Value) -> Iterator[tuple[Value, list[Value]]]:
    """Interpolate to a panel's first `points` points by symmetry. Yield each tile's start and its columns."""
    lanes, order, pitch = nodes.lanes, along.weights.shape[0], along.weights.strides[0]
    for k in loop(0, along.pairs):
        low, high = nodes + k * lanes, nodes + (order - 1 - k) * lanes
        low[0], high[0] = low.vector(0) + high.vector(0), low.vector(0) - high.vector(0)
    middle, zeros = order - along.pairs, [nodes.zeros()] * TILE_COLUMNS
    for within in loop(0, minimum(points, along.width // 2), TILE_COLUMNS):
        weights = along.weights + (TILE_COLUMNS + within)
        even = _add_products(zeros, weights, pitch, nodes, lanes, middle)
        odd = _add_products(
            zeros, weights + middle * pitch, pitch, nodes + middle * lanes, lanes, along.pairs
        )
        yield within, [e + o for e, o in zip(even, odd)]
        mirror = along.width - TILE_COLUMNS - within
        with when(mirror < points):
            yield mirror, [e - o for e, o in zip(even, odd)][::-1]


def _interpolate_down(nodes: Pointer, output: Output, first: Value, count: Value) -> None:
    """Interpolate each column of `output.nodes` to the rows from `first` on, as one vector of `nodes`.

    The rows may belong to several panels. Each panel in turn overwrites the lanes from its first row on.
    """
    down, order, columns = output.down, output.down.weights.shape[0], output.nodes.shape[2]
    pitch, zeros = down.weights.strides[0], [nodes.zeros()] * TILE_COLUMNS
    for lane in loop(0, count):
        plane, row = (first + lane) // down.size, (first + lane) % down.size
        panel, within = row // down.width, row % down.width
        with when(lane.equals(0) | within.equals(0)):
            is_earlier = first_lanes(lane, nodes.lanes)
            for start in loop(0, columns, TILE_COLUMNS):
                column = minimum(start, columns - TILE_COLUMNS)  # the last two tiles may overlap
                values = output.nodes.part(plane, panel * order) + column
                weights = down.weights + (TILE_COLUMNS + within - lane)
                sums = _add_products(zeros, values, output.nodes.strides[1], weights, pitch, order)
                for j, total in enumerate(sums):
                    at = (column + j) * nodes.lanes
                    nodes[at] = where(is_earlier, nodes.vector(at), total)


def _add_products(
    tile: list[Value], scalars: Pointer, pitch: Value, vectors: Pointer, step: Value | int, depth: Value
) -> list[Value]:
    """Emit `tile[j] + Σ_k scalars[k * pitch + j] vectors.vector(k * step)`, summed over `k < depth`."""
    sums = list(map(Variable, tile))
    for k in loop(0, depth):
        row, vector = scalars + k * pitch, vectors.vector(k * step)
        for j, total in enumerate(sums):
            total.set(vector.times_plus(row[j], total.get()))
    return [total.get() for total in sums]


def write_without_torus(output: Output, workers: Workers) -> None:
    """Write only the mean and the smooth part, for fields that have no part from an FFT."""

    def task(rows: slice) -> None:
        _write_without_torus(output.work_space(), output, rows.start, rows.stop)

    count, size = output.fields.shape
    if output.nodes.size or output.mean or not output.accumulates:
        in_runs(task, count, size, VECTOR_BYTES // output.fields.itemsize, workers)


@Kernel
def _write_without_torus(work: Pointer, output: Output, first: Value, stop: Value) -> None:
    for row in loop(first, stop, work.lanes):
        write_rows(output, work, row, minimum(stop - row, work.lanes), lambda _: work.zeros())
