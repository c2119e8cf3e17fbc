"""Point-in-polygon tests by the even-odd rule, for the `window` that limits a field or points to a region.

A polygon is a list of *rings*: closed outlines, each an array of vertices with shape `(k, 2)`. A point is
inside if a ray going down from it crosses an odd number of edges. So a ring within another is a hole.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support.arguments import checks


def rings_of(polygon: Any) -> list[np.ndarray]:
    """Validate the user's polygon, which is one ring or a list of them, and return the list of rings."""
    if not checks.is_sequence(polygon):
        raise TypeError(f"window must be a boolean mask or the vertices of a polygon, got {polygon!r}")
    is_several = isinstance(polygon, list | tuple) and polygon and np.ndim(polygon[0]) == 2
    rings = [checks.host_array(ring, "a polygon") for ring in (polygon if is_several else [polygon])]
    for ring in rings:
        if ring.shape[1:] != (2,) or len(ring) < 3 or not np.isfinite(ring).all():
            raise ValueError(
                "a polygon needs at least 3 finite vertices, with shape (k, 2); a mask must be boolean. "
                f"window has a ring of shape {ring.shape}"
            )
    return rings


def _crossings(rings: list[np.ndarray], x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Intersect the edges with vertical lines at the increasing coordinates `x`.

    For each edge, yield the indices of the lines that cross it, and the y coordinates of those crossings.
    """
    for ring in rings:
        vertices = list(zip(*ring.T.tolist(), np.searchsorted(x, ring[:, 0]).tolist()))
        for (x0, y0, first), (x1, y1, last) in zip(vertices, vertices[1:] + vertices[:1]):
            if first != last:
                index = np.arange(min(first, last), max(first, last))
                yield index, y0 + (x[index] - x0) * ((y1 - y0) / (x1 - x0))


def contains(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each point `(x[i], y[i])` is inside the polygon."""
    order, inside = np.argsort(x), np.zeros(len(x), bool)
    for index, heights in _crossings(rings, x[order]):
        inside[order[index]] ^= y[order[index]] >= heights
    return inside


def raster(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A mask of shape `(len(x), len(y))` of the grid points inside the polygon. `x` and `y` must increase.

    Each crossing is marked once and accumulated along y, so the cost hardly grows with the number of edges.
    """
    crossed = np.zeros((len(x), len(y) + 1), bool)
    for index, heights in _crossings(rings, x):
        crossed[index, np.searchsorted(y, heights)] ^= True
    return np.logical_xor.accumulate(crossed, axis=1)[:, :-1]
