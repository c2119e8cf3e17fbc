"""The size in grid cells of an anisotropic covariance's range, which decides how much padding it needs.

Each function takes the `matrix` A that maps a lag h in cells to scaled coordinates, so that the scaled
distance is |A h|. The unit ball |A h| <= 1 is an ellipsoid, or an unbounded *tube* if a length is infinite.
"""

import math
from collections.abc import Sequence

import numpy as np

#: A column counts as dependent on others if its residual from them is below this fraction of its norm.
ROUND_OFF = 1e-14
#: Lags along an oblique tube come arbitrarily near distance 0. A distance below this is round-off.
_MIN_TUBE_DISTANCE_IN_CELLS = 1e-17


def extents(matrix: np.ndarray) -> np.ndarray:
    """The half-widths of the ellipsoid's bounding box, in cells. They are infinite along a tube."""
    if not (matrix.any(axis=1).all() and matrix.any(axis=0).all()):  # a tube
        return np.array([section(matrix, axis, held=())[0] for axis in range(matrix.shape[1])])
    sizes = abs(matrix).max(axis=0)  # scaling the columns keeps very unequal lengths accurate
    return np.linalg.norm(np.linalg.pinv(matrix / sizes, rcond=0), axis=1) / sizes


def is_axis_aligned(matrix: np.ndarray) -> bool:
    """Whether the ellipsoid's axes are the grid's, so that the covariance is even in each coordinate."""
    return bool((np.count_nonzero(matrix, axis=1) <= 1).all())


def shortest_squared(matrix: np.ndarray) -> float:
    """A lower bound on the squared scaled distance of any lag that is not at distance 0."""
    spans = extents(matrix)
    if np.isinf(spans).any():
        return float((_MIN_TUBE_DISTANCE_IN_CELLS * abs(matrix).max()) ** 2)
    return float(1 / (spans**2).sum())


def section(matrix: np.ndarray, axis: int, held: Sequence[int]) -> tuple[float, list[float]]:
    """The half-width along `axis` of the unit ball's section at which the `held` coordinates are 0.

    The second result has, per held axis, how far that section's centre moves along `axis` per cell.
    """
    column = matrix[:, axis]
    free = matrix[:, [k for k in range(matrix.shape[1]) if k != axis and k not in held]]
    free = free[:, free.any(axis=0)]
    free = free / np.linalg.norm(free, axis=0)
    normal = column - free @ np.linalg.lstsq(free, column, rcond=ROUND_OFF)[0] if free.size else column
    size = float(np.linalg.norm(normal))
    if size <= ROUND_OFF * np.linalg.norm(column):
        return math.inf, [0.0] * len(held)
    return 1 / size, [float(abs(normal @ matrix[:, k])) / size**2 for k in held]
