"""The last step of a draw, and which shapes of draw can leave work to it."""

import math
from typing import Any

import numpy as np

from ..._components.axes import Panels
from ..._components.factors import Factors
from ..._components.torus import Torus
from ..host import Host
from .matmul import multiply

_SMALL = 2**17  # a spectrum of up to this many entries is drawn whole


def line_shape(size: int) -> tuple[int, int]:
    """The most nearly square matrix with `size` entries."""
    rows = next(k for k in range(math.isqrt(size), 0, -1) if size % k == 0)
    return rows, size // rows


def is_small(torus: Torus) -> bool:
    awkward_line = len(torus.torus) == 1 and line_shape(torus.torus[0])[0] < 16
    return torus.noise_size <= 2 * _SMALL or awkward_line


def fuses(factors: Factors, first_map: Any) -> bool:
    """Whether interpolation along axis 0 can be left to the `Writer`."""
    whole = any(map(is_small, factors.tori[:1])) or factors.points <= _SMALL
    return isinstance(first_map, Panels) and math.prod(factors.shape[1:]) >= 24 and not whole


class Writer:
    """Adds the other components and the mean to a block of the torus field, and stores it."""

    def __init__(
        self,
        backend: Host,
        factors: Factors,
        noise: list[np.ndarray],
        extra: list[np.ndarray],
        out: np.ndarray,
    ) -> None:
        self.out, self.complete = out, extra
        self.mean: Any = None
        self.pending: list[tuple[np.ndarray, np.ndarray]] = []
        for smooth, xi in zip(factors.smooths, noise):
            if fuses(factors, smooth.maps[0]):
                matrix, stacks = smooth.short_of_axis_0(backend, xi)
                self.pending.append((matrix, np.ascontiguousarray(stacks)))
            else:
                self.complete.append(smooth.apply(backend, xi))

    def store(self, fields: slice, rows: slice, values: Any) -> None:
        target = self.out[fields, rows]
        if self.mean is None:
            target[...] = values
        else:
            np.add(values, self.mean[rows] if np.ndim(self.mean) else self.mean, out=target)
        for part in self.complete:
            target += part[fields, rows]
        for matrix, stacks in self.pending:
            flat, width = target.reshape(1, target.shape[1], -1), len(matrix)
            start, stop = rows.start, rows.start + flat.shape[1]
            for panel in range(start // width, (stop - 1) // width + 1):
                low, high = max(start, panel * width), min(stop, (panel + 1) * width)
                weights = matrix[low - panel * width : high - panel * width]
                block = flat[:, low - start : high - start]
                multiply(weights, stacks[fields, panel], block, 0, flat.shape[2], True)
