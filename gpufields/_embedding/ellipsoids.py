"""The ball of scaled distance 1 as the grid sees it: an ellipsoid, or a tube where a length is infinite.

Each function takes the matrix from a lag in cells to scaled coordinates.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

#: What is left of a column after a projection is round-off, below this share of it.
ROUND_OFF = 1e-14
#: Along a tube, lags come arbitrarily near scaled distance 0. This share of a cell is their round-off.
_NEAREST_IN_A_TUBE = 1e-17


def extents(matrix: np.ndarray) -> np.ndarray:
    """How many cells it spans along each axis, from its centre."""
    if not (matrix.any(axis=1).all() and matrix.any(axis=0).all()):  # a tube
        return np.array([_span(matrix, axis, held=())[0] for axis in range(matrix.shape[1])])
    sizes = abs(matrix).max(axis=0)  # dividing them out keeps very unequal lengths accurate
    return np.linalg.norm(np.linalg.pinv(matrix / sizes, rcond=0), axis=1) / sizes


def shortest_squared(matrix: np.ndarray) -> float:
    """A lower bound on the squared scaled distance of any lag that is not at distance 0."""
    spans = extents(matrix)
    if np.isinf(spans).any():
        return float((_NEAREST_IN_A_TUBE * abs(matrix).max()) ** 2)
    return float(1 / (spans**2).sum())


class Clearance:
    """How far a ball reaches along an axis, among the lags whose `held` coordinates fit within the grid.

    A thin ellipsoid that dips leaves the grid through its top and bottom, long before it ends.
    """

    def __init__(self, matrix: np.ndarray, shape: Sequence[int], axis: int, held: Sequence[int]) -> None:
        #: Each subset of the held axes gives a bound: the radius times a span, plus an offset.
        self._bounds = []
        for subset in itertools.chain(*(itertools.combinations(held, n) for n in range(len(held) + 1))):
            span, slopes = _span(matrix, axis, subset)
            self._bounds.append((span, sum(slope * (shape[k] - 1) for slope, k in zip(slopes, subset))))

    def cells(self, radius: float) -> float:
        return min(radius * span + offset for span, offset in self._bounds)

    def radius(self, cells: float) -> float:
        """The largest that reaches no farther than `cells`."""
        return max((cells - offset) / span for span, offset in self._bounds)


def _span(matrix: np.ndarray, axis: int, held: Sequence[int]) -> tuple[float, list[float]]:
    """Its extent along `axis` where the held coordinates are 0, and how far each of those moves that."""
    column = matrix[:, axis]
    free = matrix[:, [k for k in range(matrix.shape[1]) if k != axis and k not in held]]
    free = free[:, free.any(axis=0)]
    free = free / np.linalg.norm(free, axis=0)
    normal = column - free @ np.linalg.lstsq(free, column, rcond=ROUND_OFF)[0] if free.size else column
    size = float(np.linalg.norm(normal))
    if size <= ROUND_OFF * np.linalg.norm(column):
        return math.inf, [0.0] * len(held)
    return 1 / size, [float(abs(normal @ matrix[:, k])) / size**2 for k in held]
