"""Evaluates the long-range part of a field at its interpolation nodes, in few kernel launches.

That part, a `Smooth`, is a sum of independent levels. Each level is a small array of random coefficients
`c_l`, mapped to the shared nodes by one matrix per axis. These products are so small that launching them
takes longer than computing them. So the products along axis 0 and the sum over levels are merged into one:
`sum_l M_l c_l = [M_1 M_2 ...] [c_1; c_2; ...]`.
"""

import math
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import cupy

from ..._operators.axes import Panels, apply_maps
from ..._operators.noise.stream import Source, Stream
from ..._operators.operator import Steps, split_columns
from ..._operators.smooth import Level, Smooth, Waves
from ..._support.arrays import LibraryArray
from ..._support.arrays.tree import Node
from . import cublas, graphs, noise
from .launch import TILE_ROWS, launch, u32, u64
from .ops import CudaOps

T = TypeVar("T")
#: The cache of `_cached_per_stream`. Each component maps to a stream and to the arrays computed on that
#: stream.
_CACHE: weakref.WeakKeyDictionary[Node, tuple[object, Any]] = weakref.WeakKeyDictionary()


class _MergedLevels(NamedTuple):
    """The arrays of all levels of a `Smooth`, concatenated."""

    #: The factor for each normal: its amplitude in a Fourier level, or 1 in a level with a dense matrix
    #: factor.
    scale: LibraryArray
    #: The levels' matrices along axis 0, side by side.
    matrix: LibraryArray
    #: The number of nodes along each axis.
    nodes: tuple[int, ...]


def at_nodes(ops: CudaOps, smooth: Smooth, source: Source) -> LibraryArray:
    """Draw the smooth component's values at its nodes, with shape `(count, *nodes per axis)`."""
    merged = _cached_per_stream(smooth, _merge_levels)
    if isinstance(source, Stream):
        xi = noise.normals(source, smooth.noise_size, merged.scale if merged else None)
    else:
        xi = source.normals(ops, smooth.noise_size)
        xi = xi * merged.scale if merged else xi
    return _from_scaled_noise(ops, smooth, merged, xi) if merged else smooth.at_nodes(ops, xi)


def transposed_weights(panels: Panels) -> LibraryArray:
    """The interpolation matrix of one interval ("panel"), with shape `(nodes, padded points)`.

    The points are padded with zeros to a multiple of `TILE_ROWS`, as the kernels expect.
    """
    return _cached_per_stream(panels, _padded_transpose)


def _padded_transpose(panels: Panels) -> LibraryArray:
    width, order = panels.matrix.shape
    weights = cupy.empty((order, width + -width % TILE_ROWS), panels.matrix.dtype)
    _copy_and_fill(panels.matrix.T, weights)
    return weights


def _merge_levels(smooth: Smooth) -> _MergedLevels | None:
    """Concatenate the levels, or return `None` if that is impossible or gains nothing.

    It needs several levels and axes, one set of amplitudes for all fields, and a single dense matrix along
    each level's first and last axes.
    """
    ends = [level.maps[axis] for level in smooth.levels for axis in (0, -1)]
    are_matrices = all(isinstance(m, Panels) and m.size == m.matrix.shape[0] and m.count == 1 for m in ends)
    if len(smooth.levels) == 1 or len(smooth.maps) == 1 or smooth.is_per_field or not are_matrices:
        return None
    matrices = [_matrix(level, 0) for level in smooth.levels]
    widths = [m.shape[1] for m in matrices]
    matrix = cupy.empty((len(matrices[0]), sum(widths)), matrices[0].dtype)
    scale = cupy.empty((1, smooth.noise_size), matrix.dtype)
    for (level, scales), columns in zip(smooth.with_shares(scale), split_columns(matrix, widths)):
        _copy_and_fill(_matrix(level, 0), columns)
        is_waves = isinstance(level.coefficients, Waves)
        _copy_and_fill(level.scale.values.reshape(1, -1) if is_waves else scales[:, :0], scales, fill=1)
    first = smooth.levels[0]
    nodes = tuple(m.size if m else side for m, side in zip(first.maps, first.coefficients.shape))
    return _MergedLevels(scale, matrix, nodes)


def _copy_and_fill(matrix: LibraryArray, out: LibraryArray, fill: float = 0) -> None:
    """Copy `matrix` into the first columns of `out`, and set the other columns to `fill`.

    This uses our own kernel because CuPy would compile a module for each memory layout.
    """
    strides = (u64(stride // matrix.itemsize) for stride in matrix.strides)
    arguments = [*noise.row_arguments(out), u32(out.shape[1]), matrix, *strides, u32(matrix.shape[1])]
    launch("copy_matrix", out.dtype.name, len(out), out.shape[1], [*arguments, out.dtype.type(fill)])


def _matrix(level: Level, axis: int) -> LibraryArray:
    """The matrix that maps a level's coefficients to the nodes along `axis`."""
    panels = level.maps[axis]
    assert isinstance(panels, Panels)
    return panels.matrix


def _cached_per_stream(component: Node, derive: Callable[[Any], T]) -> T:
    """Return `derive(component)`, cached until another stream asks for it.

    That stream recomputes the value, so it never has to wait for the stream that computed it before.
    """
    # Per-thread default streams all have the same pointer, so the thread is part of the key.
    stream = cupy.cuda.get_current_stream().ptr, threading.get_ident()
    computed_on, value = _CACHE.get(component, (None, None))
    if computed_on != stream:
        value = derive(component)
        if not graphs.is_capturing():  # a capture records the work without computing the value
            _CACHE[component] = stream, value
    graphs.keep(value)
    return cast(T, value)


def _from_scaled_noise(
    ops: CudaOps, smooth: Smooth, merged: _MergedLevels, scaled: LibraryArray
) -> LibraryArray:
    """Compute the values at the nodes from `scaled`, which is the noise times `merged.scale`.

    Each level is mapped along all axes but the first, and stacked. One product then maps axis 0 and sums.
    """
    (_, matrix, nodes), count = merged, len(scaled)
    stacked = cupy.empty((count, matrix.shape[1] * math.prod(nodes[1:-1]), nodes[-1]), scaled.dtype)
    first = 0
    for level, share in smooth.with_shares(scaled):
        if isinstance(coefficients := level.coefficients, Waves):
            c = coefficients.separated(ops, cupy.reshape(share, (count, *coefficients.shape)))
        else:
            c = coefficients.times(Steps(ops), share)
        c = apply_maps(ops, (None, *level.maps[1:-1], None), c)
        lines = c.reshape(count, -1, c.shape[-1])
        cublas.matmul(lines, _matrix(level, -1).T, out=stacked[:, first : first + lines.shape[1]])
        first += lines.shape[1]
    return cublas.matmul(matrix, stacked.reshape(count, matrix.shape[1], -1)).reshape(count, *nodes)
