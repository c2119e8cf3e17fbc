"""The last step of a draw, and which shapes of draw can leave work to it."""

import math
from typing import Any

import numpy as np

from ..._arrays.ops import ArrayOps
from ..._components.axes import Panels
from ..._components.factors import Factors
from ..._components.smooth import LastProduct, Smooth
from ..._components.torus import Torus
from .jit import BLOCK
from .matmul import TILE_COLUMNS, multiply

#: A line whose length has no factor this large gains nothing from being folded into a matrix.
_LEAST_LINE_ROWS = 16


def line_shape(size: int) -> tuple[int, int]:
    """The most nearly square matrix with `size` entries."""
    rows = next(k for k in range(math.isqrt(size), 0, -1) if size % k == 0)
    return rows, size // rows


def is_small(torus: Torus) -> bool:
    """Whether each field is transformed whole, rather than in two passes over blocks."""
    if torus.noise_size // 2 <= BLOCK:
        return True
    return len(torus.torus) == 1 and line_shape(torus.torus[0])[0] < _LEAST_LINE_ROWS


def fuses(factors: Factors, smooth: Smooth) -> bool:
    """Whether interpolation along axis 0 can be left to the `Writer`."""
    is_written_whole = any(map(is_small, factors.tori[:1])) or factors.points <= BLOCK
    fills_a_tile = math.prod(factors.shape[1:]) >= TILE_COLUMNS
    return isinstance(smooth.maps[0], Panels) and fills_a_tile and not is_written_whole


class Writer:
    """Adds the other components and the mean to a block of the first torus's field, and stores it."""

    def __init__(
        self,
        ops: ArrayOps,
        factors: Factors,
        smooth_noise: list[np.ndarray],
        other_tori: list[np.ndarray],
        mean: Any,
        out: np.ndarray,
        accumulates: bool = False,
    ) -> None:
        self.out, self.mean, self.accumulates = out, mean, accumulates
        #: Components that are on the grid already, and those that still want their last product.
        self.complete = list(other_tori)
        self.pending: list[LastProduct] = []
        for smooth, xi in zip(factors.smooths, smooth_noise):
            if fuses(factors, smooth):
                weights, nodes = smooth.all_but_last_product(ops, xi)
                self.pending.append(LastProduct(weights, np.ascontiguousarray(nodes)))
            else:
                self.complete.append(smooth.apply(ops, xi))

    def store(self, fields: slice, rows: slice, values: Any) -> None:
        target = self.out[fields, rows]
        if self.accumulates:
            target += values
        elif self.mean is None:
            target[...] = values
        else:
            np.add(values, self.mean[rows] if np.ndim(self.mean) else self.mean, out=target)
        for part in self.complete:
            target += part[fields, rows]
        for product in self.pending:
            _add_product(
                target.reshape(1, target.shape[1], -1), rows.start, product.weights, product.nodes[fields]
            )


def _add_product(target: np.ndarray, start: int, weights: np.ndarray, nodes: np.ndarray) -> None:
    """Interpolate into `target`, which holds one field's rows from `start` on, a panel at a time."""
    _, rows, columns = target.shape
    stop, width = start + rows, len(weights)
    for panel in range(start // width, (stop - 1) // width + 1):
        edge = panel * width
        low, high = max(start, edge), min(stop, edge + width)
        block = target[:, low - start : high - start]
        multiply(weights[low - edge : high - edge], nodes[:, panel], block, 0, columns, True)
