"""Which points lie in a polygon."""

from typing import Any

import numpy as np

from . import _checks


def rings_of(polygon: Any) -> list[np.ndarray]:
    """The vertices of one ring, or of several: islands and holes."""
    if not _checks.is_sequence(polygon):
        raise TypeError(f"window must be a boolean mask or the vertices of a polygon, got {polygon!r}")
    nested = isinstance(polygon, list | tuple) and polygon and np.ndim(polygon[0]) == 2
    rings = [_checks.host_array(ring, "a polygon") for ring in (polygon if nested else [polygon])]
    if any(
        ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not np.isfinite(ring).all() for ring in rings
    ):
        raise ValueError(
            "a polygon needs at least 3 finite vertices, with shape (k, 2); a mask must be boolean"
        )
    return rings


def _edges(rings: list[np.ndarray]) -> list[list[float]]:
    edges = np.concatenate([np.hstack([ring, np.roll(ring, -1, axis=0)]) for ring in rings])
    return list(edges[edges[:, 0] != edges[:, 2]].tolist())


def contains(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The even-odd rule, for points `(x[i], y[i])`."""
    inside = np.zeros(len(x), bool)
    for x0, y0, x1, y1 in _edges(rings):
        inside ^= ((x0 <= x) != (x1 <= x)) & (y >= y0 + (x - x0) * ((y1 - y0) / (x1 - x0)))
    return inside


def raster(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`contains` on the grid of rising `x` by rising `y`, at a cost that hardly grows with the edges."""
    toggles = np.zeros((len(x), len(y) + 1), bool)
    for x0, y0, x1, y1 in _edges(rings):
        rows = np.flatnonzero((x0 <= x) != (x1 <= x))
        toggles[rows, np.searchsorted(y, y0 + (x[rows] - x0) * ((y1 - y0) / (x1 - x0)))] ^= True
    return np.logical_xor.accumulate(toggles, axis=1)[:, :-1]
