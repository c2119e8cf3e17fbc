"""The coarse levels in few launches, since a GPU would finish each of their steps before the next was queued.

Levels share their nodes. So their products along axis 0, and their sum, are one product of their matrices
side by side with their coefficients stacked.
"""

import math
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import cupy

from ..._operators.axes import Panels, apply_maps
from ..._operators.noise.stream import Source, Stream
from ..._operators.operator import Steps, share_out
from ..._operators.smooth import Level, Smooth, Waves
from ..._support.arrays import LibraryArray
from ..._support.arrays.tree import Node
from . import cublas, graphs, noise
from .launch import TILE, launch, u32, u64
from .ops import CudaOps

T = TypeVar("T")
#: For each living component: a stream, and the arrays that were derived from the component's on that stream.
_DERIVED: weakref.WeakKeyDictionary[Node, tuple[object, Any]] = weakref.WeakKeyDictionary()


class _Merged(NamedTuple):
    #: For each normal: its amplitude, or 1 in a dense level.
    scale: LibraryArray
    #: The levels' matrices along axis 0, side by side.
    matrix: LibraryArray
    #: The number of nodes along each axis.
    nodes: tuple[int, ...]


def at_nodes(ops: CudaOps, smooth: Smooth, source: Source) -> LibraryArray:
    """`smooth.at_nodes` of the source's first normals."""
    merged = _derived(smooth, _merged)
    if isinstance(source, Stream):
        xi = noise.normals(source, smooth.noise_size, merged.scale if merged else None)
    else:
        xi = source.normals(ops, smooth.noise_size)
        xi = xi * merged.scale if merged else xi
    return _from_scaled_noise(ops, smooth, merged, xi) if merged else smooth.at_nodes(ops, xi)


def transposed_weights(panels: Panels) -> LibraryArray:
    """A panel's interpolation matrix with a row per node, padded with zeros to whole tiles of points."""
    return _derived(panels, _transposed)


def _transposed(panels: Panels) -> LibraryArray:
    width, order = panels.matrix.shape
    weights = cupy.empty((order, width + -width % TILE), panels.matrix.dtype)
    _copy(panels.matrix.T, weights)
    return weights


def _merged(smooth: Smooth) -> _Merged | None:
    """`None` unless there are several levels, each with plain matrices along its first and last axes."""
    ends = [level.maps[axis] for level in smooth.levels for axis in (0, -1)]
    are_matrices = all(isinstance(m, Panels) and m.size == m.matrix.shape[0] and m.count == 1 for m in ends)
    if len(smooth.levels) == 1 or len(smooth.maps) == 1 or smooth.is_per_field or not are_matrices:
        return None
    matrices = [_matrix(level, 0) for level in smooth.levels]
    widths = [m.shape[1] for m in matrices]
    matrix = cupy.empty((len(matrices[0]), sum(widths)), matrices[0].dtype)
    scale = cupy.empty((1, smooth.noise_size), matrix.dtype)
    for (level, scales), columns in zip(smooth.with_shares(scale), share_out(matrix, widths)):
        _copy(_matrix(level, 0), columns)
        is_waves = isinstance(level.coefficients, Waves)
        _copy(level.scale.values.reshape(1, -1) if is_waves else scales[:, :0], scales, fill=1)
    first = smooth.levels[0]
    nodes = tuple(m.size if m else side for m, side in zip(first.maps, first.coefficients.shape))
    return _Merged(scale, matrix, nodes)


def _copy(matrix: LibraryArray, out: LibraryArray, fill: float = 0) -> None:
    """Copy into the first columns of `out`, and fill the rest. CuPy would compile a module per layout."""
    strides = (u64(stride // matrix.itemsize) for stride in matrix.strides)
    arguments = [*noise.row_arguments(out), u32(out.shape[1]), matrix, *strides, u32(matrix.shape[1])]
    launch("copy_matrix", out.dtype.name, len(out), out.shape[1], [*arguments, out.dtype.type(fill)])


def _matrix(level: Level, axis: int) -> LibraryArray:
    panels = level.maps[axis]
    assert isinstance(panels, Panels)
    return panels.matrix


def _derived(component: Node, derive: Callable[[Any], T]) -> T:
    """`derive(component)`, computed again whenever the stream changes, so that no stream has to wait."""
    # Per-thread default streams all have the same pointer.
    stream = cupy.cuda.get_current_stream().ptr, threading.get_ident()
    computed_on, value = _DERIVED.get(component, (None, None))
    if computed_on != stream:
        value = derive(component)
        if not graphs.is_capturing():  # a capture only records the work
            _DERIVED[component] = stream, value
    graphs.keep(value)
    return cast(T, value)


def _from_scaled_noise(ops: CudaOps, smooth: Smooth, merged: _Merged, scaled: LibraryArray) -> LibraryArray:
    (_, matrix, nodes), count = merged, len(scaled)
    stacked = cupy.empty((count, matrix.shape[1] * math.prod(nodes[1:-1]), nodes[-1]), scaled.dtype)
    first = 0
    for level, share in smooth.with_shares(scaled):
        if isinstance(own := level.coefficients, Waves):
            c = own.separated(ops, cupy.reshape(share, (count, *own.shape)))
        else:
            c = own.times(Steps(ops), share)
        c = apply_maps(ops, (None, *level.maps[1:-1], None), c)
        lines = c.reshape(count, -1, c.shape[-1])
        cublas.matmul(lines, _matrix(level, -1).T, out=stacked[:, first : first + lines.shape[1]])
        first += lines.shape[1]
    return cublas.matmul(matrix, stacked.reshape(count, matrix.shape[1], -1)).reshape(count, *nodes)
