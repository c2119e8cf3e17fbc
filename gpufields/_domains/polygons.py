"""Which points lie in a polygon."""

from typing import Any, NamedTuple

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


class _Edge(NamedTuple):
    x0: float
    y0: float
    x1: float
    y1: float

    def spans(self, x: np.ndarray) -> np.ndarray:
        return (self.x0 <= x) != (self.x1 <= x)

    def height(self, x: np.ndarray) -> np.ndarray:
        slope = (self.y1 - self.y0) / (self.x1 - self.x0)
        return self.y0 + (x - self.x0) * slope


def _edges(rings: list[np.ndarray]) -> list[_Edge]:
    """All but the vertical ones, which no vertical ray crosses."""
    ends = np.concatenate([np.hstack([ring, np.roll(ring, -1, axis=0)]) for ring in rings])
    return [edge for edge in map(_Edge._make, ends.tolist()) if edge.x0 != edge.x1]


def contains(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each point `(x[i], y[i])` has an odd number of edges below it."""
    inside = np.zeros(len(x), bool)
    for edge in _edges(rings):
        inside ^= edge.spans(x) & (y >= edge.height(x))
    return inside


def raster(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`contains` on the grid of rising `x` by rising `y`, at a cost that hardly grows with the edges."""
    crossings = np.zeros((len(x), len(y) + 1), bool)
    for edge in _edges(rings):
        rows = np.flatnonzero(edge.spans(x))
        crossings[rows, np.searchsorted(y, edge.height(x[rows]))] ^= True
    return np.logical_xor.accumulate(crossings, axis=1)[:, :-1]
