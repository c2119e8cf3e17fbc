"""The coarse levels in few launches, since a GPU would finish each of their steps before the next was queued.

Levels share their nodes. So their products along axis 0, and their sum, are one product of their matrices
side by side with their coefficients stacked.
"""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import LibraryArray, to_numpy
from ..._arrays.tree import Node
from ..._noise.stream import Source, Stream
from ..._operators.axes import Panels, apply_maps
from ..._operators.smooth import Dense, Smooth, Waves, share_out
from . import around_cufft, cublas, noise
from .ops import CudaOps

#: What has been derived from a component, for as long as that lives.
_DERIVED: weakref.WeakKeyDictionary[object, list[LibraryArray]] = weakref.WeakKeyDictionary()


class _Merged(NamedTuple):
    #: For each normal: its amplitude, or 1 in a dense level.
    scale: LibraryArray
    #: The levels' matrices along axis 0.
    matrix: LibraryArray


def at_nodes(ops: CudaOps, smooth: Smooth, source: Source) -> LibraryArray:
    """`smooth.at_nodes` of the source's first normals."""
    scale = _merged(ops, smooth).scale if _can_merge(smooth) else None
    if isinstance(source, Stream):
        xi = noise.normals(source, smooth.noise_size, scale)
    else:
        xi = source.normals(ops, smooth.noise_size)
        xi = xi if scale is None else xi * scale
    return smooth.at_nodes(ops, xi) if scale is None else _from_scaled_noise(ops, smooth, xi)


def weights_by_tile(ops: CudaOps, panels: Panels) -> LibraryArray:
    return _derived(ops, panels, lambda: [around_cufft.weights_by_tile(to_numpy(panels.matrix))])[0]


def _can_merge(smooth: Smooth) -> bool:
    ends = [level.maps[axis] for level in smooth.levels for axis in (0, -1)]
    are_matrices = all(isinstance(m, Panels) and m.size == m.matrix.shape[0] and m.count == 1 for m in ends)
    return len(smooth.levels) > 1 and len(smooth.maps) > 1 and are_matrices


def _matrix(level: Waves | Dense, axis: int) -> LibraryArray:
    panels = level.maps[axis]
    assert isinstance(panels, Panels)
    return panels.matrix


def _merged(ops: CudaOps, smooth: Smooth) -> _Merged:
    def on_host() -> list[np.ndarray]:
        matrix = np.hstack([to_numpy(_matrix(level, 0)) for level in smooth.levels])
        scales = [
            to_numpy(level.amplitude).ravel() if isinstance(level, Waves) else np.ones(level.noise_size)
            for level in smooth.levels
        ]
        return [np.concatenate(scales).astype(matrix.dtype), matrix]

    return _Merged(*_derived(ops, smooth, on_host))


def _derived(ops: CudaOps, component: Node, on_host: Callable[[], list[np.ndarray]]) -> list[LibraryArray]:
    """The host makes them at the first draw, which compiles nothing."""
    if component not in _DERIVED:
        arrays = [ops.asarray(x) for x in on_host()]
        ops.settle()
        _DERIVED[component] = arrays
    return _DERIVED[component]


def _from_scaled_noise(ops: CudaOps, smooth: Smooth, scaled: LibraryArray) -> LibraryArray:
    matrix, count = _merged(ops, smooth).matrix, len(scaled)
    nodes = [m.size if m else side for m, side in zip(smooth.levels[0].maps, smooth.levels[0].shape)]
    stacked = ops.empty((count, matrix.shape[1] * math.prod(nodes[1:-1]), nodes[-1]), scaled.dtype.name)
    first = 0
    for level, share in zip(smooth.levels, share_out(scaled, (level.noise_size for level in smooth.levels))):
        c = apply_maps(ops, (None, *level.maps[1:-1], None), level.coefficients(ops, share))
        lines = c.reshape(count, -1, c.shape[-1])
        cublas.matmul(lines, _matrix(level, -1).T, out=stacked[:, first : first + lines.shape[1]])
        first += lines.shape[1]
    return cublas.matmul(matrix, stacked.reshape(count, matrix.shape[1], -1)).reshape(count, *nodes)
