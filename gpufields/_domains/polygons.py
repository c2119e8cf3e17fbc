"""Which points lie in a polygon."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support.arguments import checks


def rings_of(polygon: Any) -> list[np.ndarray]:
    """The vertices of one ring, or of several: islands and holes."""
    if not checks.is_sequence(polygon):
        raise TypeError(f"window must be a boolean mask or the vertices of a polygon, got {polygon!r}")
    is_several = isinstance(polygon, list | tuple) and polygon and np.ndim(polygon[0]) == 2
    rings = [checks.host_array(ring, "a polygon") for ring in (polygon if is_several else [polygon])]
    for ring in rings:
        if ring.shape[1:] != (2,) or len(ring) < 3 or not np.isfinite(ring).all():
            raise ValueError(
                "a polygon needs at least 3 finite vertices, with shape (k, 2); a mask must be boolean"
            )
    return rings


def _crossings(rings: list[np.ndarray], x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each edge: the indices of the rising `x` at which a vertical line crosses it, and its heights."""
    for ring in rings:
        vertices = list(zip(*ring.T.tolist(), np.searchsorted(x, ring[:, 0]).tolist()))
        for (x0, y0, first), (x1, y1, last) in zip(vertices, vertices[1:] + vertices[:1]):
            if first != last:
                index = np.arange(min(first, last), max(first, last))
                yield index, y0 + (x[index] - x0) * ((y1 - y0) / (x1 - x0))


def contains(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each point `(x[i], y[i])` has an odd number of edges below it."""
    order, inside = np.argsort(x), np.zeros(len(x), bool)
    for index, heights in _crossings(rings, x[order]):
        inside[order[index]] ^= y[order[index]] >= heights
    return inside


def raster(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`contains` on the grid of rising `x` by rising `y`, at a cost that hardly grows with the edges."""
    crossed = np.zeros((len(x), len(y) + 1), bool)
    for index, heights in _crossings(rings, x):
        crossed[index, np.searchsorted(y, heights)] ^= True
    return np.logical_xor.accumulate(crossed, axis=1)[:, :-1]
